"""Trial runs: quick, inaccurate simulations that give a problem its units and its first guesses."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.control.units import Units, box, natural_units, provisional_units
from ocp.files.display import show
from ocp.model.flow import Flow
from ocp.model.named import by_name
from ocp.model.problem import Problem, free_starts
from ocp.model.system import System
from ocp.numerics import runge_kutta
from ocp.numerics.cache import built_once
from ocp.numerics.kernel import Array

# The times at which a trial run is kept, and its steps between them. Both crowd towards the start.
SAMPLES, _STEPS_A_SAMPLE = np.linspace(0, 1, 101) ** 1.5, 8
# Where the first trials hold all controls between their bounds. With up to so many controls, each
# is also tried alone at its maximum.
_LEVELS, _ALONE_UP_TO = (0.0, 1.0, 0.15, 0.5), 4
# A free start is tried at least this share of its range from either end.
_INSIDE = 0.05
# What a run is charged, in units of money, for a unit of a missed target or a broken constraint.
_PENALTY = 10
# In the provisional units, no stock falls nearer its floor than the first, and one that reaches the
# second has exploded. Of such a run, only what lies within the third is typical.
_ABOVE_FLOOR, _EXPLODED, _BEFORE_EXPLODING = 1e-6, 1e9, 10.0
# With a free final time, the best run gives a guess for each of so many ends.
_MOST_ENDS = 3


class Guess(NamedTuple):
    """States and controls at the times `t`: in the user's units, or else a `ScaledProblem`'s."""

    t: Array
    x: Array
    u: Array
    origin: str = "an earlier plan"
    # The run with every control at its minimum, which is always worth a try.
    extreme: bool = False

    def __call__(self, t: Array) -> tuple[Array, Array]:
        def read(values: Array) -> Array:
            return np.stack([np.interp(t, self.t, series) for series in values.T], axis=-1)

        return read(self.x), read(self.u)


class Trials:
    """The `runs` under constant controls, the most promising first, and the `units` they imply.

    Everything here is in the user's units.
    """

    def __init__(self, problem: Problem) -> None:
        flow = self.flow = Flow(problem)
        self._provisional = provisional_units(flow)
        self.t = SAMPLES * self._provisional.time
        self._levels = [np.full(flow.m, level) for level in _LEVELS]
        self._levels += list(np.eye(flow.m)) if 1 < flow.m <= _ALONE_UP_TO else []

    @cached_property
    def _held(self) -> tuple[Array, Array]:
        return self._simulate(np.array(self._levels)[:, None])

    @cached_property
    def units(self) -> Units:
        x, u = self._held
        size = np.abs(x / self._provisional.stock).max(axis=-1)
        wild = (size > _BEFORE_EXPLODING) & (size >= _EXPLODED / 2).any(axis=1, keepdims=True)
        typical, t = np.where(wild[..., None], np.nan, x), np.broadcast_to(self.t, size.shape)
        return natural_units(self.flow, self._provisional, t, typical, u)

    def ends(self) -> Iterator[tuple[Array, Array]]:
        """The last states and the controls of each run, which is made only when it is asked for."""
        for level in self._levels:
            x, u = self._simulate(level[None, None])
            yield x[0, -1], u[0, -1]

    @cached_property
    def runs(self) -> list[Guess]:
        held = (show(by_name(self.flow.system.controls, u[0]), 3) for u in self._held[1])
        return self._ranked(*self._held, [f"the trial run at {u}" for u in held], extreme=0)

    @property
    def guesses(self) -> list[Guess]:
        """The runs, and second among them a straight path to the targets, which never collapses."""
        problem, x0 = self.flow.problem, self.flow.numbers.x0
        goal = [problem.final.get(x, start) for x, start in problem.initial.items()]
        t = (
            SAMPLES * np.array(problem.horizon).mean()
            if isinstance(problem.horizon, tuple)
            else self.t
        )
        path = Guess(t, x0 + SAMPLES[:, None] * (goal - x0), self._held[1][2], "a straight path")
        return [self.runs[0], path, *self.runs[1:]]

    def under(self, shares: Array, origins: list[str]) -> list[Guess]:
        """Runs with the controls at these (run, sample, control) shares of their ranges, ranked."""
        return self._ranked(*self._simulate(shares), origins)

    def _simulate(self, shares: Array) -> tuple[Array, Array]:
        """The states, kept just inside their bounds, and the controls: (run, sample, name)."""
        numbers, (span, _, stock, effort, *_) = self.flow.numbers, self._provisional
        low, high = box(numbers.u_min, numbers.u_max, effort)
        u = np.broadcast_to(low + shares * (high - low), (len(shares), len(SAMPLES), len(low)))
        floor = np.maximum(numbers.x_min + _ABOVE_FLOOR * stock, -_EXPLODED * stock)
        given = np.r_[floor, np.minimum(numbers.x_max, _EXPLODED * stock), stock, span, numbers.p]
        run = _integrator(self.flow.system)
        pairs = zip(self._starts(shares.mean(axis=(1, 2))), u, strict=True)
        return np.array([np.vstack([x0, run(x0, v[:-1].T, given).full().T]) for x0, v in pairs]), u

    def _starts(self, shares: Array) -> Array:
        """For each run: the start, with a free one at this share of its range around its guess."""
        flow, numbers = self.flow, self.flow.numbers
        free = np.isin(flow.system.states, free_starts(flow.problem))
        wide = flow.system.still & np.isfinite(numbers.x_max - numbers.x_min)
        around = numbers.x0 + np.array([[-1], [1]]) * flow.scale
        low, high = np.where(wide, [numbers.x_min, numbers.x_max], around)
        starts = low + shares[:, None].clip(_INSIDE, 1 - _INSIDE) * (high - low)
        return np.where(free, starts.clip(numbers.x_min, numbers.x_max), numbers.x0)

    def _ranked(
        self, x: Array, u: Array, origins: list[str], extreme: int | None = None
    ) -> list[Guess]:
        merit, guesses = self._merit(x, u), list[Guess]()
        for i in np.argsort(-merit.max(axis=1), kind="stable"):
            for end in _best_ends(merit[i])[: 1 if guesses else _MOST_ENDS]:
                run = self.t[: end + 1], x[i, : end + 1], u[i, : end + 1]
                guesses.append(Guess(*run, origins[i], i == extreme))
        return guesses

    @np.errstate(all="ignore")
    def _merit(self, x: Array, u: Array) -> Array:
        """What each run is worth if it ends at each time, less a penalty for what it breaks."""
        flow, t, units = self.flow, self.t, self.units
        problem, weight = flow.problem, np.exp(-flow.problem.discount * t)
        _, _, running, terminal, slack = flow.accounts(x, u, t[:, None])
        pinned = (x >= flow.numbers.x_max) | (x <= flow.numbers.x_min + _ABOVE_FLOOR * units.stock)
        walled = np.isfinite(flow.numbers.x_max) | (flow.numbers.x_min != 0)
        slack = np.where(flow.system.equal_constraints, -np.abs(slack), slack)
        broken = np.maximum(-slack / units.room, 0).sum(axis=2) + (pinned & walled).any(axis=2) / 10
        rate = running[..., 0] * weight / units.money - _PENALTY * broken / t[-1]
        merit = np.cumsum(np.diff(t, prepend=0) * rate, axis=1)
        merit += terminal[..., 0] * weight / units.money
        for i, name in enumerate(flow.system.states):
            if name in problem.final:
                merit -= _PENALTY * np.abs(x[..., i] - problem.final[name]) / units.stock[i]
        merit[:, t < min(np.array(problem.horizon).min(), t[-1])] = -np.inf
        return np.fmax(merit, -np.inf)


def _best_ends(merit: Array) -> list[int]:
    """The samples at which a run's merit peaks, the highest first."""
    padded = np.r_[-np.inf, merit[1:], -np.inf]
    peaks = 1 + np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
    return sorted(peaks.tolist(), key=lambda end: -merit[end]) or [len(merit) - 1]


@built_once
def _integrator(system: System) -> ca.Function:
    """Damped Euler steps that cannot fail: a trial run need not be accurate, only plausible."""
    x, n = system.x, len(system.states)
    low, high, stock = (ca.SX.sym(name, n) for name in ("low", "high", "stock"))
    span, ends = ca.SX.sym("span"), ca.SX.sym("ends", 2)
    h, f = span * (ends[1] - ends[0]), ca.substitute(system.f, system.t, span * ends[0])
    # Only decay is treated implicitly: implicit growth would change sign on a long step.
    damping = 1 + h * ca.fmax(-ca.diag(ca.jacobian(f, x)), 0)
    change = runge_kutta.step(runge_kutta.EULER, lambda *_: f / damping, x, h).end - x
    # No step changes a state by much more than half, and one that is not a number is not taken.
    reach = ca.fabs(x) / 2 + stock * (ca.if_else(low < 0, 0.1, 1e-3) + (change > 0) / 20)
    moved = x + ca.if_else(change == change, ca.fmin(ca.fmax(change, -reach), reach), 0)
    given = ca.vertcat(low, high, stock, span, system.p)
    one = ca.Function("step", [x, ends, system.u, given], [ca.fmin(ca.fmax(moved, low), high)])

    grid, state = ca.SX.sym("grid", _STEPS_A_SAMPLE + 1), x
    for k in range(_STEPS_A_SAMPLE):
        state = one(state, grid[k : k + 2], system.u, given)
    sample = ca.Function("sample", [x, grid, system.u, given], [state])
    times = np.linspace(0, 1, _STEPS_A_SAMPLE * (len(SAMPLES) - 1) + 1) ** 1.5
    grids = np.lib.stride_tricks.sliding_window_view(times, grid.numel())[::_STEPS_A_SAMPLE].T
    x0, u, p = (
        ca.MX.sym("x0", n),
        ca.MX.sym("u", system.u.numel(), len(SAMPLES) - 1),
        ca.MX.sym("p", given.numel()),
    )
    return ca.Function("trial", [x0, u, p], [sample.mapaccum(u.size2())(x0, grids, u, p)])
