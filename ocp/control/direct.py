"""Plans with stepwise controls: by direct collocation, or by control parametrization."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.control.audit import AT_NODES, Audit
from ocp.control.certificate import CHECKS
from ocp.control.mesh import Mesh, Scheme
from ocp.control.path import KINDS, Path
from ocp.control.reading import cell_modes
from ocp.control.replay import replay
from ocp.control.starts import Guess
from ocp.control.task import Task
from ocp.control.transcription import transcribe
from ocp.core.kernel import Array
from ocp.core.piecewise import NODES

_MOST_STEPS = 1300
MOST_CELLS = 4000


@dataclass(frozen=True, eq=False)
class Stepped:
    """A solved mesh, with the states and costates integrated across each cell."""

    task: Task
    mesh: Mesh

    @cached_property
    def path(self) -> Path:
        task, mesh = self.task, self.mesh
        u = mesh.u[:, :1] + NODES[:, None] * (mesh.u[:, 1:] - mesh.u[:, :1])
        z = np.concatenate([u, np.zeros((*u.shape[:2], task.k))], axis=-1)
        knots = np.hstack([mesh.x, np.vstack([mesh.costate, mesh.costate[-1]])])
        chord = knots[:-1, None] + NODES[:, None] * np.diff(knots, axis=0)[:, None]
        y = chord.copy()
        y[:, 1:] = replay(task, mesh.breaks, knots[:-1], z, NODES[1:])[..., :-1]
        # Across a very long cell the integration runs away; the audit will count that against it.
        y = np.where((np.abs(y - chord) < 1 + np.abs(chord)).all(axis=1, keepdims=True), y, chord)

        where, active = cell_modes(task, mesh)
        inside = np.where(task.curved, KINDS.index("interior"), KINDS.index("singular"))
        inside = np.where(active.any(axis=1, keepdims=True), KINDS.index("boundary"), inside)
        return Path(mesh.breaks, y, z, mesh.atoms, np.where(where < 2, where, inside))

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.task, self.path)

    @cached_property
    def losses(self) -> tuple[Array, Array]:
        """For each step: what a freer control could gain, and how far the states are off."""
        audit, n = self.audit, self.task.n
        gain = np.sum(self.path.quadrature * audit.gaps()[:, AT_NODES], axis=1)
        broken = np.maximum(-audit.terms.slack, 0).max(axis=(1, 2), initial=0.0)
        off = np.abs(audit.defects[:, :n]).max(axis=1) + broken
        by_step = np.nan_to_num([gain, off], nan=1.0, posinf=1.0)
        gain, off = by_step.reshape(2, -1, self.mesh.scheme.cells).sum(axis=-1)
        return gain, off

    @property
    def unresolved(self) -> float:
        """How far the states are off over all cells, each discounted and counted up to one."""
        path, n = self.path, self.task.n
        off = np.nan_to_num(np.abs(self.audit.defects[:, :n]).max(axis=1), nan=1.0).clip(0, 1)
        return float(off @ self.task.weight(path.breaks[1:]))

    @property
    def shortfall(self) -> float:
        """To first order, the most that any other control could add to the value."""
        return float(self.losses[0] @ self.task.weight(self.mesh.steps[:-1]))

    def stationarity(self) -> float:
        """The largest first-order gain from moving one step's control, or one free time."""
        task, path, audit, scheme = self.task, self.path, self.audit, self.mesh.scheme
        steps = self.mesh.steps
        step = np.repeat(np.arange(len(steps) - 1), scheme.cells)
        late = ((path.t - steps[step, None]) / np.diff(steps)[step, None])[..., None]
        # The gradient of the value by the control at each node, with the constraints' share.
        pull = audit.discounted[..., None] * audit.terms.switching[:, AT_NODES]
        atoms = task.weight(path.t[:, [0, -1]])[..., None] * path.atoms
        pull[:, [0, -1]] += np.sum(atoms[..., None] * audit.slack_u, axis=2)
        u = self.mesh.u[:: scheme.cells, 0]
        shapes = [1 - late, late] if scheme.linear else [np.ones_like(late)]
        if scheme.linear:
            u = np.vstack([u, self.mesh.u[-1, 1]])
        gradient = np.zeros_like(u)
        for shift, shape in enumerate(shapes):
            np.add.at(gradient, step + shift, np.sum(pull * shape, axis=1))
        up, down = np.minimum(task.u_max - u, 1), np.maximum(task.u_min - u, -1)
        worst = np.maximum(gradient * up, gradient * down).max() / np.diff(steps).mean()
        if task.free_time or scheme.free_steps:
            worst = max(worst, self._time_stationarity(step, late[..., 0]))
        return float(worst)

    def _time_stationarity(self, step: Array, late: Array) -> float:
        """Moving a step's end stretches the step: the gain is the mean of H + t ∂H/∂t over it."""
        task, path, audit, steps = self.task, self.path, self.audit, self.mesh.steps
        h, nudge = task.hamiltonian, 1e-5
        earlier, now, later = (
            h.terms(path.t + shift, path.y, path.z, task.theta) for shift in (-nudge, 0, nudge)
        )
        by_time = (later.H - earlier.H) / (2 * nudge) - task.discount * now.running
        drift = audit.discounted * by_time
        drift[:, [0, -1]] += task.weight(path.t[:, [0, -1]]) * audit.time_jumps[..., 0]
        stretch = np.sum(audit.discounted * now.H, axis=1) / np.diff(steps)[step]
        gradient = np.zeros(len(steps))
        np.add.at(gradient, step, np.sum(drift * (1 - late), axis=1) - stretch)
        np.add.at(gradient, step + 1, np.sum(drift * late, axis=1) + stretch)
        gradient[-1] += audit.end_weight * (audit.terminal_t - task.discount * audit.terminal)
        if not self.mesh.scheme.free_steps:
            return audit.end_time_residual(gradient @ steps / steps[-1])
        room = np.diff(steps)
        moves = np.clip(gradient[1:-1], -room[:-1], room[1:])
        # Steps that have shrunk to nothing move together.
        merged = np.minimum(room[:-1], room[1:]) < 1e-5 * steps[-1]
        joint = np.bincount(np.cumsum(room > 1e-5 * steps[-1])[:-1], gradient[1:-1])
        last = audit.end_time_residual(gradient[-1]) if task.free_time else 0.0
        inner = joint[1 : np.count_nonzero(room > 1e-5 * steps[-1])]
        return float(np.abs(np.r_[moves[~merged], inner, last]).max())


def first_steps(task: Task, count: int, end: float | None = None) -> Array:
    """Steps that are short where plans are busy: at the start and, if it has one, at the end.

    They fall on the problem's dates. A free final time starts at `end`.
    """
    span = (end or (task.earliest + task.latest) / 2) if task.free_time else task.reach
    t = span * (1 - np.cos(np.linspace(0, np.pi, 2001))) / 2
    if task.endless:
        mass = np.log1p(t / min(2.0, span / 8))
    else:
        near = min(1.0, span / 20) / 2
        mass = t / span + 0.15 * (np.log1p(t / near) - np.log((span - t + near) / (span + near)))
    # Steps beyond the first 40 are there to follow seasons or cycles, and are spread evenly.
    even = (1 - 40 / count) * (1 if task.calendar.turns else 0.5) if count > 40 else 0.0
    mass = count * ((1 - even) * mass / mass[-1] + even * t / span)
    dates = task.calendar.dates[task.calendar.dates < span * (1 - 1e-9)]
    least = min(3, count // (len(dates) + 1))
    marks = np.interp(np.r_[0, dates, span] if least else np.r_[0, span], t, mass)
    spare = count - least * (len(marks) - 1) if least else count
    index = np.rint(marks * spare / count) + least * np.arange(len(marks))
    steps = np.interp(np.interp(np.arange(count + 1), index, marks), mass, t)
    steps[index.astype(int)] = np.r_[0, dates, span] if least else (0, span)
    return steps


def refinements(first: Stepped) -> Iterator[Stepped]:
    """`first`, then plans on ever more steps, each added where the last plan lost most."""
    plan = first
    while True:
        yield plan
        count = 2 * (len(plan.mesh.steps) - 1)
        if count > (_MOST_STEPS // 4 if plan.task.hamiltonian.rough else _MOST_STEPS):
            return
        scheme = Scheme("radau3", soft=plan.mesh.scheme.soft)
        mesh = _persist(plan.task, _divide(plan, count), plan.mesh.guess, scheme)
        if mesh.failure:
            return
        plan = Stepped(plan.task, mesh)


def _persist(task: Task, steps: Array, guess: Guess, scheme: Scheme) -> Mesh:
    """A finer mesh may reveal that a stock runs out, which only the soft scheme can follow."""
    mesh = transcribe(task, steps, guess, scheme)
    if mesh.failure and not scheme.soft and (guess.x - task.x_min).min() < 1e-2:
        return transcribe(task, steps, guess, scheme._replace(soft=True))
    return mesh


def _divide(plan: Stepped, count: int) -> Array:
    """Split steps until there are `count`. A step's loss falls with the square of its length."""
    steps, (gain, off) = plan.mesh.steps, plan.losses
    weight = np.sqrt(plan.task.weight(steps[:-1])) if plan.task.endless else 1.0
    need = np.cbrt((gain + 10 * off) * weight + 1e-30)
    # Neighbours share the need, so that a junction can move out of a refined step.
    need = np.maximum(need, 0.6 * np.maximum(np.r_[need[1:], 0], np.r_[0, need[:-1]]))
    claims = need[:, None] / np.arange(1, 8)
    granted = np.argsort(-claims.ravel(), kind="stable")[: count - len(need)] // claims.shape[1]
    parts = 1 + np.bincount(granted, minlength=len(need))
    return np.interp(np.arange(count + 1), np.r_[0, np.cumsum(parts)], steps)


def on_steps(task: Task, steps: Array, guess: Guess, scheme: Scheme) -> Stepped:
    """The best plan on `steps`, with cells added until its states are exact to tolerance."""
    plan, last = Stepped(task, _persist(task, steps, guess, scheme)), np.inf
    while not plan.mesh.failure:
        # How many times more cells each check asks for, given the order at which it converges.
        orders = {"value": 4, "dynamics": 4, "constraints": 2}
        orders |= {"costates": 4} if scheme.rule == "rk4" else {}
        residuals = plan.audit.residuals()
        need = max((residuals[name] / CHECKS[name][0]) ** (1 / p) for name, p in orders.items())
        need = np.inf if np.isnan(need) else need
        cells = int(np.ceil(scheme.cells * min(1.3 * need, 6)))
        cells = min(cells, MOST_CELLS // (len(steps) - 1))
        if need <= 1 or cells <= scheme.cells or (need < np.inf and need > 0.9 * last):
            break
        scheme, last = plan.mesh.scheme._replace(cells=cells), need
        finer = transcribe(task, plan.mesh.steps, plan.mesh.guess, scheme)
        if finer.failure:
            break
        plan = Stepped(task, finer)
    return plan
