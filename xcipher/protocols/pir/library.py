"""The public face of private retrieval."""

import io
import os
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from xcipher import stores
from xcipher.errors import InputError, WrongKeyError
from xcipher.files import replacing
from xcipher.protocols.pir import fetching, publishing, repairing
from xcipher.protocols.pir.catalog import Catalog, key_file_beside
from xcipher.table.quoting import quoted

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Listing:
    """One file of a library. A fetch shows the servers only that it is one of `hidden_among` of `padded_size`."""

    name: str
    size: int
    padded_size: int
    hidden_among: int


class Library:
    """Files on groups of chunk servers, of which one can be read without any group learning which.

    Opening one reads its catalog, and contacts no server. Given `publisher`, the fingerprint that publishing
    reported, a catalog that anyone else signed is refused.
    """

    def __init__(self, catalog: PathLike, *, publisher: str | None = None) -> None:
        self.path = Path(catalog)
        self._catalog, self.publisher = Catalog.load(self.path)
        if publisher is not None and publisher.strip().lower() != self.publisher:
            raise WrongKeyError(
                f"{quoted(str(catalog), 300)} was signed by {self.publisher}, not by {quoted(publisher)}."
            )
        self._places = {
            file.name: (number, position)
            for number, size_class in enumerate(self._catalog.classes)
            for position, file in enumerate(size_class.files)
        }

    @classmethod
    def publish(
        cls,
        folder: PathLike,
        catalog: PathLike,
        stores: Sequence[str],
        *,
        groups: int = 2,
        spare: int = 0,
        one_class: bool = False,
    ) -> "Library":
        """Store a folder's files on `stores`, which are chunk servers, given group after group.

        Each group survives `spare` lost servers. `one_class` pads every file to the largest. Writes `catalog`, for
        readers, and beside it the publisher's key file, for `repair`.
        """
        if isinstance(stores, str):
            raise InputError("pass a list of the servers' addresses, not a single string.")
        publishing.publish(Path(folder), list(stores), Path(catalog), groups, spare, one_class)
        return cls(catalog)

    @property
    def groups(self) -> list[list[str]]:
        """The servers of each group, with no keys. They are numbered from 0, in this order."""
        catalog = self._catalog
        return [
            [stores.describe(catalog.servers[n]) for n in catalog.members(g)] for g in range(catalog.groups)
        ]

    @property
    def spare(self) -> int:
        """The number of lost servers that each group survives."""
        return self._catalog.spare

    def ls(self) -> list[Listing]:
        """Every file, by name."""
        listings = (
            Listing(file.name, file.size, size_class.block_size, len(size_class.files))
            for size_class in self._catalog.classes
            for file in size_class.files
        )
        return sorted(listings, key=lambda listing: listing.name)

    def fetch(self, name: str) -> bytes:
        """A file's content, verified against the publisher's signed hash."""
        content = io.BytesIO()
        fetching.fetch(self._catalog, *self._places[self._find(name)], content)
        return content.getvalue()

    def fetch_to(self, name: str, output: PathLike, *, force: bool = False) -> Path:
        """As `fetch`, in bounded memory, into a file or under its own name into a folder. Returns the file's path."""
        name, path = self._find(name), Path(output)
        if path.is_dir():
            path = _inside(path, name)
        shown = quoted(str(path), 300)
        if path.is_symlink() or (path.exists() and not path.is_file()):
            raise InputError(f"{shown} is not a regular file. Choose another --output.")
        if path.exists() and not force:
            raise InputError(f"{shown} exists. Pass --force to replace it.")
        if any(path.resolve() == own.resolve() for own in (self.path, key_file_beside(self.path))):
            raise InputError(f"{shown} is this library's catalog or key file. Choose another --output.")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise InputError(f"cannot write {shown}: its folder is missing or read-only.")
        with replacing(path) as file:
            fetching.fetch(self._catalog, *self._places[name], file)
        return path

    def repair(
        self, replace: Mapping[int, str] | None = None, *, key: PathLike | None = None
    ) -> repairing.RepairReport:
        """Rebuild what is lost or damaged. `replace` moves servers, by index, and rewrites the catalog.

        It needs the publisher's key file: `key`, or else the one beside the catalog.
        """
        report = repairing.repair(self.path, Path(key or key_file_beside(self.path)), replace or {})
        self._catalog = Catalog.load(self.path)[0]
        return report

    def _find(self, name: str) -> str:
        """An accent is typed as one character, but macOS may have saved it as two."""
        for spelling in (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)):
            if spelling in self._places:
                return spelling
        raise InputError(f"the library has no file {quoted(name, 300)}. `xcipher pir ls` lists its files.")


def _inside(folder: Path, name: str) -> Path:
    """The catalog's names are checked already. This adds links in the folder, and this system's own path rules."""
    path = folder / name
    if not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"{quoted(name, 300)} would lead out of {quoted(str(folder), 300)}. Give --output a file."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {quoted(str(path.parent), 300)}: {error.strerror}."
        ) from None
    return path
