"""Indifference (Skiba) thresholds: where the best rule sends neighbouring stocks to different ends."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ocp.control.feedback.chain import Chain
from ocp.control.optima import end_state
from ocp.control.solve import solve
from ocp.core.kernel import Array
from ocp.core.problem import Problem
from ocp.core.roots import distinct


def watersheds(chain: Chain, u: Array) -> Array:
    """Points between neighbouring nodes that the noise-free `chain` takes to different attractors."""
    moves, n = chain.moves(u), chain.flow.n
    # Rounding leaves a held state with a trace of drift.
    pace, edge = 1e-9 * chain.flow.pace, chain.x <= chain.flow.floor[:, None]
    moves = moves._replace(up=moves.up * (moves.up > pace), down=moves.down * (moves.down > pace))
    jumps = chain.generator(moves).tocoo()
    _, group = connected_components(jumps, connection="strong")
    leaves = group[jumps.row][group[jumps.row] != group[jumps.col]]
    closed = np.flatnonzero(~np.isin(group, leaves))
    member = np.unique(group[closed], return_inverse=True)[1]
    place = np.array(np.unravel_index(closed, chain.shape)).T / chain.shape
    centres = np.array([np.bincount(member, axis) / np.bincount(member) for axis in place.T]).T
    ends = centres[distinct(centres, 0.04)]
    if not 1 < len(ends) <= 12:
        return np.empty((0, n))

    arrived = np.zeros((len(group), len(ends)))
    arrived[closed, np.abs(centres[:, None] - ends).max(axis=2).argmin(axis=1)[member]] = 1
    fate = chain.discounted(moves, 1e-4 * chain.flow.problem.discount, arrived).argmax(axis=1)
    # An absent species, or a start from which the bounds cannot be kept, leaves no choice.
    real = ~edge.any(axis=0) & ~(
        chain.discounted(moves, chain.flow.problem.discount, moves.breach) > 1e-9
    )
    points = []
    for above in chain.above:
        split = np.flatnonzero((fate != fate[above]) & real & real[above])
        points.append((chain.x[:, split] + chain.x[:, above[split]]).T / 2)
    found = np.vstack(points)
    return found[np.lexsort(found.T[::-1])]


def sharpened(problem: Problem, rough: float, width: float) -> float | None:
    """The stock near `rough` at which the exact plans to either side are worth the same."""
    (state,) = problem.model.states

    def advantage(x: float) -> float | None:
        plan = solve(problem.replace({f"{state}.initial": x}))
        if plan.status != "optimal":
            return None
        exact = [(end_state(plan)[0], plan.value or 0.0)]
        exact += [(a.end[state], a.value) for a in plan.alternatives if a.status == "optimal"]
        up, down = (
            [problem.sense * value for end, value in exact if side * (end - x) > 0]
            for side in (1, -1)
        )
        return max(up) - max(down) if up and down else None

    a, b = rough, rough + width
    at_a = advantage(a)
    for _ in range(8):
        at_b = None if at_a is None else advantage(b)
        if at_a is None or at_b is None or at_a == at_b:
            return None
        a, at_a, b = b, at_b, b - at_b * (b - a) / (at_b - at_a)
        if (
            abs(b - rough) > 100 * width
            or not problem.bounds[state].min < b < problem.bounds[state].max
        ):
            return None
        if abs(b - a) < 1e-7 * abs(b):
            return float(b)
    return None
