"""Gaussian elimination over GF(2), one equation at a time, with Python integers as bit vectors."""


def xor_selected(values: list[int], selection: int) -> int:
    """The XOR of those values whose bit is set in `selection`."""
    total = 0
    while selection:
        top = selection.bit_length() - 1
        total ^= values[top]
        selection ^= 1 << top
    return total


class Echelon:
    """Equations of the form: the XOR of the unknowns in a bit mask equals a value."""

    def __init__(self, unknowns: int) -> None:
        self.missing = unknowns
        # Indexed by the highest unknown of the equation.
        self._masks = [0] * unknowns
        self._values = [0] * unknowns

    def add(self, mask: int, value: int) -> bool:
        """Keep the equation, and say so, unless it follows from the earlier ones."""
        masks, values = self._masks, self._values
        while mask:
            top = mask.bit_length() - 1
            if not masks[top]:
                masks[top], values[top] = mask, value
                self.missing -= 1
                return True
            mask ^= masks[top]
            value ^= values[top]
        return False

    def solve(self) -> list[int]:
        """Every unknown, once no equation is missing."""
        solution: list[int] = []
        for top, (mask, value) in enumerate(zip(self._masks, self._values, strict=True)):
            solution.append(value ^ xor_selected(solution, mask ^ (1 << top)))
        return solution
