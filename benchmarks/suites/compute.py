"""Dot products and matrix products in the cell layout, beside TenSEAL."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tenseal

from benchmarks.bench_layout import Bench
from benchmarks.commands import command
from benchmarks.data import flights_csv, flights_numbers
from benchmarks.report import Section, Target, expect, race, seconds
from xcipher import Vault
from xcipher.execute import evaluation
from xcipher.execute.evaluation import Reply
from xcipher.execute.shares import Share, decrypt_totals, is_proved, shares_of
from xcipher.he import Slots
from xcipher.layout import Shard
from xcipher.layout.codecs import NumberCodec
from xcipher.layout.orders import Arrangement
from xcipher.query.circuit import evaluate
from xcipher.query.nodes import MatrixProduct
from xcipher.query.plan import make_plan
from xcipher.repository.shards import Held
from xcipher.vault.datasets import statistic_of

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
        return total.sum().decrypt()

    return dot


class _InMemory:
    """A dot product in a vault, with its plan made and its stored bytes read."""

    def __init__(self, vault: Vault, a: str, b: str) -> None:
        engine = vault.engine
        self._layout, self._keys = engine.config.layout, engine.checking_keys
        with engine.snapshot() as snapshot:
            versions = {"flights": snapshot.require("flights")}
            (batch,) = make_plan(statistic_of("dot", "flights", a, b), versions, engine.limits).batches
            assert batch.circuit is not None
            self._circuit = batch.circuit
            self._shares = {
                prove: shares_of(batch.circuit, batch.length, versions, self._layout, prove=prove)
                for prove in (False, True)
            }
            stripes = [each for array in self._shares[True][0].stripes for each in array]
            self._held = {place: snapshot.io.read_all(place, stripe) for place, stripe in stripes}
        self._replies = self.serve(prove=True)

    def _read(self, share: Share, number: int, index: int, _: range) -> tuple[NumberCodec, Held]:
        place, stripe = share.stripes[number][index]
        codec = stripe.codec(self._layout)
        assert isinstance(codec, NumberCodec)
        return codec, self._held[place][share.work.column]

    def serve(self, *, prove: bool) -> list[tuple[Share, Reply]]:
        """The work of all five servers, one after another."""
        shares = self._shares[prove]
        return [
            (each, evaluation.evaluate(each.work, self._layout, partial(self._read, each))) for each in shares
        ]

    def check(self, replies: list[tuple[Share, Reply]] | None = None) -> None:
        for share, reply in replies or self._replies:
            expect(is_proved(self._keys.tags, self._layout, share, reply), "a server")

    def answer(self, *, prove: bool) -> int:
        replies = self.serve(prove=prove)
        if prove:
            self.check(replies)
        return sum(decrypt_totals(self._keys.decryptor, self._layout, self._circuit, replies))


def _dot(bench: Bench, home: Path) -> Section:
    csv, columns = flights_csv(home), ("distance", "sched_dep_time")
    numbers = flights_numbers(csv)
    x, y = (numbers[name] for name in columns)
    expected = int(x @ y)
    (vault := Vault.create(home / "vault")).put(csv)
    ours = _InMemory(vault, *columns)
    expect(ours.answer(prove=False) == ours.answer(prove=True) == expected, "our dot product")
    # A vector may fill one half of the slots or both; the longer one is used if TenSEAL sums it correctly.
    for size in (bench.layout.block_size, bench.layout.block_size // 2):
        peer = _tenseal_dot(bench, x, y, size)
        with suppress(ValueError):
            if peer() == [expected]:
                break
    else:
        expect(False, "TenSEAL's dot product")
    unverified, verified, serving, checking, theirs = race(
        partial(ours.answer, prove=False),
        partial(ours.answer, prove=True),
        partial(ours.serve, prove=True),
        ours.check,
        peer,
        rounds=9,
    )
    whole = command(home / "vault", "dot", "flights", *columns)
    expect(int(whole.output) == expected, "the command")
    shutil.rmtree(home / "vault")
    rows = {
        "X-Cipher, unverified": unverified,
        "X-Cipher, verified": verified,
        "of which the five servers' work": serving,
        "of which the owner's check": checking,
        "TenSEAL, BFV vectors, unverified": theirs,
        "`xcipher dot` on folders, whole": whole.seconds,
    }
    return Section(
        "Dot product of two columns of flights.csv",
        f"{x.size:,} pairs, from memory to the decrypted answer on one core; the median of nine runs. X-Cipher "
        "starts from the stored bytes, which it unpacks and expands. TenSEAL starts from loaded ciphertexts, with the "
        f"same ring and moduli and vectors of {size:,}; it adds the products first and folds once. The whole command "
        "also starts Python, loads keys, and reads and hashes the shards.",
        ["", "Milliseconds"],
        [[name, 1000 * taken] for name, taken in rows.items()],
        [
            Target("Speed over TenSEAL's, unverified", theirs / unverified, at_least=50),
            Target("Speed over TenSEAL's, verified", theirs / verified, at_least=15),
            Target("The owner's check, in percent of the servers' work", 100 * checking / serving, at_most=5),
        ],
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
