"""The cases of a study: grids, lists, tables and samples; and an order that keeps neighbours together."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ocp.core import limits
from ocp.core.errors import InputError, unknown
from ocp.core.kernel import Array
from ocp.core.named import count, number
from ocp.core.problem import Problem
from ocp.files.tables import read_table


class Cases(NamedTuple):
    """A row of `values` for each case, and a column for each of `names`."""

    names: tuple[str, ...]
    values: Array

    def settings(self, k: int) -> dict[str, float]:
        return dict(zip(self.names, self.values[k].tolist(), strict=True))

    @property
    def places(self) -> Array:
        """The cases in the unit cube. An infinite value lies beyond every finite one."""
        finite = np.where(np.isfinite(self.values), self.values, np.nan)
        low, high = np.fmin.reduce(finite, initial=np.inf), np.fmax.reduce(finite, initial=-np.inf)
        with np.errstate(all="ignore"):
            shares = (self.values - low) / np.where(high > low, high - low, 1.0)
        return np.nan_to_num(shares, posinf=2.0, neginf=-1.0)


class Span(NamedTuple):
    """`count` evenly spaced values, which are not made until the study's size is known to be sane."""

    low: float
    high: float
    points: int

    def values(self) -> Array:
        # Rounding keeps 0.1 from becoming 0.10000000000000002.
        return np.array([float(f"{v:.14g}") for v in np.linspace(self.low, self.high, self.points)])


def build_cases(
    problem: Problem,
    vary: Mapping[str, Any] | None,
    table: Any,
    samples: int | None,
    seed: int,
    decimal: str | None = None,
) -> Cases:
    """Every combination of a table's rows, the listed values, and a sample of the distributions."""
    if vary is not None and not isinstance(vary, Mapping):
        raise InputError(f"expected names with their values, found {vary!r}", "vary")
    vary = dict(vary or {})
    for name in vary:
        check_setting(problem, name, "vary")
    drawn = {
        name: spec for name, spec in vary.items() if hasattr(spec, "ppf") or hasattr(spec, "icdf")
    }
    listed = {name: _sized(name, spec) for name, spec in vary.items() if name not in drawn}
    if drawn and samples is None:
        raise InputError("say how many cases to draw from the distributions", "samples")
    if samples is not None and not drawn:
        raise InputError("applies to distributions, such as r=uniform(0.5,1)", "samples")
    factors = [] if table is None else [_from_table(problem, table, decimal)]
    sizes = [len(factor.values) for factor in factors]
    sizes += [spec.points if isinstance(spec, Span) else len(spec) for spec in listed.values()]
    sizes += [count(samples, "samples", limits.CASES)] if drawn else []
    if not sizes:
        raise InputError("give something to vary, or a table of cases", "vary")
    if (total := math.prod(sizes)) > limits.CASES:
        raise InputError(f"this makes {total:,} cases, and the limit is {limits.CASES:,}", "vary")

    for name, spec in listed.items():
        values = (
            spec.values()
            if isinstance(spec, Span)
            else [number(v, "vary", finite=False) for v in spec]
        )
        factors.append(Cases((name,), np.array(values)[:, None]))
    if drawn:
        factors.append(Cases(tuple(drawn), quantiles(drawn, _sobol(len(drawn), sizes[-1], seed))))
    names = tuple(name for factor in factors for name in factor.names)
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(f"{name} is both varied and a column of the cases", "vary")
    picks = np.indices(sizes).reshape(len(sizes), -1)
    return Cases(names, np.hstack([f.values[pick] for f, pick in zip(factors, picks, strict=True)]))


def check_setting(problem: Problem, name: str, key: str) -> None:
    if name not in problem.settings:
        hint = f"{name} is a state; did you mean '{name}.initial'?"
        raise InputError(
            hint if name in problem.initial else unknown("setting", name, problem.settings), key
        )


def _sized(name: str, spec: Any) -> Any:
    if isinstance(spec, Span):
        return spec
    if isinstance(spec, str) or not isinstance(spec, Iterable):
        raise InputError(f"expected values or a distribution for {name}, found {spec!r}", "vary")
    values = (
        spec
        if hasattr(spec, "__len__")
        else [v for v, _ in zip(spec, range(limits.CASES + 1), strict=False)]
    )
    if not len(values):  # type: ignore[arg-type]
        raise InputError(f"{name} has no values", "vary")
    return values


def _sobol(dimension: int, size: int, seed: int) -> Array:
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore"):  # It asks for a power of two.
        return qmc.Sobol(dimension, rng=count(seed, "seed", 2**63, least=0)).random(size)


def quantiles(distributions: Mapping[str, Any], shares: Array) -> Array:
    columns = []
    for (name, law), share in zip(distributions.items(), shares.T, strict=True):
        columns.append((law.ppf if hasattr(law, "ppf") else law.icdf)(share))
        if not np.isfinite(columns[-1]).all():
            raise InputError(
                f"the distribution of {name} gives no finite values; check its arguments", "vary"
            )
    return np.column_stack(columns)


def _from_table(problem: Problem, table: Any, decimal: str | None) -> Cases:
    if isinstance(table, list):
        table = {name: [row.get(name) for row in table] for row in table[:1] for name in row}
    sheet, names, columns = read_table(table, problem.settings, decimal), [], []
    for column, title in enumerate(sheet.header):
        alike = [name for name in problem.settings if name.casefold() == title.casefold()]
        name = title if title in problem.settings or len(alike) != 1 else alike[0]
        if not title:
            continue
        if name not in problem.settings or name in names:
            raise sheet.error(
                "it comes twice" if name in names else unknown("setting", title, problem.settings),
                column,
            )
        values = sheet.numbers(column)
        for k in np.flatnonzero(np.isnan(values)):
            raise sheet.error("every case needs a value", column, sheet.rows[k])
        names.append(name)
        columns.append(values)
    if not columns or not sheet.rows:
        raise sheet.error("there are no cases")
    return Cases(tuple(names), np.column_stack(columns))


def neighbourhoods(places: Array, most: int) -> list[Array]:
    """Compact groups of at most `most` cases, each in an order of short hops.

    They depend on the set of cases alone, not on the order in which it was given.
    """
    pending, groups = [np.lexsort(places.T[::-1])], []
    while pending:
        group = pending.pop()
        if len(group) <= most:
            groups.append(group[_tour(places[group])])
        else:
            widest = np.ptp(places[group], axis=0).argmax()
            pending += np.array_split(group[np.argsort(places[group, widest], kind="stable")], 2)[
                ::-1
            ]
    return groups


def _tour(places: Array) -> list[int]:
    """From each case to the nearest one not yet visited."""
    gaps = np.sum((places[:, None] - places) ** 2, axis=2).round(12)
    order = [0]
    for _ in range(len(places) - 1):
        gaps[:, order[-1]] = np.inf
        order.append(int(gaps[order[-1]].argmin()))
    return order


def landmarks(places: Array) -> list[int]:
    """The cases nearest the centre and the extremes of the whole set."""
    order, dimension = np.lexsort(places.T[::-1]), places.shape[1]
    corners = (
        2.0 * np.indices([2] * dimension).reshape(dimension, -1).T - 1 if dimension <= 3 else None
    )
    ways = np.vstack([np.eye(dimension), -np.eye(dimension)]) if corners is None else corners
    picks = [np.sum((places[order] - 0.5) ** 2, axis=1).round(12).argmin()]
    picks += [(places[order] @ way).round(12).argmax() for way in ways]
    return list(dict.fromkeys(order[picks].tolist()))
