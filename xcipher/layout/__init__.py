"""An encrypted array on n servers: the column layout and the cell layout, behind one interface."""

from xcipher.layout.base import Layout, OpenStripe, Shard
from xcipher.layout.cell import CellLayout
from xcipher.layout.choice import LAYOUTS, choose_layout
from xcipher.layout.column import ColumnLayout

__all__ = ["LAYOUTS", "CellLayout", "ColumnLayout", "Layout", "OpenStripe", "Shard", "choose_layout"]
