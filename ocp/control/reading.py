"""Read a first list of arcs off a stepwise plan."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ocp.control.junctions import EndKind, Phase, Structure
from ocp.control.mesh import Mesh
from ocp.control.modes import FREE, MAX, MIN, Mode, law_of
from ocp.control.path import within
from ocp.control.task import Task
from ocp.core.kernel import Array

# From this time on, this item is in this state. Items: controls, constraints, the season.
Event = tuple[float, int, int]

# The end of a cut-off horizon distorts an endless plan, so only this share of it is read.
_UNDISTORTED = 0.6
# A multiplier atom above this is real, and not left over from the barrier.
_REAL_ATOM = 1e-6


class Sketch(NamedTuple):
    """A structure with rough junction times."""

    structure: Structure
    times: Array


class _Run(NamedTuple):
    where: int
    start: int
    stop: int

    @property
    def cells(self) -> int:
        return self.stop - self.start


def cell_modes(task: Task, mesh: Mesh) -> tuple[Array, Array]:
    """Where each control is in each cell, and which constraints are active throughout it."""
    # An interior-point method leaves distance × multiplier tiny: the larger one is the real one.
    u, pull = mesh.u.mean(axis=1), mesh.switching
    where = np.full(u.shape, FREE)
    where[task.u_max - u <= np.clip(pull, 0, 1e-2)] = MAX
    where[u - task.u_min <= np.clip(-pull, 0, 1e-2)] = MIN
    # On a vanished stock a control does nothing, and is taken to stay where it was.
    units, t = task.units, mesh.breaks[:-1, None]
    point = t * units.time, mesh.x[:-1] * units.stock, u * units.effort, task.numbers.p
    grip = np.abs(task.hamiltonian.system.flow(*point)[2] / units.stock[:, None]).max(axis=1)
    idle = (grip < 3e-3 * np.nanmax(grip, axis=0)) & (where == FREE) & ~np.array(task.curved)
    for cell, i in np.argwhere(idle[1:]):
        where[cell + 1, i] = where[cell, i]
    where[:, task.u_min == task.u_max] = MIN
    tight = _tight(task, mesh)
    return where, np.where(task.hamiltonian.mixed, tight.any(axis=1), tight.all(axis=1))


def _tight(task: Task, mesh: Mesh) -> Array:
    """(cell, start or end, constraint): whether the constraint binds there."""
    t = within(mesh.breaks, np.array([0.0, 1.0]))
    x = np.stack([mesh.x[:-1], mesh.x[1:]], axis=1)
    z = np.concatenate([mesh.u, np.zeros_like(mesh.atoms)], axis=-1)
    slack = task.hamiltonian.terms(t, np.concatenate([x, x], axis=-1), z, task.theta).slack
    force = mesh.atoms.sum(axis=1)
    force = np.maximum(force, np.vstack([force[:1], force[:-1]]))
    return slack <= np.clip(force, 1e-7, 1e-4)[:, None]


def sketches(task: Task, mesh: Mesh, *, whole: bool = False) -> list[Sketch]:
    """Plausible readings of `mesh`, the simplest first; with `whole`, even of its distorted end."""
    found: dict[Structure, Sketch] = {}
    for noise in (2, 1):
        if sketch := _read(task, mesh, noise, whole):
            found.setdefault(sketch.structure, sketch)
    return list(found.values())


def _read(task: Task, mesh: Mesh, noise: int, whole: bool) -> Sketch | None:
    """The reading that takes runs of up to `noise` cells for the mesh's own artefacts."""
    where, active = cell_modes(task, mesh)
    t = mesh.breaks
    if task.endless and not whole:
        t = t[: np.searchsorted(t, _UNDISTORTED * task.reach) + 1]
        where, active = where[: len(t) - 1], active[: len(t) - 1]

    events: list[Event] = []
    for j, flags in enumerate(active.T):
        _close_gaps(flags, noise - 1)
        events += [(t[run.start], task.m + j, run.where) for run in _runs(flags)]
    changes = [int(np.searchsorted(t, time)) for time, _, _ in events if time > 0]
    events += _season_events(task, t)
    constrained = np.asarray(active.any(axis=1))
    for i in range(task.m):
        events += _control_events(task, mesh, i, where[:, i], constrained, changes, noise)
    events += _last_bangs(task, mesh, events)

    phases, times = _phases(task, events, t[-1])
    if not phases:
        return None
    if not task.endless:
        mode = phases[-1].mode
        phases[-1] = Phase(mode, _touched_at_end(task, mesh) - mode.active)
    return Sketch(Structure(tuple(phases), _end_kind(task, t[-1])), np.r_[times, t[-1]])


def _season_events(task: Task, t: Array) -> Iterator[Event]:
    """Each date, moved onto a break in `t` that differs from it only by rounding."""
    for season, date in enumerate(task.calendar.dates, start=1):
        nearest = t[np.abs(t - date).argmin()]
        yield (nearest if abs(nearest - date) < 1e-9 * date else date), task.m + task.k, season


def _control_events(
    task: Task, mesh: Mesh, i: int, where: Array, constrained: Array, changes: list[int], noise: int
) -> Iterator[Event]:
    """The moves of control i. A constraint starts or stops binding at the cells `changes`."""
    t, (low, high) = mesh.breaks, task.box
    level = (mesh.u[: len(where), :, i].mean(axis=1) - low[i]) / max(high[i] - low[i], 1e-300)
    linear = not task.curved[i] and np.isfinite(task.u_max[i] - task.u_min[i])
    runs = _runs(_without_overshoot(where, noise) if linear else where)
    for r, run in enumerate(runs):
        # Where the mesh is very fine, a switch smears over several tiny cells.
        instant = t[run.stop] - t[run.start] < 0.01 * (noise - 1) * min(1, t[-1])
        brief = run.where == FREE and (run.cells <= noise or instant)
        if linear and brief and not constrained[run.start : run.stop].any():
            around = [other.where for other in runs[max(r - 1, 0) : r + 2]]
            yield from ((at, i, to) for at, to in _as_bangs(t, level, run, around, r == 0))
        else:
            # A control that a constraint takes over changes when the constraint does.
            start = min(changes, key=lambda cell: abs(cell - run.start), default=run.start)
            tied = abs(start - run.start) <= noise and run.start > 0
            yield t[start if tied else run.start], i, run.where


def _touched_at_end(task: Task, mesh: Mesh) -> frozenset[int]:
    """The state constraints that bind, at a price, at the final time."""
    priced = ~task.hamiltonian.mixed & (mesh.atoms[-1, 1] > _REAL_ATOM)
    return frozenset(np.flatnonzero(_tight(task, mesh)[-1, 1] & priced).tolist())


def _end_kind(task: Task, end: float) -> EndKind:
    if task.endless:
        return "steady"
    near = 2e-6 * task.latest  # Twice the shortest horizon that a mesh may have.
    if abs(end - task.latest) <= near:
        return "latest"
    return "earliest" if abs(end - task.earliest) <= near else "free"


def _last_bangs(task: Task, mesh: Mesh, events: list[Event]) -> list[Event]:
    """Transversality gives the switching functions at the end, however brief the last arcs."""
    if task.endless or task.targeted or (mesh.atoms[-1] > _REAL_ATOM).any():
        return []
    h, t, x = task.hamiltonian, mesh.breaks[-1:], mesh.x[-1]
    z = np.r_[mesh.u[-1, 1], np.zeros(task.k)]
    costate = h.gradients(t, np.r_[x, x], z, task.theta)[-1]
    switching = h.terms(t, np.r_[x, costate], z, task.theta).switching[0]
    last = {item: to for _, item, to in sorted(events, key=lambda event: event[0])}
    start = mesh.breaks[-2:].mean()
    return [
        (start, i, MAX if pull > 0 else MIN)
        for i, pull in enumerate(switching)
        if last[i] == FREE and not task.curved[i] and abs(pull) > 1e-3
    ]


def _runs(labels: Array) -> list[_Run]:
    edges = [0, *(np.flatnonzero(np.diff(labels.astype(int))) + 1).tolist(), len(labels)]
    return [_Run(int(labels[a]), a, b) for a, b in pairwise(edges)]


def _close_gaps(flags: Array, longest: int) -> None:
    for run in _runs(flags)[1:-1]:
        if not run.where and run.cells <= longest:
            flags[run.start : run.stop] = True


def _without_overshoot(where: Array, noise: int) -> Array:
    """A stepwise control rings beside a singular arc, and may hit a bound for a cell."""
    where = where.copy()
    for _ in range(3):
        runs = _runs(where)
        for before, run, after in zip(runs, runs[1:], runs[2:], strict=False):
            free = sum(other.cells for other in (before, after) if other.where == FREE)
            if run.where != FREE and run.cells < noise and free > 2:
                where[run.start : run.stop] = FREE
    return where


def _as_bangs(
    t: Array, level: Array, run: _Run, around: list[int], first: bool
) -> list[tuple[float, int]]:
    """Bang arcs with the same integral as a short run between the bounds."""
    start, stop = t[run.start], t[run.stop]
    time_at = {MAX: float(np.diff(t)[run.start : run.stop] @ level[run.start : run.stop])}
    time_at[MIN] = stop - start - time_at[MAX]
    sides = [where for where in around if where != FREE] or [MAX]
    if len(sides) == 2 and sides[0] == sides[1]:
        margin = time_at[sides[0]] / 2
        return [(start + margin, 1 - sides[0]), (stop - margin, sides[0])]
    before = 1 - sides[0] if first else sides[0]
    return [(start, before), (start + time_at[before], 1 - before)]


def _phases(task: Task, events: list[Event], end: float) -> tuple[list[Phase], list[float]]:
    """The modes between events, without those that no optimal plan can follow."""
    state = [MIN] * task.m + [0] * (task.k + 1)
    phases: list[Phase] = []
    times: list[float] = []
    for time, group in groupby(sorted(events, key=lambda event: event[0]), lambda event: event[0]):
        together = list(group)
        # Without a constraint to tie them, two controls switch one after the other.
        apart = time > 0 and not any(state[task.m : -1]) and all(e[1] < task.m for e in together)
        for count, (_, item, to) in enumerate(together, start=1):
            state[item] = to
            active = frozenset(j for j in range(task.k) if state[task.m + j])
            mode = Mode(tuple(state[: task.m]), active, state[-1])
            ready = (apart or count == len(together)) and time < end
            if phases and not law_of(task, mode):
                mode = phases[-1].mode._replace(season=mode.season)
            if ready and law_of(task, mode) and (not phases or phases[-1].mode != mode):
                times.append(time if phases else 0.0)
                phases.append(Phase(mode))
    return phases, times
