"""What `status`, `check`, `repair` and `audit` report."""

import html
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


@dataclass(frozen=True, repr=False)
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

    def _verdict(self) -> str:
        state = "healthy" if self.healthy else "in need of repair" if self.recoverable else "not recoverable"
        unwell = [f"server {each.index} is {each.state}" for each in self.servers if each.state != "ok"]
        count = (
            f"{len(self.datasets)} dataset{'s' * (len(self.datasets) != 1)} on {len(self.servers)} servers"
        )
        return ", ".join([state, count, *unwell])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._verdict()}>"

    def _repr_html_(self) -> str:
        def row(tag: str, *cells: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        rows = [
            row("th", "dataset", *(f"server {each.index}" for each in self.servers), ""),
            row("td", "(all)", *(each.state for each in self.servers), self.error or ""),
            *(row("td", each.name, *each.parts, each.error or "") for each in self.datasets),
        ]
        return f"<table><caption>{self._verdict()}</caption>{''.join(rows)}</table>"


@dataclass(frozen=True, repr=False)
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
