"""One problem's numbers, in the units and coordinates of its `Hamiltonian`."""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.control.chart import GONE, HIGHEST_LEVEL, LOWEST_LEVEL, chart_for
from ocp.control.events import Timetable, event_map
from ocp.control.hamiltonian import Hamiltonian
from ocp.control.trials import Guess, Trials
from ocp.control.units import LOOK_AHEAD, Units, box
from ocp.model.calendar import SAME_TIME, Calendar, calendar
from ocp.model.flow import Flow
from ocp.model.model import Bounds
from ocp.model.problem import Problem, free_starts
from ocp.model.system import Numbers, System
from ocp.numerics.kernel import Array
from ocp.numerics.sampling import spread

# Where time enters the formulas no steady state can stand in for the rest of an infinite plan, so
# it is sought up to this many times 1/discount, and not `LOOK_AHEAD`.
_LOOK_AHEAD_IN_TIME = 13.5
# A guess puts a control that is in logarithms at no less than this share of its unit.
_LEAST_GUESS = 1e-6
# A trace of a stock or an effort, over its unit; and a change in a scaled rate that is not a trace.
_TRACE, _NOTICEABLE = 1e-30, 1e-3
# An identity is tested at this many points, and a second derivative above the last is not zero.
_GENERIC_POINTS, _CURVED = 6, 1e-12


class ScaledProblem:
    """A problem, made dimensionless by `units`. Its x and u are in the coordinates of `chart`.

    With a `timetable`, it is the flow between some events.
    """

    def __init__(self, problem: Problem, units: Units, timetable: Timetable | None = None) -> None:
        system, numbers = System.of(problem), Numbers.of(problem)
        self.problem, self.units, self.numbers = problem, units, numbers
        self.chart, self.powers = chart_for(system, numbers, problem, units)
        h = self.hamiltonian = Hamiltonian.of(system, numbers, self.chart)
        self.n, self.m, self.k = h.n, h.m, h.k
        self.timetable = timetable
        self.events = event_map(h, timetable.stage) if timetable else None
        targets = [problem.final.get(name, start) for name, start in problem.initial.items()]
        self.x0, self.x_min, self.x_max, self.target = self.to_x(np.array([*numbers[:3], targets]))
        self.targeted = tuple(i for i, name in enumerate(system.states) if name in problem.final)
        self.free = tuple(system.states.index(name) for name in free_starts(problem))
        # Each control that shrinks with a dwindling stock, and that stock.
        self.shrinking = [(i - 2 * self.n, j) for i, j in units.relative if i >= 2 * self.n]
        # The state and the constraint of each surface.
        self.sides = [(self.n - s, self.k - s) for s in range(units.sides, 0, -1)]
        chosen = [i in self.free or i in dict(self.sides) for i in range(self.n)]
        self.start_range = np.where(chosen, [self.x_min, self.x_max], self.x0)
        # A control that appears in no formula stays at its constant level.
        bounds = np.where(h.idle, numbers.u, [numbers.u_min, numbers.u_max])
        self.u_min, self.u_max = self.to_u(bounds)
        self.discount = problem.discount * units.time

        horizon = problem.horizon or math.inf
        ends = horizon if isinstance(horizon, Bounds) else (horizon, horizon)
        self.earliest = max(ends[0], SAME_TIME * ends[1]) / units.time
        self.latest = ends[1] / units.time
        self.infinite_horizon, self.free_time = math.isinf(self.latest), bool(ends[0] < ends[1])

        levels = [(self.x_min if b.side > 0 else self.x_max)[b.state] for b in h.state_bounds]
        scalars = [self.discount, *levels, units.time, units.money]
        vectors = units.stock, units.effort, units.room, *self.powers
        self.theta = np.concatenate([numbers.p, scalars, *vectors])

    @np.errstate(all="ignore")
    def to_x(self, stocks: Array) -> Array:
        """The states' coordinates, from the user's units."""
        ratio = stocks / self.units.stock
        return np.where(self.hamiltonian.logged, np.log(ratio), _power(ratio, self.powers.root))

    def stretch(self, x: Array) -> Array:
        """The derivative of each stock over its unit by its coordinate."""
        found = np.exp(np.clip(x * self.hamiltonian.logged, LOWEST_LEVEL, HIGHEST_LEVEL))
        if any(self.chart.rooted_states):
            found *= np.maximum(x, 0) ** (1 / self.powers.root - 1) / self.powers.root
        return found

    def price_scale(self, y: Array) -> Array:
        """The value of `Hamiltonian.price_scale`."""
        stretch = np.where(self.hamiltonian.per_head, self.stretch(y[..., : self.n]), 1)
        return np.concatenate([np.ones_like(stretch), stretch], axis=-1)

    def sizes(self, x: Array) -> Array:
        """The stocks over their units."""
        if any(rooted := self.chart.rooted_states):
            x = np.where(rooted, np.maximum(x, 0) ** (1 / self.powers.root), x)
        return np.where(self.hamiltonian.logged, self.stretch(x), x)

    def gone(self, x: Array) -> Array:
        """Which stocks have run out."""
        return (x < GONE / 2) & self.chart.rooted_states

    def stocks(self, x: Array) -> Array:
        return self.sizes(x) * self.units.stock

    @np.errstate(all="ignore")
    def to_u(self, efforts: Array) -> Array:
        """The controls' coordinates, from the user's units."""
        ratio = efforts / self.units.effort
        return np.where(self.chart.log_controls, np.log(ratio), _power(ratio, self.powers.gamma))

    @np.errstate(all="ignore")
    def efforts(self, u: Array) -> Array:
        ratio = np.where(self.chart.log_controls, np.exp(u), _power(u, 1 / self.powers.gamma))
        return ratio * self.units.effort

    def to_w(self, u: Array) -> Array:
        """The controls as the direct method and the switching functions measure them."""
        return _power(u, self.powers.alpha / self.powers.gamma)

    def from_w(self, w: Array) -> Array:
        return _power(w, self.powers.gamma / self.powers.alpha)

    def room_to_move(self, u: Array) -> tuple[Array, Array]:
        """How far each w can rise, and how far it can fall (a negative number), up to a unit."""
        w, low, high = (self.to_w(part) for part in (u, self.u_min, self.u_max))
        return np.minimum(high - w, 1), np.maximum(low - w, -1)

    def scaled_guess(self, run: Guess) -> Guess:
        """`run`, from the user's units."""
        least = np.where(self.chart.log_controls, _LEAST_GUESS * self.units.effort, -np.inf)
        floor = np.where(self.hamiltonian.logged, LOWEST_LEVEL, -np.inf)
        x, u = np.fmax(self.to_x(run.x), floor), self.to_u(np.maximum(run.u, least))
        return run._replace(t=run.t / self.units.time, x=x, u=u)

    def users_guess(self, run: Guess) -> Guess:
        """`run`, in the user's units."""
        return run._replace(t=run.t * self.units.time, x=self.stocks(run.x), u=self.efforts(run.u))

    @cached_property
    def reach(self) -> float:
        """The latest time that a mesh covers."""
        if not self.infinite_horizon:
            return self.latest
        look_ahead = LOOK_AHEAD if self.hamiltonian.autonomous else _LOOK_AHEAD_IN_TIME
        if not self.timetable:
            return look_ahead / self.discount
        last = self.calendar.dates.max(initial=0)
        return last if self.calendar.period else max(look_ahead / self.discount, 2 * last)

    @cached_property
    def calendar(self) -> Calendar:
        if self.timetable:
            return self.timetable.calendar.scaled(self.units.time)
        if not self.hamiltonian.system.depends_on_time:
            return Calendar(np.empty(0), 0)
        return calendar(Flow(self.problem), self.reach * self.units.time).scaled(self.units.time)

    @property
    def autonomous(self) -> bool:
        return self.hamiltonian.autonomous and not self.timetable

    @property
    def comes_to_rest(self) -> bool:
        """Whether the formulas stop changing with time, so that a plan can settle."""
        return self.autonomous or (self.calendar.since < np.inf and not self.calendar.period)

    def weight(self, t: Array | float) -> Array:
        """The discount factor."""
        return np.exp(-self.discount * np.asarray(t))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The control bounds, with an unbounded side replaced by one a few units away."""
        return box(self.u_min, self.u_max)

    @cached_property
    def generic_points(self) -> tuple[Array, Array, Array]:
        """Points (t, y, z) in general position, for telling what vanishes identically."""
        low, high = self.box
        t, x_part, costate, u_part, multiplier = np.split(
            spread(_GENERIC_POINTS, 1 + 2 * self.n + self.m + self.k),
            np.cumsum([1, self.n, self.n, self.m]),
            axis=1,
        )
        # The odd numbers only keep the points away from zeros, ones and the bounds.
        numbers = self.numbers
        x = np.where(numbers.x0 != 0, numbers.x0, self.units.stock).clip(*numbers[1:3])
        y = np.hstack([self.to_x(x * (0.73 + 0.6 * x_part)), 0.53 + costate])
        for s, (i, _) in enumerate(self.sides):
            y[:, i] = (-1.0) ** (np.arange(len(y)) >> s % 2)
        u = low + (high - low) * (0.11 + 0.8 * u_part)
        return t * min(self.latest, 10), y, np.hstack([u, 0.59 + multiplier])

    @property
    def impulsive(self) -> list[str]:
        """The controls that enter linearly and lack a bound, so that a stock can jump."""
        flags = np.isinf(self.u_max - self.u_min) & ~np.array(self.curved)
        return [name for name, on in zip(self.problem.model.controls, flags, strict=True) if on]

    @cached_property
    def saturable(self) -> tuple[int, ...]:
        """The logged stocks whose loss per head depends on effort over stock, as in qEx/(aE + bx).

        Near zero the least change of effort then changes that loss by its whole range, which no
        optimizer can follow.
        """
        numbers, units, stocks = self.numbers, self.units, np.flatnonzero(self.hamiltonian.per_head)
        x = np.where(np.eye(self.n)[stocks], _TRACE * units.stock, numbers.x0)
        u = np.clip([[0 * units.effort], [_TRACE * units.effort]], numbers.u_min, numbers.u_max)
        none, some = self.hamiltonian.system.flow(0.1, x, u, numbers.p)[0] / (_TRACE * units.stock)
        change = np.abs(some - none)[range(len(stocks)), stocks] * units.time
        return tuple(stocks[change > _NOTICEABLE].tolist())

    @property
    def fading(self) -> tuple[int, ...]:
        """The `saturable` stocks with an effort of their own, which could shrink with them."""
        moves = np.array(ca.DM(ca.jacobian_sparsity(self.hamiltonian.f, self.hamiltonian.u), 1))
        return tuple(j for j in self.saturable if (moves[j] * (moves.sum(axis=0) == 1)).any())

    @property
    def nonlinear(self) -> Array:
        """Which controls enter H nonlinearly as the user wrote them."""
        return np.any([self.curved, self.chart.rooted_controls, self.chart.log_controls], axis=0)

    @cached_property
    def curved(self) -> tuple[bool, ...]:
        """Which controls enter H nonlinearly in the chart, at these parameter values."""
        if self.hamiltonian.linear:
            return (False,) * self.m
        (curvature,) = self.hamiltonian.curvature(*self.generic_points, self.theta)
        diagonal = np.einsum("pii->pi", curvature)
        return tuple((np.abs(diagonal) > _CURVED).any(axis=0).tolist())


def prepare(problem: Problem) -> tuple[ScaledProblem, list[Guess]]:
    """The problem in its natural units, and guesses with the most promising first."""
    trials = Trials(problem)
    scaled = ScaledProblem(problem, trials.units)
    return scaled, [scaled.scaled_guess(run) for run in trials.guesses]


def _power(base: Array, exponent: Array) -> Array:
    return np.sign(base) * np.abs(base) ** exponent
