"""The grid of states: its extent, its spacing, and whether it fits in memory."""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ocp.control.starts import prepare
from ocp.core.errors import InputError
from ocp.core.flow import Flow
from ocp.core.kernel import Array
from ocp.core.model import Bounds, entries_for
from ocp.core.noise import coexistence, diffusion
from ocp.steady.benchmarks import steady_optima

# Nodes along each axis, by the number of states.
DEFAULT_NODES = {1: 4000, 2: 200, 3: 28}


class Axis(NamedTuple):
    """Half the nodes lie around `core`, where plans spend their time. The others are evenly
    spaced up to about `knee` from zero, and geometrically beyond it."""

    low: float
    high: float
    knee: float
    core: tuple[float, float]

    def nodes(self, count: int) -> Array:
        level = np.linspace(*np.arcsinh(np.array(self[:2]) / self.knee), 8 * count + 1000)
        start, stop = np.arcsinh(np.array(self.core) / self.knee)
        edge = 0.02 * np.ptp(level) + 0.05 * (stop - start)
        bump = np.cumsum(
            np.tanh((level - start) / edge + 1.5) - np.tanh((level - stop) / edge - 1.5)
        )
        mass = np.linspace(0, 1, len(level)) + (bump - bump[0]) / (bump[-1] - bump[0] + 1e-300)
        inner = np.interp(np.linspace(0, mass[-1], count)[1:-1], mass, level)
        return np.r_[self.low, self.knee * np.sinh(inner), self.high]


def axes_for(flow: Flow, domain: Mapping[str, tuple[float, float]] | None) -> list[Axis]:
    """Axes that hold the start, the steady states and runs under constant controls, with room."""
    problem, numbers, states = flow.problem, flow.numbers, flow.system.states
    given = {
        x: Bounds.of(ends, key) for x, ends, key in entries_for("state", states, domain, "domain")
    }
    task, runs = prepare(problem)
    optima = steady_optima(flow)
    steady = np.array([point.x for point in optima]).reshape(-1, flow.n)
    core = np.array(
        [numbers.x0, *(p.x for p in optima if p.can_settle and np.all(flow.signed | (p.x > 0)))]
    )
    # A run that explodes says nothing of where a sensible plan goes.
    seen = [run.x * task.units.stock for run in runs if np.abs(run.x).max() < 1e4]
    x = np.vstack([numbers.x0, steady, *seen])
    size = np.maximum(np.abs(x).max(axis=0), 1e-3 * flow.scale)
    room = 0.2 * size
    if problem.model.noise:
        g = np.nan_to_num(diffusion(flow, coexistence(flow))(0, size, numbers.u, numbers.p)[0])
        room += size * np.expm1(np.minimum(2.5 * np.abs(g / size) / math.sqrt(flow.pace), 2.5))

    busy = np.clip(task.box[1] * task.units.effort / 2, numbers.u_min, numbers.u_max)
    axes = []
    for i, name in enumerate(states):
        low = max(numbers.x_min[i], x[:, i].min() - 2 * room[i] if flow.signed[i] else 0.0)
        high = min(numbers.x_max[i], x[:, i].max() + room[i] * (1 + flow.signed[i]))
        knee = (
            size[i]
            if flow.signed[i]
            else 0.5 * min(flow.scale[i], *steady[steady[:, i] > 0, i], size[i])
        )
        if name in given:
            low, high = (
                max(given[name].min, numbers.x_min[i]),
                min(given[name].max, numbers.x_max[i]),
            )
            if not (low <= numbers.x0[i] <= high and low < high and math.isfinite(high - low)):
                raise InputError(
                    "expected a finite range that holds the initial state", f"domain.{name}"
                )
        # Where the objective is infinite at zero, as a logarithm is, the grid stops short of it.
        empty = np.where(np.arange(flow.n) == i, 0.0, flow.scale)
        if low == 0 and not np.isfinite(flow.system.accounts(0, empty, busy, numbers.p)[2]).all():
            low = knee = 1e-4 * flow.scale[i]
        axes.append(
            Axis(float(low), float(high), float(knee), (core[:, i].min(), core[:, i].max()))
        )
    return axes


def require_memory(nodes: int, dimension: int) -> None:
    """Refuse a grid whose sparse factorisation would not fit, before anything is allocated."""
    per_node = {1: 1_000, 2: 700 + 150 * math.log2(nodes), 3: 1_500 + 250 * nodes}[dimension]
    needed = nodes**dimension * per_node
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError):
        available = 4e9
    # SuperLU indexes with 32 bits, which no amount of memory mends.
    if needed > (most := min(available, 12e9)):
        cause = f"{nodes:,} nodes a side need about {needed / 1e9:,.0f} GB, and the limit is {most / 1e9:.0f} GB"
        raise InputError(f"{cause}; choose fewer", "grid")


def interpolate(lines: Sequence[Array], table: Array, x: Array) -> Array:
    """Multilinear interpolation in `table` at the states `x`, held constant off the grid."""
    cells, shares = [], []
    for i, line in enumerate(lines):
        cell = line[1:-1].searchsorted(x[..., i])
        share = np.minimum(
            np.maximum((x[..., i] - line[cell]) / (line[cell + 1] - line[cell]), 0), 1
        )
        cells.append(cell)
        shares.append(np.reshape(share, np.shape(share) + (1,) * (table.ndim - len(lines))))
    total = 0.0
    for corner in product((0, 1), repeat=len(lines)):
        weight = math.prod(
            share if up else 1 - share for share, up in zip(shares, corner, strict=True)
        )
        total = (
            total + weight * table[tuple(cell + up for cell, up in zip(cells, corner, strict=True))]
        )
    return np.asarray(total)


def mesh_of(lines: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
