"""An array on n servers. Start at `Layout`, which places values in ciphertexts; `codecs` turns stripes into bytes."""

from xcipher.layout.base import Layout, OpenStripe, Shard
from xcipher.layout.cell import CellLayout
from xcipher.layout.choice import LAYOUTS, choose_layout
from xcipher.layout.column import ColumnLayout

__all__ = ["LAYOUTS", "CellLayout", "ColumnLayout", "Layout", "OpenStripe", "Shard", "choose_layout"]
