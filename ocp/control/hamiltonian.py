"""The current-value Hamiltonian of a problem, in units where everything is of order one.

To maximize ∫ exp(−δt) L(t, x, u) dt + exp(−δT) S(T, x(T)) with dx/dt = f(t, x, u) and
c(t, x, u) ≥ 0, let

    H = L + λ·f + μ·c.

Pontryagin's maximum principle says that along an optimal plan

    dx/dt = f,    dλ/dt = δλ − ∂H/∂x,    u maximizes H,    μ ≥ 0,    μ·c = 0.

See Sethi and Thompson, "Optimal Control Theory: Applications to Management Science and Economics".
In the code L is `running`, S is `terminal`, c is `slack`, and ∂H/∂u is `switching`.
The states and controls are in the coordinates of a `Chart`.

All of `ocp.control` works in scaled units, so no tolerance depends on the user's. The units are
entries of the vector `theta`, with the parameters: one `Hamiltonian` serves every case.
"""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.control.chart import GONE, HIGHEST_LEVEL, LEAST_ROOT, LEAST_STOCK, LOWEST_LEVEL, Chart
from ocp.control.ends import Ends
from ocp.control.units import Relative
from ocp.model.flow import TRACE
from ocp.model.nonsmooth import JUMPS, KINKS, edges, roots, smoothed
from ocp.model.system import Numbers, System
from ocp.numerics.cache import built_once
from ocp.numerics.factoring import divided
from ocp.numerics.kernel import Array, Kernel, column, jacobian, matrix, split
from ocp.numerics.sampling import spread

# Kinks are rounded over at least this relative width, below which Ipopt sees them as kinks again.
_LEAST_WIDTH = 1e-6
# The points at which a state's rate at zero is probed.
_PROBES = 300
# A stock that has run out may be interpolated this far below zero.
_RUN_OUT = 1e-4


class StateBound(NamedTuple):
    """A state bound that a plan could run into: `side` is 1 for a floor, -1 for a ceiling."""

    state: int
    side: int


class Terms(NamedTuple):
    """What `Hamiltonian.terms` gives at each point."""

    H: Array
    switching: Array
    slack: Array
    running: Array
    rate: Array


class Hamiltonian:
    """H = running + costate·f + multiplier·slack, with a slack for each bound and constraint.

    Adjoining the constraints directly keeps the costates true shadow prices on boundary arcs.
    A point is (t, y, z), with y = (x, costate) and z = (u, multiplier).
    """

    def __init__(self, system: System, state_bounds: tuple[StateBound, ...], chart: Chart) -> None:
        self.system, self.state_bounds, self.chart = system, state_bounds, chart
        n, m = self.n, self.m = len(system.states), len(system.controls)
        k = self.k = len(state_bounds) + len(system.constraints)
        self.t, self.x, self.u = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("u", m)
        self.costate, self.multiplier = ca.SX.sym("costate", n), ca.SX.sym("multiplier", k)
        self.y, self.z = ca.vertcat(self.x, self.costate), ca.vertcat(self.u, self.multiplier)

        self.p, self.discount = ca.SX.sym("p", len(system.parameters)), ca.SX.sym("discount")
        time, money, levels = (
            ca.SX.sym("time"),
            ca.SX.sym("money"),
            ca.SX.sym("at", len(state_bounds)),
        )
        stock, effort = ca.SX.sym("stock", n), ca.SX.sym("effort", m)
        room = ca.SX.sym("room", len(system.constraints))
        self.alpha, self.gamma = ca.SX.sym("alpha", m), ca.SX.sym("gamma", m)
        self.root = ca.SX.sym("root", n)
        units = time, money, stock, effort, room
        self.theta = ca.vertcat(
            self.p, self.discount, levels, *units, self.alpha, self.gamma, self.root
        )

        stocks, self.stretch, efforts = self._from_chart()
        self.in_users_units = [time * self.t, stock * stocks, effort * efforts, self.p]
        self.stock, self.money = stock, money
        self._typical = ca.vertcat(stock, effort)
        self._time, self.logged = time, np.array(chart.log_states)
        both = self._in_chart(ca.vertcat(system.f, system.running))
        self.f, self.running = both[:n], both[n]
        for i in np.flatnonzero(chart.rooted_states).tolist():
            self.f[i] = ca.if_else(self.x[i] < GONE / 2, 0, self.f[i])
        gaps = [b.side * (self.x[b.state] - levels[j]) for j, b in enumerate(state_bounds)]
        self.slack = column([*gaps, self._scaled(system.slack) / room])
        self.terminal = self._scaled(system.terminal) / money
        self.H = self.running + ca.dot(self.costate, self.f) + ca.dot(self.multiplier, self.slack)
        self.switching, self.slack_u = self._by_controls(self.H).T, self._by_controls(self.slack)
        # Only now, so that the slopes at zero are those from above.
        self.f, self.running, self.slack, self.H, self.switching, self.slack_u = self._clamped(
            self.f, self.running, self.slack, self.H, self.switching, self.slack_u
        )
        # Below zero a rooted control does nothing, so Newton's method is given a slope to follow.
        below = ca.if_else(self.u < LEAST_ROOT, self.u - LEAST_ROOT, 0)
        self.switching -= np.array(chart.rooted_controls) * below
        self.rate = ca.vertcat(self.f, self.discount * self.costate - ca.gradient(self.H, self.x))
        self.point = [self.t, self.y, self.z, self.theta]
        self.variables = ca.vcat(self.point[:3])

        self.equal = np.r_[np.zeros(len(state_bounds), bool), system.equal_constraints]
        self.involves = np.array(ca.DM(ca.jacobian_sparsity(self.slack, self.u), 1), dtype=bool)
        self.per_head = system.stays_at_zero & self.logged
        self.stops_at_zero = system.stays_at_zero & ~self.logged & ~np.array(chart.rooted_states)
        self.mixed = np.asarray(self.involves.any(axis=1))
        alone = np.array([not ca.depends_on(c, self.x) for c in split(self.slack)], bool)
        # The constraints that only bound one control, as a closed season does.
        self.limits = alone & (self.involves.sum(axis=1) == 1) & ~self.equal
        self.idle = np.array([not ca.depends_on(self.H, u) for u in split(self.u)], dtype=bool)
        self.autonomous = not system.uses_time(system.f, system.running, system.slack)

    def _from_chart(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The stocks over their units, their derivatives by x, and the controls over theirs."""

        def exp(level: ca.SX) -> ca.SX:
            return ca.exp(ca.fmin(ca.fmax(level, LOWEST_LEVEL), HIGHEST_LEVEL))

        stocks, stretch, efforts = ca.SX(self.x), ca.SX.ones(self.n), ca.SX(self.u)
        for i in np.flatnonzero(self.chart.log_states).tolist():
            stocks[i] = stretch[i] = exp(self.x[i])
        for i in np.flatnonzero(self.chart.rooted_states).tolist():
            level = ca.fmax(self.x[i], LEAST_STOCK)
            stocks[i] = ca.if_else(
                self.x[i] < GONE / 2, np.exp(LOWEST_LEVEL), level ** (1 / self.root[i])
            )
            stretch[i] = stocks[i] / level / self.root[i]
        for i in np.flatnonzero(self.chart.log_controls).tolist():
            efforts[i] = exp(self.u[i])
        for i in np.flatnonzero(self.chart.rooted_controls).tolist():
            efforts[i] = self.u[i] ** (1 / self.gamma[i])
        return stocks, stretch, efforts

    def _by_controls(self, expression: ca.SX) -> ca.SX:
        """The Jacobian by the controls: by w = E^α for one that is rooted."""
        slopes = ca.jacobian(expression, self.u)
        for i in np.flatnonzero(self.chart.rooted_controls).tolist():
            ratio = self.gamma[i] / self.alpha[i]
            slopes[:, i] *= ratio * self.u[i] ** (1 - 1 / ratio)
        return slopes

    @staticmethod
    def of(system: System, numbers: Numbers, chart: Chart) -> "Hamiltonian":
        # A stock that cannot cross zero needs no constraint to keep it from doing so.
        safe = (numbers.x_min == 0) & (
            system.stays_at_zero | chart.log_states | _replenished(system, numbers)
        )
        low, high = np.isfinite([numbers.x_min, numbers.x_max]) & ~system.still
        floors = [StateBound(int(i), 1) for i in np.flatnonzero(low & ~safe)]
        ceilings = [StateBound(int(i), -1) for i in np.flatnonzero(high)]
        return _hamiltonian(system, (*floors, *ceilings), chart)

    def _clamped(self, *expressions: ca.SX) -> list[ca.SX]:
        """`expressions`, with each rooted control kept above zero."""
        if not any(self.chart.rooted_controls):
            return list(expressions)
        low = np.array(self.chart.rooted_controls) * (self.u < LEAST_ROOT)
        return ca.substitute(list(expressions), [self.u], [ca.if_else(low, LEAST_ROOT, self.u)])

    def _scaled(self, expression: ca.SX) -> ca.SX:
        return ca.substitute([expression], self.system.arguments, self.in_users_units)[0]

    def _in_chart(self, both: ca.SX) -> ca.SX:
        """f stacked on the running term, from the user's terms. A logarithm's rate is per head."""
        both, units = ca.SX(both), ca.vertcat(self.stock * self.stretch, self.money)
        for i in np.flatnonzero(self.logged).tolist():
            both[i], units[i] = divided(both[i], self.system.x[i]), 1
        return self._scaled(both) * (self._time / units)

    def smoothed(self, width: float) -> ca.SX:
        """f stacked on the running term, with kinks and jumps rounded over a relative `width`."""
        both = smoothed(self.system, self._typical, max(width, _LEAST_WIDTH))
        return self._clamped(self._in_chart(both))[0]

    def _edges(self, operations: tuple[str, ...], among: ca.SX) -> ca.SX:
        found = self._scaled(column(edges(self.system, self.system.equations, operations)))
        return column([edge for edge in split(found) if ca.depends_on(edge, among)])

    @cached_property
    def nonsmooth(self) -> bool:
        """Whether f or the running term has a kink or a jump in the states or controls."""
        return bool(self._edges((*JUMPS, *KINKS), ca.vertcat(self.x, self.u)).numel())

    @cached_property
    def rooted(self) -> bool:
        """Whether the equations take a root of the states, so that one can run out entirely."""
        return bool(roots(self.system))

    @cached_property
    def discontinuities(self) -> Kernel:
        """(t, y, z, theta) → the quantities at whose zeros H jumps with the states."""
        return Kernel(self.point, [self._edges(JUMPS, self.x)])

    @cached_property
    def switching_surfaces(self) -> Kernel:
        """(t, x, theta) → the quantities in the states alone at whose zeros H jumps or bends,
        and their gradients."""
        every = split(self._edges((*JUMPS, *KINKS), self.x))
        found = column([edge for edge in every if not ca.depends_on(edge, self.u)])
        return Kernel([self.t, self.x, self.theta], [found, jacobian(found, self.x)])

    @cached_property
    def ends(self) -> Ends:
        system, first = self.system, ca.SX.sym("first", self.n)
        at_start = ca.substitute(self.in_users_units[1], self.x, first)
        margins = self._scaled(ca.substitute(system.margins, system.x_start, at_start))
        point = [self.t, first, self.x, ca.SX.sym("nu", margins.numel()), self.theta]
        typical = ca.SX(np.r_[1.0, ~self.logged, ~self.logged])
        return Ends(margins, point, typical, self.discount, self.p)

    @cached_property
    def constraint_names(self) -> list[str]:
        states = self.system.states
        state_bounds = [
            f"{states[w.state]}.{'min' if w.side > 0 else 'max'}" for w in self.state_bounds
        ]
        return [*state_bounds, *self.system.constraints]

    @cached_property
    def price_scale(self) -> ca.SX:
        """What y is divided by, to turn the costate λX of each `per_head` stock back into λ."""
        scales = [self.stretch[i] if on else 1 for i, on in enumerate(self.per_head)]
        return column([ca.SX.ones(self.n), *scales])

    def proportions(self, relative: Relative) -> ca.SX:
        """`chart.proportions`, as a formula."""
        scale = ca.SX.ones(2 * self.n + self.m + self.k)
        for entry, stock in relative:
            scale[entry] = self.stretch[stock]
        return scale

    def impulse(self, i: int) -> ca.SX:
        """For a unit impulse of control i: the change in y, and the cost of putting it off."""
        delay = self.discount * ca.gradient(self.running, self.u)[i] - ca.gradient(
            self.switching[i], self.t
        )
        return ca.vertcat(ca.jacobian(self.rate, self.u)[:, i], delay)

    def along_flow(self, expression: ca.SX) -> ca.SX:
        """The time derivative of `expression` with z held fixed."""
        return ca.jtimes(expression, ca.vertcat(self.t, self.y), ca.vertcat(1, self.rate))

    def terms(self, t: Array, y: Array, z: Array, theta: Array) -> Terms:
        H, switching, slack, running, rate = self._terms(t[..., None], self._inside(y), z, theta)
        return Terms(H[..., 0], switching, slack, running[..., 0], rate)

    def values(self, t: Array, y: Array, z: Array, theta: Array) -> tuple[Array, Array]:
        """H and the slacks alone, which take a fraction of the work of all the `terms`."""
        H, slack = self._values(t[..., None], self._inside(y), z, theta)
        return H[..., 0], slack

    def _inside(self, y: Array) -> Array:
        if not self._runs_out.any():
            return y
        return np.where((np.abs(y) < _RUN_OUT) & self._runs_out, np.maximum(y, TRACE), y)

    @cached_property
    def _runs_out(self) -> Array:
        """The entries of y that may reach zero under a root, where there is no derivative."""
        return np.r_[self.stops_at_zero & self.rooted, np.zeros(self.n, bool)]

    @cached_property
    def _terms(self) -> Kernel:
        return Kernel(self.point, [self.H, self.switching, self.slack, self.running, self.rate])

    @cached_property
    def _values(self) -> Kernel:
        return Kernel(self.point, [self.H, self.slack])

    @cached_property
    def curvature(self) -> Kernel:
        """(t, y, z, theta) → ∂²H/∂u²."""
        return Kernel(self.point, [jacobian(self.switching, self.u)])

    @cached_property
    def linear(self) -> bool:
        """Whether H is linear in the controls whatever the parameters."""
        return not ca.depends_on(self.switching, self.u) and not (
            self.nonsmooth and self._edges((*JUMPS, *KINKS), self.u).numel()
        )

    @cached_property
    def gradients(self) -> Kernel:
        """(t, y, z, theta) → slack by t, x and u; the terminal value, and it by t and x."""
        slack = [jacobian(self.slack, self.t), jacobian(self.slack, self.x), matrix(self.slack_u)]
        terminal = [ca.gradient(self.terminal, by) for by in (self.t, self.x)]
        return Kernel(self.point, [*slack, self.terminal, *terminal])


def _replenished(system: System, numbers: Numbers) -> Array:
    """Which states, such as a cumulative catch, were never seen to fall while at zero."""
    n, m = len(numbers.x0), len(numbers.u)
    found = np.zeros(n, dtype=bool)
    for i in np.flatnonzero((numbers.x_min == 0) & ~system.stays_at_zero):
        cube = spread(_PROBES, n + m + 1)
        size = np.where(numbers.x0 != 0, np.abs(numbers.x0), np.abs(numbers.x0).max() or 1.0)
        sign = np.where(numbers.x_min < 0, np.cos(99 * cube[:, :n]), 1)
        # The other states range over seven orders of magnitude, and the controls often on a bound.
        x = size * np.exp(16 * cube[:, :n] - 10) * sign
        x = x.clip(numbers.x_min, numbers.x_max) * (np.arange(n) != i)
        low, high = np.clip([numbers.u_min, numbers.u_max], -1e12, 1e12)
        u = low + (high - low) * (3 * cube[:, n:-1] - 1).clip(0, 1)
        found[i] = (system.flow(np.exp(12 * cube[:, -1:] - 4), x, u, numbers.p)[0][:, i] >= 0).all()
    return found


@built_once
def _hamiltonian(system: System, bounds: tuple[StateBound, ...], chart: Chart) -> Hamiltonian:
    return Hamiltonian(system, bounds, chart)
