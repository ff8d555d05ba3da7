"""One version of a dataset, with its segments read: every array, and where each stripe lies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from xcipher.errors import IntegrityError, UnrecoverableError
from xcipher.framing import digest
from xcipher.layout import Layout
from xcipher.repository.records import manifest as manifests
from xcipher.repository.records.description import Description, Input
from xcipher.repository.records.envelope import Seal
from xcipher.repository.records.manifest import MANIFEST, Manifest, on_base, parse_manifest
from xcipher.repository.records.segment import Array, Blob, SegmentRef, Stripe, open_segment
from xcipher.repository.released import open_released
from xcipher.repository.shards import Place


def open_manifest(seal: Seal, layout: Layout, data: bytes, dataset: str) -> Manifest:
    """Verify a manifest of either format, and an evaluator's right to have signed it."""
    if len(data) > manifests.MAX_MANIFEST_BYTES:
        raise IntegrityError("the manifest is longer than any that is ever written.")
    if MANIFEST.version_of(data, "the manifest") == 1:
        manifest = open_released(seal, layout, data)
    else:
        manifest, carried = parse_manifest(seal, data)
        if not manifest.by_owner:
            manifest = _with_base(seal, layout, manifest, carried)
    if manifest.inventory.dataset != dataset:
        raise IntegrityError("the manifest is that of another dataset.")
    return manifest


def _with_base(seal: Seal, layout: Layout, manifest: Manifest, carried: bytes) -> Manifest:
    is_released = bool(carried) and MANIFEST.version_of(carried, "its base") == 1
    if (
        is_released and not seal.catalog_key
    ):  # An auditor cannot read format 1, and has no tags in it to audit.
        segments = tuple(replace(each, foreign=True) for each in manifest.inventory.segments)
        return replace(manifest, inventory=replace(manifest.inventory, segments=segments))
    if carried and not is_released and not seal.verify(MANIFEST, carried, "its base"):
        raise manifests.ForgedError("an evaluator's manifest rests on another of its own.")
    base = open_manifest(seal, layout, carried, manifest.inventory.dataset) if carried else None
    return on_base(manifest, base, repairable=not layout.exact_repair)


@dataclass(frozen=True)
class Version:
    """`segments` has the arrays of each of the manifest's segments, or None where no copy of it could be read."""

    manifest: Manifest
    segments: tuple[tuple[Array, ...] | None, ...]
    files: Mapping[str, bytes] = field(repr=False)

    @classmethod
    def of(cls, manifest: Manifest, files: Mapping[str, bytes], seal: Seal, layout: Layout) -> "Version":
        """`files` are segments by their names. They are verified here."""

        def read(blob: Blob) -> tuple[Array, ...] | None:
            if not blob.file:
                return manifest.released
            try:
                data = files.get(blob.file, b"")
                return open_segment(seal, data, layout.n) if digest(data) == blob.digest else None
            except IntegrityError:
                return None

        def arrays_of(segment: SegmentRef) -> tuple[Array, ...] | None:
            arrays = read(segment.blob)
            if arrays is None or len(arrays) != segment.arrays:
                return None
            if segment.repairs and (repaired := read(segment.repairs)) and len(repaired) == len(arrays):
                arrays = tuple(
                    old.repaired_as(new, layout) for old, new in zip(arrays, repaired, strict=True)
                )
            return tuple(replace(array, origin="foreign") for array in arrays) if segment.foreign else arrays

        return cls(manifest, tuple(map(arrays_of, manifest.inventory.segments)), files)

    @property
    def name(self) -> str:
        return self.manifest.name

    @property
    def description(self) -> Description:
        return self.manifest.description

    @property
    def as_input(self) -> Input:
        return Input(self.name, self.manifest.meaning.content, str(self.manifest.rank))

    @property
    def trouble(self) -> UnrecoverableError | None:
        if None not in self.segments:
            return None
        return UnrecoverableError(
            f'no server has the whole list of the shards of "{self.name}".\n'
            "Bring back a server that has it, then run `xcipher repair`; or run `xcipher rollback`."
        )

    def _locate(self, number: int) -> tuple[Array, int]:
        for ref, arrays in zip(self.manifest.inventory.segments, self.segments, strict=True):
            if number < ref.arrays:
                if arrays is None:
                    raise self.trouble or AssertionError
                return arrays[number], number
            number -= ref.arrays
        raise IntegrityError(f'the manifest of "{self.name}" refers to an array that it does not list.')

    def array(self, number: int) -> Array:
        """Arrays are numbered through all segments."""
        return self._locate(number)[0]

    def _stripes(self, array: Array, number: int) -> list[tuple[Place, Stripe]]:
        dataset = self.manifest.inventory.dataset
        return [(Place(dataset, self.name, number, index), each) for index, each in enumerate(array.stripes)]

    def stripes_of(self, number: int) -> list[tuple[Place, Stripe]]:
        return self._stripes(*self._locate(number))

    def arrays(self) -> Iterator[tuple[Array, list[tuple[Place, Stripe]]]]:
        """Every array that is known, with its stripes."""
        for arrays in self.segments:
            for number, array in enumerate(arrays or ()):
                yield array, self._stripes(array, number)

    def stripes(self) -> list[tuple[Place, Stripe]]:
        return [each for _, stripes in self.arrays() for each in stripes]
