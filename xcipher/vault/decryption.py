"""The owner's path out: stripes from any n-2 servers become streams of numbers or of bytes."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial

import numpy as np
from cryptography.exceptions import InvalidTag

from xcipher.errors import IntegrityError
from xcipher.execute.pool import Progress, Runner
from xcipher.he import Slots
from xcipher.layout import limbs
from xcipher.layout.codecs import NumberCodec, SealedCodec
from xcipher.repository.chunks import peek_chunk, read_chunks
from xcipher.repository.records.description import Description
from xcipher.repository.records.segment import Stripe
from xcipher.repository.shards import Place, ShardIO, cells_of
from xcipher.repository.version import Version
from xcipher.table.source import Frame, Integers
from xcipher.vault.encryption import chunk_nonce
from xcipher.vault.keys.owner import DataKeys, OwnerKeys
from xcipher.xcode import Cell


def _mismatch(place: Place) -> IntegrityError:
    return IntegrityError(f'the manifest of "{place.name}" does not match its arrays.')


def _decrypt_stripe(io: ShardIO, keys: DataKeys, place: Place, stripe: Stripe, bound: int) -> Slots:
    if not isinstance(codec := stripe.codec(io.layout), NumberCodec):
        raise _mismatch(place)
    return keys.decryptor().expect_within(
        codec.decrypt(keys.decryptor(), cells_of(io.read(place, stripe))), bound
    )


def unsealed(keys: OwnerKeys, version: Version, number: int, chunks: Mapping[int, bytes]) -> dict[int, bytes]:
    """Open chunks of a sealed array, given by their indexes."""
    cipher = keys.chunk_cipher(version.array(number).salt)
    try:
        return {index: cipher.decrypt(chunk_nonce(index), sealed, None) for index, sealed in chunks.items()}
    except InvalidTag:
        raise IntegrityError(f'a chunk of "{version.name}" is not the one that the owner sealed.') from None


class Decryption(ExitStack):
    """Reads one version's arrays as they are asked for. Closing it ends the tasks that are still under way."""

    def __init__(
        self, io: ShardIO, jobs: int, progress: Progress | None, keys: OwnerKeys, version: Version
    ) -> None:
        super().__init__()
        self.layout = io.layout
        self._io, self._runner, self._progress, self._keys, self.version = (
            io,
            Runner(jobs),
            progress,
            keys,
            version,
        )
        self._done = self._total = 0

    def _step(self) -> None:
        self._done += 1
        if self._progress:
            self._progress("decrypting", self._done, self._total)

    def numbers(self, number: int) -> Iterator[Slots]:
        """An array, a stripe at a time."""
        stripes, bound = self.version.stripes_of(number), self.version.array(number).bound
        self._total += len(stripes)
        tasks = (partial(_decrypt_stripe, self._io, self._keys.data, *each, bound) for each in stripes)
        # A table reads all its arrays side by side, so each keeps little in flight.
        ahead = -(-4 * self._runner.jobs // self.version.manifest.count_arrays)
        for values in self.enter_context(closing(self._runner.map(tasks, ahead=ahead))):
            self._step()
            yield values

    def block(self, number: int, block: int) -> Slots:
        """One block of an array in the cell layout, from one verified cell."""
        layout = self._io.layout
        place, stripe = self.version.stripes_of(number)[block // layout.stripe_blocks]
        cell = Cell(*divmod(block % layout.stripe_blocks, layout.n))
        if not isinstance(codec := stripe.codec(layout), NumberCodec):
            raise _mismatch(place)
        content = self._io.read_cells(place, stripe, cell.column, range(cell.row, cell.row + 1)).cells[0]
        owner = self._keys.data.decryptor()
        return owner.expect_within(
            owner.decrypt_polys(codec.polynomials(cell, content)), self.version.array(number).bound
        )

    def _frame(self, number: int, index: int, sealed: bytes) -> Frame:
        data = unsealed(self._keys, self.version, number, {index: sealed})[index]
        return Frame(self.version.array(number).chunks[index].rows, data)

    def _sealed_codec(self, place: Place, stripe: Stripe) -> SealedCodec:
        if not isinstance(codec := stripe.codec(self._io.layout), SealedCodec):
            raise _mismatch(place)
        return codec

    def frames(self, number: int) -> Iterator[Frame]:
        """A sealed array, a chunk at a time."""
        stripes, held = self.version.stripes_of(number), bytearray()
        self._total += len(stripes)
        for index, chunk in enumerate(self.version.array(number).chunks):
            while len(held) < chunk.size and stripes:
                place, stripe = stripes.pop(0)
                held += self._sealed_codec(place, stripe).decode(cells_of(self._io.read(place, stripe)))
                self._step()
            yield self._frame(number, index, bytes(held[: chunk.size]))
            del held[: chunk.size]

    def chunks(self, number: int, indexes: Collection[int]) -> dict[int, bytes]:
        """Some chunks of a sealed array. A single one's seal vouches for it, so it needs no whole cells."""
        opened = partial(unsealed, self._keys, self.version, number)
        if len(indexes) == 1:
            with suppress(IntegrityError):
                return opened({index: peek_chunk(self._io, self.version, number, index) for index in indexes})
        return opened(read_chunks(self._io, self.version, number, indexes))

    def stream(self, description: Description, stream: int) -> Iterator[Integers | Frame]:
        """What one of a schema's streams holds, in row-major order."""
        if stream >= len(description.streams) or not description.streams[stream]:
            raise IntegrityError(f'the manifest of "{self.version.name}" lists no arrays for a stream.')
        shifts, numbers = zip(*description.streams[stream], strict=True)
        if self.version.array(numbers[0]).salt:
            return self.frames(numbers[0])
        arrays = list(map(self.numbers, numbers))
        if description.order != "row-major":
            restore = description.arrangement(self._io.layout).restore
            arrays = [iter([restore(np.concatenate([np.zeros(0, np.int64), *each]))]) for each in arrays]
        return (limbs.join(list(zip(shifts, each, strict=True))) for each in zip(*arrays, strict=True))
