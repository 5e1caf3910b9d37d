"""The steady states at which all species persist, over all constant controls."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.equilibria import per_head, scattered
from ocp.model.flow import Flow
from ocp.numerics.cache import built_once
from ocp.numerics.kernel import TINY, Array, split
from ocp.numerics.newton import find_roots
from ocp.numerics.sampling import spread
from ocp.simulation.growth import UNBOUNDED_LEVEL
from ocp.steady.points import earnings, turnover


class Sample(NamedTuple):
    """Steady states, one to a row."""

    x: Array
    u: Array


def effort_scale(flow: Flow) -> Array:
    """A typical size for each control: its bound, or else one that matches the stocks' pace."""
    bound = np.abs([flow.numbers.u_min, flow.numbers.u_max]).max(axis=0, initial=0)
    return np.where(bound > 0, np.minimum(bound, 3 * _matching_effort(flow)), 1.0)


@built_once
def _matching_effort(flow: Flow) -> Array:
    # A control that moves no stock, such as the size of a fleet, is sized by its bound alone.
    moves = [ca.depends_on(flow.system.f, u) for u in split(flow.system.u)]
    return np.where(moves | np.isinf(flow.numbers.u_max), flow.effort_for(flow.pace), np.inf)


def control_chart(flow: Flow, high: Array) -> Callable[[Array], tuple[Array, Array]]:
    """A map from the real line onto each control's range, up to `high`; and its derivative."""
    low, scale = flow.numbers.u_min, effort_scale(flow)
    floored, capped = np.isfinite(low), np.isfinite(high)

    def by_bounds(with_floor: Array, with_cap: Array, with_neither: Array) -> Array:
        return np.where(floored, with_floor, np.where(capped, with_cap, with_neither))

    def chart(v: Array) -> tuple[Array, Array]:
        grown = scale * np.exp(v)
        share = 1 / (1 + grown / (high - low + TINY))
        u = by_bounds(low + grown * share, high - grown, scale * np.sinh(v))
        return u, by_bounds(grown * share**2, -grown, scale * np.cosh(v))

    return chart


def sample(flow: Flow, high: Array, count: int = 240) -> Sample:
    """Scattered coexistence states with controls up to `high`.

    The controls move with the states in Newton's method, so even a thin range is found.
    """
    n, chart = flow.n, control_chart(flow, high)

    def equations(points: Array, _: Array) -> tuple[Array, Array]:
        u, stretch = chart(points[:, n:])
        rate, by_level, by_u = per_head(flow, points[:, :n], np.ones((len(u), n), bool), u)
        return rate, np.concatenate([by_level, by_u * stretch[:, None]], axis=2)

    starts = np.hstack([scattered(count, n), 8 * spread(count, n + 1 + flow.m)[:, n + 1 :] - 5])
    roots, _ = find_roots(equations, starts, max_iterations=35)
    roots = roots[(np.abs(roots[:, :n]) < UNBOUNDED_LEVEL).all(axis=1)]
    with np.errstate(all="ignore"):
        x, u = flow.from_log(roots[:, :n])[0], chart(roots[:, n:])[0]
        real = (
            np.abs(flow(x, u)[0]) <= 1e-7 * flow.pace * np.where(flow.signed, flow.scale, x)
        ).all(axis=1)
    return Sample(x[real], u[real])


def always_zero(flow: Flow, seeds: Sample, weights: Array) -> bool:
    """Whether `weights`·(catch of each state, rent) vanishes in every steady state."""
    largest = np.fmax.reduce(np.abs(earnings(flow, *seeds) @ weights), initial=0.0)
    return bool(largest <= 1e-9 * (turnover(flow, *seeds) @ weights).max())
