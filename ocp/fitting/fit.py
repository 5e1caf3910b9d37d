"""Fit a model to catches and indices of abundance."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ocp.files.text import StrPath
from ocp.fitting import projection
from ocp.fitting.design import Design
from ocp.fitting.inference import (
    FULL_REFIT,
    QUICK_REFIT,
    End,
    LocalFit,
    minimize,
    prior_share,
    profile,
    resample,
    search,
)
from ocp.fitting.likelihood import LEAST_ERROR, Likelihood
from ocp.fitting.quantities import quantities
from ocp.fitting.record import Reading
from ocp.fitting.result import Fit, Interval, Match
from ocp.fitting.setup import Columns, Parameters, set_up, with_scale_of_catches
from ocp.fitting.verdict import cautions, failure, shortcuts, verdict
from ocp.model.errors import InputError
from ocp.model.named import Named, count
from ocp.model.problem import Problem
from ocp.numerics.budget import out_of_work, work_limit
from ocp.numerics.guard import guarded
from ocp.numerics.kernel import Array

# Runge-Kutta steps in one interval. A model that needs more gets a note instead.
_MOST_STEPS = 128
# A profile restarts the work if it lowers the deviance by more than a refit's own error.
_IMPROVEMENT = 1e-2
# After this much work, or more in proportion beyond so few unknowns, each interval is sought only
# once more. An ordinary fit needs about 2,000. Priors shorten the ridges that must be followed.
_WORK, _WORK_WITH_PRIORS, _FEW = 45_000, 7000, 4


@guarded
def fit(
    data: Any,
    model: StrPath | Problem = "schaefer",
    *,
    year: str | None = None,
    catch: str | Sequence[str] | Mapping[str, str] | None = None,
    index: str | Sequence[str] | Mapping[str, str | None] | None = None,
    observe: Mapping[str, str] | None = None,
    inputs: Mapping[str, str] | None = None,
    estimate: Sequence[str] | None = None,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    depletion: float | str | None = None,
    bootstrap: int = 0,
    seed: int = 0,
    decimal: str | None = None,
    effort: str | None = None,
    errors: Any = None,
    where: Mapping[str, object] | None = None,
    columns: Sequence[str] | None = None,
    prior: Mapping[str, Any] | None = None,
    resilience: str | None = None,
) -> Fit:
    """Maximum likelihood and any priors, with lognormal observation error and exact dynamics.

    Each year's catch is spread evenly over the year, and observations are read at mid-year.
    Without catches they are read at their own times, from a start at the first.

    Parameters
    ----------
    data
        A file, a bundled table's name, a DataFrame or a dict of columns; or a list of them.
    model
        `schaefer`, `fox` or `pella-tomlinson`; a scenario or `Problem` that declares its `roles`;
        or any other, with `estimate`.
    year, catch, index
        Columns, where they do not have the usual names. Each index has its own catchability.
        Several catches are added up.
        For a `Problem`, `catch` may be `{state: column}` and `index` `{column: formula}`.
    observe, inputs
        `{column: formula}` for absolute measurements, and `{control: column}`.
    estimate
        For a `Problem`: the parameters to fit, and any `x.initial`.
    fix, bounds
        `{name: value}` and `{name: (low, high)}`.
    depletion
        The first year's stock as a share of the unfished one (1), or `"estimate"`.
    bootstrap, seed
        How many draws to make for `Fit.draws`, and their seed.
    decimal
        The tables' decimal mark, where it is ambiguous.
    effort
        The column of effort, to fit catch over it as an index.
    errors
        The indices' standard errors on a log scale, as weights: a table, or a column's name.
    where, columns
        `{column: value}`, to choose one stock of many; and the names for a table that has none.
    prior, resilience
        `{name: distribution}`, as text or from `scipy.stats`; and `high`, `medium`, `low` or
        `very-low`, for the usual range of the growth rate.
    """
    count(bootstrap, "bootstrap", 100_000, least=0)
    count(seed, "seed", 2**63, least=0)
    for key, table in (("where", where), ("prior", prior)):
        if not isinstance(table or {}, Mapping):
            raise InputError(f"expected a dict by name, found {table!r}", key)
    names = columns.replace(",", " ").split() if isinstance(columns, str) else columns
    design, used, notes = set_up(
        data,
        model,
        Columns(
            Reading(year, decimal, names, where), catch, index, observe, inputs, effort, errors
        ),
        Parameters(estimate, fix, bounds, depletion, prior, resilience),
    )
    work = _WORK_WITH_PRIORS if design.priors else _WORK
    with np.errstate(all="ignore"), work_limit(work * max(1, len(design.entries) / _FEW)):
        likelihood, optima, resolved = _optima(design)
        if _lacks_a_scale(likelihood, optima):
            design = with_scale_of_catches(design)
            likelihood, optima, resolved = _optima(design)
        unsettled: tuple[str, ...] = ()
        if not (found := failure(likelihood, optima[0])):
            optima, estimates, unsettled = _estimates(likelihood, optima)
            found = verdict(likelihood, optima, estimates)
        estimates, doubts, reason = found
        best, size = optima[0], len(likelihood.logs)
        series = _matches(likelihood, best.theta)
        shares = {
            name: prior_share(likelihood, best, quantity)
            for name, quantity in quantities(likelihood).items()
            if design.priors and not reason
        }
        warned: tuple[str, ...] = ()
        if not reason:
            warned = (
                *cautions(likelihood, best, estimates, series, shares, resolved),
                *shortcuts(design, unsettled),
            )
        penalty = sum(score(best.theta)[0] ** 2 for score in likelihood.scores)
        # An unidentified fit is one of many, so nothing that rests on it alone is given out.
        stocks = zip(design.problem.model.states, likelihood.run(best.theta).x.T, strict=True)
        return Fit(
            title=projection.title(design),
            status="unidentified" if reason else "fitted",
            unidentified=doubts,
            reason=reason,
            estimates=Named(estimates),
            fixed=Named(design.fixed),
            columns=Named(used),
            t=design.times,
            states=Named(() if reason else stocks),
            catches=Named(design.catches),
            series=Named(series),
            kobe=Named(
                projection.kobe(likelihood, best.theta) if design.growth and not reason else ()
            ),
            log_likelihood=-(best.deviance - penalty + size * (1 + math.log(2 * math.pi))) / 2,
            draws=_draws(likelihood, best, 0 if reason else bootstrap, seed),
            effort_unit=projection.effort_unit(design),
            notes=(*notes, *warned),
            priors=Named((name, law.text) for name, law in design.priors.items()),
            prior_share=Named(shares),
            _today=None if reason else projection.today(likelihood, best.theta, warned),
        )


def _optima(design: Design) -> tuple[Likelihood, list[LocalFit], bool]:
    """The optima, and whether halving the steps moves the best by under 0.1% of the noise."""
    likelihood = Likelihood(design)
    optima = search(likelihood)
    while likelihood.steps < _MOST_STEPS:
        finer, theta = Likelihood(design, 2 * likelihood.steps), optima[0].theta
        errors = likelihood.errors(theta)
        gap = np.abs(finer.errors(theta) - errors).max()
        if gap < max(1e-3 * errors.std(), 0.1 * LEAST_ERROR):
            return likelihood, optima, True
        likelihood = finer
        optima = [minimize(finer, o.theta) for o in optima] if gap < 1e-2 else search(finer)
        optima.sort(key=lambda optimum: optimum.deviance)
    return likelihood, optima, False


def _lacks_a_scale(likelihood: Likelihood, optima: list[LocalFit]) -> bool:
    """Whether the growth rate has a prior, and neither data nor user limit the stock's size."""
    design = likelihood.design
    if not (growth := design.growth) or growth.rate not in design.priors:
        return False
    if not design.capacity_is_open:
        return False
    capacity = quantities(likelihood)[growth.capacity]
    return profile(likelihood, optima, capacity, 1, QUICK_REFIT).value is None


def _estimates(
    likelihood: Likelihood, optima: list[LocalFit]
) -> tuple[list[LocalFit], dict[str, Interval], tuple[str, ...]]:
    """Profile every quantity. A profile that finds a better fit starts the work again from it.

    Last come the quantities whose profiles were cut short by the limit on work.
    """
    best, known = optima[0], quantities(likelihood)
    ends: dict[tuple[str, int], End] = {}
    pending = [(name, side) for name in known for side in (-1, 1)]
    for max_iterations in (QUICK_REFIT, FULL_REFIT):
        for name, side in pending:
            if max_iterations == FULL_REFIT and out_of_work():
                break
            end = ends[name, side] = profile(likelihood, optima, known[name], side, max_iterations)
            if end.best.deviance < best.deviance - _IMPROVEMENT and not out_of_work():
                return _estimates(likelihood, [minimize(likelihood, end.best.theta), *optima])
        # Slow refits are worth the wait only if no parameter has proved to be without limit.
        own = [ends[name, side] for name in likelihood.design.names for side in (-1, 1)]
        if unlimited := any(end.value is None for end in own):
            break
        pending = [key for key, end in ends.items() if not end.settled]

    run, estimates = likelihood.run(best.theta), {}
    for name, quantity in known.items():
        # Beside an unknown without limit, a profile that was cut short says nothing.
        limits = [
            end.value if end.settled or not unlimited else None
            for end in (ends[name, -1], ends[name, 1])
        ]
        lower, upper = (None if end is None else quantity.natural(end) for end in limits)
        value = None if None in limits else quantity.value(best.theta, run)
        estimates[name] = Interval(value, lower, upper)
    unsettled = dict.fromkeys(name for (name, _), end in ends.items() if not end.settled)
    return optima, estimates, tuple(unsettled)


def _matches(likelihood: Likelihood, theta: Array) -> dict[str, Match]:
    errors, found = likelihood.errors(theta), {}
    for j, (series, *_) in enumerate(likelihood.design.observed):
        own = errors[likelihood.series == j]
        fitted, sigma = series.values / np.exp(own), float(np.sqrt(np.mean(own**2)))
        found[series.name] = Match(series.t, series.values, fitted, own, sigma)
    return found


def _draws(likelihood: Likelihood, best: LocalFit, size: int, seed: int) -> Named[Array]:
    draws = [
        projection.settings(likelihood, theta) for theta in resample(likelihood, best, size, seed)
    ]
    return Named((name, np.array([draw[name] for draw in draws])) for d in draws[:1] for name in d)
