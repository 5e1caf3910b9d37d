"""What is fitted to what: the unknowns, the inputs that drive the model, and the observations."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ocp.core.errors import InputError, unknown
from ocp.core.expression import Expression
from ocp.core.flow import Flow
from ocp.core.kernel import Array
from ocp.core.model import Bounds, entries_for
from ocp.core.named import number
from ocp.core.problem import Problem
from ocp.fitting.record import Series

DEPLETION = "initial_depletion"
# A rate or a shape of zero is a proper model. This stands in for it.
NEARLY_ZERO = 1e-4


class Unknown(NamedTuple):
    """A parameter to estimate. The search runs from `low` to `high`, first near `likely`.

    A `closed` end is a real bound. An interval that reaches an open one is unbounded.
    """

    name: str
    low: float
    high: float
    likely: tuple[float, float]
    closed: tuple[bool, bool] = (False, False)

    @property
    def logged(self) -> bool:
        return self.low > 0

    def within(self, bounds: Bounds) -> "Unknown":
        given = bounds.min > (0 if self.logged else -np.inf), bounds.max < np.inf
        low = (
            bounds.min if given[0] else min(self.low, bounds.max / 1e3) if self.logged else self.low
        )
        high = bounds.max if given[1] else max(self.high, 1e3 * abs(low))
        if not low < high:
            raise InputError("the range is empty; to hold a value, fix it", f"bounds.{self.name}")
        likely = np.clip(self.likely, low, high).tolist()
        closed = given[0] or self.closed[0], given[1] or self.closed[1]
        return Unknown(
            self.name,
            low,
            high,
            (low, high) if likely[0] == likely[1] else (likely[0], likely[1]),
            closed,
        )


class Observed(NamedTuple):
    """A column that measures `formula`, times an unknown catchability if it is `relative`."""

    series: Series
    formula: Expression
    relative: bool


@dataclass(frozen=True)
class Design:
    """`problem` holds the values of whatever is not estimated.

    The model runs through the intervals between `times`. `catches` and `inputs` have a value for
    each interval, by state and by control. With a `capacity`, the stock starts at
    `depletion` times that parameter, and grows in proportion to the parameter `rate`.
    """

    problem: Problem
    unknowns: tuple[Unknown, ...]
    times: Array
    catches: Mapping[str, Array]
    inputs: Mapping[str, Array]
    observed: tuple[Observed, ...]
    capacity: str | None = None
    rate: str | None = None
    depletion: float = 1.0

    @property
    def reading(self) -> float:
        """How far into its interval an observation is: mid-year, where catches are yearly."""
        return 0.5 if self.catches else 0.0


def production_unknowns(problem: Problem, catches: Array) -> tuple[list[Unknown], dict[str, Any]]:
    """The parameters of a stock's own growth, with ranges that suit their roles; and the roles."""
    model = problem.model
    if len(model.states) != 1 or not model.catch:
        raise InputError(
            "it is no model of one fished stock; give a scenario, and what to estimate", "model"
        )
    flow = Flow(problem)

    def growth(x: float, name: str = "", factor: float = 1.0) -> float:
        p = [value * (factor if other == name else 1) for other, value in model.parameters.items()]
        return float(flow.system.flow(0, [x], np.zeros(flow.m), p)[0][0])

    probe, most = 0.37 * flow.scale[0], float(catches.max())
    unknowns, roles = [], {}
    for name, value in model.parameters.items():
        ratio = growth(probe, name, 1.5) / growth(probe)
        if abs(ratio - 1.5) < 1e-12:
            roles["rate"] = name
            unknowns.append(Unknown(name, NEARLY_ZERO, 8.0, (0.03, 1.5), (True, False)))
        elif ratio != 1 and abs(growth(1.5 * value, name, 1.5)) < 1e-12:
            roles["capacity"] = name
            unknowns.append(Unknown(name, 0.2 * most, 1e4 * most, (2 * most, 100 * most)))
        elif ratio != 1:
            unknowns.append(Unknown(name, NEARLY_ZERO, 20.0, (0.2, 3.0), (True, False)))
    return unknowns, roles


def scenario_unknowns(problem: Problem, names: Iterable[str]) -> list[Unknown]:
    """Parameters and initial states, sought within a thousandfold of the scenario's values."""
    known = [*problem.model.parameters, *(f"{x}.initial" for x in problem.model.states)]
    unknowns = []
    for name in dict.fromkeys(names):
        if name not in known:
            raise InputError(unknown("parameter", name, known), "estimate")
        value, size = problem.settings[name], abs(problem.settings[name]) or 1.0
        if value > 0:
            unknowns.append(Unknown(name, value / 1e3, value * 1e3, (value / 4, value * 4)))
        else:
            unknowns.append(Unknown(name, -1e3 * size, 1e3 * size, (value - size, value + size)))
    return unknowns


def restricted(
    unknowns: list[Unknown],
    fix: Mapping[str, float] | None,
    bounds: Mapping[str, tuple[float, float]] | None,
) -> tuple[tuple[Unknown, ...], dict[str, float]]:
    """The unknowns that remain, within the user's bounds; and the fixed values."""
    names = {item.name: item for item in unknowns}
    fixed = {
        name: number(value, key) for name, value, key in entries_for("parameter", names, fix, "fix")
    }
    for name, value in fixed.items():
        if names[name].logged and value <= 0:
            raise InputError(f"must be positive, found {value:g}", f"fix.{name}")
    free = {name: item for name, item in names.items() if name not in fixed}
    for name, ends, key in entries_for("free parameter", free, bounds, "bounds"):
        free[name] = free[name].within(Bounds.of(ends, key))
    return tuple(free.values()), fixed
