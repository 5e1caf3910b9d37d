"""Solve Pontryagin's conditions for a given sequence of arcs.

Each phase is cut into pieces, each solved by Gauss collocation, with the junction times among
the unknowns. Newton's method eliminates z point by point and the stage values piece by piece,
which leaves a small sparse system in the values at the breaks.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.control.hamiltonian import Wall
from ocp.control.junctions import Structure, junctions
from ocp.control.modes import Law, law_of
from ocp.control.path import Path, within
from ocp.control.task import Task, Units
from ocp.core.kernel import Array
from ocp.core.piecewise import DEGREE, GAUSS, NODES, basis, integrals, to_legendre
from ocp.core.solvers import solve_linear

_A, _B = integrals(GAUSS, GAUSS), integrals(GAUSS, [1.0])[0]
_Y_AT_NODES, _Z_AT_NODES = basis(np.r_[0, GAUSS], NODES), basis(GAUSS, NODES)
_Y_TAIL, _Z_TAIL = to_legendre(NODES)[-2:], to_legendre(GAUSS)[-2:]


class Ending(NamedTuple):
    """The end time (or the last phase's length) and the condition P (y − goal) = 0."""

    time: float
    projection: Array
    goal: Array


class Seed(NamedTuple):
    """An extremal as plain data, from which a neighbouring problem can start in any process."""

    units: Units
    structure: Structure
    cuts: list[Array]
    unknowns: Array
    walls: tuple[Wall, ...]


class Layout:
    """Where every unknown lives, for a structure cut at the fractions `cuts` of each phase.

    The vector of unknowns is the *outer* ones, `[times, y at phase ends, z at phase ends, jumps,
    y at the other breaks]`, followed by y and then z at every Gauss point.
    """

    def __init__(self, task: Task, structure: Structure, cuts: list[Array]) -> None:
        self.structure, self.cuts, self.targeted = structure, cuts, task.targeted
        self.laws: tuple[Law, ...] = tuple(law_of(task, p.mode) for p in structure.phases)  # type: ignore[misc]
        self.junctions = junctions(task.hamiltonian, structure, self.laws, task.targeted)
        ny, nz, phases = self.ny, self.nz, _ = 2 * task.n, task.m + task.k, len(cuts)
        self.phase = np.concatenate([np.full(len(c) - 1, k) for k, c in enumerate(cuts)])
        self.seasons = np.array([phase.mode.season for phase in structure.phases])
        pieces = self.pieces = len(self.phase)
        self.start = np.concatenate([c[:-1] for c in cuts])
        self.share = np.concatenate([np.diff(c) for c in cuts])
        self.fraction = self.start[:, None] + self.share[:, None] * GAUSS

        self.size = 0
        self.times = self._reserve(phases + 1)
        self.y_ends, self.z_ends = self._reserve(2 * phases, ny), self._reserve(2 * phases, nz)
        self.jumps = self._reserve(len(self.junctions.jumps))
        self.linked = self.size
        inner = self._reserve(pieces - phases, ny)
        self.outer = self.size
        self.y_stages = self._reserve(pieces * DEGREE, ny)
        self.z_stages = self._reserve(pieces * DEGREE, nz)

        opens = np.r_[True, np.diff(self.phase) > 0]
        closes = np.r_[opens[1:], True]
        self.y_left, self.y_right = np.empty((2, pieces, ny), dtype=int)
        self.y_left[opens], self.y_left[~opens] = self.y_ends[::2], inner
        self.y_right[closes], self.y_right[~closes] = self.y_ends[1::2], inner
        # What a piece's stage values depend on: y at its start, and its phase's two times.
        self.inputs = np.column_stack([self.y_left, self.phase, self.phase + 1])

        # The model is evaluated at every Gauss point and at both ends of every phase.
        self.point_phase = np.r_[np.repeat(self.phase, DEGREE), np.repeat(np.arange(phases), 2)]
        self.point_fraction = np.r_[self.fraction.ravel(), np.tile([0.0, 1.0], phases)]
        self.y_points = np.vstack([self.y_stages, self.y_ends])
        self.z_points = np.vstack([self.z_stages, self.z_ends])
        law_index = np.array([self.laws.index(law) for law in self.laws])[self.point_phase]
        self.groups = [
            (self.laws[i], np.flatnonzero(law_index == i)) for i in sorted(set(law_index.tolist()))
        ]

    def _reserve(self, *shape: int) -> Array:
        indices = self.size + np.arange(np.prod(shape)).reshape(shape)
        self.size += indices.size
        return indices

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """Rows and columns of the outer Jacobian: junctions, then pieces, then z at phase ends."""
        end_time = (np.arange(len(self.y_ends))[:, None] + 1) // 2
        blocks = [
            (self.ny, self.inputs[:, None, :]),
            (0, self.y_right[:, :, None]),
            (self.nz, np.hstack([end_time, self.y_ends])[:, None, :]),
            (0, self.z_ends[:, :, None]),
        ]
        rows, columns, first = [self.junctions.rows], [self.junctions.columns], self.junctions.count
        for height, block in blocks:
            if height:
                band = first + np.arange(len(block) * height).reshape(-1, height, 1)
                first += band.size
            row, column = np.broadcast_arrays(band, block)
            rows.append(row.ravel())
            columns.append(column.ravel())
        return np.concatenate(rows), np.concatenate(columns)

    def point_times(self, times: Array) -> Array:
        return times[self.point_phase] + np.diff(times)[self.point_phase] * self.point_fraction

    def sample(self, times: Array, guess: Path) -> Array:
        """Unknowns that follow `guess`, with the junctions at `times`."""
        unknowns = np.zeros(self.size)
        unknowns[self.times] = times
        breaks = times[self.phase] + np.diff(times)[self.phase] * self.start
        unknowns[self.y_left] = guess(breaks)[0]
        # A phase's ends are read from just inside it, since z jumps there.
        inward = 1e-9 * (0.5 - self.point_fraction) * np.diff(times)[self.point_phase]
        unknowns[self.y_points], unknowns[self.z_points] = guess(self.point_times(times) + inward)
        return unknowns


@dataclass(frozen=True, eq=False)
class Extremal:
    """Values for a layout's unknowns, and the largest residual that they leave."""

    layout: Layout
    unknowns: Array
    residual: float = np.inf

    @property
    def converged(self) -> bool:
        return self.residual < 1e-7

    @property
    def times(self) -> Array:
        return self.unknowns[self.layout.times]

    @cached_property
    def nodal(self) -> tuple[Array, Array]:
        layout, unknowns = self.layout, self.unknowns
        stages = unknowns[layout.y_stages].reshape(layout.pieces, DEGREE, -1)
        y = _Y_AT_NODES @ np.concatenate([unknowns[layout.y_left][:, None], stages], axis=1)
        z = unknowns[layout.z_stages].reshape(layout.pieces, DEGREE, -1)
        return y, z[:, :1] + _Z_AT_NODES @ (z - z[:, :1])

    def seed(self, task: Task) -> Seed:
        layout = self.layout
        return Seed(
            task.units, layout.structure, layout.cuts, self.unknowns, task.hamiltonian.walls
        )

    def roughness(self) -> Array:
        """Each piece's interpolation error, judged by its last Legendre coefficients."""
        y = self.nodal[0]
        z = self.unknowns[self.layout.z_stages].reshape(self.layout.pieces, DEGREE, -1)
        errors = []
        for tail, values in ((_Y_TAIL, y), (_Z_TAIL, z)):
            sizes = np.abs(tail @ values) / np.maximum(1, np.abs(values).max(axis=1, keepdims=True))
            errors.append((sizes[:, 1] + 0.05 * sizes[:, 0]).max(axis=-1))
        return np.maximum(errors[0], errors[1] / 10)

    def path(self, task: Task) -> Path:
        """The extremal as a path, without its phases of no length."""
        layout, times = self.layout, self.times
        y, z = self.nodal
        z, atoms = z.copy(), np.zeros((layout.pieces, 2, task.k))
        kinds = np.empty((layout.pieces, task.m), dtype=int)
        for k, (law, (mode, _)) in enumerate(
            zip(layout.laws, layout.structure.phases, strict=True)
        ):
            here = layout.phase == k
            kinds[here] = law.kinds(mode)
            for i, value in enumerate(mode.held(task)):
                if i not in law.orders:
                    z[here, :, i] = value
        lengths = np.diff(times)[layout.phase]
        keep = np.flatnonzero(lengths > 1e-10 * min(1.0, times[-1]))
        for (k, j), size in zip(layout.junctions.jumps, self.unknowns[layout.jumps], strict=True):
            atoms[keep[layout.phase[keep] <= k].max(initial=keep[0]), 1, j] += size
        starts = (times[layout.phase] + lengths * layout.start)[keep]
        breaks = np.concatenate([[0.0], starts[1:], times[-1:]])
        return Path(breaks, y[keep], z[keep], atoms[keep], kinds[keep])


def newton(
    task: Task, start: Extremal, ending: Ending, iterations: int = 30, enough: float = 1e-6
) -> Extremal:
    """Damped Gauss-Newton from `start`. It stops at a step smaller than `enough`."""
    layout, unknowns = start.layout, start.unknowns
    held = np.array([phase.mode.held(task) for phase in layout.structure.phases])
    held = held[layout.point_phase]
    fixed = np.array([[i not in law.orders for i in range(layout.nz)] for law in layout.laws])
    unknowns = unknowns.copy()
    unknowns[layout.z_points[fixed[layout.point_phase]]] = held[fixed[layout.point_phase]]
    best, recent = replace(start, residual=np.inf), [np.inf]
    step, damping = np.zeros_like(unknowns), 1.0
    for _ in range(iterations):
        trial = unknowns + damping * step
        try:
            with np.errstate(all="ignore"):
                residual, following = _newton_step(task, layout, trial, held, ending)
        except np.linalg.LinAlgError:
            residual, following = np.inf, step
        if not residual < 2 * max(recent[-3:]):
            damping /= 3
            if damping < 1e-3 or len(recent) == 1:
                break
            continue
        unknowns, step = trial, following
        recent = [*(r for r in recent if r < np.inf), residual]
        size = np.abs(step / (1 + np.abs(unknowns))).max()
        if residual < best.residual:
            best = Extremal(layout, unknowns, residual)
        if size < enough:
            # Convergence is quadratic, so one more step is exact to rounding. If the conditions
            # outnumber the unknowns, the step says nothing of what is left of them.
            square = layout.pattern[0][-1] + 1 == layout.outer
            if square and residual < 100 * enough:
                return Extremal(layout, unknowns + step, residual * size)
            if size < 1e-10:
                break
        if len(recent) > 5 and min(recent[-4:]) > (0.8 if damping == 1 else 0.97) * min(
            recent[:-4]
        ):
            break
        # The conditions are far from linear in the times: no phase may change much at once.
        room = 0.4 * np.abs(np.diff(unknowns[layout.times])) + 0.1
        strain = (np.abs(np.diff(step[layout.times])) / room).max()
        damping = min(3 * damping, 1 / max(1.0, size, strain))
    return best


def _newton_step(
    task: Task, layout: Layout, unknowns: Array, held: Array, ending: Ending
) -> tuple[float, Array]:
    """The size of the residual at `unknowns`, and the Newton step from there."""
    ny, pieces, stages = layout.ny, layout.pieces, layout.pieces * DEGREE
    times = unknowns[layout.times]
    t, y, z = layout.point_times(times), unknowns[layout.y_points], unknowns[layout.z_points]
    if len(task.calendar.dates):
        # While a junction is still on the wrong side of a date, each phase keeps its own season.
        edges, season = (
            np.r_[-1, task.calendar.dates, 2 * task.reach],
            layout.seasons[layout.point_phase],
        )
        t = t.clip(*within(edges, np.array([0.0, 1.0]))[season].T)
    # Columns: the value, then its derivatives by t, y and z.
    table = np.empty((len(t), ny + layout.nz, 2 + ny + layout.nz))
    for law, points in layout.groups:
        arguments = t[points, None], y[points], z[points], task.theta, held[points]
        table[points, :, 0], table[points, :, 1:] = law.kernel(*arguments)
    if not np.isfinite(table).all():
        return np.inf, unknowns
    z_shift = -np.linalg.solve(table[:, ny:, 2 + ny :], table[:, ny:, : 2 + ny])
    rate = table[:stages, :ny, : 2 + ny] + table[:stages, :ny, 2 + ny :] @ z_shift[:stages]
    rate = rate.reshape(pieces, DEGREE, ny, 2 + ny)

    # width·f at each stage, linearised in y there and in [1, y at the start, the two times].
    share = layout.share[:, None, None]
    width = np.diff(times)[layout.phase, None, None] * share
    f, f_t, f_y = rate[..., 0], width * rate[..., 1], width[..., None] * rate[..., 2:]
    late = layout.fraction[..., None]
    gain = np.zeros((pieces, DEGREE, ny, 3 + ny))
    gain[..., 0] = width * f
    gain[..., -2], gain[..., -1] = (1 - late) * f_t - share * f, late * f_t + share * f

    y_left, y_stages = unknowns[layout.y_left], y[:stages].reshape(pieces, DEGREE, ny)
    known = (_A @ gain.reshape(pieces, DEGREE, -1)).reshape(gain.shape)
    known[..., 0] += y_left[:, None] - y_stages
    known[..., 1:-2] = np.eye(ny)
    coupling = _A[:, None, :, None] * f_y.transpose(0, 2, 1, 3)[:, None]
    block = np.eye(DEGREE * ny) - coupling.reshape(pieces, DEGREE * ny, -1)
    y_shift = np.linalg.solve(block, known.reshape(pieces, DEGREE * ny, -1)).reshape(gain.shape)
    across = (_B @ (gain + f_y @ y_shift).reshape(pieces, DEGREE, -1)).reshape(pieces, ny, -1)
    across[..., 0] += y_left - unknowns[layout.y_right]
    across[..., 1:-2] += np.eye(ny)

    given = task.theta, task.x0, ending.time, ending.projection.ravel(), ending.goal
    dates = task.calendar.dates[: layout.seasons[-1]]
    conditions, linked = layout.junctions.kernel(unknowns[: layout.linked], *given, dates)
    at_ends = z_shift[stages:]
    residual = np.concatenate([conditions, across[..., 0].ravel(), at_ends[..., 0].ravel()])
    entries = [linked, across[..., 1:], np.full(pieces * ny, -1.0), at_ends[..., 1:]]
    entries.append(np.full(layout.z_ends.size, -1.0))
    flat = np.concatenate([part.ravel() for part in entries])
    if not (np.isfinite(flat).all() and np.isfinite(residual).all()):
        return np.inf, unknowns
    outer = solve_linear(*layout.pattern, flat, -residual, layout.outer)

    moved = np.concatenate([np.ones((pieces, 1)), outer[layout.inputs]], axis=1)
    y_step = (y_shift @ moved[:, None, :, None]).reshape(stages, ny)
    t_step = layout.point_times(outer[layout.times])[:stages, None]
    moved = np.concatenate([np.ones((stages, 1)), t_step, y_step], axis=1)
    z_step = z_shift[:stages] @ moved[..., None]
    largest = max(np.abs(part).max() for part in (residual, known[..., 0], z_shift[..., 0]))
    return float(largest), np.concatenate([outer, y_step.ravel(), z_step.ravel()])
