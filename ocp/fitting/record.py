"""A catch record: the right columns of one or more tables, on one axis of time."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ocp.core.display import show
from ocp.core.errors import InputError, unknown
from ocp.core.kernel import Array
from ocp.files.tables import Sheet, folded, read_table, words

USUAL = {
    "year": {"year", "years", "time", "yr", "season", "date", "t"},
    "catch": {"catch", "catches", "landings", "landing", "yield", "harvest", "removals"},
    "index": {"index", "indices", "cpue", "lpue", "survey", "abundance"},
}
# Columns that describe an index's error are not indices.
_ERRORS = {"cv", "se", "sd", "std", "stdev", "error", "lower", "upper", "ci", "sigma", "log", "ln"}
_TOTALS = re.compile(r"\s*(grand |sub)?(total|sum|mean|average|source|note)", re.IGNORECASE)
_DATE = re.compile(
    r"\s*(?:(\d{4})[-/–](?:\d{2}|\d{4})|(\d{4})[-/]\d\d?[-/]\d\d?(?:[ T].*)?|\d\d?[-/.]\d\d?[-/.](\d{4}))\s*"
)


class Series(NamedTuple):
    """One column, without its blanks, in order of time. `rows` indexes the sheet's rows."""

    sheet: Sheet
    column: int
    t: Array
    values: Array
    rows: Array

    @property
    def name(self) -> str:
        return self.sheet.header[self.column]

    def error(self, cause: str, k: int) -> InputError:
        return self.sheet.error(cause, self.column, self.sheet.rows[self.rows[k]])

    def require(self, sound: Array, cause: str) -> "Series":
        for k in np.flatnonzero(~sound):
            raise self.error(f"{cause}, found {show(self.values[k])}; write NA if it is unknown", k)
        return self


class Tables:
    """The tables of a record, each with its column of years."""

    def __init__(
        self, data: Any, year: str | None, named: Collection[str], decimal: str | None
    ) -> None:
        sources = list(data) if isinstance(data, list | tuple) else [data]
        if not sources:
            raise InputError("give at least one table", "data")
        expected = [
            *named,
            *([year] if year else []),
            *(word for usual in USUAL.values() for word in usual),
        ]
        self.sheets: list[Sheet] = []
        self.times: list[Array] = []
        self.year_columns: list[int] = []
        for source in sources:
            sheet = read_table(source, expected, decimal)
            column = sheet.find(year) if year else _only(sheet, "year")
            sheet = _with_plain_years(sheet, column)
            self.sheets.append(sheet)
            self.times.append(_years(sheet, column))
            self.year_columns.append(column)

    def named(self, name: str) -> Series:
        found = []
        for k, sheet in enumerate(self.sheets):
            if folded(name) in map(folded, sheet.header):
                found.append(self._series(k, sheet.find(name)))
        if len(found) != 1:
            titles = (title for sheet in self.sheets for title in sheet.header if title)
            cause = (
                f"the column {name!r} is in more than one table"
                if found
                else unknown("column", name, titles)
            )
            raise InputError(cause, file=self.files)
        return found[0]

    def catch(self) -> Series:
        holders = [k for k, sheet in enumerate(self.sheets) if _columns(sheet, "catch")]
        if len(holders) > 1:
            raise InputError("more than one table has catches; keep them in one", file=self.files)
        k = holders[0] if holders else 0
        return self._series(k, _only(self.sheets[k], "catch"))

    def indices(self, taken: Sequence[Series]) -> list[Series]:
        """The columns with usual names. In a table of nothing else, every column is an index."""
        found = []
        for k, sheet in enumerate(self.sheets):
            used = {series.column for series in taken if series.sheet is sheet}
            columns = _columns(sheet, "index")
            if not used:
                columns = [
                    i
                    for i, title in enumerate(sheet.header)
                    if title and _ERRORS.isdisjoint(words(title))
                ]
                columns = [
                    i
                    for i in columns
                    if "effort" not in words(sheet.header[i]) or i in _columns(sheet, "index")
                ]
            found += [
                self._series(k, i) for i in columns if i != self.year_columns[k] and i not in used
            ]
        if not found:
            titles = ", ".join(filter(None, self.sheets[-1].header))
            cause = f"no column is called index or cpue (found {titles}); name one with --index"
            raise InputError(cause, file=self.files)
        return found

    @property
    def files(self) -> str:
        return ", ".join(filter(None, (sheet.file for sheet in self.sheets)))

    def describe(self, roles: Mapping[str, Iterable[Series]]) -> dict[str, tuple[str, ...]]:
        """The columns that were used, by role."""
        years = (sheet.header[i] for sheet, i in zip(self.sheets, self.year_columns, strict=True))
        used = {role: tuple(series.name for series in group) for role, group in roles.items()}
        return {
            "year": tuple(dict.fromkeys(years)),
            **{role: names for role, names in used.items() if names},
        }

    def _series(self, k: int, column: int) -> Series:
        values, t = self.sheets[k].numbers(column), self.times[k]
        rows = np.array([i for i in np.argsort(t) if not np.isnan(values[i])], dtype=int)
        series = Series(self.sheets[k], column, t[rows], values[rows], rows)
        return series.require(np.isfinite(series.values), "expected a finite number")


def _role(title: str) -> str | None:
    found = set(words(title))
    if (
        found & USUAL["index"]
        or {"catch", "effort"} <= found
        or {"catch", "rate"} <= found
        or {"catch", "per", "unit"} <= found
    ):
        return None if found & _ERRORS else "index"
    if found & USUAL["catch"]:
        return None if found & _ERRORS else "catch"
    # "t" is also the tonne, so it means time only on its own.
    return "year" if found & (USUAL["year"] - {"t"}) or title.lower() == "t" else None


def _columns(sheet: Sheet, role: str) -> list[int]:
    return [i for i, title in enumerate(sheet.header) if _role(title) == role]


def _only(sheet: Sheet, role: str) -> int:
    columns = _columns(sheet, role)
    if len(columns) != 1:
        titles = ", ".join(
            sheet.header[i] for i in columns or range(len(sheet.header)) if sheet.header[i]
        )
        cause = (
            f"the {role} could be any of {titles}"
            if columns
            else f"no column looks like the {role} (found {titles})"
        )
        raise sheet.error(f"{cause}; name one with --{role}")
    return columns[0]


def _with_plain_years(sheet: Sheet, column: int) -> Sheet:
    """Without rows of totals, and with a season or a date reduced to its year."""
    rows, notes = [], list(sheet.notes)
    for row in sheet.rows:
        cell = row.cells[column]
        if isinstance(cell, str) and _TOTALS.match(cell):
            notes.append(f"Row {row.number} ({cell.strip()[:30]}) was skipped.")
            continue
        if isinstance(cell, str) and (date := _DATE.fullmatch(cell)):
            row = row._replace(
                cells=[
                    *row.cells[:column],
                    float(next(filter(None, date.groups()))),
                    *row.cells[column + 1 :],
                ]
            )
        rows.append(row)
    return replace(sheet, rows=rows, notes=notes)


def _years(sheet: Sheet, column: int) -> Array:
    t, seen = sheet.numbers(column), dict[float, int]()
    for year, row in zip(t, sheet.rows, strict=True):
        if not np.isfinite(year):
            raise sheet.error("every row needs a year", column, row)
        if year in seen:
            raise sheet.error(
                f"{show(year)} is repeated from row {seen[year]}; keep one row a year", column, row
            )
        seen[year] = row.number
    return t


def require_every_year(catch: Series) -> Series:
    """Catches are amounts per year, so no year between the first and the last may be missing."""
    if not len(catch.t):
        raise catch.sheet.error("there are no catches", catch.column)
    catch.require(catch.values >= 0, "a catch cannot be negative")
    for k in np.flatnonzero(np.abs(np.diff(catch.t) - 1) > 1e-9):
        following = catch.t[k] + 1
        if catch.t[k + 1] < following:
            raise catch.error("catches must be a year apart; add them up by year", k + 1)
        cause = f"the catch of {show(following)} is missing; give it, or 0 if there was none"
        blank = abs(int(catch.rows[k + 1] - catch.rows[k])) > 1
        row = (
            catch.rows[k] + np.sign(catch.rows[k + 1] - catch.rows[k])
            if blank
            else catch.rows[k + 1]
        )
        raise catch.sheet.error(cause, catch.column, catch.sheet.rows[row])
    return catch
