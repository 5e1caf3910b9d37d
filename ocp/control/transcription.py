"""Turn a control problem into a nonlinear program, and solve it on a given mesh.

Controls are constant or linear over each step. Higher degrees would chatter on a singular arc
and overstate the value. Each step is cut into equal cells, over which the states advance by
Radau collocation or by a Runge-Kutta step.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from ocp.control.hamiltonian import Hamiltonian
from ocp.control.path import NUDGE
from ocp.control.starts import Guess
from ocp.control.task import Task
from ocp.core.kernel import Array, Kernel
from ocp.core.piecewise import integrals
from ocp.core.solvers import ipopt, optimize
from ocp.core.system import built_once

# Ipopt cannot see a time whose discount factor is below exp(-_WINDOW), so the later part of a
# long plan is solved again from there, with the discounting started afresh.
_WINDOW = 8.0
_RESTLESS = 100.0
_RADAU = {"radau2": np.array([1 / 3, 1]), "radau3": np.array(ca.collocation_points(3, "radau"))}


class Scheme(NamedTuple):
    rule: Literal["radau2", "radau3", "rk4"] = "radau2"
    cells: int = 1
    linear: bool = False
    free_steps: bool = False
    # For kinks, and stocks that run out: see `Hamiltonian.softened`.
    soft: bool = False
    patience: int = 300

    @property
    def nodes(self) -> Array:
        """Where in a cell the states are unknowns."""
        return _RADAU.get(self.rule, np.ones(1))


class Waypoint(NamedTuple):
    """Bounds that the states must keep at one time, a `share` of the way through the plan."""

    share: float
    low: Array
    high: Array

    def passed_by(self, run: Guess, margin: float = 0.0) -> bool:
        x = run(np.array(self.share * run.t[-1]))[0]
        room = margin * np.abs(x)
        return bool(((x >= self.low + room * (self.low != 0)) & (x <= self.high - room)).all())


@dataclass(frozen=True, eq=False)
class Mesh:
    """A solved program, cell by cell. `u` and `atoms` are (cell, start or end, ...)."""

    scheme: Scheme
    breaks: Array
    x: Array
    costate: Array
    u: Array
    switching: Array
    atoms: Array
    value: float
    failure: str | None

    @property
    def steps(self) -> Array:
        return self.breaks[:: self.scheme.cells]

    @property
    def guess(self) -> Guess:
        t = np.stack([self.breaks[:-1], np.nextafter(self.breaks[1:], 0)], axis=1).ravel()
        return Guess(t, np.repeat(self.x, 2, axis=0)[1:-1], self.u.reshape(len(t), -1))


def transcribe(
    task: Task,
    steps: Array,
    guess: Guess,
    scheme: Scheme,
    controls: Array | None = None,
    waypoint: Waypoint | None = None,
) -> Mesh:
    """The best plan whose controls change only at `steps`, starting from `guess`.

    Given the `controls` of each step, only the free times are chosen.
    """
    program = _program(task.hamiltonian, len(steps) - 1, scheme, task.free_time, task.endless)
    mesh = program.solve(task, steps, guess, controls=controls, waypoint=waypoint)
    if waypoint or task.free_time or task.endless or scheme.free_steps:
        return mesh
    first = 0
    while not mesh.failure and task.discount * (steps[-1] - steps[first]) > _WINDOW:
        ahead = int(np.searchsorted(steps, steps[first] + _WINDOW / 2 / task.discount))
        if ahead >= len(steps) - 1:
            break
        first = ahead
        rest = program.solve(task, steps, mesh.guess, first, mesh)
        if rest.failure:
            break
        mesh = rest
    return mesh


def _cell(h: Hamiltonian, scheme: Scheme, both: ca.SX) -> tuple[ca.Function, Kernel]:
    """One cell's value, defects and slacks; and the costate that its multipliers imply.

    `both` is f over the running term.
    """
    x0, X = ca.SX.sym("x0", h.n), ca.SX.sym("X", h.n, len(scheme.nodes))
    u0, u1, t0, t1 = ca.SX.sym("u0", h.m), ca.SX.sym("u1", h.m), ca.SX.sym("t0"), ca.SX.sym("t1")
    origin, width = ca.SX.sym("origin"), t1 - t0
    discounted = ca.exp(h.discount * (origin - h.t)) * both[-1]
    terms = ca.Function(
        "terms", [h.t, h.x, h.u, h.theta, origin], [ca.vertcat(both[:-1], discounted), h.slack]
    )

    def at(fraction: float, x: ca.SX) -> Any:
        u = u0 + fraction * (u1 - u0) if scheme.linear else u0
        return terms(
            t0 + fraction * width + (1 - 2 * fraction) * NUDGE * (1 + t1), x, u, h.theta, origin
        )

    if scheme.rule == "rk4":
        slopes = [at(0, x0)[0]]
        for fraction in (0.5, 0.5, 1.0):
            slopes.append(at(fraction, x0 + fraction * width * slopes[-1][: h.n])[0])
        weights = np.array([[1, 2, 2, 1]]) / 6
    else:
        slopes = [at(fraction, X[:, j])[0] for j, fraction in enumerate(scheme.nodes)]
        weights = integrals(scheme.nodes, scheme.nodes)
    gains = width * ca.mtimes(ca.horzcat(*slopes), weights.T)
    value, defects = gains[h.n, -1], ca.vec(x0 + gains[: h.n, :] - X)
    paths = slice(len(h.walls), h.k)
    slacks = ca.vertcat(at(0, x0)[1][paths, 0], at(1, X[:, -1])[1][paths, 0])

    inputs = [x0, ca.vec(X), u0, u1, t0, t1, origin, h.theta]
    prices = ca.SX.sym("prices", defects.numel())
    costate = ca.gradient(value + ca.dot(prices, defects), x0)
    cell = ca.Function("cell", inputs, [value, ca.vertcat(defects, slacks)], {"cse": True})
    return cell, Kernel([*inputs, prices], [costate])


@built_once
def _program(h: Hamiltonian, *form: Any) -> "_Program":
    return _Program(h, *form)


class _Program:
    """The unknowns are the states at each cell's nodes, the controls, and any free times."""

    def __init__(
        self, h: Hamiltonian, steps: int, scheme: Scheme, free_time: bool, endless: bool
    ) -> None:
        self.scheme, self.free_time = scheme, free_time
        cells = self.cells = steps * scheme.cells
        both = h.softened(cells) if scheme.soft else ca.vertcat(h.f, h.running)
        cell, self.costate = _cell(h, scheme, both)
        # Each cell's start and end, as weighted means of the step boundaries on either side.
        self.spread = _interpolation(steps, scheme.cells)
        self.step_of = np.repeat(np.arange(steps), scheme.cells)

        X = ca.MX.sym("X", h.n * len(scheme.nodes), cells)
        U = ca.MX.sym("U", h.m, steps + scheme.linear)
        free = ca.MX.sym("free", steps if scheme.free_steps else int(free_time))
        x0, origin = ca.MX.sym("x0", h.n), ca.MX.sym("origin")
        theta, given = ca.MX.sym("theta", h.theta.numel()), ca.MX.sym("given", 1, steps + 1)
        counted = ca.MX.sym("counted", cells)

        times = ca.horzcat(0, free.T) if scheme.free_steps else given * free if free_time else given
        t = ca.mtimes(times, self.spread)
        if scheme.linear:
            u = ca.mtimes(U, self.spread)
            u0, u1 = u[:, :-1], u[:, 1:]
        else:
            u0 = u1 = U[:, self.step_of.tolist()] if scheme.cells > 1 else U
        ends = X[X.size1() - h.n :, :]
        starts = ca.horzcat(x0, ends[:, :-1])
        values, rows = cell.map(cells)(starts, X, u0, u1, t[:, :-1], t[:, 1:], origin, theta)

        lapse = ca.SX.sym("lapse")
        worth = ca.exp(-h.discount * lapse) * h.terminal
        terminal = ca.Function("terminal", [h.t, lapse, h.x, h.theta], [worth])
        value = ca.mtimes(values, counted) + terminal(t[-1], t[-1] - origin, ends[:, -1], theta)
        if endless:
            # Resting for ever at the last point stands in for the time beyond the mesh.
            rest = (both[-1] - _RESTLESS * ca.sumsqr(both[:-1])) / h.discount
            rest *= ca.exp(-h.discount * lapse)
            beyond = ca.Function("beyond", [h.t, lapse, h.x, h.u, h.theta], [rest])
            value += beyond(t[-1], t[-1] - origin, ends[:, -1], u1[:, -1], theta)
        order = ca.diff(times.T) if scheme.free_steps else ca.MX(0, 1)
        self.solver = ipopt(
            {
                "x": ca.veccat(X, U, free),
                "p": ca.veccat(x0, origin, theta, given, counted),
                "f": -value,
                "g": ca.vertcat(ca.vec(rows), order),
            },
            # A finer mesh starts from a coarser one's plan, which a strong barrier would undo.
            mu_init=1e-3 * min(1, 40 / cells) ** 2,
            max_iter=scheme.patience,
        )

    def solve(
        self,
        task: Task,
        steps: Array,
        guess: Guess,
        first: int = 0,
        past: Mesh | None = None,
        controls: Array | None = None,
        waypoint: Waypoint | None = None,
    ) -> Mesh:
        """Solve for the steps from `first` on; the earlier ones stay as they are in `past`."""
        scheme, h = self.scheme, task.hamiltonian
        t = self._breaks(steps)
        X = guess(t[:-1, None] + np.diff(t)[:, None] * scheme.nodes)[0]
        U = guess(steps if scheme.linear else (steps[:-1] + steps[1:]) / 2)[1]
        free = steps[1:] if scheme.free_steps else steps[-1:][: self.free_time]
        done = first * scheme.cells

        bounds: list[Array] = []
        # A floor at zero that no wall guards cannot be crossed, and must not seem to bind.
        loose = (task.x_min == 0) & ~np.isin(
            np.arange(h.n), [w.state for w in h.walls if w.side > 0]
        )
        floor = task.x_min - 0.02 * (loose & ((scheme.soft & h.stays_at_zero) | (task.x0 == 0)))
        for x_bound, u_bound, time in (
            (floor, task.u_min, task.earliest),
            (task.x_max, task.u_max, task.latest),
        ):
            x, u = (
                np.broadcast_to(x_bound, X.shape).copy(),
                np.broadcast_to(u_bound, U.shape).copy(),
            )
            x[-1, -1, task.targeted] = task.target[list(task.targeted)]
            if waypoint:
                late = int(np.searchsorted(t, waypoint.share * t[-1]))
                x[max(late - 2, 0) : late, -1] = waypoint.high if bounds else waypoint.low
            if controls is not None:
                u[:] = controls
            if past:
                x[:done], u[: first + scheme.linear] = X[:done], U[: first + scheme.linear]
                x[:done, -1] = past.x[1 : done + 1]
            ends = np.full(len(free), 0.0 if not bounds else task.latest)
            ends[-1:] = steps[-1] if task.endless else max(time, 1e-6 * task.latest)
            bounds.append(np.r_[x.ravel(), u.ravel(), ends])

        defects, walls = X[0].size, len(h.walls)
        low = np.zeros((self.cells, defects + 2 * (task.k - walls)))
        high = np.where(np.arange(low.shape[1]) < defects, low, np.inf)
        # A cell's start repeats the last cell's end, unless a control in the constraint jumps.
        jumps = (np.arange(self.cells) % (self.cells if scheme.linear else scheme.cells)) == 0
        low[:, defects : defects + task.k - walls][~np.outer(jumps, h.mixed[walls:])] = -np.inf
        low[:done], high[:done] = -np.inf, np.inf
        shortest = np.full(len(steps) - 1 if scheme.free_steps else 0, 1e-6 * steps[-1])

        given = steps / steps[-1] if self.free_time else steps
        found, failure = optimize(
            self.solver,
            x0=np.r_[X.ravel(), U.ravel(), free],
            p=np.r_[task.x0, steps[first], task.theta, given, np.arange(self.cells) >= done],
            lbx=bounds[0],
            ubx=bounds[1],
            lbg=np.r_[low.ravel(), shortest],
            ubg=np.r_[high.ravel(), shortest + np.inf],
        )

        sections = [X.size, X.size + U.size]
        states, chosen, free = np.split(found["x"], sections)
        x_prices, u_prices, _ = np.split(found["lam_x"], sections)
        X, U = states.reshape(X.shape), chosen.reshape(U.shape)
        origin = steps[first]
        steps = np.r_[0, free] if scheme.free_steps else given * free if self.free_time else steps
        t = self._breaks(steps)
        x = np.vstack([task.x0, X[:, -1]])
        u = self._at_cell_ends(U)
        prices = -found["lam_g"][: low.size].reshape(low.shape)

        # Multipliers are present values; the plan's prices are current ones.
        growth = np.exp(np.clip(task.discount * (t - origin), 0, 200))[:, None]
        span = t[:-1, None], t[1:, None], origin
        inputs = x[:-1], X.reshape(self.cells, -1), u[:, 0], u[:, 1], *span, task.theta
        costate = self.costate(*inputs, prices[:, :defects])[0] * growth[:-1]
        atoms = np.zeros((self.cells, 2, task.k))
        atoms[..., walls:] = prices[:, defects:].reshape(self.cells, 2, -1)
        x_prices = x_prices.reshape(X.shape)
        x_prices[-1, -1, task.targeted] = 0
        for j, wall in enumerate(h.walls):
            atoms[:, 1, j] = np.maximum(-wall.side * x_prices[..., wall.state], 0).sum(axis=1)
        atoms *= np.stack([growth[:-1], growth[1:]], axis=1)
        lengths = np.diff(steps)[self.step_of, None]
        switching = self._at_cell_ends(u_prices.reshape(U.shape)).mean(axis=1)
        switching *= growth[:-1] / lengths

        if past:
            for new, old in ((costate, past.costate), (switching, past.switching)):
                new[:done] = old[:done]
            atoms[:done] = past.atoms[:done]
        value = past.value if past else -float(found["f"][0])
        return Mesh(
            scheme, t, np.maximum(x, task.x_min), costate, u, switching, atoms, value, failure
        )

    def _breaks(self, steps: Array) -> Array:
        return np.interp(np.arange(self.cells + 1) / self.scheme.cells, range(len(steps)), steps)

    def _at_cell_ends(self, U: Array) -> Array:
        if not self.scheme.linear:
            return np.repeat(U[self.step_of, None], 2, axis=1)
        u = np.stack([self._breaks(series) for series in U.T], axis=-1)
        return np.stack([u[:-1], u[1:]], axis=1)


def _interpolation(steps: int, cells: int) -> ca.DM:
    """The sparse matrix that takes values at step boundaries to values at cell boundaries."""
    index = np.arange(steps * cells + 1)
    step, part = index // cells, index % cells / cells
    inside = part > 0
    rows, columns = np.r_[step, step[inside] + 1], np.r_[index, index[inside]]
    entries = np.r_[1 - part, part[inside]]
    return ca.DM.triplet(rows.tolist(), columns.tolist(), entries, steps + 1, len(index))
