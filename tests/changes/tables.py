"""A table in a vault beside a plain list of rows that says what it must hold."""

import csv
import statistics
from decimal import Decimal
from fractions import Fraction

from tests.vaults import home

COLUMNS = ("id", "word", "x", "y")


def write_csv(path, rows, columns=COLUMNS):
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([["NA" if row[c] is None else row[c] for c in columns] for row in rows])
    return path


def make_rows(first, count):
    return [
        {"id": i, "word": f"w{i % 3}", "x": Decimal(i * 37 % 1000 - 300) / 10, "y": i % 7}
        for i in range(first, first + count)
    ]


class Twin:
    """Does everything to the vault's table "t" and to `rows`."""

    def __init__(self, vault, rows, **options):
        self.vault, self.rows, self.derived = vault, [dict(row) for row in rows], {}
        vault.put(self.file(rows), "t", **options)

    def file(self, rows, columns=COLUMNS):
        return write_csv(home(self.vault).parent / "rows.csv", rows, columns)

    def append(self, rows, columns=COLUMNS):
        self.vault.append("t", self.file(rows, columns))
        self.rows += map(dict, rows)

    def update(self, row, **values):
        self.vault.update("t", row=row, values=values)
        self.rows[row - 1] |= values

    def delete(self, numbers):
        self.vault.delete("t", numbers)
        self.rows = [row for number, row in enumerate(self.rows, 1) if number not in numbers]

    def derive(self, name, expression, formula):
        self.vault.evaluator()["t"].derive(name, expression)
        self.derived[name] = formula

    def expected(self):
        columns = {name: [row[name] for row in self.rows] for name in COLUMNS}
        for name, formula in self.derived.items():
            columns[name] = [
                None if None in (row["x"], row["y"]) else formula(row["x"], row["y"]) for row in self.rows
            ]
        return columns

    def check_rows(self):
        assert self.vault.get("t") == self.expected()

    def statistics(self):
        xs = [Fraction(row["x"]) for row in self.rows if row["x"] is not None]
        pairs = [
            (Fraction(row["x"]), Fraction(row["y"])) for row in self.rows if None not in (row["x"], row["y"])
        ]
        n, sum_x, sum_y = len(pairs), sum(x for x, _ in pairs), sum(y for _, y in pairs)
        dot = sum(x * y for x, y in pairs)
        return {
            ("sum", "x"): sum(xs),
            ("mean", "x"): statistics.mean(xs) if xs else None,
            ("var", "x"): statistics.variance(xs) if len(xs) > 1 else None,
            ("dot", "x", "y"): dot,
            ("cov", "x", "y"): (dot - sum_x * sum_y / n) / (n - 1) if n > 1 else None,
        }

    def check_statistics(self, *kinds, through_evaluator=False):
        """`strict` refuses whatever is not verified."""
        for (kind, *columns), expected in self.statistics().items():
            if kind in kinds or not kinds:
                role = self.vault.evaluator() if through_evaluator else self.vault
                answer = getattr(role["t"], kind)(*columns, strict=True)
                assert (
                    self.vault.reveal(answer, strict=True) if through_evaluator else answer
                ) == expected, kind

    def levels(self):
        """The rows of each part, and the entries of each buffer."""
        description = self.vault.engine.version("t").description
        return [part.table.rows for part in description.stored_parts], [
            each.entries for each in description.buffers
        ]
