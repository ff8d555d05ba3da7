"""Files as people save them give the clean file's result, or a message with the flag that settles it."""

import codecs
import re
from decimal import Decimal

import pytest

from xcipher.errors import InputError

CLEAN = "name,price,count\nZoë,1234.5,3\nJosé Müller,-0.25,NA\nNA,7,12000\n"
VALUES = {
    "name": ["Zoë", "José Müller", "NA"],
    "price": [Decimal("1234.5"), Decimal("-0.25"), 7],
    "count": [3, None, 12000],
}
EUROPEAN = "name;price;count\nZoë;1.234,5;3\nJosé Müller;-0,25;NA\nNA;7;12.000\n"
SAME = {
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be with a mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16-le with no mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN[:-1],
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "spaces in thousands": EUROPEAN.replace(".", "\xa0"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
    "exponents": CLEAN.replace("1234.5", "1.2345E+03").replace("-0.25", "−25e-2"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted and padded": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "padded": CLEAN.replace(",", " , "),
    "blank rows": "\n" + CLEAN.replace("3\n", "3\n\n  \n,,\n") + ",,\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": re.sub(r"(?<!count)\n", ",\n", CLEAN),
    "title": "Sales report\n" + CLEAN,
    "padded title": "Sales 2024,,\n,,\n" + CLEAN,
    "title with a comma": "Sales, 2024\n\n" + EUROPEAN,
    "comments": "# Exported: today\n# By: a, b, c\n" + CLEAN,
    "details": "Account,123\nPeriod,May\n\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    **{f"missing {word}": CLEAN.replace(",NA\n", f",{word}\n") for word in ("", "null", "#N/A", "NaN", "-")},
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_same_as_the_clean_file(put, content):
    assert put(content).values() == VALUES


def test_excel_unicode_text_is_a_table(put):
    assert put(CLEAN.replace(",", "\t").encode("utf-16"), "data.txt").values() == VALUES


@pytest.mark.parametrize(
    ("variant", "told"),
    [
        ("cp1252", "line 2 has 'Zoë'.*--encoding"),
        ("title", "'Sales report'.*--header-line"),
        ("blank rows", "5 blank rows, from line 4.*--all-rows"),
        ("padded", "--keep-spaces"),
        ("decimal commas", "decimal marks.*--decimal"),
        ("exponents", "'1.2345E.03' in row 1.*--text price"),
        ("missing -", "1 missing value, written '-'"),
    ],
)
def test_whatever_is_tidied_is_reported(put, variant, told):
    assert re.search(told, put(SAME[variant]).notices)
    assert not re.search(told, put(CLEAN).notices)


AMBIGUOUS = [
    (
        "n\nJosé\nBřeclav".encode("cp1250"),
        "line 3.*'Bøeclav'.*'Břeclav'",
        {"encoding": "cp1250"},
        {"n": ["José", "Břeclav"]},
    ),
    ("n\nЖук\n".encode("cp1251"), "'Жук' with --encoding cp1251", {"encoding": "cp1251"}, {"n": ["Жук"]}),
    ("n\n東京\n".encode("cp932"), "'東京' with --encoding cp932", {"encoding": "cp932"}, {"n": ["東京"]}),
    ("n\n表示\n".encode("cp932"), "'表示' with --encoding cp932", {"encoding": "cp932"}, {"n": ["表示"]}),
    ('n\n"1,234"\n', "'1,234' in row 1 .line 2.*--decimal", {"decimal": "point"}, {"n": [1234]}),
    ("n;m\n1.234;5\n", "'1.234'.*--decimal", {"decimal": ","}, {"n": [1234], "m": [5]}),
    ("n;m\n1.5;2,5\n", "different decimal marks", {"decimal": "."}, {"n": [1.5], "m": ["2,5"]}),
    ('n,m\n1.125,"2,5"\n', "'1.125'.*--decimal", {"decimal": "."}, {"n": [1.125], "m": ["2,5"]}),
    ("a,b;c\nd,e;f\n", "--delimiter , or --delimiter ';'", {"delimiter": ";"}, {"a,b": ["d,e"], "c": ["f"]}),
    ("5\n6\n", "line 1.*--no-header", {"no_header": True}, {"column_1": [5, 6]}),
    ("x,5\ny,6\n", "--header-line 1", {"header_line": 1}, {"x": ["y"], "5": [6]}),
    ("n\nDoe, J\nRoe, R\n", "--header-line 1 or", {"header_line": 1}, {"n": ["Doe, J", "Roe, R"]}),
    ("A,,B\na,b,c\n1,2,3\n", "--header-line 2", {"header_line": 2}, {"a": [1], "b": [2], "c": [3]}),
    (
        "k,v\na,1\nb,2\nTotal,3\n",
        "line 4.*--skip-line 4",
        {"skip_lines": [4]},
        {"k": ["a", "b"], "v": [1, 2]},
    ),
    ("k,v\na,1\nTotal,3\n", "--all-rows", {"all_rows": True}, {"k": ["a", "Total"], "v": [1, 3]}),
    ("a,b\n1,2\n3\n", "line 3 has 1 cell.*--pad-rows", {"pad_rows": True}, {"a": [1, 3], "b": [2, None]}),
    ("a,b\n1,2\n3,4,5\n", "line 3 has 3 cells", {"skip_lines": [3]}, {"a": [1], "b": [2]}),
    ('a,b\n"x,1\ny,2\n', "line 2 opens a quote", {"no_quotes": True}, {"a": ['"x', "y"], "b": [1, 2]}),
]


@pytest.mark.parametrize(("content", "message", "options", "values"), AMBIGUOUS)
def test_ambiguity_is_refused_until_a_flag_settles_it(put, content, message, options, values):
    with pytest.raises(InputError, match=message):
        put(content)
    assert put(content, **options).values() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("n\né\nZo".encode() + b"\xeb\n", "line 3.*not UTF-8"),
        ("n\nx\ny\n".encode("utf-16")[:-1], "line 3.*not valid utf-16"),
        (b"\x1f\x8b\x08\x00\xff\xfe\x81", "--raw"),
        ("a,b\nr1,1,2\nr2,3,4\n", "line 2 has 3 cells"),
        ("\n" * 30_000 + "a\n1\n", "line 30001.*--header-line"),
    ],
)
def test_broken_files_are_refused(put, content, message):
    with pytest.raises(InputError, match=message):
        put(content)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("имя\nЖук\n".encode("utf-16-le"), {"имя": ["Жук"]}),
        ("x,y\n\0,\0\n", {"x": ["\0"], "y": ["\0"]}),
        ("price\n1,5\nNA\n20\n", {"price": [1.5, None, 20]}),
        ("place,2019,2020\nx,1,2\n", {"place": ["x"], "2019": [1], "2020": [2]}),
        (",0,1\n0,5,6\n", {"column_1": [0], "0": [5], "1": [6]}),
        ("#id,n\nx,1\n", {"#id": ["x"], "n": [1]}),
        ("# note\nn\n1\n", {"n": [1]}),
        ("name,\nx,1\n", {"name": ["x"], "column_2": [1]}),
        ("id,tags\n1,a;b\n2,c;d\n", {"id": [1, 2], "tags": ["a;b", "c;d"]}),
        ("a;b, c\n1;2,5\n", {"a": [1], "b, c": [2.5]}),
        ('v,list\n0.5,"1,2"\n', {"v": [0.5], "list": ["1,2"]}),
        ("ip,n\n10.200.100.250,1\n", {"ip": ["10.200.100.250"], "n": [1]}),
        ('who,n\n"Big" Jim,1\n5\'11",2\n', {"who": ['"Big" Jim', "5'11\""], "n": [1, 2]}),
        ("k,v\nTotal,1\na,2\nTotal,3\n", {"k": ["Total", "a", "Total"], "v": [1, 2, 3]}),
        ('a,b\n" x ",1\n"",""\n', {"a": [" x ", ""], "b": [1, None]}),
    ],
)
def test_lookalikes_are_read_for_what_they_are(put, content, values):
    assert put(content).values() == values


def test_flags_keep_spaces_and_blank_rows(put):
    assert put("a,b\n x ,1\n,\n", keep_spaces=True, all_rows=True).values() == {
        "a": [" x ", ""],
        "b": [1, None],
    }


def test_a_quote_that_swallows_rows_is_reported(put):
    assert "line 2" in put('a\tb\n1\t"\n2\tx\n3\t"\n', "data.tsv").notices
