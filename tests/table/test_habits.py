"""Ordinary files that are easily misread: each is read rightly, or the owner hears how to settle it."""

import logging
import re
from decimal import Decimal
from unittest.mock import patch

import pytest

from xcipher.errors import InputError
from xcipher.table import files, read_column, read_lines

SALES = "item,n\npen,1\nink,2\n"


@pytest.mark.parametrize("block", [8, 1000])
@pytest.mark.parametrize(
    "content",
    [
        SALES + "Total,3\nSource: shop,\n",
        SALES + "TOTAL,4\n\nSource,2024\n* rounded,\n",
        SALES + "Total sales,3\nAs counted,\n",
        SALES + "All items,3\n",
        SALES + ",3\n",
        SALES + "Total,3\nPrinted on page,\n",
        "item,n\nTotal,3\npen,1\nink,2\n",
        "item;n\npen;0,75\nink;2,25\nSumme (netto);3,00\n",
    ],
)
def test_a_total_is_refused_and_the_advice_gives_the_right_sum(put, content, block):
    with patch.object(files, "BLOCK_BYTES", block):
        with pytest.raises(InputError, match="looks like a total") as refusal:
            put(content)
        skips = [int(line) for line in re.findall(r"--skip-line (\d+)", str(refusal.value))]
        values = put(content, skip_lines=skips).values()
    assert values["item"] == ["pen", "ink"] and sum(values["n"]) == 3
    assert len(put(content, all_rows=True).values()["n"]) > 2


def test_subtotals_are_reported_and_names_that_start_with_total_are_not(put):
    stored = put(SALES + "Subtotal,3\ncup,5\nSubtotal,5\nbox,1\n")
    assert stored.schema.rows == 6 and "Line 4, labelled 'Subtotal'" in stored.notices
    for last in ("Total Recall,7\n", ",7\n"):
        assert "line" not in put(SALES + last).notices.lower()


@pytest.mark.parametrize("options", [{}, {"scales": {"*": 1}}])
def test_a_point_read_as_thousands_is_shown(put, options):
    content = "k;price;lat\na;1,5;+7\nb;2,25;48.137\n"
    told = (
        "'48.137' in row 2 (line 3) is read as 48137. If the point is a decimal mark, pass --decimal point."
    )
    assert told in put(content, **options).notices
    assert put(content, decimal="point").values()["lat"] == [7, Decimal("48.137")]


def test_a_matrix_shows_its_thousands_too(put):
    notices = put("1,5;48.137\n2,5;1\n", matrix=True).notices
    assert "read as 48137" in notices and "--text" not in notices


def test_a_list_of_ids_read_as_thousands_is_shown(put):
    content = 'k,share,ids\na,0.5,"101,102"\nb,0.25,"103,104,105"\n'
    assert re.search(r"'101,102' in row 1 .line 2. is read as 101102.*--text ids", put(content).notices)
    assert put(content, text=["ids"]).file().decode() == content


def test_addresses_stay_text_and_prove_no_decimal_mark(put):
    assert put("n;ip\n1,5;192.168.100.200\n2;\n").values() == {"n": [1.5, 2], "ip": ["192.168.100.200", ""]}
    assert put("n;m\n1,5;192.168.100.200\n2;1.500\n").values()["m"] == [192168100200, 1500]
    with pytest.raises(InputError, match="--decimal"):
        put("lat;ip\n48.137;192.168.100.200\n")


@pytest.mark.parametrize("cells", [["12E3", "45E2"], ["1E3", "1234"], ["77", "31e10", "NA"]])
def test_codes_that_look_like_exponents_come_back(put, cells):
    content = "code,n\n" + "".join(f"{cell},1\n" for cell in cells)
    stored = put(content)
    assert stored.file().decode() == content and "--scale code=0" in stored.notices
    assert put(content, scales={"code": 0}).values()["code"][:2] == list(map(Decimal, cells[:2]))


@pytest.mark.parametrize("cells", [["12E3", "0.5"], ["1e3", "2"], ["1E+03", "12E3"], ["1.5E3", "2"]])
def test_exponents_among_measurements_are_numbers_and_are_shown(put, cells):
    stored = put("x\n" + "\n".join(cells))
    assert stored.values()["x"] == list(map(Decimal, cells))
    assert f"is read as {int(Decimal(cells[0]))}." in stored.notices


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ("# name,city,qty\nann,rome,NA\nbob,oslo,3\n", ["# name", "city", "qty"], 2),
        ("#name,city,qty\nann,rome,\nbob,oslo,3\n", ["#name", "city", "qty"], 2),
        ("# made by ann, in rome\nname,qty\nbob,3\n", ["name", "qty"], 1),
        ("# a,b,c\nregion,NA,EU\nx,1,2\n", ["region", "NA", "EU"], 1),
        ("district,2020\nA-1,R+15.5\n", ["district", "2020"], 1),
        ("place,2000,2010,2020\nx,1,2,3\n", ["place", "2000", "2010", "2020"], 1),
        ("Game one,,\nstate,sales,sold\nNY,47%,45%\n", ["state", "sales", "sold"], 1),
        ("Visits,\nwho,when\nann,2024-01-02\n", ["who", "when"], 1),
    ],
)
def test_headers(put, content, names, rows):
    stored = put(content)
    assert (list(stored.values()), stored.schema.rows) == (names, rows)


@pytest.mark.parametrize(
    "content",
    ["# name,qty\nann,unknown\nbob,3\n", "ann,2020\nbob,350\n", "ann,2020\nbob,NA\n", "ann,5\nbob,x\n"],
)
def test_a_row_that_may_be_data_is_not_taken_for_a_header(put, content):
    with pytest.raises(InputError, match="--header-line 1"):
        put(content)


def test_na_with_no_number_beside_it_is_a_word(put):
    content = "name,iso\nNamibia,NA\n"
    assert put(content).values()["iso"] == ["NA"]
    assert (
        put(content, missing=["NA"]).values()["iso"]
        == put(content, scales={"iso": 0}).values()["iso"]
        == [None]
    )


@pytest.mark.parametrize(
    "text",
    [
        "cost (£)",
        "£5m",
        "Muñoz",
        "Søren",
        "Tromsø",
        "Malmö Åre",
        "São João",
        "crème",
        "5 m³",
        "¿Qué?",
        "nº 1",
    ],
)
def test_western_text_is_read_with_a_notice(put, text):
    stored = put(f"item,what\npen,{text}\n".encode("cp1252"))
    assert stored.values()["what"] == [text] and "code page 1252: line 2" in stored.notices


@pytest.mark.parametrize(
    ("page", "text"),
    [
        *(
            ("cp1250", text)
            for text in ("Gdańsk", "Łódź", "Wałęsa", "Dvořák", "Petrović", "Győr", "Bacău", "Plzeň")
        ),
        *(("cp1254", text) for text in ("Erdoğan", "Iğdır", "Muş")),
    ],
)
def test_text_of_another_page_is_refused_and_shown(put, page, text):
    with pytest.raises(InputError, match=f"line 3.*'{text}' with --encoding {page}"):
        put(f"n\nMüller\n{text}\n".encode(page))


@pytest.mark.parametrize("end", ["\r\n", ""])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_joined_lists_lose_no_item(save, end, encoding):
    assert list(read_lines(save(f"\ufeffa\nb{end}\ufeffc\n".encode(encoding)))) == ["a", "b", "c"]


def test_joined_tables_lose_no_cell(put):
    stored = put('\ufeffk,n\na,1\n\ufeffk,n\nb,2\n\ufeff"c",3\n')
    assert stored.values() == {"k": ["a", "b", "c"], "n": [1, 2, 3]} and "from line 3" in stored.notices


def test_readers_of_items_advise_no_flag_that_only_put_has(save):
    told = []
    assert list(read_column(save("k,n\na,1\n\nb,2\n"), "k", notify=told.append)) == ["a", "b"]
    assert told == ["Left out 1 blank row, from line 3."]
    for content in ("k\nЖуков\n".encode("cp1251"), b"k\n" + b"x" * (2 << 20), b"\x1f\x8b\x08"):
        with pytest.raises(InputError) as refusal:
            list(read_column(save(content), "k"))
        assert "--raw" not in str(refusal.value)


def test_formulas_are_reported_or_escaped(put, caplog):
    content = '=h,safe,n\n=1+1,-,-1\n@SUM(A1),+4915112345678,-2\n" +A1",-5%,3\n"-2+3,x",a=b,4\n'
    stored = put(content)
    with patch.object(logging.getLogger("xcipher"), "handlers", [caplog.handler]):
        escaped = stored.file(escape_formulas=True).decode()
        stored.file(columns=["safe", "n"])
        assert not caplog.messages
        assert stored.file().decode() == content
    assert re.search("of '=h' as formulas.*--escape-formulas", caplog.messages[0])
    assert escaped == "'=h,safe,n\n'=1+1,-,-1\n'@SUM(A1),+4915112345678,-2\n' +A1,-5%,3\n\"'-2+3,x\",a=b,4\n"
    with pytest.raises(InputError, match="raw bytes"):
        put(content, raw=True).file(escape_formulas=True)
