"""Integrate a problem under a controller: stiff-safe, and never below zero."""

import warnings
from bisect import bisect_right
from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.integrate import LSODA, solve_ivp
from scipy.optimize import brentq

from ocp.model.calendar import SAME_TIME
from ocp.model.flow import Flow
from ocp.model.system import System, undefined
from ocp.numerics.cache import built_once
from ocp.numerics.kernel import Array, Kernel
from ocp.simulation.controllers import Controller
from ocp.simulation.growth import modes
from ocp.simulation.jumps import jumps

# Every step is kept, so this bounds the memory.
MOST_STEPS = 400_000
# LSODA's relative tolerance: fine enough to tell plans apart, and to see a cycle repeat.
_TOLERANCE = 1e-11
# A run has stalled after this many steps in a row, each shorter than this share of 1/pace.
_MOST_CRAWLING, _CRAWL = 2000, 1e-7


class Stalled(Exception):
    """The run cannot go on; the message says why."""


class Chattering(Stalled):
    """A continuous rule is caught on its own threshold."""


class Integration:
    """A trajectory that can be extended. A row of `rows` is (x, value so far, catch so far).

    A stock that reaches zero stays there unless something restocks it, and the controls that
    would take it lower are cut back to what it can give.
    """

    def __init__(self, flow: Flow, controller: Controller, start: Array | None = None) -> None:
        self.flow, self.controller, n = flow, controller, flow.n
        x0 = flow.numbers.x0 if start is None else start
        self.t, self.rows = [0.0], [np.r_[x0, 0.0, np.zeros(n)]]
        self.pieces: list[Callable[[float], Array]] = []
        self.decisions: list[Array | None] = []
        self.jumps: list[float] = []
        # For each impulse so far, the row at any share of the way through it.
        self.impulses: list[Callable[[Array], Array]] = []
        self.lost: dict[int, float] = {}
        self.stall: Stalled | None = None
        self._held: Array | None = None
        self._resting = False
        self._drainable = np.flatnonzero(~flow.signed & ~flow.system.stays_at_zero).tolist()
        self._kernel = _rates(flow.system)
        # A stock may fall by many orders of magnitude and recover, so its error is relative.
        tiny = np.where(flow.system.stays_at_zero & ~flow.signed, 1e-24, 1e-13) * flow.scale
        busy = np.where(np.isfinite(flow.numbers.u_max), flow.numbers.u_max, 1.0)
        worth = 1e-12 * np.fmax(abs(flow.accounts(x0, busy)[2]) / flow.pace, 1e-9).clip(max=1e30)
        self._floor = np.r_[tiny, worth, 1e-12 * flow.scale]

    @property
    def x(self) -> Array:
        return self.rows[-1][: self.flow.n]

    def _date(self, t: float) -> str:
        return f"{self.flow.problem.start + t:.6g}"

    def at(self, t: float) -> Array:
        """The row at any time so far."""
        row = self.pieces[self._step(t)](t) if self.pieces else self.rows[0].copy()
        row[: self.flow.n] = np.where(
            self.flow.signed, row[: self.flow.n], row[: self.flow.n].clip(0)
        )
        return row

    def controls(self, t: float, x: Array) -> Array:
        """The controls in force at `t`."""
        held = self.decisions[self._step(t)] if self.decisions else None
        return self._affordable(t, x, self.controller.decide(t, x) if held is None else held)

    def _step(self, t: float) -> int:
        return min(max(bisect_right(self.t, t) - 1, 0), len(self.pieces) - 1)

    def advance(self, end: float) -> "Integration":
        """Extend the run to `end`, or raise `Stalled` and remember it as `stall`."""
        try:
            return self._advance(end)
        except Stalled as stall:
            self.stall = stall
            raise

    def _advance(self, end: float) -> "Integration":
        controller = self.controller
        self.jumps += jumps(self.flow, controller, self.t[-1], end).tolist()
        self._apply_impulses()
        while (now := self.t[-1]) < end:
            k = bisect_right(self.jumps, now)
            stop = min([end, *self.jumps[k : k + 1]])
            if controller.review:
                turn = np.floor(now / controller.review + 1e-9)
                stop = min(stop, (turn + 1) * controller.review)
                if self._held is None or abs(now / controller.review - turn) < 1e-9:
                    self._held = controller.decide(now, self.x)
            if now >= controller.rests_at and not self._resting:
                self._resting = self._balanced(now)
            self._integrate(stop)
            self._apply_impulses()
        return self

    def _apply_impulses(self) -> None:
        """Those that are due. Each follows its control's own part of the rates."""
        flow, now = self.flow, self.t[-1]
        for t, i, amount in self.controller.impulses[len(self.impulses) :]:
            if t > now * (1 + SAME_TIME) + SAME_TIME / flow.pace:
                return
            u = self.controller.decide(t, self.x) + np.outer([0, amount], np.eye(flow.m)[i])

            def rates(_: float, row: Array, t: float = t, u: Array = u) -> Array:
                x = np.maximum(row[: flow.n], flow.floor)
                return np.diff(
                    self._kernel(t, x, u, flow.numbers.p, flow.problem.discount)[0], axis=0
                )[0]

            run = solve_ivp(
                rates,
                (0, 1),
                self.rows[-1],
                "DOP853",
                rtol=_TOLERANCE,
                atol=self._floor,
                dense_output=True,
            )
            self.impulses.append(run.sol)
            self._record(now, run.y[:, -1], lambda _, row=run.y[:, -1]: row.copy())  # type: ignore[misc]

    def _balanced(self, t: float) -> bool:
        """Whether the run sits on a steady state that would not hold it by itself.

        Rounding errors would grow there, so the run is held still, as small corrections would do.
        """
        flow = self.flow
        drift, slope, _ = flow(self.x, self.controller.decide(t, self.x), t)
        growth = modes(slope).real.max()
        still = (np.abs(drift) < 1e-5 * flow.pace * flow.scale).all()
        return bool(still and growth > -1e-6 * flow.pace)

    def _integrate(self, stop: float) -> None:
        """Step until `stop`, or until a stock runs out."""
        n, start = self.flow.n, self.t[-1]
        if stop - start < 1e-13 * stop:
            same = self.rows[-1]
            return self._record(stop, same, lambda _: same.copy())
        # Just before a switch the earlier control still applies.
        latest = stop - 1e-12 * (stop - start)

        def rates(t: float, row: Array) -> Array:
            return self._rates(min(t, latest), row[:n])

        solver = LSODA(rates, start, self.rows[-1], stop, rtol=_TOLERANCE, atol=self._floor)
        crawl = 0
        while solver.status == "running":
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            crawl = crawl + 1 if solver.t - self.t[-1] < _CRAWL / self.flow.pace else 0
            exploded = not np.abs(solver.y).max() < 1e150
            if solver.status == "failed" or crawl > _MOST_CRAWLING or exploded:
                raise self._stall(solver.y)
            if len(self.t) > MOST_STEPS:
                raise Stalled(f"the run passed {MOST_STEPS:,} steps at t = {self._date(solver.t)}")
            if solver.t == self.t[-1]:
                continue
            dense, row = solver.dense_output(), solver.y.copy()
            below = (row[:n] < 0) & ~self.flow.signed
            if crossed := [i for i in np.flatnonzero(below).tolist() if self._is_there(i)]:
                t, i = min((self._crossing(dense, i, solver.t), i) for i in crossed)
                row = dense(t)
                row[:n][below & (row[:n] < 0)] = row[i] = 0.0
                self.lost.setdefault(i, t)
                return self._record(t, row, dense)
            row[:n][below] = 0.0
            self._record(solver.t, row, dense)
        return None

    def _is_there(self, i: int) -> bool:
        """Whether stock i could run out. Once it has, a level within the error is no recovery."""
        return bool(self.x[i] > (self._floor[i] if i in self.lost else 0))

    def _crossing(self, dense: Callable[[float], Array], i: int, end: float) -> float:
        if dense(self.t[-1])[i] <= 0 or dense(end)[i] >= 0:
            return end
        return brentq(lambda t: dense(t)[i], self.t[-1], end, xtol=1e-15 * end)

    def _record(self, t: float, row: Array, piece: Callable[[float], Array]) -> None:
        self.t.append(t)
        self.rows.append(row)
        self.pieces.append(piece)
        self.decisions.append(self._held)

    def _rates(self, t: float, x: Array) -> Array:
        flow = self.flow
        inside = np.maximum(x, flow.floor)
        u = self.controller.decide(t, inside) if self._held is None else self._held
        # Only a stock that has already run out is held at zero: the others must cross it.
        if any_empty := (
            min(x.tolist()) <= 0 and (empty := (x <= 0) & (self.x <= 0) & ~flow.signed).any()
        ):
            u = self._affordable(t, x, u)
        (rates,) = self._kernel(t, inside, u, flow.numbers.p, flow.problem.discount)
        if any_empty:
            stuck = empty & ((rates[: flow.n] < 0) | flow.system.stays_at_zero)
            rates[: flow.n][stuck] = 0.0
        if self._resting:
            rates[: flow.n] = 0.0
        return rates

    def _affordable(self, t: float, x: Array, u: Array) -> Array:
        """`u`, with the controls that drain an empty stock cut back until they no longer do."""
        flow = self.flow
        for i in (i for i in self._drainable if x[i] <= 0):
            f, _, f_u = flow(x, u, t)
            if f[i] < 0 and (drains := f_u[i] * u < 0).any():
                spared = flow(x, np.where(drains, 0.0, u), t)[0][i]
                u = np.where(drains, u * max(spared, 0) / (max(spared, 0) - f[i]), u)
        return u

    def _stall(self, row: Array) -> Stalled:
        """Why the solver, whose last attempt was `row`, cannot go on."""
        t, flow = self.t[-1], self.flow
        u, problem = self.controls(t, self.x), flow.problem.replace(terminal=None)
        if not np.isfinite(u).all():
            return Stalled(f"the rule gives no finite control at t = {self._date(t)}")
        # An undefined rate must not spread to other states, or the wrong formula would be blamed.
        ahead = self.x + 1e-6 / flow.pace * np.nan_to_num(flow(self.x, u, t)[0])
        for time, x in ((t, self.x), (t + 1e-6 / flow.pace, ahead), (t, row[: flow.n])):
            if fault := undefined(problem, time, np.maximum(x, flow.floor), u):
                return Stalled(fault)
        emptied = ~flow.signed & (self.x > 0) & (ahead <= 0)
        if emptied.any() and (fault := undefined(problem, t, np.where(emptied, 0, self.x), u)):
            names = " and ".join(np.array(flow.system.states)[emptied])
            return Stalled(f"{names} runs out at t = {self._date(t)}, and then {fault}")
        if (grown := np.abs(self.x) / flow.scale).max() > 1e6:
            name = flow.system.states[grown.argmax()]
            return Stalled(f"{name} grows without bound near t = {self._date(t)}")
        if self.controller.uses_state and not self.controller.review:
            return Chattering(
                f"the rule switches without end at t = {self._date(t)}; give it a review time"
            )
        return Stalled(f"the equations cannot be integrated past t = {self._date(t)}")


@built_once
def _rates(system: System) -> Kernel:
    discount = ca.SX.sym("discount")
    earned = ca.exp(-discount * system.t) * system.running
    return Kernel([*system.arguments, discount], [ca.vertcat(system.f, earned, system.catch)])
