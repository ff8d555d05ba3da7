"""A named dataset of a vault."""

from typing import TYPE_CHECKING, Any

from xcipher.ops.expression import Expression
from xcipher.repository.manifest import Manifest
from xcipher.table import TableSchema
from xcipher.vault import computing
from xcipher.vault.arrays import EncryptedArray, Operand
from xcipher.vault.description import Description, expression_of
from xcipher.vault.health import stored_bytes

if TYPE_CHECKING:
    from xcipher.vault.role import Role


class Dataset(Operand):
    """A table, an array or raw bytes. It stands for whatever has that name when it is used.

    `dataset[column]` is a column of a table. A dataset that holds an array can itself be an operand, and its
    statistics need no column. Answers are as `EncryptedArray` describes.
    """

    def __init__(self, role: "Role", name: str) -> None:
        self._role, self.name = role, name

    def __repr__(self) -> str:
        return f"<Dataset {self.name!r}>"

    def _manifest(self) -> Manifest:
        with self._role._session() as session:
            return session.catalog.require(self.name)

    def _array(self, column: str | None) -> EncryptedArray:
        return self._wrap(expression_of(self._manifest(), column, self._role._limits))

    @property
    def _expression(self) -> Expression:
        return self._array(None)._expression

    @property
    def kind(self) -> str:
        """One of "table", "array" and "raw"."""
        return Description.of(self._manifest()).schema.kind

    @property
    def shape(self) -> tuple[int, ...]:
        """A table's rows and columns, an array's shape, or the number of raw bytes."""
        return Description.of(self._manifest()).shape

    @property
    def columns(self) -> list[str]:
        schema = Description.of(self._manifest()).schema
        return [column.name for column in schema.columns] if isinstance(schema, TableSchema) else []

    @property
    def stored_bytes(self) -> int:
        """On all servers together, parity included."""
        return stored_bytes(self._manifest(), self._role._limits.layout)

    def __getitem__(self, column: str) -> EncryptedArray:
        if not isinstance(column, str):
            raise TypeError("a dataset is indexed by a column's name")
        return self._array(column)

    def sum(self, column: str | None = None) -> Any:
        return self._array(column).sum()

    def mean(self, column: str | None = None) -> Any:
        return self._array(column).mean()

    def var(self, column: str | None = None, *, population: bool = False) -> Any:
        return self._array(column).var(population=population)

    def dot(self, a: object, b: str | None = None) -> Any:
        """Of the two named columns; or, with one argument, of this array and that one."""
        return self._array(None).dot(a) if b is None else self[str(a)].dot(self[b])

    def cov(self, a: str, b: str, *, population: bool = False) -> Any:
        return self[a].cov(self[b], population=population)

    def derive(self, column: str, expression: str) -> EncryptedArray:
        """Add a column computed from others, such as `"3*a - b*c + 0.5"`."""
        with self._role._session(write=True) as session:
            return self._wrap(computing.derive(session, self.name, column, expression, self._role._limits))
