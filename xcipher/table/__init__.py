"""Users' tables, arrays and files to streams of integers, and back. No encryption happens here.

Names are imported on first use, so that options and schemas do not pay for pyarrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xcipher.table.delimited import read_column as read_column
    from xcipher.table.delimited import read_lines as read_lines
    from xcipher.table.fixed_point import from_fixed_point as from_fixed_point
    from xcipher.table.fixed_point import to_fixed_point as to_fixed_point
    from xcipher.table.opening import open_source as open_source
    from xcipher.table.options import ReadOptions as ReadOptions
    from xcipher.table.output import read_dataset as read_dataset
    from xcipher.table.output import write_dataset as write_dataset
    from xcipher.table.schema import ArraySchema as ArraySchema
    from xcipher.table.schema import Column as Column
    from xcipher.table.schema import RawSchema as RawSchema
    from xcipher.table.schema import Schema as Schema
    from xcipher.table.schema import TableSchema as TableSchema
    from xcipher.table.source import Source as Source
else:
    _EXPORTS = {
        "delimited": ("read_column", "read_lines"),
        "fixed_point": ("from_fixed_point", "to_fixed_point"),
        "opening": ("open_source",),
        "options": ("ReadOptions",),
        "output": ("read_dataset", "write_dataset"),
        "schema": ("ArraySchema", "Column", "RawSchema", "Schema", "TableSchema"),
        "source": ("Source",),
    }

    def __getattr__(name: str) -> object:
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
