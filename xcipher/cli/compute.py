"""sum, mean, var, dot, cov, derive, matmul and reveal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from xcipher.cli.options import Jobs, Json, Name, Replace, Scheduler, VaultPath, as_anyone, as_owner
from xcipher.cli.storage import report_stored
from xcipher.cli.terminal import human_size, print_json, say
from xcipher.errors import InputError, IntegrityError

if TYPE_CHECKING:
    from xcipher.vault.role import Role

RATIO_DIGITS = 20
_EXACT_DIGITS = 400

Column = Annotated[str | None, typer.Argument(help="Leave out for an array.", show_default=False)]
Operand = Annotated[str, typer.Argument(help="A column.", show_default=False)]
Population = Annotated[bool, typer.Option("--population", help="Divide by n, not by n-1.")]
Output = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="RESULT", help="Write the answer encrypted, for `reveal`."),
]


def spell(value: Decimal | Fraction | int) -> str:
    """In full; only a ratio that never ends is rounded, half to even."""
    if isinstance(value, Fraction):
        try:
            value = Context(_EXACT_DIGITS, traps=[Inexact]).divide(value.numerator, value.denominator)
        except Inexact:
            ratio = Fraction(value)
            digits = max(RATIO_DIGITS, len(str(abs(int(ratio)))) + 1)
            value = Context(digits).divide(ratio.numerator, ratio.denominator)
    return format(Decimal(value), "f")


def _print_answer(answer: Any, as_json: bool) -> None:
    if hasattr(answer, "shape"):
        rows = answer.reshape(-1, answer.shape[-1] if answer.ndim > 1 and answer.size else 1).tolist()
        cells = [[None if value is None else spell(value) for value in row] for row in rows]
        if as_json:
            print_json({"shape": answer.shape, "values": [cell for row in cells for cell in row]})
        else:
            print("".join(",".join(cell or "NULL" for cell in row) + "\n" for row in cells), end="")
    elif as_json:  # As strings, since a JSON number would be read as a float.
        exact = None if answer is None else str(answer) if isinstance(answer, Fraction) else spell(answer)
        print_json({"value": None if answer is None else spell(answer), "exact": exact})
    else:
        print("NULL" if answer is None else spell(answer))


@contextmanager
def _as_evaluator(vault: str, jobs: int | None, scheduler: str | None) -> Iterator["Role"]:
    with as_anyone(vault, jobs, scheduler) as role:
        yield role.evaluator() if hasattr(role, "evaluator") else role


def _write_result(result: bytes, output: str, vault: str) -> dict[str, object]:
    from xcipher.vault.output import output_file

    with output_file(output, Path(vault)) as file:
        file.write(result)
    say(f"Wrote {output}, {human_size(len(result))}. The owner opens it with `xcipher reveal`.")
    return {"result": output, "bytes": len(result)}


def _answer(
    ask: Callable[["Role"], Any],
    output: str | None,
    vault: str,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    with (_as_evaluator if output else as_owner)(vault, jobs, scheduler) as role:
        answer = ask(role)
    if not output:
        _print_answer(answer, as_json)
    elif (written := _write_result(answer, output, vault)) and as_json:
        print_json(written)


def sum_(
    name: Name, column: Column = None, output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The exact sum of a column."""
    _answer(lambda role: role[name].sum(column), output, vault, jobs, scheduler, as_json)


def mean(
    name: Name, column: Column = None, output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The mean of a column's values."""
    _answer(lambda role: role[name].mean(column), output, vault, jobs, scheduler, as_json)


def var(
    name: Name, column: Column = None, population: Population = False, output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The sample variance of a column's values."""
    _answer(
        lambda role: role[name].var(column, population=population), output, vault, jobs, scheduler, as_json
    )


def dot(
    name: Name, a: Operand, b: Operand, output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The exact dot product of two columns."""
    _answer(lambda role: role[name].dot(a, b), output, vault, jobs, scheduler, as_json)


def cov(
    name: Name, a: Operand, b: Operand, population: Population = False, output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The sample covariance of two columns, over the rows that have both."""
    _answer(lambda role: role[name].cov(a, b, population=population), output, vault, jobs, scheduler, as_json)


def derive(
    name: Name,
    new: Annotated[str, typer.Argument(help="The new column's name.")],
    expression: Annotated[str, typer.Argument(help="Such as '3*a - b*c + 0.5'.")],
    output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Add a column to a table, computed from its other columns."""
    with _as_evaluator(vault, jobs, scheduler) as evaluator:
        table = evaluator[name]
        column = table.derive(new, expression)
        if output:
            _write_result(column.compute(), output, vault)
    report_stored(table, as_json)


def matmul(
    a: Annotated[str, typer.Argument(help="The left matrix.")],
    b: Annotated[str, typer.Argument(help="The right matrix.")],
    name: Annotated[str | None, typer.Option(help="Store the product under this name.")] = None,
    replace: Replace = False, output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Multiply two stored matrices."""
    if name is None and not output:
        raise InputError(
            "say where the product goes: --name NAME stores it, and -o RESULT writes it to a file."
        )
    with _as_evaluator(vault, jobs, scheduler) as evaluator:
        product = evaluator[a] @ evaluator[b]
        if isinstance(product, bytes):
            raise InputError("both operands are vectors. Store one of them as a matrix of one row or column.")
        stored = None if name is None else product.save(name, replace=replace)
        written = (
            _write_result((product if stored is None else +stored).compute(), output, vault)
            if output
            else None
        )
    if stored is not None:
        report_stored(stored, as_json)
    elif as_json:
        print_json(written)


def reveal(
    result: Annotated[str, typer.Argument(help="A file that an evaluator wrote with -o.")],
    vault: VaultPath = "vault",
    as_json: Json = False,
) -> None:
    """Verify and decrypt an evaluator's result."""
    with as_owner(vault) as owner:
        try:
            answer = owner.reveal(result)
        except IntegrityError as error:
            raise InputError(str(error)) from None
    _print_answer(answer, as_json)
