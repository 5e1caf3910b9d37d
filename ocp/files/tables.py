"""One reader for tables of numbers, however they were saved. It never guesses silently."""

import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ocp.core import limits
from ocp.core.errors import InputError, unknown
from ocp.core.kernel import Array
from ocp.files.numerals import is_missing, marks_shown, readings, tidy
from ocp.files.text import StrPath, read_bytes, read_text

_SPACES = " "


class Row(NamedTuple):
    """`number` counts from 1, as an editor or a spreadsheet does. A workbook's cells may be floats."""

    number: int
    cells: list[Any]


@dataclass(frozen=True)
class Sheet:
    """A header and the rows under it. `notes` says what was skipped."""

    file: str
    header: list[str]
    rows: list[Row]
    separator: str = ","
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def error(self, cause: str, column: int | None = None, row: Row | None = None) -> InputError:
        place = [f"row {row.number}"] if row else []
        place += [] if column is None else [f"column {self.header[column]!r}"]
        return InputError(cause, ", ".join(place), self.file)

    def find(self, name: str) -> int:
        """The column called `name`, in any letter case if that leaves no doubt."""
        for spelling in (str, folded):
            found = [i for i, title in enumerate(self.header) if spelling(title) == spelling(name)]
            if len(found) > 1:
                raise self.error(f"{len(found)} columns are called {name!r}; rename one")
            if found:
                return found[0]
        raise self.error(unknown("column", name, filter(None, self.header)))

    def numbers(self, column: int) -> Array:
        """A column, with NaN where it is blank or NA."""
        texts = [[cell for cell in row.cells if isinstance(cell, str)] for row in self.rows]
        own = marks_shown(
            row.cells[column] for row in self.rows if isinstance(row.cells[column], str)
        )
        # The column's own cells decide the decimal mark, or else the rest of the table's.
        marks = (
            {self.decimal} if self.decimal else own or marks_shown(c for row in texts for c in row)
        )
        return np.array([self._number(row, column, marks) for row in self.rows])

    def _number(self, row: Row, column: int, marks: set[Any]) -> float:
        cell = row.cells[column]
        if not isinstance(cell, str):
            return cell
        if is_missing(cell):
            return math.nan
        found = readings(cell)
        if len(marks) == 1:
            found = {mark: value for mark, value in found.items() if mark in marks}
        elif not marks and "." in cell and self.separator != ";":
            found.pop(",", None)
        elif len(marks) > 1 and list(found) == [","]:
            raise self.error(
                f"{cell!r} has a decimal comma, but other cells have a point", column, row
            )
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if not found:
            raise self.error(f"expected a number, found {cell!r}", column, row)
        cause = f"{cell!r} could be {found['.']:g} or {found[',']:g}"
        raise self.error(f"{cause}; give the decimal mark, as in --decimal ,", column, row)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case."""
    return re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)))


def read_table(source: Any, expected: Collection[str] = (), decimal: str | None = None) -> Sheet:
    """The table in a text file, a workbook, a DataFrame or a mapping of columns.

    Names from `expected` tell the header from any title and units around it.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"expected . or , but found {decimal!r}", "decimal")
    known = {word for name in expected for word in words(name)}
    if hasattr(source, "keys"):
        names = list(source.keys())
        if len({len(source[name]) for name in names}) != 1:
            raise InputError("expected columns of equal length", "table")
        cells = zip(*(source[name] for name in names), strict=True)
        rows = [Row(k, [_cell(value) for value in row]) for k, row in enumerate(cells, start=1)]
        return Sheet("", [str(name) for name in names], rows, decimal=decimal)
    start = read_bytes(source, limits.TABLE_BYTES)[:8]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook; save it as .xlsx or CSV", file=str(source))
    layouts = _worksheets(source) if start.startswith(b"PK") else _splittings(source)
    sheets = [_sheet(str(source), rows, separator, known) for separator, rows in layouts]
    if not any(sheets):
        cause = "no table was found: it needs a row of column names, and rows of numbers under it"
        raise InputError(cause, file=str(source))
    if start.startswith(b"PK"):
        sheets = _one_worksheet([sheet for sheet in sheets if sheet], known)  # type: ignore[assignment]
    sheet = max(filter(None, sheets), key=_tidiness)
    return _squared(sheet, decimal)


def _cell(value: Any) -> str | float:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _worksheets(path: StrPath) -> list[tuple[str, list[Row]]]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            data = io.BytesIO(read_bytes(path, limits.TABLE_BYTES))
            book = openpyxl.load_workbook(data, read_only=True, data_only=True)
            pages = [
                (page.title, list(page.values)) for page in book if page.sheet_state == "visible"
            ]
    except Exception as error:  # openpyxl lets whatever its parsers raise come through.
        cause = f"cannot read it as an .xlsx workbook ({error}); save it as .xlsx or CSV"
        raise InputError(cause, file=str(path)) from None
    return [
        (title, [Row(k, list(map(_cell, row))) for k, row in enumerate(rows, 1)])
        for title, rows in pages
    ]


def _one_worksheet(sheets: list[Sheet], known: set[str]) -> list[Sheet]:
    """The worksheet whose header is the expected one. Its title stands in `separator`."""
    scores = [_familiarity(sheet.header, known) for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        titles = " and ".join(repr(sheet.separator) for sheet in best)
        raise best[0].error(f"the sheets {titles} both hold a table; save the one you mean alone")
    return best


def _splittings(path: StrPath) -> list[tuple[str, list[Row]]]:
    """The file split by each separator that it might use."""
    text = read_text(path, limits.TABLE_BYTES)
    layouts = []
    for separator in (s for s in "\t;,|" if s in text):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            layouts.append((separator, [Row(reader.line_num, cells) for cells in reader]))
        except csv.Error:
            continue
    split = (re.findall(r'"[^"]*"|[^ \t]+', line) for line in text.split("\n"))
    return [*layouts, (_SPACES, [Row(k, cells) for k, cells in enumerate(split, start=1)])]


def _numeric(cell: Any) -> bool:
    return not math.isnan(cell) if isinstance(cell, float) else bool(readings(cell))


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row.cells if not isinstance(cell, str) or tidy(cell)]


def _familiarity(names: Sequence[Any], known: set[str]) -> int:
    return sum(
        isinstance(name, str) and len(name) < 60 and not known.isdisjoint(words(name))
        for name in names
    )


def _sheet(file: str, rows: list[Row], separator: str, known: set[str]) -> Sheet | None:
    """The header is the likeliest row of names above the first row of numbers."""
    rows = [
        row
        for row in rows
        if (cells := _filled(row)) and not re.match(r"\s*#(?!N/A)", str(cells[0]))
    ]

    def is_data(row: Row) -> bool:
        cells = [cell for cell in _filled(row) if not (isinstance(cell, str) and is_missing(cell))]
        return 2 * sum(map(_numeric, cells)) >= len(cells) > 0

    widest = max((len(_filled(row)) for row in rows if is_data(row)), default=0)
    names = [
        k
        for k, row in enumerate(rows[:100])
        if not any(map(_numeric, row.cells)) and any(map(is_data, rows[k + 1 : k + 4]))
    ]
    first = next((k for k in names if len(_header(rows[k], widest, separator)) >= widest - 1), None)
    if first is None:
        return None
    data = next(k for k in range(first + 1, len(rows)) if is_data(rows[k]))
    candidates = {k: _header(rows[k], widest, separator) for k in names if first <= k < data}
    width = len(rows[data].cells)
    top = max(
        candidates,
        key=lambda k: (
            len(candidates[k]) in (width, width - 1),
            _familiarity(candidates[k], known),
            sum(map(bool, candidates[k])),
        ),
    )
    end = max(k for k, row in enumerate(rows) if any(map(_numeric, row.cells))) + 1
    # Between the header and the first numbers there may be units, but also rows of NA.
    body = [
        row
        for k, row in enumerate(rows[:end])
        if k >= data or (k > top and any(map(_numeric, row.cells)))
    ]
    skipped = [row.number for row in rows[end:]]
    notes = [f"The text from row {skipped[0]} on was skipped."] if skipped else []
    return Sheet(file, candidates[top], body, separator, notes=notes)


def _header(row: Row, width: int, separator: str) -> list[str]:
    names = [" ".join(tidy(cell).split()) for cell in row.cells]
    # Headers over tabbed numbers are often lined up with spaces.
    spaced = " ".join(names).split()
    return spaced if separator == "\t" and len(names) < width == len(spaced) else names


def _tidiness(sheet: Sheet) -> tuple[float, int]:
    """A right separator leaves cells that are numbers, in rows as long as the header."""
    cells = [cell for row in sheet.rows for cell in row.cells[: len(sheet.header)]]
    fitting = sum(len(row.cells) == len(sheet.header) for row in sheet.rows)
    return sum(map(_numeric, cells)) * (1 + fitting / len(sheet.rows)), sheet.separator != _SPACES


def _squared(sheet: Sheet, decimal: str | None) -> Sheet:
    """Every row as long as the header, or an error where the cells cannot be matched up."""
    header, rows = list(sheet.header), []
    labels = [tidy(str(row.cells[0])) for row in sheet.rows]
    if all(len(row.cells) == len(header) + 1 for row in sheet.rows) and labels == [
        str(k + 1) for k in range(len(labels))
    ]:
        header.insert(0, "")  # R writes row numbers without a name above them.
    for row in sheet.rows:
        count = f"{len(_filled(row))} values under {sum(map(bool, header))} names"
        beyond = max(i for i, name in enumerate(header) if name) + 1
        if any(map(_numeric, row.cells[beyond:])) and len(sheet.separator) == 1:
            mend = "; numbers with commas in them need quotes" if sheet.separator == "," else ""
            raise sheet.error(count + mend, row=row)
        if sheet.separator == _SPACES and len(row.cells) < len(header):
            raise sheet.error(f"{count}; write NA for each missing one", row=row)
        rows.append(Row(row.number, (row.cells + [""] * len(header))[: len(header)]))
    return Sheet(sheet.file, header, rows, sheet.separator, decimal, sheet.notes)
