"""The result of `fit`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ocp.core.display import Alert, Block, Table, show
from ocp.core.errors import InputError
from ocp.core.kernel import Array
from ocp.core.named import Named, number
from ocp.core.problem import Problem
from ocp.files.result import Result, rows_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Interval(NamedTuple):
    """An estimate and its 95% interval. Whatever the data do not determine is None."""

    value: float | None
    lower: float | None
    upper: float | None


class Match(NamedTuple):
    """One column against the model: `residuals` are log(observed / fitted), `sigma` their size."""

    t: Array
    observed: Array
    fitted: Array
    residuals: Array
    sigma: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A model fitted to a record.

    Attributes
    ----------
    status, unidentified, reason
        `fitted`, or `unidentified` with the parameters in doubt and what to try.
    estimates
        The parameters and, for a production model, `msy`, `stock_at_msy`, and the `stock` and
        `depletion` at the end of the record.
    columns
        The columns that were used, by role.
    t, states, catches, series
        The fitted stocks at the start of each interval and the end of the last; the catch in
        each interval; and each observed column with its fit.
    kobe
        For each year, the stock and the fishing mortality relative to those at MSY.
    draws
        Bootstrap draws of the settings of `scenario()`, which `study` takes as `cases`.
    """

    status: Literal["fitted", "unidentified"]
    unidentified: tuple[str, ...]
    reason: str
    estimates: Named[Interval]
    fixed: Named[float]
    columns: Named[tuple[str, ...]]
    t: Array
    states: Named[Array]
    catches: Named[Array]
    series: Named[Match]
    kobe: Named[Array]
    log_likelihood: float
    draws: Named[Array]
    notes: tuple[str, ...]
    _today: Problem

    def scenario(
        self, price: float | None = None, cost: float | None = None, discount: float | None = None
    ) -> Problem:
        """The fitted model, starting from the stock at the end of the record.

        For a production model, `price` is per unit of catch (1 by default) and `cost` per unit of
        effort (0), effort being catch divided by the index that runs latest. The plan is
        endless, or 50 years long if `discount` (0.05) is zero.
        """
        if self.status != "fitted":
            raise InputError(f"the fit is unidentified: {self.reason}")
        given = {"price": price, "cost": cost, "discount": discount}
        for name, value in given.items():
            if value is not None and number(value, name) < 0:
                raise InputError("cannot be negative", name)
        if not self.kobe and (price, cost) != (None, None):
            raise InputError("applies to production models; a scenario has its own prices", "price")
        changes = {"p": price, "c": cost, "discount": discount}
        problem = self._today.replace({k: v for k, v in changes.items() if v is not None})
        return (
            problem.replace(horizon=50)
            if problem.horizon == math.inf and not problem.discount
            else problem
        )

    def plot(self) -> "Figure":
        """The fit, its residuals and the Kobe plot."""
        from ocp.plots.fit import plot_fit

        return plot_fit(self)

    @property
    def title(self) -> str:
        return self._today.title

    def outline(self) -> Iterator[Block]:
        yield self.title
        yield "Columns used: " + "; ".join(
            f"{role}: {', '.join(names)}" for role, names in self.columns.items()
        )
        yield Alert(f"unidentified: {self.reason}") if self.reason else "fitted"
        yield from map(Alert, self.notes)
        rows = [
            (name, *(show(end, 5) for end in interval)) for name, interval in self.estimates.items()
        ]
        rows += [(name, show(value, 5), "fixed", "") for name, value in self.fixed.items()]
        yield Table(
            "Estimates, with 95% profile-likelihood intervals",
            ("", "value", "lower", "upper"),
            rows,
        )
        errors = {name: match.sigma for name, match in self.series.items()}
        yield f"Observation error, on a log scale: {show(errors, 3)}"

    def to_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "_today"}
        return {"kind": "fit", "title": self.title, **own}

    def records(self) -> Iterable[dict[str, Any]]:
        def padded(t: Array, values: Array) -> Array:
            full = np.full(len(self.t), np.nan)
            full[np.searchsorted(self.t, t - 1e-9)] = values
            return full

        columns = {"t": self.t, **{f"state.{x}": levels for x, levels in self.states.items()}}
        columns |= {
            f"catch.{x}": padded(self.t[:-1], amounts) for x, amounts in self.catches.items()
        }
        for name, match in self.series.items():
            columns |= {
                f"{part}.{name}": padded(match.t, getattr(match, part))
                for part in ("observed", "fitted")
            }
        return rows_of(columns)
