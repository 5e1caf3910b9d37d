"""Solve Pontryagin's conditions for a given sequence of arcs.

With y = (x, λ) and z = (u, μ), phase k runs from τₖ to τₖ₊₁ and obeys

    dy/dt = F(t, y, z),    0 = G(t, y, z)          (`arcs.ArcEquations`),

and the phases are tied together by the conditions of `junctions`. The times τ are unknowns. Each
phase is cut into pieces at fixed fractions of its length. A piece of width h, from y₀ to y₁, is
one Gauss collocation step (A, b) with stage values Yᵢ and Zᵢ:

    0 = G(tᵢ, Yᵢ, Zᵢ),    Yᵢ = y₀ + h Σⱼ aᵢⱼ Fⱼ,    y₁ = y₀ + h Σⱼ bⱼ Fⱼ.

Newton's linear system is solved by block elimination, as in Ascher, Mattheij and Russell,
"Numerical Solution of Boundary Value Problems for Ordinary Differential Equations":

1. At each point, ΔZ = −G_z⁻¹ (G + G_t Δt + G_y ΔY). Putting this into F leaves F̃, whose
   Jacobian by y is J = F_y − F_z G_z⁻¹ G_y.
2. In each piece, (I − h A ⊗ J) ΔY = what is known, which makes ΔY and Δy₁ affine in Δy₀, Δτₖ and
   Δτₖ₊₁.
3. What is left is a small sparse system in the times and the values at the breaks. Its solution
   is put back into 2 and then 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.control.chart import Chart, proportions
from ocp.control.hamiltonian import StateBound
from ocp.control.indirect.layout import Layout
from ocp.control.indirect.structure import Structure
from ocp.control.path import Impulse, Path, within
from ocp.control.scaling import ScaledProblem
from ocp.control.units import Units
from ocp.numerics.budget import spend
from ocp.numerics.journal import tally
from ocp.numerics.kernel import Array
from ocp.numerics.linear import solve_linear
from ocp.numerics.newton import damped_newton
from ocp.numerics.piecewise import DEGREE, GAUSS, NODES, basis, to_legendre
from ocp.numerics.runge_kutta import GAUSS_LEGENDRE

_A, _B = GAUSS_LEGENDRE.a, GAUSS_LEGENDRE.b
_Y_AT_NODES, _Z_AT_NODES = basis(np.r_[0, GAUSS], NODES), basis(GAUSS, NODES)
_Y_TAIL, _Z_TAIL = to_legendre(NODES)[-2:], to_legendre(GAUSS)[-2:]

# A phase this short has no length, and one that is negative by more than this is out of order.
NO_LENGTH = 1e-10
# The residual that counts as solved: a tenth of the certificate's usual tolerance.
_CONVERGED = 1e-7
# The price of a stock below this share of its unit is not refined for.
_PRICED = 1e-6
# The conditions are far from linear in the times, so a step may change a phase's length by at
# most this share of it, plus this much scaled time.
_TRUSTED_SHARE, _TRUSTED_TIME = 0.4, 0.1
# An iteration takes about this share of the time that one of Ipopt's does, for each unknown.
_WORK_AN_UNKNOWN = 0.4
# The pieces are eliminated in groups whose matrices hold about so many entries.
_MOST_ENTRIES = 1 << 20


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
    state_bounds: tuple[StateBound, ...]
    chart: Chart


@dataclass(frozen=True, eq=False)
class Extremal:
    """Values for a layout's unknowns, and the largest residual that they leave."""

    layout: Layout
    unknowns: Array
    residual: float = np.inf

    @property
    def converged(self) -> bool:
        return self.residual < _CONVERGED

    @property
    def sound(self) -> bool:
        """Whether it converged with its phases in order."""
        return self.converged and bool(np.diff(self.times).min() > -NO_LENGTH)

    @property
    def times(self) -> Array:
        return self.unknowns[self.layout.times]

    @cached_property
    def nodal(self) -> tuple[Array, Array]:
        layout, unknowns = self.layout, self.unknowns
        stages = unknowns[layout.y_stages].reshape(layout.pieces, DEGREE, -1)
        y = _Y_AT_NODES @ np.concatenate([unknowns[layout.y_left][:, None], stages], axis=1)
        z = unknowns[layout.z_stages].reshape(layout.pieces, DEGREE, -1)
        z = z[:, :1] + _Z_AT_NODES @ (z - z[:, :1])
        if not layout.form.relative:
            return y, z
        scale = proportions(np.concatenate([y, z], axis=-1), layout.form.relative)
        return y * scale[..., : layout.ny], z * scale[..., layout.ny :]

    def seed(self, scaled: ScaledProblem) -> Seed:
        layout = self.layout
        return Seed(
            scaled.units,
            layout.structure,
            layout.cuts,
            self.unknowns,
            scaled.hamiltonian.state_bounds,
            scaled.chart,
        )

    def interpolation_error(self, scaled: ScaledProblem) -> Array:
        """Each piece's interpolation error, judged by its last Legendre coefficients."""
        y = self.nodal[0]
        # The plan is stored in the user's terms, so the stocks and their prices must be smooth too.
        x, costate = np.split(y, 2, axis=-1)
        prices = costate / np.maximum(scaled.stretch(x), _PRICED)
        prices *= scaled.stretch(x).min(axis=1, keepdims=True) > _PRICED
        # An effort over a stock, both polynomials in the path, needs each to a share of itself.
        followed = scaled.stretch(x)[..., [j for _, j in scaled.shrinking]]
        followed /= followed.min(axis=1, keepdims=True)
        y = np.concatenate([y, scaled.sizes(x), prices, followed], axis=-1)
        z = self.unknowns[self.layout.z_stages].reshape(self.layout.pieces, DEGREE, -1)
        errors = []
        for tail, values in ((_Y_TAIL, y), (_Z_TAIL, z)):
            sizes = np.abs(tail @ values) / np.maximum(1, np.abs(values).max(axis=1, keepdims=True))
            # A symmetric piece lacks the last coefficient, so the one before counts a little.
            errors.append((sizes[:, 1] + 0.05 * sizes[:, 0]).max(axis=-1))
        # An error in z reaches y only through an integral, so more of it is allowed.
        return np.maximum(errors[0], errors[1] / 10)

    def path(self, scaled: ScaledProblem) -> Path:
        """The extremal as a path, without its phases of no length."""
        layout, times = self.layout, self.times
        y, z = self.nodal
        z, atoms = z.copy(), np.zeros((layout.pieces, 2, scaled.k))
        kinds = np.empty((layout.pieces, scaled.m), dtype=int)
        for k, (mode, _) in enumerate(layout.structure.phases):
            equations, here = layout.equations[k], layout.phase == k
            kinds[here] = equations.kinds(mode)
            for i, value in enumerate(mode.held(scaled)):
                if i not in equations.orders:
                    z[here, :, i] = value
        lengths = np.diff(times)[layout.phase]
        keep = np.flatnonzero(lengths > NO_LENGTH * min(1.0, times[-1]))
        for (k, j), size in zip(layout.junctions.jumps, self.unknowns[layout.jumps], strict=True):
            atoms[keep[layout.phase[keep] <= k].max(initial=keep[0]), 1, j] += size
        starts = layout.piece_times(times)[keep]
        breaks = np.concatenate([[0.0], starts[1:], times[-1:]])
        y, z, atoms = y[keep], z[keep], atoms[keep]
        if len(scaled.calendar.dates) and atoms.any():
            # A bound that rises at a date is met only after it, and its atom lies there.
            t, ends = within(breaks, np.array([0.0, 1.0])), [0, -1]
            slack = scaled.hamiltonian.terms(t, y[:, ends], z[:, ends], scaled.theta).slack
            later = atoms[:-1, 1] * (slack[1:, 0] < slack[:-1, 1] - _CONVERGED)
            atoms[:-1, 1] -= later
            atoms[1:, 0] += later
        period = times[-1] - times[layout.structure.cycle] if layout.structure.cycle else 0.0
        kicks = zip(layout.structure.kicks, self.unknowns[layout.amounts].tolist(), strict=True)
        impulses = tuple(
            Impulse(int(np.sum(layout.phase[keep] < k)), i, late, a) for (k, i, late), a in kicks
        )
        prices, choices = self.unknowns[layout.prices], self.unknowns[layout.choices]
        more = prices, period, impulses, choices, layout.form.relative
        return Path(breaks, y, z, atoms, kinds[keep], *more)


def solve_bvp(
    scaled: ScaledProblem,
    start: Extremal,
    ending: Ending,
    max_iterations: int = 30,
    step_tolerance: float = 1e-6,
) -> Extremal:
    """Newton's method from `start`: the solution, or else the best point that it reached."""
    layout, unknowns = start.layout, start.unknowns.copy()
    held = np.array([mode.held(scaled) for mode, _ in layout.structure.phases])[layout.point_phase]
    fixed = np.array([[i not in e.orders for i in range(layout.nz)] for e in layout.equations])
    fixed = fixed[layout.point_phase]
    unknowns[layout.z_points[fixed]] = held[fixed]

    def linearize(points: Array, _: Array) -> tuple[Array, Array]:
        try:
            residual, step = _newton_step(scaled, layout, points[0], held, ending)
        except np.linalg.LinAlgError:
            residual, step = np.inf, 0 * points[0]
        return np.array([residual]), step[None]

    def overshoot(points: Array, steps: Array) -> Array:
        lengths, changes = (np.abs(np.diff(v[:, layout.times])) for v in (points, steps))
        in_time = (changes / (_TRUSTED_SHARE * lengths + _TRUSTED_TIME)).max(axis=1)
        return np.maximum(in_time, np.abs(steps / (1 + np.abs(points))).max(axis=1))

    found = damped_newton(
        linearize,
        unknowns[None],
        overshoot,
        max_iterations=max_iterations,
        step_tolerance=step_tolerance,
        # If the conditions outnumber the unknowns, a short step does not show that they all hold,
        # so the iteration runs until it stands still, and the residual is measured there.
        residual_tolerance=100 * step_tolerance if layout.square else 0.0,
        backtrack=True,
    )
    tally("newton_iterations", found.iterations)
    spend(found.iterations * layout.size * _WORK_AN_UNKNOWN)
    return Extremal(layout, found.points[0], float(found.residual[0]))


def _newton_step(
    scaled: ScaledProblem, layout: Layout, unknowns: Array, held: Array, ending: Ending
) -> tuple[float, Array]:
    """The size of the residual at `unknowns`, and the Newton step from there.

    Each elimination leaves an affine map, whose first column is its constant term.
    """
    stages = layout.pieces * DEGREE
    table = _linearized(scaled, layout, unknowns, held)
    if not np.isfinite(table).all():
        return np.inf, np.zeros_like(unknowns)
    z_shift, rate = _eliminate_z(layout, table)
    del table  # With many states, each of these takes hundreds of megabytes.
    y_shift, across, defects = _eliminate_stages(layout, unknowns, rate)
    del rate
    residual, entries = _outer_system(scaled, layout, unknowns, ending, across, z_shift[stages:])
    if not (np.isfinite(entries).all() and np.isfinite(residual).all()):
        return np.inf, np.zeros_like(unknowns)
    outer = solve_linear(*layout.pattern, entries, -residual, layout.outer)
    largest = max(np.abs(part).max() for part in (residual, defects, z_shift[..., 0]))
    return float(largest), _whole_step(layout, outer, y_shift, z_shift[:stages])


def _linearized(scaled: ScaledProblem, layout: Layout, unknowns: Array, held: Array) -> Array:
    """(point, rate of y or equation for z, value or derivative by t, y and z)."""
    t = layout.point_times(unknowns[layout.times])
    y, z = unknowns[layout.y_points], unknowns[layout.z_points]
    if len(scaled.calendar.dates):
        # While a junction is still on the wrong side of a date, each phase keeps its own season.
        seasons = within(np.r_[0, scaled.calendar.dates, 2 * scaled.reach], np.array([0.0, 1.0]))
        t = t.clip(*seasons[layout.seasons[layout.point_phase]].T)
    size = layout.ny + layout.nz
    table = np.empty((len(t), size, 2 + size))
    for kernel, points in layout.groups:
        arguments = t[points, None], y[points], z[points], scaled.theta, held[points]
        table[points, :, 0], table[points, :, 1:] = kernel(*arguments)
    return table


def _eliminate_z(layout: Layout, table: Array) -> tuple[Array, Array]:
    """The step in z at every point, and the rate of y at every stage, as maps of [1, t, y]."""
    ny, stages = layout.ny, layout.pieces * DEGREE
    z_shift = -np.linalg.solve(table[:, ny:, 2 + ny :], table[:, ny:, : 2 + ny])
    rate = table[:stages, :ny, 2 + ny :] @ z_shift[:stages]
    rate += table[:stages, :ny, : 2 + ny]
    return z_shift, rate.reshape(layout.pieces, DEGREE, ny, 2 + ny)


def _eliminate_stages(layout: Layout, unknowns: Array, rate: Array) -> tuple[Array, Array, Array]:
    """The step in y at the stages, the miss at each piece's end, and the stages' defects.

    The first two are maps of [1, y at the piece's start, its phase's two times].
    """
    ny, pieces = layout.ny, layout.pieces
    y_shift, across = np.empty((pieces, DEGREE, ny, 3 + ny)), np.empty((pieces, ny, 3 + ny))
    defects, count = np.empty((pieces, DEGREE, ny)), 1 + _MOST_ENTRIES // (DEGREE * ny) ** 2
    for some in (slice(first, first + count) for first in range(0, pieces, count)):
        y_shift[some], across[some], defects[some] = _in_pieces(layout, unknowns, rate[some], some)
    return y_shift, across, defects


def _in_pieces(layout: Layout, unknowns: Array, rate: Array, some: slice) -> tuple[Array, ...]:
    ny, pieces, size = layout.ny, len(rate), DEGREE * layout.ny
    share, late = layout.share[some, None, None], layout.fraction[some, :, None]
    width = np.diff(unknowns[layout.times])[layout.phase[some], None, None] * share
    f, f_t, f_y = rate[..., 0], width * rate[..., 1], width[..., None] * rate[..., 2:]
    # width·f at each stage, with y there held still.
    gain = np.zeros((pieces, DEGREE, ny, 3 + ny))
    gain[..., 0] = width * f
    gain[..., -2] = (1 - late) * f_t - share * f
    gain[..., -1] = late * f_t + share * f

    y_left = unknowns[layout.y_left[some]]
    known = (_A @ gain.reshape(pieces, DEGREE, -1)).reshape(gain.shape)
    known[..., 0] += y_left[:, None] - unknowns[layout.y_stages.reshape(-1, DEGREE, ny)[some]]
    known[..., 1:-2] = np.eye(ny)
    block = np.empty((pieces, size, size))
    by_stage = block.reshape(pieces, DEGREE, ny, DEGREE, ny)
    np.multiply(-_A[:, None, :, None], f_y.transpose(0, 2, 1, 3)[:, None], out=by_stage)
    block.reshape(pieces, -1)[:, :: size + 1] += 1
    y_shift = np.linalg.solve(block, known.reshape(pieces, size, -1)).reshape(gain.shape)
    across = (_B @ (gain + f_y @ y_shift).reshape(pieces, DEGREE, -1)).reshape(pieces, ny, -1)
    across[..., 0] += y_left - unknowns[layout.y_right[some]]
    across[..., 1:-2] += np.eye(ny)
    return y_shift, across, known[..., 0]


def _outer_system(
    scaled: ScaledProblem,
    layout: Layout,
    unknowns: Array,
    ending: Ending,
    across: Array,
    z_at_ends: Array,
) -> tuple[Array, Array]:
    """The residual in the outer unknowns, and its Jacobian's entries along `layout.pattern`."""
    given = (
        scaled.theta,
        scaled.start_range.ravel(),
        ending.time,
        ending.projection.ravel(),
        ending.goal,
    )
    dates = scaled.calendar.dates[: layout.seasons[-1]]
    events = scaled.timetable.given[: len(dates) + 1].ravel() if scaled.timetable else np.empty(0)
    conditions, slopes = layout.junctions.kernel(unknowns[: layout.linked], *given, dates, events)
    residual, entries = [conditions], [slopes.ravel()]
    for band in (across, z_at_ends):
        residual.append(band[..., 0].ravel())
        entries += [band[..., 1:].ravel(), np.full(band[..., 0].size, -1.0)]
    return np.concatenate(residual), np.concatenate(entries)


def _whole_step(layout: Layout, outer: Array, y_shift: Array, z_shift: Array) -> Array:
    """The `outer` step, followed by the steps in y and z that it implies at the stages."""
    stages = layout.pieces * DEGREE
    moved = np.concatenate([np.ones((layout.pieces, 1)), outer[layout.inputs]], axis=1)
    y_step = (y_shift @ moved[:, None, :, None]).reshape(stages, layout.ny)
    t_step = layout.point_times(outer[layout.times])[:stages, None]
    moved = np.concatenate([np.ones((stages, 1)), t_step, y_step], axis=1)
    z_step = z_shift @ moved[..., None]
    return np.concatenate([outer, y_step.ravel(), z_step.ravel()])
