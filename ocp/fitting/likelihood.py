"""Run a design's model through its record, with exact derivatives, and score the fit."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.core.kernel import Array, Kernel, column, jacobian
from ocp.core.system import Numbers, System
from ocp.fitting.design import DEPLETION, Design

# No more than this many times the stock can be caught in a year. A fit that needs more is wrong.
_HARDEST = 6.0
# Series shorter than this cannot estimate their own variance, and then all share one.
_SHORT = 6


class Run(NamedTuple):
    """`x` is at each time and `readings` at each interval's reading; `fitted` holds the logs of
    the observed formulas. Each `*_slope` adds an axis for the unknowns."""

    x: Array
    end_slope: Array
    readings: Array
    fitted: Array
    fitted_slope: Array
    shortfall: float
    shortfall_slope: Array


class Likelihood:
    """Lognormal errors around one deterministic run.

    A point θ is the design's unknowns (as logarithms, where positive), and then the logarithm of
    each index's catchability. The variances are concentrated out.
    """

    def __init__(self, design: Design, substeps: int = 8) -> None:
        self.design, self.substeps, self.size = design, substeps, len(design.unknowns)
        self.logged = np.array([item.logged for item in design.unknowns], dtype=bool)
        where = [np.searchsorted(design.times, item.series.t - 1e-9) for item in design.observed]
        self.interval = np.concatenate(where)
        self.series = np.concatenate([np.full(len(w), j) for j, w in enumerate(where)])
        self.logs = np.log(np.concatenate([item.series.values for item in design.observed]))
        relative = [j for j, item in enumerate(design.observed) if item.relative]
        self.scaled = (self.series[:, None] == np.array(relative, dtype=int)) * 1.0
        self.group = self.series * (min(map(len, where)) >= _SHORT)
        self.counts = np.bincount(self.group)
        self.dimension = self.size + len(relative)
        self._build()

    def natural(self, theta: Array) -> Array:
        """The unknowns and catchabilities in the user's terms."""
        logged = np.r_[self.logged, np.ones(self.dimension - self.size, dtype=bool)]
        return np.where(logged, np.exp(np.where(logged, theta, 0)), theta)

    def coordinates(self, values: Array) -> Array:
        return np.where(self.logged, np.log(np.where(self.logged, values, 1)), values)

    def run(self, theta: Array) -> Run:
        n, k = self.n, self.size
        self._argument[:k] = theta[:k]
        self._evaluate()
        states, outputs = self._states.copy(), self._outputs.copy()
        x, slope = states[:, : n + 1], states[-1, n + 1 :].reshape(k, n + 1).T
        series = len(self.design.observed)
        fitted = outputs[:, n:].reshape(len(outputs), k + 1, series)
        return Run(
            x[:, :n],
            slope[:n],
            outputs[:, :n],
            fitted[:, 0],
            fitted[:, 1:].swapaxes(1, 2),
            x[-1, n],
            slope[n],
        )

    def errors(self, theta: Array, run: Run, logs: Array | None = None) -> Array:
        """Observed less fitted, as logarithms."""
        logs = self.logs if logs is None else logs
        return logs - run.fitted[self.interval, self.series] - self.scaled @ theta[self.size :]

    def completed(self, start: Array) -> Array:
        """`start` with the catchabilities that suit it."""
        theta = np.r_[start, np.zeros(self.dimension - self.size)]
        theta[self.size :] = (
            self.errors(theta, self.run(theta)) @ self.scaled / self.scaled.sum(axis=0)
        )
        return theta

    def residuals(self, theta: Array, logs: Array | None = None) -> tuple[Array, Array, Run]:
        """Residuals whose mean square is the geometric mean of the variances, and their Jacobian."""
        run = self.run(theta)
        errors = self.errors(theta, run, logs)
        variances = np.bincount(self.group, errors**2) / self.counts + 1e-16
        weights = np.sqrt(np.exp(np.log(variances)[self.group].mean()) / variances)[self.group]
        slope = (
            -np.hstack([run.fitted_slope[self.interval, self.series], self.scaled])
            * weights[:, None]
        )
        uncaught = np.r_[run.shortfall_slope, np.zeros(self.dimension - self.size)]
        residuals = np.r_[errors * weights, 10 * run.shortfall]
        if not (
            np.isfinite(residuals).all()
            and np.isfinite(slope).all()
            and np.isfinite(uncaught).all()
        ):
            return np.full(len(residuals), 1e3), np.zeros((len(residuals), self.dimension)), run
        return residuals, np.vstack([slope, 10 * uncaught]), run

    def deviance(self, residuals: Array) -> float:
        """Twice the negative log-likelihood, less a constant."""
        return float(len(self.logs) * np.log(np.sum(residuals**2) / len(self.logs) + 1e-16))

    def _build(self) -> None:
        design, system = self.design, System.of(self.design.problem)
        numbers, n, k = Numbers.of(design.problem), len(system.states), self.size
        self.n, theta = n, ca.SX.sym("theta", k)
        values = {
            item.name: ca.exp(theta[i]) if item.logged else theta[i]
            for i, item in enumerate(design.unknowns)
        }
        settings = {**design.problem.settings, DEPLETION: design.depletion, **values}
        p = column([settings[name] for name in system.parameters])
        x0 = column([settings[f"{x}.initial"] for x in system.states])
        if design.capacity:
            x0 = ca.SX(settings[DEPLETION] * settings[design.capacity])

        # Where catches are known they replace the model's own harvest of that stock.
        catch = ca.SX.sym("catch", n)
        known = np.array([x in design.catches for x in system.states]) * 1.0
        taken = known * ca.fmin(catch, _HARDEST * system.x)
        growth = system.f + known * system.catch
        usual = max((amounts.mean() for amounts in design.catches.values()), default=1.0)
        rate = ca.vertcat(growth - taken, ca.sum1(catch - taken) / usual)
        measured = ca.log(column([system.sx(item.formula) for item in design.observed]))
        terms = ca.substitute([rate, measured], [system.p], [p])
        field, measure = (
            ca.Function("term", [system.t, system.x, system.u, catch, theta], [term])
            for term in terms
        )
        self.growth = Kernel(
            [system.x, theta],
            _peak_terms(
                ca.substitute(
                    growth,
                    ca.vertcat(system.t, system.u, system.p),
                    ca.vertcat(0, 0 * numbers.u, p),
                ),
                system.x,
                theta,
            ),
        )

        state, slope = ca.SX.sym("state", n + 1), ca.SX.sym("slope", n + 1, k)
        start, length = ca.SX.sym("start"), ca.SX.sym("length")
        h, now, reading = length / self.substeps, state, state
        for step in range(self.substeps):
            reading = now if step == design.reading * self.substeps else reading
            stages = [ca.SX(n + 1, 1)]
            for part in (0, 0.5, 0.5, 1):
                stages.append(
                    field(
                        start + (step + part) * h,
                        (now + part * h * stages[-1])[:n],
                        system.u,
                        catch,
                        theta,
                    )
                )
            now = now + h / 6 * (stages[1] + 2 * stages[2] + 2 * stages[3] + stages[4])
        seen = measure(start + design.reading * length, reading[:n], system.u, catch, theta)

        def with_slopes(term: ca.SX) -> ca.SX:
            return ca.veccat(
                term,
                ca.jtimes(term, ca.vertcat(state, theta), ca.vertcat(slope, ca.SX.eye(k)))
                if k
                else ca.SX(0, 1),
            )

        interval = ca.Function(
            "interval",
            [ca.veccat(state, slope), ca.vertcat(start, length, system.u, catch), theta],
            [ca.densify(with_slopes(now)), ca.densify(ca.vertcat(reading[:n], with_slopes(seen)))],
            {"cse": True},
        )
        first = ca.vertcat(x0, 0)
        opening = ca.Function(
            "opening", [theta], [ca.densify(ca.veccat(first, ca.jacobian(first, theta)))]
        )
        count = len(design.times) - 1
        levels = [
            design.inputs.get(name, np.full(count, level))
            for name, level in zip(system.controls, numbers.u, strict=True)
        ]
        amounts = [design.catches.get(name, np.zeros(count)) for name in system.states]
        table = np.array(
            [design.times[:-1] - design.times[0], np.diff(design.times), *levels, *amounts]
        )

        point = ca.MX.sym("theta", k + 1)
        states, outputs = interval.mapaccum(count)(opening(point[:k, 0]), table, point[:k, 0])
        whole = ca.Function("run", [point], [ca.horzcat(opening(point[:k, 0]), states), outputs])
        self._argument = np.zeros(k + 1)
        self._states, self._outputs = (np.empty(whole.size_out(i)[::-1]) for i in (0, 1))
        self._buffer, self._evaluate = whole.buffer()
        self._buffer.set_arg(0, self._argument.data)
        for i, array in enumerate((self._states, self._outputs)):
            self._buffer.set_res(i, array.data)


def _peak_terms(growth: ca.SX, x: ca.SX, theta: ca.SX) -> list:  # type: ignore[type-arg]
    """The first stock's growth and its slope, each with its derivatives by x and θ."""
    both = ca.vertcat(growth[0], ca.jacobian(growth[0], x[0]))
    return [both, jacobian(both, ca.vertcat(x[0], theta))]
