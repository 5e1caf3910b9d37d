"""Newton's method from many starts at once."""

from collections.abc import Callable

import numpy as np

from ocp.core.kernel import Array

# (unknowns, which starts they belong to) → residuals, Jacobians.
Equations = Callable[[Array, Array], tuple[Array, Array]]


def newton(
    equations: Equations, starts: Array, capped: int | None = None, iterations: int = 60
) -> tuple[Array, Array]:
    """The roots reached from the rows of `starts`, and the index of the start of each.

    The first `capped` unknowns move at most two units a step, and a start whose capped unknowns
    run far off is given up. Systems that are singular or not square take least-squares steps.
    """
    points, alive = starts.astype(float), np.arange(len(starts))
    done = np.zeros(len(starts), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            if not len(alive):
                break
            residual, jacobian = equations(points[alive], alive)
            size = np.abs(jacobian).max(axis=2) + 1e-300
            residual, jacobian = residual / size, jacobian / size[..., None]
            sound = np.isfinite(residual).all(axis=1) & np.isfinite(size).all(axis=1)
            alive, residual, jacobian = alive[sound], residual[sound], jacobian[sound]
            step = _solve(jacobian, -residual)
            reach = np.abs(step[:, :capped]).max(axis=1, initial=0.0)
            points[alive] += step / np.maximum(1, reach / 2)[:, None]
            still = (np.abs(step) <= 1e-9 * (1 + np.abs(points[alive]))).all(axis=1)
            done[alive[still & (np.abs(residual).max(axis=1, initial=0.0) < 1e-8)]] = True
            alive = alive[~still & (np.abs(points[alive, :capped]) < 45).all(axis=1)]
    return points[done], np.flatnonzero(done)


def _solve(A: Array, b: Array) -> Array:
    rows, columns = A.shape[1:]
    x = np.zeros((len(A), columns))
    regular = np.zeros(len(A), dtype=bool)
    if rows == columns:
        regular = np.linalg.slogdet(A)[1] > -25 - 2 * rows
        x[regular] = np.linalg.solve(A[regular], b[regular, :, None])[..., 0]
    if not regular.all():
        A, b = A[~regular], b[~regular, :, None]
        gram = A @ A.swapaxes(1, 2) + 1e-13 * np.eye(rows)
        x[~regular] = (A.swapaxes(1, 2) @ np.linalg.solve(gram, b))[..., 0]
    return x


def distinct(points: Array, tolerance: float = 1e-6) -> list[int]:
    """The indices of the first of each cluster of rows."""
    left, kept = np.arange(len(points)), []
    while len(left):
        kept.append(int(left[0]))
        left = left[np.abs(points[left] - points[left[0]]).max(axis=1, initial=0.0) > tolerance]
    return kept


def spread(count: int, dimension: int) -> Array:
    """Evenly scattered points in the unit cube (Roberts' additive recurrence)."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    return (0.5 + np.arange(count)[:, None] * root ** -np.arange(1.0, dimension + 1)) % 1
