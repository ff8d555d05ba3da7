"""Getting each server's share of a circuit's totals, and the owner's check of it. Verify, then decrypt."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from xcipher.errors import InputError, IntegrityError, StoreError
from xcipher.execute.evaluation import (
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
from xcipher.he import Decryptor, Polys, Slots
from xcipher.he.cells import packed_size
from xcipher.he.ring import ring_of
from xcipher.he.tags import TagKey
from xcipher.layout import Layout
from xcipher.layout.codecs import NumberCodec
from xcipher.query.bind import Versions
from xcipher.query.polynomials import Circuit
from xcipher.repository.records.segment import Stripe
from xcipher.repository.requests import MAX_SHARDS, Setting, pack_message
from xcipher.repository.shards import Held, Place, shard_name
from xcipher.repository.tasks import Run, Site
from xcipher.stores import UnsupportedError, serving
from xcipher.stores.contract import Store
from xcipher.xcode import Cell

_STRIPES_PER_TASK = 8
_ALWAYS_WORTHWHILE_BYTES, _LONG_REPLY_BYTES = 8 << 20, 16 << 20
_PATIENCE_SECONDS, _SLOWEST_PRODUCTS_PER_SECOND, _SLOWEST_BYTES_PER_SECOND = 30, 2e7, 1e5
log = logging.getLogger("xcipher")


@dataclass(frozen=True)
class Share:
    """Some `work`, with the stripes of each input that it reads."""

    work: Work
    stripes: tuple[Sequence[tuple[Place, Stripe]], ...]

    @property
    def first_stripe(self) -> int:
        place, _ = self.stripes[0][0]
        return place.index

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
    totals = tuple((each.terms, each.room) for each in circuit.polynomials)
    lengths = tuple(layout.stripe_lengths(length))
    whole = [Share(Work(column, lengths, len(stripes), totals, prove), stripes) for column in range(layout.n)]
    count = _stripes_per_request(whole[0], layout)
    parts = [part for share in whole for part in share.split(count, layout)]
    return sorted(parts, key=lambda share: share.first_stripe)


def _stripes_per_request(share: Share, layout: Layout) -> int:
    """As many as a request may name, and fewer only while that makes a long reply much shorter."""

    def reply_size(stripes: int) -> int:
        return share.part(0, stripes).work.reply_size(layout)

    count = min(len(share.work.lengths), MAX_STRIPES, MAX_SHARDS // share.work.inputs)
    while (
        count > 1
        and reply_size(count) > _LONG_REPLY_BYTES
        and reply_size(count // 2) <= 0.9 * reply_size(count)
    ):
        count //= 2
    return count


def evaluate_here(site: Site, share: Share) -> Reply:
    """From cells that match the signed hashes: the server's own, or rebuilt from the others'."""

    def read(number: int, index: int, rows: range) -> tuple[NumberCodec, Held]:
        place, stripe = share.stripes[number][index]
        return number_codec(site, stripe), site.io.read_cells(place, stripe, share.work.column, rows)

    return evaluate(share.work, site.layout, read)


def runs_on_server(site: Site, share: Share) -> bool:
    """Whether the server can compute it, and that moves less than its cells would."""
    work, layout, servers = share.work, site.layout, site.servers
    is_up = work.column not in servers.down and servers.prompt([work.column])
    has_tags = all(stripe.seed for each in share.stripes for _, stripe in each)
    if not (is_up and has_tags and serving(servers.store(work.column))):
        return False
    try:
        work.check(layout)
    except InputError:
        return False
    its_cells = sum(work.rows(layout)) * work.inputs * packed_size(layout.parameters)
    return work.reply_size(layout) <= max(its_cells, _ALWAYS_WORTHWHILE_BYTES)


def request_for(vault: str, layout: Layout, share: Share) -> EvaluationRequest:
    column, shards = share.work.column, []
    for stripes in share.stripes:
        names = tuple(shard_name(place, column, stripe.shards[column]) for place, stripe in stripes)
        shards.append((stripes[0][0].dataset, names))
    return EvaluationRequest(Setting.of(vault, layout, column), share.work, tuple(shards))


def _call_server(site: Site, share: Share, store: Store, progress: Callable[[int, int], None]) -> Reply:
    work, layout, server = share.work, site.layout, serving(store)
    assert server is not None
    request = pack_message(REQUEST, request_for(site.servers.vault, layout, share))
    size = work.reply_size(layout)
    computing, sending = work.cost(layout) / _SLOWEST_PRODUCTS_PER_SECOND, size / _SLOWEST_BYTES_PER_SECOND
    data = server.call(
        SERVICE, request, size, within=_PATIENCE_SECONDS + computing + sending, progress=progress
    )
    try:
        return Reply.from_bytes(data, work, layout)
    except IntegrityError as error:
        raise StoreError(error.message) from None


def from_servers(
    site: Site, shares: Sequence[Share], progress: Progress | None, accept: Callable[[Share, Reply], bool]
) -> Iterator[tuple[Share, Reply | None]]:
    """Ask all servers at once. A share that its server did not give, or that was not accepted, comes with None."""
    queues = {j: [share for share in shares if share.work.column == j] for j in range(site.layout.n)}
    stripes_done, stripes = dict.fromkeys(map(id, shares), 0), sum(len(each.work.lengths) for each in shares)
    failed: set[int] = set()

    def report(share: Share, done: int, _: int = 0) -> None:
        stripes_done[id(share)] = min(done, len(share.work.lengths))
        if progress:
            progress("adding up on the servers", sum(stripes_done.values()), stripes)

    def ask(column: int, store: Store) -> Reply:
        share = queues[column][0]
        if not accept(share, reply := _call_server(site, share, store, partial(report, share))):
            raise StoreError("its proof is false")
        report(share, len(share.work.lengths))
        return reply

    while waiting := [column for column, queue in queues.items() if queue]:
        able = [j for j in waiting if j not in failed and runs_on_server(site, queues[j][0])]
        answers = site.servers.ask(ask, able)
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
    tasks = (partial(evaluate_here, site, share) for share in shares)
    with closing(run("adding up", tasks, len(shares), light=True)) as replies:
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
        bound = len(span) * circuit.polynomials[number].bound
        yield number, owner.expect_within(owner.decrypt_polys(total[0]), bound)


def decrypt_totals(
    owner: Decryptor, layout: Layout, circuit: Circuit, replies: Iterable[tuple[Share, Reply]]
) -> list[int]:
    """Each polynomial's total over all slots and shares, but for its constant.

    Partial sums are added while they are still encrypted, as far as there is room, which spares most decryptions.
    """
    ring, totals = ring_of(layout.parameters), [0] * len(circuit.polynomials)
    waiting: dict[int, tuple[Polys, int]] = {}

    def settle(number: int) -> None:
        polys, rows = waiting.pop(number)
        slots = owner.expect_within(owner.decrypt_polys(polys), rows * circuit.polynomials[number].bound)
        totals[number] += sum(slots.tolist())

    for share, reply in replies:
        for (number, span), total in zip(share.work.spans(layout), reply.sums, strict=True):
            if number in waiting and waiting[number][1] + len(span) > circuit.polynomials[number].room:
                settle(number)
            polys, rows = waiting.get(number) or (ring.zeros(len(total[0])), 0)
            waiting[number] = ring.add_scaled(polys, total[0], 1), rows + len(span)
    for number in list(waiting):
        settle(number)
    return totals
