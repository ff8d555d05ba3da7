"""Getting each server's share of a circuit's totals, and the owner's check of it. Verify, then decrypt."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from xcipher.errors import InputError, IntegrityError, StoreError
from xcipher.execute.evaluation import (
    MAX_REPLY_BYTES,
    MAX_STRIPES,
    REQUEST,
    SERVICE,
    EvaluationRequest,
    Reply,
    Work,
    evaluate,
)
from xcipher.execute.pieces import number_codec
from xcipher.execute.pool import Progress
from xcipher.he import Decryptor, Slots
from xcipher.he.tags import TagKey
from xcipher.layout import Layout
from xcipher.layout.codecs import NumberCodec
from xcipher.query.bind import Versions
from xcipher.query.polynomials import Circuit
from xcipher.repository.requests import MAX_SHARDS, Setting, pack_message
from xcipher.repository.segment import Stripe
from xcipher.repository.shards import Held, Place, shard_key, shard_size
from xcipher.repository.site import Run, Site
from xcipher.stores import UnsupportedError, serving
from xcipher.stores.contract import Store
from xcipher.xcode import Cell

_STRIPES_PER_TASK = 8
_ALWAYS_WORTHWHILE_BYTES = 8 << 20
_PATIENCE_SECONDS, _SLOWEST_PRODUCTS_PER_SECOND, _SLOWEST_BYTES_PER_SECOND = 30, 2e7, 1e5
log = logging.getLogger("xcipher")


@dataclass(frozen=True)
class Share:
    """Some `work`, with the stripes of each input that it reads."""

    work: Work
    stripes: tuple[Sequence[tuple[Place, Stripe]], ...]

    def part(self, start: int, stop: int) -> "Share":
        return Share(
            replace(self.work, lengths=self.work.lengths[start:stop]),
            tuple(each[start:stop] for each in self.stripes),
        )

    def split(self, stripes: int, layout: Layout) -> list["Share"]:
        """Into parts of so many stripes, but for those in which the server has no data."""
        parts = (self.part(start, start + stripes) for start in range(0, len(self.work.lengths), stripes))
        return [part for part in parts if any(part.work.rows(layout))]


def shares_of(
    circuit: Circuit, length: int, versions: Versions, layout: Layout, *, prove: bool
) -> list[Share]:
    """One for each server, or several where one request would be too large. The owner derives the same list."""
    if not circuit.inputs or not length:
        return []
    stripes = tuple(versions[array.dataset].stripes_of(array.array) for array in circuit.inputs)
    totals, lengths = (
        tuple((each.terms, each.room) for each in circuit.polynomials),
        tuple(layout.stripe_lengths(length)),
    )
    whole = [Share(Work(column, lengths, len(stripes), totals, prove), stripes) for column in range(layout.n)]
    count = min(len(lengths), MAX_STRIPES, MAX_SHARDS // len(stripes))
    while count > 1 and whole[0].part(0, count).work.reply_size(layout) > MAX_REPLY_BYTES // 8:
        if whole[0].part(0, count // 2).work.reply_size(layout) > 0.9 * whole[0].part(
            0, count
        ).work.reply_size(layout):
            break
        count //= 2
    parts = [part for share in whole for part in share.split(count, layout)]
    return sorted(parts, key=lambda share: share.stripes[0][0][0].index)


def evaluate_here(site: Site, share: Share) -> Reply:
    """From cells that match the signed hashes: the server's own, or rebuilt from the others'."""

    def read(number: int, index: int, rows: range) -> tuple[NumberCodec, Held]:
        place, stripe = share.stripes[number][index]
        return number_codec(site, stripe), site.io.read_cells(place, stripe, share.work.column, rows)

    return evaluate(share.work, site.layout, read)


def runs_on_server(site: Site, share: Share) -> bool:
    """Whether the server can compute, and that moves less than its cells would."""
    work, layout, servers = share.work, site.layout, site.servers
    if (
        work.column in servers.down
        or not servers.prompt([work.column])
        or not serving(servers.store(work.column))
    ):
        return False
    try:
        work.check(layout)
    except InputError:
        return False
    stripes = [stripe for each in share.stripes for _, stripe in each]
    fetched = (
        sum(shard_size(stripe.codec(layout), work.column) for stripe in stripes) * (layout.n - 2) // layout.n
    )
    return all(stripe.seed for stripe in stripes) and work.reply_size(layout) <= max(
        fetched, _ALWAYS_WORTHWHILE_BYTES
    )


def _call_server(site: Site, share: Share, store: Store, progress: Callable[[int, int], None]) -> Reply:
    work, layout, vault, server = share.work, site.layout, site.servers.vault, serving(store)
    assert server is not None
    shards = tuple(
        (
            each[0][0].dataset,
            tuple(
                shard_key(vault, p, work.column, s.shards[work.column]).rpartition("/")[2] for p, s in each
            ),
        )
        for each in share.stripes
    )
    request, size = (
        EvaluationRequest(Setting.of(vault, layout, work.column), work, shards),
        work.reply_size(layout),
    )
    within = (
        _PATIENCE_SECONDS
        + work.cost(layout) / _SLOWEST_PRODUCTS_PER_SECOND
        + size / _SLOWEST_BYTES_PER_SECOND
    )
    try:
        data = server.call(SERVICE, pack_message(REQUEST, request), size, within=within, progress=progress)
        return Reply.from_bytes(data, work, layout)
    except IntegrityError as error:
        raise StoreError(error.message) from None


def from_servers(
    site: Site, shares: Sequence[Share], progress: Progress | None, accept: Callable[[Share, Reply], bool]
) -> Iterator[tuple[Share, Reply | None]]:
    """Ask all servers at once. A share that its server did not give, or that was not accepted, comes with None."""
    queues = {j: [share for share in shares if share.work.column == j] for j in range(site.layout.n)}
    every, failed = sum(len(share.work.lengths) for share in shares), set[int]()
    done = dict.fromkeys(map(id, shares), 0)

    def ask(column: int, store: Store) -> Reply | None:
        def report(count: int, _: int) -> None:
            done[id(share)] = min(count, len(share.work.lengths))
            if progress:
                progress("adding up on the servers", sum(done.values()), every)

        share = queues[column][0]
        if not accept(share, reply := _call_server(site, share, store, report)):
            raise StoreError("its proof is false")
        return reply

    while waiting := [column for column, queue in queues.items() if queue]:
        answers = site.servers.ask(
            ask, [j for j in waiting if j not in failed and runs_on_server(site, queues[j][0])]
        )
        for column in waiting:
            if isinstance(answer := answers.get(column), StoreError):
                failed.add(column)
                if not isinstance(answer, UnsupportedError):
                    name_liar(column, answer.message)
            yield queues[column].pop(0), answer if isinstance(answer, Reply) else None


def name_liar(column: int, cause: str) -> None:
    log.warning(
        f"server {column} did not give its part of the answer ({cause.rstrip('.')}). "
        "It was computed from verified cells instead; `xcipher check` shows whether data is damaged."
    )


def from_cells(site: Site, run: Run, shares: Sequence[Share]) -> Iterator[tuple[Share, Reply]]:
    """Evaluate shares on the workers."""
    with closing(
        run("adding up", (partial(evaluate_here, site, s) for s in shares), len(shares), light=True)
    ) as replies:
        yield from zip(shares, replies, strict=True)


def in_tasks(shares: Sequence[Share], layout: Layout, *, prove: bool) -> list[Share]:
    """The same work in parts that keep several workers busy."""
    shares = [replace(share, work=replace(share.work, prove=prove)) for share in shares]
    return [part for share in shares for part in share.split(_STRIPES_PER_TASK, layout)]


def is_proved(key: TagKey, layout: Layout, share: Share, reply: Reply) -> bool:
    """The owner's check. The cells' ids come from the signed segments, so no other cell can stand in."""
    work, ids = share.work, []
    for index, count in enumerate(work.rows(layout)):
        codecs = [stripes[index][1].codec(layout) for stripes in share.stripes]
        ids += [[codec.cell_id(Cell(row, work.column)) for codec in codecs] for row in range(count)]
    spans = list(work.spans(layout))
    if not work.prove or reply.tags.shape != work.tags_shape(layout) or len(reply.sums) != len(spans):
        return False
    rows = [list(zip(row, tags, strict=True)) for row, tags in zip(ids, reply.tags, strict=True)]
    return all(
        key.accepts_total(work.totals[number][0], total, rows[span.start : span.stop])
        for (number, span), total in zip(spans, reply.sums, strict=True)
    )


def decrypt_share(
    owner: Decryptor, layout: Layout, circuit: Circuit, share: Share, reply: Reply
) -> Iterator[tuple[int, Slots]]:
    """The slots of each partial sum, with the number of its polynomial."""
    for (number, span), total in zip(share.work.spans(layout), reply.sums, strict=True):
        yield (
            number,
            owner.expect_within(owner.decrypt_polys(total[0]), len(span) * circuit.polynomials[number].bound),
        )
