"""What is fitted to what: the unknowns, the inputs that drive the model, and the observations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ocp.fitting.priors import Prior
from ocp.fitting.series import Series
from ocp.fitting.unknowns import Growth, Unknown
from ocp.model.expression import Expression
from ocp.model.problem import Problem
from ocp.model.system import System
from ocp.numerics.kernel import Array


class Observed(NamedTuple):
    """A column that measures `formula`, times an unknown catchability if it is `relative`.

    `errors` are its standard errors on a log scale, up to a common factor.
    """

    series: Series
    formula: Expression
    relative: bool
    errors: Series | None = None


@dataclass(frozen=True)
class Design:
    """`problem` holds the values of whatever is not estimated, those `fixed` by the user too.

    The model runs through the intervals between `times`. `catches` and `inputs` have a value for
    each interval, by state and by control. A production model has `growth`, and its stock starts
    at a share of the capacity: all of it, unless the initial depletion is fixed or unknown.
    """

    problem: Problem
    growth: Growth | None
    unknowns: tuple[Unknown, ...]
    fixed: Mapping[str, float]
    times: Array
    catches: Mapping[str, Array]
    inputs: Mapping[str, Array]
    observed: tuple[Observed, ...]
    priors: Mapping[str, Prior] = field(default_factory=dict)
    scaled_by_catches: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.unknowns)

    @property
    def indices(self) -> list[Series]:
        """The observed columns that have a catchability."""
        return [item.series for item in self.observed if item.relative]

    @property
    def capacity_is_open(self) -> bool:
        """Whether a production model's capacity is fitted with no upper bound."""
        name = self.growth and self.growth.capacity
        return any(item.name == name and not item.closed[1] for item in self.unknowns)

    @property
    def entries(self) -> list[str]:
        """The names of the unknowns, and then of each index's catchability."""
        q = self.growth.catchability if self.growth else "q"
        alone = self.growth and len(self.indices) == 1
        return [*self.names, *(q if alone else f"{q}.{series.name}" for series in self.indices)]

    @property
    def reading(self) -> float:
        """How far into its interval an observation is: mid-year, where catches are yearly."""
        return 0.5 if self.catches else 0.0


def in_years(problem: Problem) -> bool:
    """Whether t is the record's own time. In a scenario with no calendar, it counts from zero."""
    return bool(problem.start or problem.model.series) or not System.of(problem).depends_on_time
