"""Scatter starting points, and tell apart the points that they lead to."""

import numpy as np

from ocp.numerics.kernel import Array, largest


def distinct(points: Array, tolerance: float = 1e-6) -> list[int]:
    """The indices of the first of each cluster of rows."""
    left, kept = np.arange(len(points)), []
    while len(left):
        kept.append(int(left[0]))
        left = left[largest(points[left] - points[left[0]]) > tolerance]
    return kept


def spread(count: int, dimension: int) -> Array:
    """Evenly scattered points in the unit cube (Roberts' additive recurrence)."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    return (0.5 + np.arange(count)[:, None] * root ** -np.arange(1.0, dimension + 1)) % 1
