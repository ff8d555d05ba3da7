"""X-Code geometry and recovery plans over any abelian group. No encryption, no I/O. Start at `XCode`."""

from xcipher.xcode.geometry import SERVER_COUNTS, TOLERATED_LOSSES, Cell, Equation, XCode
from xcipher.xcode.plans import Plan, Step, Sum, encoding_plan, flatten, recovery_plan, run_plan

__all__ = [
    "SERVER_COUNTS",
    "TOLERATED_LOSSES",
    "Cell",
    "Equation",
    "Plan",
    "Step",
    "Sum",
    "XCode",
    "encoding_plan",
    "flatten",
    "recovery_plan",
    "run_plan",
]
