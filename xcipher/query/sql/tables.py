"""What a query can ask of a stored table: totals by group from the servers, or whole columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from xcipher.query.plaintext import Measure as Measure
from xcipher.table.schema import TableSchema

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Estimate:
    """What measures would cost. `plan` says what runs where, and `unverifiable` why there is no proof, if so."""

    plan: str
    bytes_moved: int
    unverifiable: str = ""


@dataclass(frozen=True)
class GroupTotals:
    """Exact totals for each group that has rows. The same key may come more than once; such rows add up.

    `keys` has one column for each `--by` expression, in their order, and is None if there is none. `rows` counts each
    group's rows. Measure m of group g is `totals[m][g] / 10**scales[m]`.
    """

    keys: "pa.Table | None"
    rows: list[int]
    totals: list[list[int]]
    scales: list[int]


class StoredTable(Protocol):
    """One version of a table, with its pending changes applied. `by` are its `--by` expressions."""

    name: str
    schema: TableSchema
    by: tuple[str, ...]

    def estimate(self, measures: Sequence[Measure]) -> Estimate:
        """Contacts no server. Raises RefusedError if the vault cannot total the measures exactly."""

    def totals(self, measures: Sequence[Measure]) -> GroupTotals:
        """The servers' requests depend on the set of measures alone."""

    def fetch_bytes(self, columns: Sequence[str]) -> int:
        """About how many bytes `fetch` would move."""

    def fetch(self, columns: Sequence[str]) -> "pa.Table":
        """The columns in row order, as `xcipher.table.read_arrow` gives them."""

    def unverifiable(self, columns: Sequence[str]) -> str:
        """Why fetched columns rest on someone else's word than the owner's, if so."""
