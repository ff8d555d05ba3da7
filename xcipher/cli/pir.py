"""`xcipher pir`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from xcipher.cli.command import Command
from xcipher.cli.options import Json, parse_stores
from xcipher.cli.terminal import human_size, print_json, print_table, say
from xcipher.errors import UnrecoverableError
from xcipher.table.quoting import counted, quoted

if TYPE_CHECKING:
    from xcipher.protocols.pir import Library

app = typer.Typer(
    help="Publish files, and read one without the servers learning which.", no_args_is_help=True
)

_REPAIRABLE_DAMAGE = 3
_Catalog = Annotated[Path, typer.Argument(metavar="CATALOG", help="From `xcipher pir publish`.")]
_Publisher = Annotated[
    str | None, typer.Option(metavar="FINGERPRINT", help="Refuse a catalog that anyone else signed.")
]


def _open(catalog: Path, publisher: str | None = None) -> "Library":
    from xcipher.protocols.pir import Library

    return Library(catalog, publisher=publisher)


def _description(library: "Library") -> dict[str, object]:
    files = [asdict(listing) for listing in library.ls()]
    return {"publisher": library.publisher, "groups": library.groups, "spare": library.spare, "files": files}


def _say_servers(library: "Library") -> None:
    for number, group in enumerate(library.groups):
        servers = (f"{number * len(group) + place}={server}" for place, server in enumerate(group))
        say(f"Group {number}: {' '.join(servers)}")
    say(f"Each group survives {counted(library.spare, 'lost server')}. Publisher: {library.publisher}")


@app.command(cls=Command)
def publish(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The files, subfolders included.")],
    store: Annotated[
        list[str], typer.Option(metavar="URL", help="A chunk server. Repeat it for each, group after group.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CATALOG", help="File to create.")],
    groups: Annotated[
        int, typer.Option(metavar="N", help="Groups. All must collude to learn what is read.")
    ] = 2,
    spare: Annotated[int, typer.Option(metavar="N", help="Lost servers that each group survives.")] = 0,
    one_class: Annotated[
        bool, typer.Option("--one-class", help="Pad every file to the largest, so that no size shows.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Encrypt a folder's files, store them on groups of chunk servers, and write the readers' catalog."""
    from xcipher.protocols.pir import Library
    from xcipher.protocols.pir.catalog import key_file_beside

    library = Library.publish(folder, output, store, groups=groups, spare=spare, one_class=one_class)
    key_file, files = str(key_file_beside(output)), library.ls()
    if as_json:
        print_json({"catalog": str(output), "key_file": key_file} | _description(library))
        return
    size, padded = sum(file.size for file in files), sum(file.padded_size for file in files)
    say(
        f"Published {counted(len(files), 'file')}: {human_size(size)}, and {human_size(padded)} with padding."
    )
    _say_servers(library)
    say(
        f"Give readers {quoted(str(output), 300)}. Keep {quoted(key_file, 300)} to yourself: repair needs it."
    )


@app.command(cls=Command)
def ls(catalog: _Catalog, publisher: _Publisher = None, as_json: Json = False) -> None:
    """List a library's files. No server is contacted."""
    library = _open(catalog, publisher)
    if as_json:
        print_json(_description(library))
        return
    rows = [
        (
            file.name.replace("\n", "\\n"),
            human_size(file.size),
            human_size(file.padded_size),
            f"{file.hidden_among:,}",
        )
        for file in library.ls()
    ]
    print_table(("Name", "Size", "Padded", "Hidden among"), rows)
    _say_servers(library)


@app.command(cls=Command)
def fetch(
    catalog: _Catalog,
    name: Annotated[str, typer.Argument(metavar="NAME", help="As `xcipher pir ls` shows it.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="File to create, or a folder to create it in."),
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    publisher: _Publisher = None,
    as_json: Json = False,
) -> None:
    """Read one file in private, and verify it against the publisher's signed hash."""
    library = _open(catalog, publisher)
    path = library.fetch_to(name, output, force=force)
    size = path.stat().st_size
    if as_json:
        print_json({"name": name, "output": str(path), "size": size, "publisher": library.publisher})
    else:
        say(f"Wrote {quoted(str(path), 300)}: {human_size(size)}, as signed by {library.publisher}.")


@app.command(cls=Command)
def repair(
    catalog: _Catalog,
    replace: Annotated[
        list[str] | None, typer.Option(metavar="INDEX=URL", help="Move a server to a new one. Repeatable.")
    ] = None,
    key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The publisher's key file. Default: CATALOG.publisher."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check every server, and rebuild what is lost or damaged. Needs the publisher's key file."""
    library = _open(catalog)
    before = catalog.read_bytes()
    report = library.repair(parse_stores(replace, "--replace"), key=key)
    rewritten = catalog.read_bytes() != before
    if as_json:
        print_json(asdict(report) | {"healthy": report.healthy, "catalog_changed": rewritten})
    say(f"Rebuilt {counted(report.rebuilt_tiles, 'tile')}." + " Healthy." * report.healthy)
    for server, cause in sorted(report.failed_servers.items()):
        say(f"Server {server} failed: {cause}. Bring it back, or pass --replace {server}=URL.")
    if rewritten:
        say("The catalog names the new servers. Give it to the readers again.")
    if report.unrecoverable_tiles:
        raise UnrecoverableError(
            f"too few servers hold the library to rebuild {counted(report.unrecoverable_tiles, 'tile')}."
        )
    if not report.healthy:
        raise typer.Exit(_REPAIRABLE_DAMAGE)
