"""The equations of an arc: what sets the controls while one combination of bounds is active.

On an arc, ∂H/∂uᵢ = 0 for each free control and cⱼ = 0 for each active constraint. The other
controls are on their bounds, and the other multipliers are zero. An equation φ = 0 that fixes no
control or multiplier is an *invariant* of the arc, and is replaced by its time derivative,

    dφ/dt = ∂φ/∂t + ∂φ/∂y · F = 0,

until it does. The result is a system G(t, y, z) = 0 that can be solved for z = (u, μ). The
invariants need then hold only where the arc starts. With up to four derivatives, this one rule
gives every kind of arc:

    interior            ∂H/∂u = 0 itself fixes u
    singular, order q   (d/dt)^2q ∂H/∂u = 0 fixes u
    boundary, order p   (d/dt)^p c = 0 fixes u, and ∂H/∂u = 0 or a derivative of it fixes μ

In the code each derivative is dφ/dt + κφ, which has the same solutions. An error in an invariant
then dies away along a long arc, where it would otherwise grow: Baumgarte (1972), "Stabilization of
constraints and integrals of motion in dynamical systems".

See Bryson and Ho, "Applied Optimal Control", chapters 3 and 8, and for several singular controls
Goh (1966), "Necessary conditions for singular extremals involving multiple control variables".

Both the indirect method and the certificate's Legendre-Clebsch check use these equations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.control.hamiltonian import Hamiltonian
from ocp.control.path import KINDS
from ocp.control.scaling import ScaledProblem
from ocp.control.units import Relative
from ocp.numerics.cache import built_once
from ocp.numerics.kernel import TINY, Array, Kernel, column, finite_or_zero, jacobian, split

MIN, MAX, FREE = 0, 1, 2
# The derivatives of ∂H/∂u that a singular arc of order two takes. No equation is given more.
SECOND_ORDER = 4
# An equation depends on a variable if that is over this share of its gradient at a generic point.
_DEPENDS = 1e-9
# κ, in scaled time.
_STABILIZATION = 1.0


class Mode(NamedTuple):
    """Where each control is, the active constraints, the dates passed, and the stocks run out.

    `below` holds the sides, among the states, that are −1: see `direct.sides`.
    """

    controls: tuple[int, ...]
    active: frozenset[int] = frozenset()
    season: int = 0
    gone: frozenset[int] = frozenset()
    below: frozenset[int] = frozenset()

    @property
    def free(self) -> tuple[int, ...]:
        return tuple(i for i, where in enumerate(self.controls) if where == FREE)

    def with_control(self, i: int, where: int) -> "Mode":
        return self._replace(controls=(*self.controls[:i], where, *self.controls[i + 1 :]))

    def toggled(self, constraint: int) -> "Mode":
        return self._replace(active=self.active ^ {constraint})

    def across(self, side: int) -> "Mode":
        return self._replace(below=self.below ^ {side})

    def held(self, scaled: ScaledProblem) -> Array:
        """The value of each entry of z that is not solved for."""
        bounds = [
            (scaled.u_min, scaled.u_max, scaled.box[0])[w][i] for i, w in enumerate(self.controls)
        ]
        return np.array(bounds + [0.0] * scaled.k)


@dataclass(frozen=True, eq=False)
class ArcEquations:
    """The equations of a mode. Entry i of `orders` counts how often z[i]'s was differentiated."""

    hamiltonian: Hamiltonian
    conditions: dict[int, ca.SX]
    orders: dict[int, int]
    invariants: dict[tuple[int, int], ca.SX]
    # The controls that constraints set, and the constraints that free controls reach only
    # through two or more derivatives: there the costates may jump.
    bound: frozenset[int]
    distant: frozenset[int]
    # The controls whose own equations fix a multiplier, and so say nothing of H's curvature.
    pricing: frozenset[int]

    @cached_property
    def kernel(self) -> Kernel:
        """(t, y, z, theta, held) → F stacked on G, and their Jacobian."""
        return arc_kernel(self, ())

    @cached_property
    def normals(self) -> Kernel:
        """(t, y, z, theta) → the gradients of the invariants by y."""
        h = self.hamiltonian
        return Kernel(h.point, [jacobian(column(list(self.invariants.values())), h.y)])

    def kinds(self, mode: Mode) -> list[int]:
        def kind(i: int) -> str:
            return "boundary" if i in self.bound else "singular" if self.orders[i] else "interior"

        return [w if w != FREE else KINDS.index(kind(i)) for i, w in enumerate(mode.controls)]


@built_once
def arc_kernel(equations: ArcEquations, relative: Relative) -> Kernel:
    """`equations.kernel`, with the `relative` entries of y and z per unit of their stocks."""
    h = equations.hamiltonian
    held, point = ca.SX.sym("held", h.z.numel()), ca.vertcat(h.y, h.z)
    rows = [equations.conditions.get(i, h.z[i] - held[i]) for i in range(h.z.numel())]
    both = column([h.rate, *rows])
    if relative:
        scale = h.proportions(relative)
        both[: 2 * h.n] = h.along_flow(h.y / scale[: 2 * h.n])
        both = ca.substitute(both, point, point * scale)
    both = ca.cse(both)
    return Kernel([*h.point, held], [both, jacobian(both, ca.vertcat(h.t, point))])


def arc_equations(scaled: ScaledProblem, mode: Mode) -> ArcEquations | None:
    """The equations of `mode`, or None if no optimal plan can follow it."""
    dropped = not mode.active.issuperset(np.flatnonzero(scaled.hamiltonian.equal).tolist())
    if dropped or not np.isfinite(mode.held(scaled)).all():
        return None
    # A parameter at zero, or an exponent at one, can change which terms exist.
    key = mode.free, mode.active, mode.below, scaled.curved, (scaled.numbers.p == 0).tobytes()
    equations = _derived(scaled.hamiltonian)
    if key not in equations:
        equations[key] = _derive(scaled, mode)
    return equations[key]


def known_equations(scaled: ScaledProblem, mode: Mode) -> ArcEquations:
    """The equations of a mode from a list of arcs, which holds only modes that have them."""
    equations = arc_equations(scaled, mode)
    assert equations is not None, mode
    return equations


@built_once
def _derived(_: Hamiltonian) -> dict[object, ArcEquations | None]:
    return {}


def _derive(scaled: ScaledProblem, mode: Mode) -> ArcEquations | None:
    h = scaled.hamiltonian
    pending = {i: _sources(h)[i] for i in (*mode.free, *(h.m + j for j in sorted(mode.active)))}
    unsolved = list(pending)
    conditions: dict[int, ca.SX] = {}
    orders: dict[int, int] = {}
    invariants: dict[tuple[int, int], ca.SX] = {}
    pivots: list[int] = []
    solved_gradients = np.empty((len(scaled.generic_points[0]), 0, h.z.numel()))
    bound: set[int] = set()
    reached: dict[int, int] = {}

    for order in range(SECOND_ORDER + 1):
        for source, equation in list(pending.items()):
            own = [invariant for (of, _), invariant in invariants.items() if of == source < h.m]
            gradient = _gradient(scaled, equation, _points_on(scaled, mode, own))
            direct = {i for i in mode.free if np.abs(gradient[:, i]).max() > _DEPENDS}
            if source >= h.m and direct and source not in reached:
                bound, reached[source] = bound | direct, order
            fixes = _still_fixes(gradient, solved_gradients, pivots, unsolved)
            # On its own arc, a control first appears in an even derivative.
            if not fixes or (fixes == [source] and source < h.m and order % 2):
                invariants[source, order] = equation
                continue
            pivot = max(fixes, key=lambda i: (i >= h.m, i == source))
            if source < h.m and pivot < h.m and order % 2:
                return None  # Goh's condition fails: these controls cannot be singular together.
            conditions[source], orders[source] = pending.pop(source), order
            pivots.append(pivot)
            unsolved.remove(pivot)
            solved_gradients = np.concatenate([solved_gradients, gradient[:, None]], axis=1)
        if not pending:
            fixed = zip(conditions, pivots, strict=True)
            pricing = frozenset(source for source, pivot in fixed if source < h.m <= pivot)
            distant = frozenset(source - h.m for source, first in reached.items() if first > 1)
            return ArcEquations(
                h, conditions, orders, invariants, frozenset(bound), distant, pricing
            )
        solved, known = column(list(conditions.values())), column([h.z[i] for i in pivots])
        pending = {i: _derivative(h, equation, solved, known) for i, equation in pending.items()}
    return None


def _points_on(scaled: ScaledProblem, mode: Mode, invariants: list[ca.SX]) -> tuple[Array, ...]:
    """The generic points on `mode`'s sides, with costates at which a control's `invariants` hold.

    A control may appear in a derivative only as a multiple of them, as a tax that steers effort
    does. Its arc is then of a higher order than the formulas suggest.
    """
    t, y, z = points = tuple(part.copy() for part in scaled.generic_points)
    for i, _ in scaled.sides:
        y[:, i] = -1 if i in mode.below else 1
    if not 2 <= len(invariants) <= scaled.n:
        return points
    h = scaled.hamiltonian
    found = [_with_gradient(h, invariant)(*points, scaled.theta) for invariant in invariants]
    values = finite_or_zero(np.hstack([value for value, _ in found]))
    slopes = finite_or_zero(np.stack([gradient[:, -h.n :] for _, gradient in found], axis=1))
    moved = y.copy()
    moved[:, h.n :] -= (np.linalg.pinv(slopes) @ values[..., None])[..., 0]
    # If only costates of zero will do, every equation holds there, and that says nothing.
    return (t, moved, z) if np.abs(moved[:, h.n :]).max() > _DEPENDS else points


def _gradient(scaled: ScaledProblem, equation: ca.SX, points: tuple[Array, ...]) -> Array:
    """∂equation/∂z at the `points`, relative to its whole gradient."""
    h = scaled.hamiltonian
    gradient = finite_or_zero(_with_gradient(h, equation)(*points, scaled.theta)[1])
    return gradient[:, : h.z.numel()] / (np.abs(gradient).max(axis=1, keepdims=True) + TINY)


@built_once
def _with_gradient(h: Hamiltonian, equation: ca.SX) -> Kernel:
    """(t, y, z, theta) → `equation`, and its gradient by z and then y."""
    return Kernel(h.point, [equation, ca.gradient(equation, ca.vertcat(h.z, h.y))])


def _still_fixes(gradient: Array, solved: Array, pivots: list[int], rest: list[int]) -> list[int]:
    """Which of `rest` an equation depends on, once `pivots` follow from the solved equations."""
    if pivots:
        response = np.linalg.pinv(solved[:, :, pivots]) @ solved
        gradient = gradient - np.einsum("pi,pij->pj", gradient[:, pivots], response)
    return [i for i in rest if np.abs(gradient[:, i]).max() > _DEPENDS]


def _derivative(h: Hamiltonian, equation: ca.SX, solved: ca.SX, known: ca.SX) -> ca.SX:
    """(d/dt + κ) `equation`, with the `known` entries of z moving so that `solved` stays zero."""
    rate = _rate_of(h, equation)
    if not (known.numel() and ca.depends_on(equation, known)):
        return rate
    drift = ca.solve(ca.jacobian(solved, known), h.along_flow(solved))
    return ca.cse(rate - ca.dot(ca.gradient(equation, known), drift))


@built_once
def _rate_of(h: Hamiltonian, equation: ca.SX) -> ca.SX:
    """(d/dt + κ) `equation` with z held fixed, which is the same on every arc."""
    return ca.cse(h.along_flow(equation) + _STABILIZATION * equation)


@built_once
def _sources(h: Hamiltonian) -> list[ca.SX]:
    """The equation that each entry of z brings, where it is not held."""
    return [*split(h.switching), *split(h.slack)]
