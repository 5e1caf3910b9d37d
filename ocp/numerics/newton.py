"""The damped Newton method, from one start or from many at once.

Each start iterates

    x ← x + α Δx,    F′(x) Δx = −F(x),    0 < α ≤ 1.

The caller supplies Δx, so that it can use the structure of F′, and says how long a step it
trusts, which sets α. With backtracking, α is also cut until the residual is no longer far above
its recent values: the non-monotone rule of Grippo, Lampariello and Lucidi (1986), "A nonmonotone
line search technique for Newton's method".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.numerics.kernel import TINY, Array, largest

# (points, which starts they belong to) → the size of each residual, and each Newton step.
# A residual that is not finite refuses its point.
Linearization = Callable[[Array, Array], tuple[Array, Array]]
# (points, steps) → how many times longer each step is than can be trusted.
Overshoot = Callable[[Array, Array], Array]
# (points, which starts they belong to) → F and F′ at each.
Equations = Callable[[Array, Array], tuple[Array, Array]]

# A relative step this small is rounding error: whatever residual is left will stay.
_ROUNDING = 1e-10
# Backtracking lets the residual reach this multiple of the largest of its last few values, since
# a full step towards the root often raises it once.
_GROWTH, _MEMORY = 2.0, 3
# The factor by which α is cut and later restored, and the α at which a start is given up.
_CUT, _LEAST_DAMPING = 3.0, 1e-3
# A start has stalled if so many steps leave over this share of its residual. Full steps get longer,
# since they cross an exponential at an even pace, but more is asked of them.
_STALL_FULL, _STALL_DAMPED = (8, 0.8), (4, 0.97)

# The unknowns of `find_roots` are mostly logarithms: a step may change one by a factor of e²,
# and at e⁴⁵ it is on its way to zero or infinity.
_LONGEST_STEP, _FARTHEST = 2.0, 45.0
# Keeps a least-squares step finite along directions in which F does not change.
_RIDGE = 1e-13


class Iterates(NamedTuple):
    """For each start: its root, if it `converged`, and an estimate of the residual there.

    With backtracking, a start that did not converge gives its best point and that residual.
    """

    points: Array
    residual: Array
    converged: Array
    iterations: int


@np.errstate(all="ignore")
def damped_newton(
    linearize: Linearization,
    starts: Array,
    overshoot: Overshoot | None = None,
    *,
    max_iterations: int,
    step_tolerance: float = 1e-9,
    residual_tolerance: float = 1e-8,
    backtrack: bool = False,
) -> Iterates:
    """Iterate from each row of `starts`, with at most `max_iterations` calls of `linearize`.

    A start converges when both its relative step and its residual are within tolerance. That last
    step is still taken, and convergence is quadratic, so the root is far better than either.
    """
    points, rows = starts.astype(float), np.arange(len(starts))
    best, least, converged = points.copy(), np.full(len(rows), np.inf), np.zeros(len(rows), bool)
    history, damping = np.empty((0, len(rows))), np.ones(len(rows))
    iterations, (residual, step) = 1, linearize(points, rows)
    while True:
        size = largest(step / (1 + np.abs(points)))
        done = (size < step_tolerance) & (residual < residual_tolerance)
        going = ~done & (size >= _ROUNDING) & (residual < np.inf)
        if backtrack:
            better = residual < least[rows]
            best[rows[better]], least[rows[better]] = points[better], residual[better]
            history = np.vstack([history, residual])
            going &= ~_stalled(history, damping)
        if not going.all():
            ended = rows[done]
            best[ended], least[ended] = (points + step)[done], (residual * size)[done]
            converged[ended] = True
            rows, points, step = rows[going], points[going], step[going]
            history, damping = history[:, going], damping[going]
        if not len(rows) or iterations >= max_iterations:
            return Iterates(best, least, converged, iterations)

        trusted = 1 / np.maximum(1, overshoot(points, step)) if overshoot else np.ones(len(rows))
        damping = np.minimum(_CUT * damping, trusted) if backtrack else trusted
        origin, direction, points = points, step, points + damping[:, None] * step
        iterations, (residual, step) = iterations + 1, linearize(points, rows)
        while backtrack and (worse := ~(residual < _GROWTH * history[-_MEMORY:].max(axis=0))).any():
            damping = np.where(worse, damping / _CUT, damping)
            residual[worse], worse = np.inf, worse & (damping >= _LEAST_DAMPING)
            if not worse.any() or iterations >= max_iterations:
                break
            points[worse] = origin[worse] + damping[worse, None] * direction[worse]
            iterations += 1
            residual[worse], step[worse] = linearize(points[worse], rows[worse])


def _stalled(history: Array, damping: Array) -> Array:
    def after(steps: int, share: float) -> Array:
        earlier = history[:-steps].min(axis=0) if len(history) > steps + 1 else np.inf
        return history[-steps:].min(axis=0) > share * earlier

    return np.where(damping == 1, after(*_STALL_FULL), after(*_STALL_DAMPED))


def find_roots(
    equations: Equations, starts: Array, capped: int | None = None, max_iterations: int = 60
) -> tuple[Array, Array]:
    """The roots of a small dense system from the rows of `starts`, and the start of each.

    The first `capped` unknowns take steps of limited length, and must not run far off. Systems
    that are singular or not square take least-squares steps.
    """

    def linearize(points: Array, rows: Array) -> tuple[Array, Array]:
        values, jacobian = equations(points, rows)
        # Each equation is measured by how far its unknowns would have to move.
        size = largest(jacobian) + TINY
        values, jacobian = values / size, jacobian / size[..., None]
        residual = largest(values)
        sound = (largest(points[:, :capped]) < _FARTHEST) & np.isfinite(residual + largest(size))
        if sound.all():
            return residual, _least_squares(jacobian, -values)
        step = np.zeros_like(points)
        step[sound] = _least_squares(jacobian[sound], -values[sound])
        return np.where(sound, residual, np.inf), step

    def overshoot(_: Array, step: Array) -> Array:
        return largest(step[:, :capped]) / _LONGEST_STEP

    if not len(starts):
        return starts.astype(float), np.arange(0)
    found = damped_newton(linearize, starts, overshoot, max_iterations=max_iterations)
    return found.points[found.converged], np.flatnonzero(found.converged)


def _least_squares(A: Array, b: Array) -> Array:
    """The shortest x that brings each A x nearest to its b. No entry of A exceeds one."""
    rows, columns = A.shape[1:]
    x = np.zeros((len(A), columns))
    regular = np.zeros(len(A), dtype=bool)
    if rows == columns:
        # A determinant below about 1e-11, with an allowance for each row, counts as singular.
        regular = np.linalg.slogdet(A)[1] > -25 - 2 * rows
        x[regular] = np.linalg.solve(A[regular], b[regular, :, None])[..., 0]
    if not regular.all():
        A, b = A[~regular], b[~regular, :, None]
        gram = A @ A.swapaxes(1, 2) + _RIDGE * np.eye(rows)
        x[~regular] = (A.swapaxes(1, 2) @ np.linalg.solve(gram, b))[..., 0]
    return x
