"""From a user's request and tables to a `Design`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.core.display import show
from ocp.core.errors import InputError
from ocp.core.expression import Expression
from ocp.core.kernel import Array
from ocp.core.model import entries_for
from ocp.core.named import number
from ocp.core.problem import Problem
from ocp.files.library import bundled_model, model_names
from ocp.fitting.design import (
    DEPLETION,
    Design,
    Observed,
    Unknown,
    production_unknowns,
    restricted,
    scenario_unknowns,
)
from ocp.fitting.record import Series, Tables, require_every_year


@dataclass(frozen=True)
class Request:
    """The arguments of `fit` that say what to fit."""

    model: str | Problem
    year: str | None
    catch: str | Mapping[str, str] | None
    index: str | Sequence[str] | Mapping[str, str] | None
    observe: Mapping[str, str] | None
    inputs: Mapping[str, str] | None
    estimate: Sequence[str] | None
    fix: Mapping[str, float] | None
    bounds: Mapping[str, tuple[float, float]] | None
    depletion: float | str | None
    decimal: str | None


@dataclass(frozen=True)
class Setup:
    design: Design
    fixed: dict[str, float]
    columns: dict[str, tuple[str, ...]]
    notes: list[str]


def set_up(data: Any, request: Request) -> Setup:
    production = not isinstance(request.model, Problem)
    problem = request.model if isinstance(request.model, Problem) else _bundled(request.model)
    model = problem.model
    harvested = next(iter(model.catch or model.states))
    catch_columns = (
        {harvested: request.catch} if isinstance(request.catch, str) else request.catch or {}
    )
    listed = [request.index] if isinstance(request.index, str) else request.index or []
    index = dict(listed) if isinstance(listed, Mapping) else dict.fromkeys(listed, harvested)
    absolute, driving = dict(request.observe or {}), dict(request.inputs or {})
    tables = Tables(
        data,
        request.year,
        [*catch_columns.values(), *index, *absolute, *driving.values()],
        request.decimal,
    )

    catches = {
        x: tables.named(name)
        for x, name, _ in entries_for("state", model.states, catch_columns, "catch")
    }
    catches = catches or ({harvested: tables.catch()} if production else {})
    inputs = {
        u: tables.named(name)
        for u, name, _ in entries_for("control", model.controls, driving, "inputs")
    }
    measured = [
        (tables.named(name), formula, relative)
        for group, relative in ((index, True), (absolute, False))
        for name, formula in group.items()
    ]
    if production and not measured:
        measured = [(series, harvested, True) for series in tables.indices(list(catches.values()))]
    if not measured:
        raise InputError("say which column measures what, such as survey=x", "observe")

    notes = [note for sheet in tables.sheets for note in sheet.notes]
    times = _times(
        list(map(require_every_year, catches.values())),
        [*inputs.values(), *(m[0] for m in measured)],
    )
    observed = []
    for series, formula, relative in measured:
        expression = Expression.of(formula, "observe").require(model.names, "observe")
        if usable := _usable(series, times, notes):
            observed.append(Observed(usable, expression, relative))
    for name in {
        o.series.name for o in observed if sum(p.series.name == o.series.name for p in observed) > 1
    }:
        raise InputError(f"two columns are called {name!r}; rename one", file=tables.files)

    amounts = {x: series.values for x, series in catches.items()}
    unknowns, growth, depletion = _unknowns(
        problem, request, amounts.get(harvested) if production else None
    )
    free, fixed = restricted(unknowns, request.fix, request.bounds)
    design = Design(
        problem.replace({name: value for name, value in fixed.items() if name != DEPLETION}),
        free,
        times,
        amounts,
        {name: _held(series, times) for name, series in inputs.items()},
        tuple(observed),
        depletion=fixed.get(DEPLETION, depletion),
        **growth,
    )
    _require_enough(design, tables)
    roles = {
        "catch": catches.values(),
        "index": [item.series for item in observed if item.relative],
        "observed": [item.series for item in observed if not item.relative],
        "inputs": inputs.values(),
    }
    return Setup(
        design,
        fixed | ({DEPLETION: depletion} if depletion != 1 else {}),
        tables.describe(roles),
        notes,
    )


def _bundled(name: object) -> Problem:
    """A bundled model, by its name or the end of it: `schaefer` is `gordon_schaefer`."""
    ending = "_" + str(name).lower().replace("-", "_")
    return Problem(
        bundled_model(next((full for full in model_names() if full.endswith(ending)), name))
    )


def _unknowns(
    problem: Problem, request: Request, catches: Array | None
) -> tuple[list[Unknown], dict[str, Any], float]:
    if catches is None:
        if request.depletion is not None:
            raise InputError(
                "applies to production models; estimate x.initial instead", "depletion"
            )
        if not request.estimate:
            raise InputError("say which of the scenario's parameters to fit", "estimate")
        names = [request.estimate] if isinstance(request.estimate, str) else request.estimate
        return scenario_unknowns(problem, [*names, *(request.fix or ())]), {}, 1.0
    if request.estimate:
        raise InputError(
            "a production model fits all its parameters; fix those you know", "estimate"
        )
    if not catches.any():
        raise InputError("every catch is zero, so the stock's size cannot be told", "catch")
    unknowns, roles = production_unknowns(problem, catches)
    if request.depletion == "estimate" or DEPLETION in {
        *(request.fix or ()),
        *(request.bounds or ()),
    }:
        return [*unknowns, Unknown(DEPLETION, 0.01, 1.5, (0.2, 1.0), (False, True))], roles, 1.0
    depletion = 1.0 if request.depletion is None else number(request.depletion, "depletion")
    if not 0 < depletion <= 2:
        raise InputError(
            "is the first year's stock as a share of the unfished one, such as 0.8", "depletion"
        )
    return unknowns, roles, depletion


def _times(catches: list[Series], others: list[Series]) -> Array:
    """The years of the catches; without any, every time at which something is known."""
    for series in catches[1:]:
        if not np.array_equal(series.t, catches[0].t):
            raise series.sheet.error(
                f"it must cover the same years as {catches[0].name!r}", series.column
            )
    t = catches[0].t if catches else np.unique(np.concatenate([series.t for series in others]))
    # The last observation needs an interval too; without catches it has no length.
    return np.r_[t, t[-1:] + bool(catches)]


def _usable(series: Series, times: Array, notes: list[str]) -> Series | None:
    series.require(series.values > 0, "an observation must be positive")
    inside = (series.t >= times[0]) & (series.t <= times[-2])
    for k in np.flatnonzero(
        inside & (np.abs(times[:, None] - series.t).min(axis=0, initial=1) > 1e-9)
    ):
        raise series.error(f"{show(series.t[k])} is not one of the years of the catches", k)
    if not inside.all():
        years = ", ".join(map(show, series.t[~inside][:5])) + ", ..." * bool((~inside).sum() > 5)
        notes.append(f"{series.name} was not used for {years}: there is no catch for then.")
    if inside.sum() < 2:
        notes.append(f"{series.name} was left out: it has fewer than two values.")
        return None
    return series._replace(
        t=series.t[inside], values=series.values[inside], rows=series.rows[inside]
    )


def _held(series: Series, times: Array) -> Array:
    """An input keeps each value until its next one."""
    if not len(series.t) or series.t[0] > times[0]:
        raise series.sheet.error(f"it needs a value at the start, {show(times[0])}", series.column)
    return series.values[np.searchsorted(series.t, times[:-1], side="right") - 1]


def _require_enough(design: Design, tables: Tables) -> None:
    points = sum(len(item.series.t) for item in design.observed)
    needed = len(design.unknowns) + sum(1 + item.relative for item in design.observed) + 1
    if points < needed or not design.observed:
        cause = f"there are {points} observations, and this fit needs at least {max(needed, 3)}"
        raise InputError(cause, file=tables.files)
