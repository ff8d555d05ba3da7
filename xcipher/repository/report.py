"""What `status`, `check`, `repair` and `audit` report."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ServerHealth:
    """One server. `state` is "ok", "lost", "damaged" or "unreachable"."""

    index: int
    address: str
    state: str
    error: str | None = None


@dataclass(frozen=True)
class DatasetHealth:
    """One dataset. `parts` has a state for each server. `repairs_left` is None where there is no limit."""

    name: str
    parts: tuple[str, ...]
    bad_shards: int
    repairs_left: int | None
    error: str | None = None
    """Why the dataset cannot be recovered, if it cannot."""


@dataclass(frozen=True)
class Report:
    """The health of a vault. `verified` says that every byte was covered, not just names and sizes."""

    servers: tuple[ServerHealth, ...]
    datasets: tuple[DatasetHealth, ...]
    verified: bool
    reordered: bool = False
    rebuilt_shards: int = 0
    error: str | None = None
    """Why there may be more datasets than these, if too few servers answered."""

    @property
    def recoverable(self) -> bool:
        return not self.error and not any(dataset.error for dataset in self.datasets)

    @property
    def healthy(self) -> bool:
        return (
            self.recoverable and not self.reordered and all(server.state == "ok" for server in self.servers)
        )


@dataclass(frozen=True)
class AuditReport(Report):
    """A report that rests on the servers' proofs for `challenged` of the `cells` that have tags.

    `not_audited` names the datasets with parts that have none, and were judged by names and sizes.
    """

    cells: int = 0
    challenged: int = 0
    not_audited: tuple[str, ...] = ()

    def detection(self, share: float) -> float:
        """The probability that this audit finds damage to that share of the cells, or to one cell if that is more."""
        intact, missed = self.cells - max(1, int(share * self.cells)), 1.0
        for drawn in range(self.challenged):
            missed *= max(0, intact - drawn) / (self.cells - drawn)
        return 1 - missed
