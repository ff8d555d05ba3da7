import datetime

import pyarrow as pa
import pytest

from tests.table.trips import Stored
from xcipher.table import merge_temporal

CASES = [
    (["2024-02-29", "NA", "", "0001-01-01"], "date"),
    (["10:00", "23:59:59.123456", "null"], "time"),
    (["2024-01-01T10:00", "2024-01-01 10:00:00.500000000"], "timestamp"),
    (["2013-01-01T10:00:00Z", "2013-01-01 10:00:00+01:00", "2013-01-01 10:00:00-0530"], "timestamptz"),
    (["2024-01-01", "2023-02-29"], ""),
    (["2024-01-01", "0000-01-01"], ""),
    (["2024-01-01", "2024-01-01 10:00:00"], ""),
    (["2024-01-01", "2024-01-02x"], ""),
    (["2024-01-01 10:00:00", "2024-01-01 10:00:00Z"], ""),
    (["2024-01-01 10:00:00", "2024-01-01 10:00:00.123456789"], ""),
    (["10:00", "24:00"], ""),
    (["NA", "NA"], ""),
]


@pytest.mark.parametrize(("cells", "kind"), CASES)
def test_a_column_is_temporal_only_if_every_cell_is_valid_or_missing(put, cells, kind):
    stored = put("n,when\n" + "".join(f"1,{cell}\n" for cell in cells))
    assert [column.temporal for column in stored.schema.columns] == ["", kind]
    assert stored.values()["when"] == cells


def test_a_late_miss_counts_and_text_on_request_stays_text(put):
    content = "day\n" + "2024-01-01\n" * 600_000
    assert put(content + "soon\n").schema.columns[0].temporal == ""
    assert put("day\n2024-01-01\n", text=["day"]).schema.columns[0].temporal == ""


def test_typed_sources_keep_their_dates_and_times():
    moment = datetime.datetime(2024, 3, 1, 12, 30)
    table = pa.table(
        {
            "date": [moment.date(), None],
            "time": [moment.time(), None],
            "timestamp": pa.array([moment, None], pa.timestamp("ns")),
            "timestamptz": pa.array([moment, None], pa.timestamp("s", "Europe/Paris")),
        }
    )
    assert [column.temporal for column in Stored(table).schema.columns] == table.column_names


@pytest.mark.parametrize(
    ("current", "cells", "merged"),
    [
        ("date", ["2024-01-01", None], "date"),
        ("date", ["NA", None, ""], "date"),
        ("date", [], "date"),
        ("date", ["2024-01-01", "2024-13-01"], ""),
        ("time", ["2024-01-01"], ""),
        ("", ["2024-01-01"], ""),
    ],
)
def test_appended_cells_keep_or_spoil_the_kind(current, cells, merged):
    assert merge_temporal(current, pa.array(cells, pa.string())) == merged
    assert merge_temporal(current, pa.chunked_array([cells], pa.large_string())) == merged
