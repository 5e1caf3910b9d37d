"""The quantities that a fit reports, each with its exact gradient."""

from functools import partial

import numpy as np

from ocp.core.kernel import Array
from ocp.fitting.inference import Quantity
from ocp.fitting.likelihood import Likelihood, Run


def catchability_names(likelihood: Likelihood) -> list[str]:
    columns = [item.series.name for item in likelihood.design.observed if item.relative]
    alone = len(columns) == 1 and likelihood.design.capacity
    return ["q"] if alone else [f"q.{name}" for name in columns]


def quantities(likelihood: Likelihood) -> dict[str, tuple[Quantity, bool]]:
    """By name: the quantity, and whether it is a logarithm."""
    design, eye = likelihood.design, np.eye(likelihood.dimension)
    names = [*(item.name for item in design.unknowns), *catchability_names(likelihood)]
    logged = [*likelihood.logged.tolist(), *[True] * (likelihood.dimension - likelihood.size)]
    found: dict[str, tuple[Quantity, bool]] = {
        name: (partial(_entry, eye[i]), logged[i]) for i, name in enumerate(names)
    }
    if design.capacity:
        derived = {
            "msy": _msy,
            "stock_at_msy": _stock_at_msy,
            "stock": _stock,
            "depletion": _depletion,
        }
        found |= {name: (partial(function, likelihood), True) for name, function in derived.items()}
    return found


def _entry(unit: Array, theta: Array, _: Run) -> tuple[float, Array]:
    return float(unit @ theta), unit


def _logarithm(likelihood: Likelihood, value: float, gradient: Array) -> tuple[float, Array]:
    return float(np.log(value)), np.r_[
        gradient / value, np.zeros(likelihood.dimension - likelihood.size)
    ]


def _capacity(likelihood: Likelihood, theta: Array) -> tuple[float, Array]:
    design = likelihood.design
    unit = np.array([item.name == design.capacity for item in design.unknowns]) * 1.0
    value = (
        np.exp(unit @ theta[: likelihood.size])
        if unit.any()
        else design.problem.settings[str(design.capacity)]
    )
    return _logarithm(likelihood, value, value * unit)


def _peak(likelihood: Likelihood, theta: Array) -> tuple[float, Array, Array]:
    """The stock at which growth peaks, with `Likelihood.growth` there."""
    x = 0.6 * np.exp(_capacity(likelihood, theta)[0])
    for _ in range(50):
        terms, slopes = likelihood.growth([x], theta[: likelihood.size])
        step = np.clip(-terms[1] / slopes[1, 0] / x, -0.3, 0.15)
        x *= 1 + step
        if not abs(step) > 1e-9:
            break
    return x, terms, slopes


def _msy(likelihood: Likelihood, theta: Array, _: Run) -> tuple[float, Array]:
    terms, slopes = _peak(likelihood, theta)[1:]
    return _logarithm(likelihood, terms[0], slopes[0, 1:])


def _stock_at_msy(likelihood: Likelihood, theta: Array, _: Run) -> tuple[float, Array]:
    x, __, slopes = _peak(likelihood, theta)
    return _logarithm(likelihood, x, -slopes[1, 1:] / slopes[1, 0])


def _stock(likelihood: Likelihood, _: Array, run: Run) -> tuple[float, Array]:
    return _logarithm(likelihood, run.x[-1, 0], run.end_slope[0])


def _depletion(likelihood: Likelihood, theta: Array, run: Run) -> tuple[float, Array]:
    stock, capacity = _stock(likelihood, theta, run), _capacity(likelihood, theta)
    return stock[0] - capacity[0], stock[1] - capacity[1]
