"""sum, mean, var, dot, cov, derive, matmul and reveal."""

from dataclasses import asdict
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from xcipher.cli.options import Jobs, Json, Name, Replace, Scheduler, Strict, VaultPath, as_anyone, as_owner
from xcipher.cli.storage import report_stored
from xcipher.cli.terminal import human_size, print_json, say
from xcipher.errors import InputError, IntegrityError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from xcipher.query.forms import Number
    from xcipher.vault.datasets import EncryptedArray
    from xcipher.vault.role import Role

RATIO_DIGITS = 20
_EXACT_DIGITS = 400

Column = Annotated[str | None, typer.Argument(help="Leave out for an array.", show_default=False)]
Operand = Annotated[str, typer.Argument(help="A column.", show_default=False)]
Population = Annotated[bool, typer.Option("--population", help="Divide by n, not by n-1.")]
NoVerify = Annotated[bool, typer.Option("--no-verify", help="Take the servers' word, and move less.")]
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


def _print_number(number: "Number", facts: dict[str, object], as_json: bool) -> None:
    if as_json:  # As strings, since a JSON number would be read as a float.
        exact = None if number is None else str(number) if isinstance(number, Fraction) else spell(number)
        print_json({"value": None if number is None else spell(number), "exact": exact, **facts})
    else:
        print("NULL" if number is None else spell(number))


def _print_array(array: "NDArray[Any]", facts: dict[str, object], as_json: bool) -> None:
    rows = array.reshape(-1, array.shape[-1] if array.ndim > 1 and array.size else 1).tolist()
    cells = [[None if value is None else spell(value) for value in row] for row in rows]
    if as_json:
        print_json({"shape": array.shape, "values": [cell for row in cells for cell in row], **facts})
    else:
        print("".join(",".join(cell or "NULL" for cell in row) + "\n" for row in cells), end="")


def _write_result(result: bytes, output: str, vault: str) -> dict[str, object]:
    from xcipher.vault.output import output_file

    with output_file(output, Path(vault)) as file:
        file.write(result)
    say(f"Wrote {output}, {human_size(len(result))}. The owner opens it with `xcipher reveal`.")
    return {"result": output, "bytes": len(result)}


def _write_values(
    role: "Role[Any, Any]", array: "EncryptedArray[Any, Any]", output: str, vault: str
) -> dict[str, object]:
    from xcipher.query.formula import Question

    return _write_result(role.engine.result(Question("values", (array.expression.formula,))), output, vault)


def _statistic(
    kind: Literal["sum", "mean", "var", "dot", "cov"], name: str, columns: list[str | None], population: bool,
    output: str | None, no_verify: bool, strict: bool,
    vault: str, jobs: int | None, scheduler: str | None, as_json: bool,
) -> None:  # fmt: skip
    from xcipher.vault.datasets import statistic_of

    question = statistic_of(kind, name, *columns, population=population)
    if output:
        with as_anyone(vault, jobs, scheduler) as role:
            result = role.engine.result(question, verify=not no_verify, strict=strict)
        if (written := _write_result(result, output, vault)) and as_json:
            print_json(written)
        return
    with as_owner(vault, jobs, scheduler) as owner:
        answer = owner.engine.answer(question, verify=not no_verify, strict=strict)
    _print_number(answer.number, {"verified": answer.verified}, as_json)


def sum_(
    name: Name, column: Column = None, output: Output = None,
    no_verify: NoVerify = False, strict: Strict = False,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The exact sum of a column."""
    _statistic("sum", name, [column], False, output, no_verify, strict, vault, jobs, scheduler, as_json)


def mean(
    name: Name, column: Column = None, output: Output = None,
    no_verify: NoVerify = False, strict: Strict = False,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The mean of a column's values."""
    _statistic("mean", name, [column], False, output, no_verify, strict, vault, jobs, scheduler, as_json)


def var(
    name: Name, column: Column = None, population: Population = False, output: Output = None,
    no_verify: NoVerify = False, strict: Strict = False,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The sample variance of a column's values."""
    _statistic("var", name, [column], population, output, no_verify, strict, vault, jobs, scheduler, as_json)


def dot(
    name: Name, a: Operand, b: Operand, output: Output = None,
    no_verify: NoVerify = False, strict: Strict = False,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The exact dot product of two columns."""
    _statistic("dot", name, [a, b], False, output, no_verify, strict, vault, jobs, scheduler, as_json)


def cov(
    name: Name, a: Operand, b: Operand, population: Population = False, output: Output = None,
    no_verify: NoVerify = False, strict: Strict = False,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The sample covariance of two columns, over the rows that have both."""
    _statistic("cov", name, [a, b], population, output, no_verify, strict, vault, jobs, scheduler, as_json)


def derive(
    name: Name,
    new: Annotated[str, typer.Argument(help="The new column's name.")],
    expression: Annotated[str, typer.Argument(help="Such as '3*a - b*c + 0.5'.")],
    output: Output = None,
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Add a column to a table, computed from its other columns."""
    with as_anyone(vault, jobs, scheduler) as role:
        column = (table := role[name]).derive(new, expression)
        if output:
            _write_values(role, column, output, vault)
    report_stored(table.last_seen, as_json)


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
    with as_anyone(vault, jobs, scheduler) as role:
        left, right = +role[a], +role[b]
        if len(left.shape) == len(right.shape) == 1:
            raise InputError("both operands are vectors. Store one of them as a matrix of one row or column.")
        product = left @ right
        stored = None if name is None else product.save(name, replace=replace)
        written = (
            _write_values(role, product if stored is None else +stored, output, vault) if output else None
        )
    if stored is not None:
        report_stored(stored.last_seen, as_json)
    elif as_json:
        print_json(written)


def reveal(
    result: Annotated[str, typer.Argument(help="A file that an evaluator wrote with -o.")],
    strict: Strict = False,
    vault: VaultPath = "vault",
    as_json: Json = False,
) -> None:
    """Verify and decrypt an evaluator's result."""
    with as_owner(vault) as owner:
        try:
            answer = owner.examine(result, strict=strict)
        except IntegrityError as error:
            raise InputError(error.message) from None
    facts = {
        "verified": answer.verified,
        "stale": answer.stale,
        **(asdict(answer.provenance) if answer.provenance else {}),
    }
    if answer.array is None:
        _print_number(answer.number, facts, as_json)
    else:
        _print_array(answer.array, facts, as_json)
