"""flights.csv at any multiple of its rows, and a total to check it by."""

from pathlib import Path

ROWS = 336_776
DISTANCE = 350_217_607
"""The sum of `distance`."""


def repeated(csv: Path, copies: int, folder: Path) -> Path:
    header, _, body = csv.read_bytes().partition(b"\n")
    with (path := folder / "flights.csv").open("wb") as file:
        file.writelines([header, b"\n", *[body] * copies])
    return path
