"""Fit a model to catches and indices of abundance."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ocp.core.display import show
from ocp.core.kernel import Array
from ocp.core.named import Named, count
from ocp.core.problem import Problem
from ocp.fitting.design import DEPLETION, Design
from ocp.fitting.inference import Optimum, minimize, profile, resample, search
from ocp.fitting.likelihood import Likelihood
from ocp.fitting.quantities import catchability_names, quantities
from ocp.fitting.result import Fit, Interval, Match
from ocp.fitting.setup import Request, set_up
from ocp.fitting.verdict import cautions, verdict


def fit(
    data: Any,
    model: str | Problem = "schaefer",
    *,
    year: str | None = None,
    catch: str | Mapping[str, str] | None = None,
    index: str | Sequence[str] | Mapping[str, str] | None = None,
    observe: Mapping[str, str] | None = None,
    inputs: Mapping[str, str] | None = None,
    estimate: Sequence[str] | None = None,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    depletion: float | str | None = None,
    bootstrap: int = 0,
    seed: int = 0,
    decimal: str | None = None,
) -> Fit:
    """Maximum likelihood with lognormal observation error, and no error in the dynamics.

    Each year's catch is spread evenly over the year, and observations are read at mid-year.
    Without catches they are read at their own times, from a start at the first.

    Parameters
    ----------
    data
        A file, a DataFrame or a dict of columns; or a list of them, joined by year.
    model
        `schaefer`, `fox` or `pella-tomlinson`; or any `Problem`, with `estimate`.
    year, catch, index
        Columns, where they do not have the usual names. Each index has its own catchability.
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
    """
    count(bootstrap, "bootstrap", 100_000, least=0)
    count(seed, "seed", 2**63, least=0)
    request = Request(
        model, year, catch, index, observe, inputs, estimate, fix, bounds, depletion, decimal
    )
    setup = set_up(data, request)
    design = setup.design
    with np.errstate(all="ignore"):
        likelihood, optima = _optima(design)
        optima, estimates = _estimates(likelihood, optima)
        best = optima[0]
        estimates, doubts, reason = verdict(likelihood, optima, estimates)
        draws = [
            _settings(likelihood, theta)
            for theta in resample(likelihood, best, 0 if reason else bootstrap, seed)
        ]
        series = _matches(likelihood, best)
        kobe = _kobe(likelihood, best)

    states, size = design.problem.model.states, len(likelihood.logs)
    return Fit(
        "unidentified" if reason else "fitted",
        doubts,
        reason,
        Named(estimates),
        Named(setup.fixed),
        Named(setup.columns),
        design.times,
        Named(zip(states, likelihood.run(best.theta).x.T, strict=True)),
        Named(design.catches),
        Named(series),
        Named(kobe),
        -(best.deviance + size * (1 + math.log(2 * math.pi))) / 2,
        Named(
            (name, np.array([draw[name] for draw in draws])) for name in (draws[0] if draws else ())
        ),
        (*setup.notes, *cautions(design, estimates, series)),
        _today(likelihood, best, usable=not reason),
    )


def _optima(design: Design) -> tuple[Likelihood, list[Optimum]]:
    """The optima, with steps short enough that halving them changes the best fit by nothing."""
    likelihood = Likelihood(design)
    optima = search(likelihood)
    while likelihood.substeps < 128:
        finer, theta = Likelihood(design, 2 * likelihood.substeps), optima[0].theta
        gap = finer.errors(theta, finer.run(theta)) - likelihood.errors(
            theta, likelihood.run(theta)
        )
        if np.abs(gap).max() < 1e-6:
            break
        likelihood = finer
        optima = (
            search(finer)
            if not np.abs(gap).max() < 1e-2
            else [minimize(finer, o.theta) for o in optima]
        )
    return likelihood, sorted(optima, key=lambda optimum: optimum.deviance)


def _estimates(
    likelihood: Likelihood, optima: list[Optimum]
) -> tuple[list[Optimum], dict[str, Interval]]:
    """Profile every quantity. A profile that finds a better fit starts the work again from it."""
    best, run, estimates = optima[0], likelihood.run(optima[0].theta), {}
    for name, (quantity, logged) in quantities(likelihood).items():
        ends = [profile(likelihood, optima, quantity, side) for side in (-1, 1)]
        better = min((end.best for end in ends), key=lambda optimum: optimum.deviance)
        if better.deviance < best.deviance - 1e-2 and len(optima) < 20:
            return _estimates(likelihood, [minimize(likelihood, better.theta), *optima])
        found = [quantity(best.theta, run)[0], *(end.value for end in ends)]
        value, lower, upper = (v if v is None else float(np.exp(v) if logged else v) for v in found)
        estimates[name] = Interval(None if None in (lower, upper) else value, lower, upper)
    return optima, estimates


def _matches(likelihood: Likelihood, best: Optimum) -> dict[str, Match]:
    errors, found = likelihood.errors(best.theta, likelihood.run(best.theta)), {}
    for j, (series, _, _) in enumerate(likelihood.design.observed):
        own = errors[likelihood.series == j]
        found[series.name] = Match(
            series.t,
            series.values,
            series.values / np.exp(own),
            own,
            float(np.sqrt(np.mean(own**2))),
        )
    return found


def _kobe(likelihood: Likelihood, best: Optimum) -> dict[str, Array]:
    if not likelihood.design.capacity:
        return {}
    run, known = likelihood.run(best.theta), quantities(likelihood)
    msy, level = (np.exp(known[name][0](best.theta, run)[0]) for name in ("msy", "stock_at_msy"))
    (catch,), stock = likelihood.design.catches.values(), run.readings[:, 0] / level
    return {"stock": stock, "mortality": catch / msy / stock}


def _settings(likelihood: Likelihood, theta: Array) -> dict[str, float]:
    """The scenario's settings at θ: the parameters, and the stocks at the end of the record."""
    design, values = likelihood.design, likelihood.natural(theta).tolist()
    settings = {item.name: value for item, value in zip(design.unknowns, values, strict=False)}
    settings.pop(DEPLETION, None)
    if design.capacity and catchability_names(likelihood):
        ends = [item.series.t[-1] for item in design.observed if item.relative]
        settings["q"] = values[likelihood.size + int(np.argmax(ends))]
    last = zip(design.problem.bounds.items(), likelihood.run(theta).x[-1], strict=True)
    return settings | {
        f"{x}.initial": float(np.clip(level, *bounds)) for (x, bounds), level in last
    }


def _today(likelihood: Likelihood, best: Optimum, *, usable: bool) -> Problem:
    design, problem = likelihood.design, likelihood.design.problem
    span = f"{show(design.times[0])} to {show(design.times[-2])}"
    changes: dict[str, Any] = {
        "title": f"{problem.title.partition(' (')[0] or 'A model'}, fitted to {span}"
    }
    if usable:
        changes |= _settings(likelihood, best.theta)
    if usable and design.capacity:
        # Effort may rise to twice the most on record, or twice that at MSY.
        (control,), kobe = problem.model.controls, _kobe(likelihood, best)
        (catch,) = design.catches.values()
        mortality = catch / likelihood.run(best.theta).readings[:, 0]
        most = 2 * mortality.max() / min(1.0, kobe["mortality"].max()) / changes.get("q", 1.0)
        changes |= {
            f"{control}.max": float(f"{most:.3g}"),
            control: float(mortality[-1] / changes.get("q", 1.0)),
        }
        changes |= {"p": 1.0, "c": 0.0, "discount": 0.05, "horizon": math.inf}
    return problem.replace(changes)
