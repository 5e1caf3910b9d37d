"""The value function and the best feedback rule of an endless, discounted problem."""

import math
from collections.abc import Container, Mapping

import numpy as np
from scipy.ndimage import maximum_filter

from ocp.control.feedback.chain import Chain
from ocp.control.feedback.grid import (
    DEFAULT_NODES,
    Axis,
    axes_for,
    interpolate,
    mesh_of,
    require_memory,
)
from ocp.control.feedback.rule import Policy
from ocp.control.feedback.thresholds import sharpened, watersheds
from ocp.control.solve import check_solvable, with_targets
from ocp.control.starts import prepare
from ocp.control.task import Task
from ocp.core.errors import InputError
from ocp.core.flow import Flow
from ocp.core.kernel import Array
from ocp.core.named import Named, by_name, count
from ocp.core.problem import Problem

_STRAIN = 1e-3


def policy(
    problem: Problem,
    *,
    grid: int | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
) -> Policy:
    """The best control at every state, with or without noise, for up to three states.

    It solves δV = max over u of [running + f·∇V + ½ Σ gᵢ² ∂²V/∂xᵢ²] on ever finer grids. The
    value is extrapolated from the last two, and their difference gives its error estimate.

    Parameters
    ----------
    grid
        The nodes along each axis: 4,000, 200 or 28 for one, two or three states.
    domain
        `(low, high)` for any state, in place of the automatic range.
    """
    flow = _checked(problem)
    nodes = count(DEFAULT_NODES[flow.n] if grid is None else grid, "grid", 10**9, least=12)
    require_memory(nodes, flow.n)
    with np.errstate(all="ignore"):
        axes, task = axes_for(flow, domain), prepare(flow.problem)[0]
        sizes = [round((nodes - 1) / 2**k) + 1 for k in range(30) if k < 3 or nodes >= 12 * 2**k]
        axes = _widened(task, axes, sizes[1], fixed=domain or {})
        solved: list[tuple[list[Array], Array]] = []
        for size in reversed(sizes):
            lines = [axis.nodes(size) for axis in axes]
            chain, x = Chain(task, lines), mesh_of(lines)
            guess = interpolate(*solved[-1], x) if solved else np.zeros(chain.shape)
            values, u, unfinished = chain.solve(guess.ravel())
            solved.append((lines, values.reshape(chain.shape)))

        coarser, coarse, fine = (interpolate(*level, x) for level in solved[-3:])
        # The scheme is of first order. Where it is not yet so, two extrapolations differ.
        errors = np.maximum(np.abs(fine - coarse) / 2, np.abs(2 * fine - 3 * coarse + coarser))
        errors = maximum_filter(errors, 3, mode="nearest") + unfinished * np.abs(fine)
        moves, cramped = chain.moves(u), np.any(chain.strain(u) > 10 * _STRAIN, axis=0)
        doomed = np.zeros(chain.shape, dtype=bool)
        if moves.breach.any():
            breaches = chain.discounted(moves, problem.discount, moves.breach) / task.units.time
            doomed = breaches.reshape(chain.shape) > 1e-6
        points = watersheds(Chain(task, lines, noisy=False), u) if flow.n < 3 else np.empty((0, 3))

    notes = _notes(chain, u, unfinished)
    for name in np.array(flow.system.states)[cramped]:
        notes.append(f"The rule runs into the end of the grid in {name}; widen the domain.")
        errors = np.maximum(errors, np.abs(fine))
    for point in points if flow.n == 1 and not problem.model.noise else ():
        exact = sharpened(
            flow.problem, point[0], np.diff(lines[0])[lines[0].searchsorted(point[0]) - 1]
        )
        if exact is None:
            notes.append(
                f"The threshold at {point[0]:.4g} is the grid's: no two exact plans tie there."
            )
        point[0] = point[0] if exact is None else exact
    if np.isnan(interpolate(lines, np.where(doomed, np.nan, 0), flow.numbers.x0)):
        notes.append(
            "From the initial state no rule on this grid keeps to the bounds and constraints."
        )
    states, controls = flow.system.states, flow.system.controls
    return Policy(
        problem,
        Named(zip(states, lines, strict=True)),
        np.where(doomed, np.nan, problem.sense * (2 * fine - coarse)),
        errors,
        Named(
            (name, levels.reshape(chain.shape)) for name, levels in zip(controls, u, strict=True)
        ),
        tuple(by_name(states, point) for point in points),
        tuple(notes),
    )


def _widened(task: Task, axes: list[Axis], nodes: int, fixed: Container[str]) -> list[Axis]:
    """Move out each end that a coarse rule presses against, since it could profit from that."""
    free = np.array([name not in fixed for name in task.problem.model.states])
    for _ in range(5):
        chain = Chain(
            task, [axis.nodes(min(nodes, DEFAULT_NODES[len(axes)] // 4 + 8)) for axis in axes]
        )
        pressed = (chain.strain(chain.solve(np.zeros(chain.x.shape[1]))[1]) > _STRAIN) & free
        if not pressed.any():
            break
        axes = [
            Axis(
                max(low - (high - low) * (down and floor < 0), floor),
                min(high + (high - low) * up, ceiling),
                *shape,
            )
            for (low, high, *shape), (down, up), (floor, ceiling) in zip(
                axes, pressed.T, task.problem.bounds.values(), strict=True
            )
        ]
    return axes


def _checked(problem: Problem) -> Flow:
    if problem.horizon != math.inf:
        raise InputError(
            "a feedback rule is for an endless plan; set horizon = inf", "objective.horizon"
        )
    check_solvable(problem)
    flow = Flow(with_targets(problem, None))
    if flow.n > 3:
        raise InputError(f"a grid can hold three states, and the model has {flow.n}", "states")
    if flow.system.depends_on_time or any("t" in g.names for g in problem.model.noise.values()):
        raise InputError(
            "the problem depends on t, so no rule in the stocks alone is best", "objective"
        )
    return flow


def _notes(chain: Chain, u: Array, unfinished: float) -> list[str]:
    notes, task, system = [], chain.task, chain.flow.system
    if unfinished > 1e-4:
        notes.append(f"Policy iteration stopped with the values still moving by {unfinished:.0e}.")
    for j, name in enumerate(system.controls):
        for bound, limit in ((task.u_min, chain.low), (task.u_max, chain.high)):
            if np.isinf(bound[j]) and np.mean(u[j] == limit[j]) > 0.01:
                notes.append(f"{name} has no bound, and reaches the search's limit {limit[j]:.4g}.")
    return notes
