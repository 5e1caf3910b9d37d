"""The table reader: one table saved in many ways, and the messages for what cannot be read."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ocp import InputError
from ocp.files.tables import read_table

NAMES = ("year", "catch", "cpue")
TABLE = {"year": [2001, 2002, 2003], "catch": [950, 1234.5, 12500], "cpue": [1.25, np.nan, 0.875]}
PLAIN = "year,catch,cpue\n2001,950,1.25\n2002,1234.5,NA\n2003,12500,0.875\n"
GERMAN = "year;catch;cpue\n2001;950;1,25\n2002;1.234,5;\n2003;12.500;0,875\n"
FORMS = {
    "plain": PLAIN,
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": PLAIN.encode("utf-16-le"),
    "code page": ("Pêche à Sète\n" + PLAIN).encode("cp1252"),
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "spaced header over tabs": PLAIN.replace(",", "\t").replace("catch\t", "catch   "),
    "upper case": PLAIN.upper(),
    "semicolons": GERMAN,
    "separator line": "sep=;\n" + GERMAN,
    "spaces and decimal commas": PLAIN.replace(",", " ").replace(".", ","),
    "quoted thousands": PLAIN.replace("1234.5", '"1,234.5"').replace("12500", '"12,500"'),
    "spaced thousands": GERMAN.replace("1.234", "1\u202f234").replace("12.500", "12 500"),
    "swiss thousands": PLAIN.replace("12500", "12'500"),
    "title": "Catch by year,,\nUpdated,2024,\n,,\n" + PLAIN,
    "units": PLAIN.replace("cpue\n", "cpue\n,t,kg/h\n"),
    "blank rows": PLAIN.replace("\n", "\n\n,,\n"),
    "comments": "# made up\n" + PLAIN.replace("2002", "# revised\n2002"),
    "commented header": "# made up\n# " + PLAIN.replace(",", " "),
    "total and source": PLAIN + "Total,14684.5,\nSource: yearbook, 2004\n",
    "labels": "area," + PLAIN.replace("\n2", "\nTotal,2"),
    "footnote": PLAIN + "\nPreliminary figures\n",
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "short row": PLAIN.replace(",NA", ""),
    "row numbers": '"year" "catch" "cpue"\n"1" 2001 950 1.25\n"2" 2002 1234.5 NA\n'
    '"3" 2003 12500 0.875',
    "markdown": "|year|catch|cpue|\n|---|---|---|\n|2001|950|1.25|\n|2002|1234.5|-|\n"
    "|2003|12500|.875|",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, NAMES, **options)

    return read


def columns(sheet):
    return {name: sheet.numbers(sheet.find(name)) for name in NAMES if sheet.has(name)}


def workbook(**pages):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_numbers(read, form):
    np.testing.assert_equal(columns(read(FORMS[form])), TABLE)


def test_the_table_is_found_in_a_workbook(read):
    rows = [NAMES, (2001, 950, 1.25), ("2002", "1,234.5"), (2003, 12500, 0.875)]
    placed = [["Catch record"], [], *([None, *row] for row in rows)]
    sheet = read(workbook(prices=[["port", "price"], [1, 2]], data=placed))
    np.testing.assert_equal(columns(sheet), TABLE)
    assert [row.number for row in sheet.rows] == [4, 5, 6]
    assert sheet.notes == ("Only the sheet 'data' was read.",)
    with pytest.raises(InputError, match="'north' and 'south' each hold a table"):
        read(workbook(north=rows, south=rows))


def test_tables_in_memory():
    for table in (TABLE, pd.DataFrame(TABLE), pd.DataFrame(TABLE).set_index("year")):
        np.testing.assert_equal(columns(read_table(table)), TABLE)
    with pytest.raises(InputError, match="equal length"):
        read_table({"year": [1, 2], "catch": [1]})


def test_a_single_column_and_units_between_spaces(read):
    assert read("r\n0.5\n0.625\n").numbers(0).tolist() == [0.5, 0.625]
    assert read("year catch (t)\n2001 5\n2002 6\n").header == ["year", "catch (t)"]


def test_skipped_rows_are_reported(read):
    assert read(PLAIN + "Total,14684.5,\n").notes == ("Row 5 (Total) was skipped.",)


@pytest.mark.parametrize(
    "text",
    [
        "year;catch\n2001;1.234\n2002;2.500\n",
        "year\tcatch\n2001\t1.234\n2002\t987\n",
        'year,catch\n2001,"1,234"\n2002,"2,500"\n',
    ],
)
def test_an_ambiguous_mark_is_asked_for(read, text):
    with pytest.raises(InputError, match=r"row 2, column 'catch': .* could be .*--decimal"):
        columns(read(text))
    assert {columns(read(text, decimal=mark))["catch"][0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("950", "about 950"), "row 2, column 'catch': expected a number"),
        (PLAIN.replace("2002", "#REF!"), "row 3, column 'year': expected a number"),
        (PLAIN.replace("12500", "12,500"), "row 4: 4 values under 3 names; numbers with commas"),
        (PLAIN.replace("950", '"9,5"'), "row 2, column 'catch': '9,5' has a decimal comma"),
        (PLAIN.replace(",NA", "").replace(",", " "), "row 3: 2 values under 3 names; write NA"),
        (PLAIN.replace("cpue", "catch"), "2 columns are called 'catch'"),
        (PLAIN.partition("\n")[2], "no table was found"),
        ("year,catch\n", "no table was found"),
        ("", "no table was found"),
        (b"\xd0\xcf\x11\xe0 and so on", "old .xls workbook"),
        (b"PK\x03\x04 cut short", "cannot read it as an .xlsx workbook"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(InputError, match=rf"table\.dat: .*{message}"):
        columns(read(content))
