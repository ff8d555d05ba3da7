"""The paper's operations in the column layout, beside the paper's own figures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.bench_layout import Bench
from benchmarks.report import Plot, Section, Target, expect, race
from xcipher.he import backend_name
from xcipher.layout import ColumnLayout
from xcipher.layout.codecs import WordCodec
from xcipher.layout.stepwise import rot_cols, rotation_steps
from xcipher.query.nodes import Product
from xcipher.repository.shards import shard_size

TITLE = "The column layout"
OPERATIONS = ("RotCols", "One column", "Two columns", "Refresh parity", "Sum", "Dot")
# Values in a stripe, then milliseconds for each of OPERATIONS: the means in the authors' repository.
PAPER = {
    5: (180, 1093, 1877, 5152, 6024, 1466, 7668),
    7: (315, 1385, 2419, 8373, 9490, 1461, 11158),
    11: (495, 1797, 3179, 16211, 16826, 1260, 18492),
    13: (572, 1841, 3372, 20542, 20779, 1086, 22442),
}
PROTOTYPE_TWO_COLUMNS = {5: 2396, 13: 10295}
"""Milliseconds of the authors' prototype, built on a two-core AMD EPYC."""


class Timing(NamedTuple):
    """Seconds for one stripe of so many `values`."""

    values: int
    bytes_per_value: float
    encrypt: float
    operations: list[float]
    over_bare: float


def _measure(n: int) -> Timing:
    bench = Bench("column", n, more_rotations=(tuple(s for s in rotation_steps(n) if abs(s) > 1),))
    layout, e, owner = bench.layout, bench.arithmetic, bench.owner
    assert isinstance(layout, ColumnLayout)
    x, y = np.random.default_rng(n).integers(0, 1000, (2, layout.capacity))
    a, b, fresh = bench.store(x), bench.store(y), layout.model.fresh
    shards = dict(enumerate(bench.arrays[0][0][1]))
    columns = {j: layout.load(e, shard[0], fresh) for j, shard in shards.items()}

    def rebuild(*lost: int) -> dict[int, np.ndarray]:
        return layout.rebuild(e, {j: shards[j] for j in shards if j not in lost}, lost, x.size, fresh)

    encrypt, *times = race(
        lambda: layout.encrypt(owner, x),
        lambda: rot_cols(layout, e, columns, +1),
        lambda: rebuild(1),
        lambda: rebuild(1, 3),
        lambda: layout.refresh_parity(e, list(columns.values())),
        lambda: bench.total(a, x.size),
        lambda: bench.total(Product(a, b), x.size),
        rounds=3,
    )
    repaired = {j: shard for j, shard in (shards | rebuild(1, 3)).items() if j not in (0, 2)}
    expect(np.array_equal(layout.decrypt(owner, repaired, x.size, fresh), x), "recovery")
    expect(bench.reveal(bench.total(a, x.size)) == int(x.sum()), "the sum")
    expect(bench.reveal(bench.total(Product(a, b), x.size)) == int(x @ y), "the dot product")
    stored = sum(shard_size(WordCodec(layout, x.size, fresh), j) for j in range(n))
    return Timing(x.size, stored / x.size, encrypt, times, bench.over_bare_cost(lambda: rebuild(1, 3)))


def run() -> Iterator[Section]:
    timings = {n: _measure(n) for n in PAPER}
    yield Section(
        "Milliseconds for one stripe",
        f"Default parameters, the {backend_name()} back end, one core, ciphertexts in memory, masks encoded by an "
        "earlier call; the median of three runs. The last column is two-column recovery over the time spent inside "
        "the back end's own calls. A dot product reads the data rows, so it needs no parity refresh.",
        ["n", "Values", "Stored bytes per value", "Encrypt", *OPERATIONS, "Over bare cost"],
        [
            [n, t.values, t.bytes_per_value, *(1000 * s for s in (t.encrypt, *t.operations)), t.over_bare]
            for n, t in timings.items()
        ],
        [
            Target(
                "Two columns over the bare cost, worst n",
                max(t.over_bare for t in timings.values()),
                at_most=1.3,
            )
        ],
    )
    ratios = {
        n: [
            (t.values / ours) / (PAPER[n][0] / (ms / 1000))
            for ours, ms in zip(t.operations, PAPER[n][1:], strict=True)
        ]
        for n, t in timings.items()
    }
    yield Section(
        "Values per second, over the paper's",
        "**Other hardware, and not the same run.** The paper's figures are the means in its authors' repository "
        "(adamicaulfield/X-Cipher): HElib on a Xeon E5-2660 v3, with 64 slots and so 180 to 572 values to a stripe. "
        "Most of the gain comes from filling 16,384 slots.",
        ["n", *OPERATIONS],
        [[n, *row] for n, row in ratios.items()],
        [Target("Two columns, worst n", min(row[2] for row in ratios.values()), at_least=1000)],
        Plot(
            "column",
            "servers",
            "times the paper's rate (other hardware)",
            {name: [(n, row[i]) for n, row in ratios.items()] for i, name in enumerate(OPERATIONS)},
            log_y=True,
        ),
    )
    rows: list[list[str | int | float]] = []
    for n, ms in PROTOTYPE_TWO_COLUMNS.items():
        ours = 1000 * timings[n].operations[OPERATIONS.index("Two columns")]
        rows.append(
            [n, PAPER[n][0], ms, timings[n].values, ours, timings[n].values / ours / (PAPER[n][0] / ms)]
        )
    yield Section(
        "Two-column recovery beside the paper's prototype on a two-core AMD EPYC",
        "**Not the same run.** The authors' prototype was built on that machine with HElib 1.1.0, and run once on one "
        "thread. Ours is the time above. Shared machines of that one name differ in speed by a factor of two.",
        [
            "n",
            "Its values",
            "Its milliseconds",
            "Our values",
            "Our milliseconds",
            "Values per second, over its",
        ],
        rows,
    )
