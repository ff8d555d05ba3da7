"""The smallest parameters under which a layout keeps its promises."""

from dataclasses import replace

from xcipher.errors import InputError
from xcipher.he import Arithmetic, NoiseError, candidates
from xcipher.layout.base import Layout
from xcipher.layout.cell import CellLayout
from xcipher.layout.column import ColumnLayout
from xcipher.xcode import XCode

LAYOUTS: dict[str, type[Layout]] = {"cell": CellLayout, "column": ColumnLayout}
MAX_DEPTH = 3
FRESH_REPAIRS = 5
PRODUCT_REPAIRS = 2
_T_BITS = {"cell": (50,), "column": (44, 43, 42, 41, 40)}
_SPARE_BITS = 24  # left after the deepest product, for scalar factors and totals


def _suffices(layout: Layout, depth: int) -> bool:
    rehearsal = Arithmetic(layout.parameters, keys=None)
    power = rehearsal.placeholder()
    try:
        for _ in range(depth):
            power = rehearsal.multiply(*[rehearsal.add(power, power)] * 2)
        _, product = layout.add_parity(rehearsal, [rehearsal.scale(power, 1 << _SPARE_BITS)] * layout.n)
    except NoiseError:
        return False
    return layout.exact_repair or (
        (layout.repairs_left(layout.model.fresh) or 0) >= FRESH_REPAIRS
        and (layout.repairs_left(product) or 0) >= PRODUCT_REPAIRS
    )


def choose_layout(name: str, n: int, depth: int, security: int) -> Layout:
    XCode(n)
    if name not in LAYOUTS:
        raise InputError(f"--layout must be cell or column; got {name!r}.")
    if not 0 <= depth <= MAX_DEPTH:
        raise InputError(f"--depth must be from 0 to {MAX_DEPTH}; got {depth}.")
    for parameters in candidates(security, _T_BITS[name]):
        layout = LAYOUTS[name](n, replace(parameters, rotations=LAYOUTS[name](n, parameters).rotations()))
        if _suffices(layout, depth):
            return layout
    raise InputError(
        f"no parameters give the {name} layout --depth {depth} at --security {security}. Lower one of them."
    )
