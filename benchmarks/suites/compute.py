"""Dot products and matrix products in the cell layout, beside TenSEAL."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tenseal

from benchmarks.bench_layout import Bench
from benchmarks.commands import command
from benchmarks.data import flights_csv, flights_numbers
from benchmarks.report import Section, Target, expect, race, seconds
from xcipher import Vault
from xcipher.he import Slots
from xcipher.layout import Shard
from xcipher.layout.orders import Arrangement
from xcipher.query.circuit import evaluate
from xcipher.query.nodes import MatrixProduct, Product

TITLE = "Computation in the cell layout"
PAPER_MILLISECONDS = {3: 278.5, 4: 364.6, 5: 450.8, 6: 541.5}


def _tenseal_context(bench: Bench) -> Any:
    p = bench.layout.parameters
    context = tenseal.context(
        tenseal.SCHEME_TYPE.BFV, p.slots, p.t, [q.bit_length() for q in p.primes], n_threads=1
    )
    context.generate_galois_keys()
    return context


def _tenseal_dot(bench: Bench, x: Slots, y: Slots, size: int) -> Callable[[], Any]:
    context = _tenseal_context(bench)
    padded = (np.pad(each, (0, -each.size % size)).reshape(-1, size) for each in (x, y))
    xs, ys = ([tenseal.bfv_vector(context, row.tolist()) for row in rows] for rows in padded)

    def dot() -> Any:
        total = xs[0] * ys[0]
        for a, b in zip(xs[1:], ys[1:], strict=True):
            total += a * b
        return total.sum()

    return dot


def _dot(bench: Bench, home: Path) -> Section:
    csv = flights_csv(home)
    numbers = flights_numbers(csv)
    x, y = numbers["distance"], numbers["sched_dep_time"]
    node, expected = Product(bench.store(x), bench.store(y)), int(x @ y)
    expect(bench.reveal(bench.total(node, x.size)) == expected, "our dot product")
    # A vector may fill one half of the slots or both; the longer one is used if TenSEAL sums it correctly.
    for size in (bench.layout.block_size, bench.layout.block_size // 2):
        peer = _tenseal_dot(bench, x, y, size)
        try:
            if peer().decrypt() == [expected]:
                break
        except ValueError:
            continue
    else:
        expect(False, "TenSEAL's dot product")
    ours, theirs = race(lambda: bench.total(node, x.size), peer)
    Vault.create(home / "vault").put(csv)
    whole = command(home / "vault", "dot", "flights", "distance", "sched_dep_time")
    expect(int(whole.output) == expected, "the command")
    shutil.rmtree(home / "vault")
    return Section(
        "Dot product of two columns of flights.csv",
        f"{x.size:,} pairs, from ciphertexts in memory on one core; the median of five runs. TenSEAL has the same ring "
        f"and moduli and vectors of {size:,}; it adds the products first and folds once. The whole command also "
        "starts Python, loads keys, reads and verifies the shards, and decrypts.",
        ["", "Seconds"],
        [["X-Cipher", ours], ["TenSEAL, BFV vectors", theirs], ["`xcipher dot`, whole", whole.seconds]],
        [Target("Speed over TenSEAL's", theirs / ours, at_least=10)],
    )


def _matrices(d: int) -> Slots:
    return np.random.default_rng(d).integers(-999, 999, (2, d, d))


def _product(bench: Bench, d: int) -> Callable[[], object]:
    """From the operands' shards to the shards of the product, parity included."""
    (a, b), layout = _matrices(d), bench.layout
    left, right, tiled = (Arrangement(order, d, d, layout.block_size) for order in ("left", "right", "tiled"))
    bench.arrays.clear()
    node = MatrixProduct(bench.store(left.flatten(a)), bench.store(right.flatten(b)), d, tiled.tiles[1])

    def multiply() -> list[Shard]:
        blocks = evaluate(node, bench.reader(), range(layout.count_blocks(tiled.length)))
        return layout.add_parity(bench.arithmetic, blocks)[0]

    flat = layout.decrypt(bench.owner, dict(enumerate(multiply())), tiled.length, layout.model.fresh)
    expect(np.array_equal(tiled.restore(flat), (a @ b).ravel()), "our matrix product")
    return multiply


def _small_products(bench: Bench) -> Section:
    ours = {d: 1000 * race(_product(bench, d))[0] for d in (*PAPER_MILLISECONDS, 8)}
    (a, b), context, results = _matrices(8), _tenseal_context(bench), []
    left, right = (tenseal.bfv_tensor(context, each.tolist()) for each in (a, b))
    theirs = 1000 * seconds(lambda: results.append(left @ right))
    expect(results[0].decrypt().tolist() == (a @ b).tolist(), "TenSEAL's matrix product")
    peers = {d: (ms, "the paper's Table 3, **on other hardware**") for d, ms in PAPER_MILLISECONDS.items()}
    peers[8] = theirs, "TenSEAL's BFV tensor, one run"
    return Section(
        "Small matrix products",
        "Milliseconds, both operands encrypted and in memory, one core; the median of five runs. The permuted copies "
        "were made before encryption, which TenSEAL does not need.",
        ["Size", "X-Cipher", "Peer", "Peer is"],
        [[f"{d}×{d}", ours[d], *peers[d]] for d in ours],
        [Target("Speed over TenSEAL's at 8×8", theirs / ours[8], at_least=100)],
    )


def _large_products(bench: Bench, home: Path) -> Section:
    rows: list[list[str | float]] = []
    targets = []
    for d in (64, 256):
        multiply = _product(bench, d)
        (in_memory,), over_bare = race(multiply, rounds=3), bench.over_bare_cost(multiply)
        vault, (a, b) = Vault.create(home / str(d)), _matrices(d)
        operands = (
            vault.put(a, "a", operand="left").stored_bytes + vault.put(b, "b", operand="right").stored_bytes
        )
        whole = command(home / str(d), "matmul", "a", "b", "--name", "c")
        expect(np.array_equal(vault.get("c"), a @ b), "matmul")
        sizes = operands / 1e6, vault["c"].stored_bytes / 1e6
        rows.append([f"{d}×{d}", in_memory, whole.seconds, whole.peak_megabytes, *sizes])
        targets.append(Target(f"{d}×{d} in memory, over the bare cost", over_bare, at_most=1.5))
    return Section(
        "Large matrix products",
        "The bare cost is the time spent inside the back end's own calls. Each operand is stored for one side only, "
        "on five servers.",
        [
            "Size",
            "Seconds in memory",
            "Seconds, whole command",
            "Peak MB",
            "Operands, stored MB",
            "Product, stored MB",
        ],
        rows,
        targets,
    )


def run() -> Iterator[Section]:
    bench = Bench("cell", 5)
    with tempfile.TemporaryDirectory() as home:
        yield _dot(bench, Path(home))
        yield _small_products(bench)
        yield _large_products(bench, Path(home))
