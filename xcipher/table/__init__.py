"""Users' tables, arrays and files to streams of integers or frames, and back. No encryption happens here.

Start at `source.Source`, which `sources/` makes from any input, and `schema`, which says what its streams
mean. `export/` is the way back. Names are imported on first use, so that options and schemas do not load pyarrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xcipher.table.encodings.fixed_point import from_fixed_point as from_fixed_point
    from xcipher.table.encodings.fixed_point import to_fixed_point as to_fixed_point
    from xcipher.table.export.arrow_tables import read_arrow as read_arrow
    from xcipher.table.export.datasets import read_dataset as read_dataset
    from xcipher.table.export.datasets import write_dataset as write_dataset
    from xcipher.table.export.runs import as_frames as as_frames
    from xcipher.table.options import ReadOptions as ReadOptions
    from xcipher.table.schema import ArraySchema as ArraySchema
    from xcipher.table.schema import Column as Column
    from xcipher.table.schema import RawSchema as RawSchema
    from xcipher.table.schema import Schema as Schema
    from xcipher.table.schema import TableSchema as TableSchema
    from xcipher.table.schema import byte_streams as byte_streams
    from xcipher.table.source import Source as Source
    from xcipher.table.sources.dispatch import open_source as open_source
    from xcipher.table.sources.items import read_column as read_column
    from xcipher.table.sources.items import read_lines as read_lines
    from xcipher.table.temporal import merge_temporal as merge_temporal
else:
    _EXPORTS = {
        "sources.items": ("read_column", "read_lines"),
        "encodings.fixed_point": ("from_fixed_point", "to_fixed_point"),
        "sources.dispatch": ("open_source",),
        "options": ("ReadOptions",),
        "export.datasets": ("read_dataset", "write_dataset"),
        "schema": ("ArraySchema", "Column", "RawSchema", "Schema", "TableSchema", "byte_streams"),
        "export.arrow_tables": ("read_arrow",),
        "export.runs": ("as_frames",),
        "source": ("Source",),
        "temporal": ("merge_temporal",),
    }

    def __getattr__(name: str) -> object:
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
