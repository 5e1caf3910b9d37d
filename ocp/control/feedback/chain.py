"""The problem as a controlled Markov chain on a grid (Kushner and Dupuis), solved by policy iteration.

Jump rates to neighbouring nodes match the drift, and the variance as far as non-negative rates
allow. The scheme is therefore monotone, and converges to the viscosity solution.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocp.control.feedback.grid import interpolate, mesh_of
from ocp.control.task import Task
from ocp.core.flow import Flow
from ocp.core.kernel import Array, column
from ocp.core.noise import coexistence, noise_terms
from ocp.core.vectorized import Vectorized

Gain = Callable[[Any], Array]

_MOST_ITERATIONS = 200
_GOLDEN = (np.sqrt(5) - 1) / 2


class Moves(NamedTuple):
    """What controls do at every node. Arrays have the state or constraint first."""

    reward: Array
    up: Array
    down: Array
    drift: Array
    slack: Array
    breach: Array


class Chain:
    def __init__(self, task: Task, lines: Sequence[Array], *, noisy: bool = True) -> None:
        flow = self.flow = Flow(task.problem)
        system, numbers, units = flow.system, flow.numbers, task.units
        self.task, self.lines, self.shape = task, lines, tuple(map(len, lines))
        self.x = np.ascontiguousarray(np.maximum(mesh_of(lines).reshape(-1, flow.n), flow.floor).T)
        sides = np.array([task.u_min, task.u_max])
        limits = np.where(np.isfinite(sides), sides, 10 * np.array(task.box)) * units.effort
        exact = np.array([numbers.u_min, numbers.u_max])
        self.low, self.high = np.where(np.isclose(limits, exact, rtol=1e-12, atol=0), exact, limits)
        g = noise_terms(flow, ca.SX(coexistence(flow))) * noisy
        terms = column([system.running, system.f, g**2, system.slack])
        self._terms = Vectorized(
            ca.vertcat(system.x, system.u), ca.substitute(terms, system.p, ca.SX(numbers.p))
        )
        self.curved = np.array(task.curved) | np.array(
            [ca.depends_on(g, system.u[j]) for j in range(flow.m)]
        )

        index = np.arange(self.x.shape[1])
        place = np.array(np.unravel_index(index, self.shape))
        strides = np.array([np.prod(self.shape[i + 1 :]) for i in range(flow.n)], dtype=int)[
            :, None
        ]
        self.first, self.last = place == 0, place == np.array(self.shape)[:, None] - 1
        self.above, self.below = index + strides * ~self.last, index - strides * ~self.first
        gaps = [np.diff(line)[[0, *range(len(line) - 1), -1]] for line in lines]
        self.behind = np.array([gap[at] for gap, at in zip(gaps, place, strict=True)])
        self.ahead = np.array([gap[at + 1] for gap, at in zip(gaps, place, strict=True)])
        span = self.ahead + self.behind
        self._up, self._down = ~self.last / (self.ahead * span), ~self.first / (self.behind * span)

        # A true bound must not be crossed. Where the grid merely ends, the chain is held there.
        ends = np.array([line[[0, -1]] for line in lines]).T
        drains = ~system.stays_at_zero & (numbers.x_min == 0)
        self._floor = self.first & ((ends[0] == numbers.x_min) | drains)[:, None]
        self._ceiling = self.last & (ends[1] == numbers.x_max)[:, None]
        self._speed = (units.stock / units.time)[:, None]
        self._room = units.room[len(task.hamiltonian.walls) :, None]
        self.money = units.money / units.time

    def moves(self, u: Array) -> Moves:
        n = self.flow.n
        terms = np.array(np.broadcast_arrays(self.x[0], *self._terms([*self.x, *u]))[1:])
        running, f, variance, slack = (
            terms[0],
            terms[1 : 1 + n],
            terms[1 + n : 1 + 2 * n],
            terms[1 + 2 * n :],
        )
        variance = np.maximum(variance, np.maximum(f * self.ahead, -f * self.behind))
        up, down = (variance + f * self.behind) * self._up, (variance - f * self.ahead) * self._down
        outward = (self._ceiling * np.maximum(f, 0) - self._floor * np.minimum(f, 0)) / self._speed
        breach = outward.sum(axis=0) - np.minimum(slack / self._room, 0).sum(axis=0)
        breach = np.where(breach > 1e-10, breach, 0.0)
        # An exact penalty: far above any shadow price, so no bound is broken by choice.
        reward = np.maximum(running - 1e4 * self.money * breach, -1e9 * self.money)
        return Moves(reward, up, down, f, slack, breach)

    def generator(self, moves: Moves) -> sparse.csc_array:
        size = self.x.shape[1]
        rates, targets = np.vstack([moves.up, moves.down]), np.vstack([self.above, self.below])
        used = rates > 0
        sources = np.broadcast_to(np.arange(size), rates.shape)[used]
        jumps = sparse.csc_array((rates[used], (sources, targets[used])), shape=(size, size))
        return sparse.csc_array(jumps - sparse.diags_array(np.where(used, rates, 0).sum(axis=0)))

    def discounted(self, moves: Moves, rate: float, flows: Array) -> Array:
        """The expected present value of `flows` from each node."""
        matrix = sparse.csc_array(rate * sparse.eye_array(self.x.shape[1]) - self.generator(moves))
        # The matrix is diagonally dominant, so it needs no pivoting.
        return splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        ).solve(flows)

    def strain(self, u: Array) -> Array:
        """(low or high, state): the discounted distance by which the grid's ends hold the start back."""
        moves, flow = self.moves(u), self.flow
        held = [
            -moves.drift * (self.first & ~self._floor),
            moves.drift * (self.last & ~self._ceiling),
        ]
        size = np.array([np.ptp(line) for line in self.lines])[:, None]
        total = self.discounted(
            moves, flow.problem.discount, np.vstack(np.maximum(held, 0) / size).T
        )
        return interpolate(self.lines, total.reshape(*self.shape, -1), flow.numbers.x0).reshape(
            2, -1
        )

    def solve(self, values: Array) -> tuple[Array, Array, float]:
        """Values and controls at the nodes, from a first guess; and a bound on what is left to gain."""
        discount = self.flow.problem.discount
        u = np.repeat(self.low[:, None], self.x.shape[1], axis=1)
        left = np.inf
        for iteration in range(_MOST_ITERATIONS):
            better, gain = self._improve(values, u)
            if iteration:
                scale = np.abs(values) + self.money * self.task.units.time
                left = float(np.max((gain - discount * values) / discount / scale))
                if left < 1e-6:
                    break
            u, moves = better, self.moves(better)
            before, values = (
                values,
                self.discounted(
                    moves, discount, np.nan_to_num(moves.reward, nan=-1e9 * self.money)
                ),
            )
            if iteration and (left := float(np.max(np.abs(values - before) / scale))) < 1e-8:
                break
        return values, u, max(left, 0.0)

    def _improve(self, values: Array, u: Array) -> tuple[Array, Array]:
        """The controls that maximize the discrete Hamiltonian, one control at a time."""
        rise, fall = values[self.above] - values, values[self.below] - values

        def gain(trial: Array) -> Array:
            moves = self.moves(trial)
            return np.nan_to_num(
                moves.reward + np.sum(moves.up * rise + moves.down * fall, axis=0), nan=-np.inf
            )

        best, most = u.copy(), gain(u)
        margin = 1e-12 * self.money

        def consider(trial: Array) -> None:
            value = gain(trial)
            wins = value > most + margin
            np.copyto(best, trial, where=wins)
            np.copyto(most, value, where=wins)

        corners = (
            product(*zip(self.low, self.high, strict=True))
            if len(u) <= 3
            else (self.low, self.high)
        )
        for corner in corners:
            consider(np.broadcast_to(np.array(corner)[:, None], u.shape))
        for j in range(len(u)):
            for level in self._candidates(best.copy(), j, gain):
                consider(_with(best, j, level))
        return best, most

    def _candidates(self, u: Array, j: int, gain: Gain) -> Iterator[Array | float]:
        """Control j's bounds, the levels that hold a state still or just meet a constraint, and its peak."""
        low, high = self.low[j], self.high[j]
        yield from (low, high)

        def zeros(level: Array | float) -> Array:
            moves = self.moves(_with(u, j, level))
            return np.vstack([moves.drift, moves.slack])

        at_low, at_high = zeros(low), zeros(high)
        for row in np.flatnonzero(np.any(at_low * at_high < 0, axis=1)):
            a, b, at_a, at_b = (
                np.full_like(u[j], low),
                np.full_like(u[j], high),
                at_low[row],
                at_high[row],
            )
            for _ in range(12 if self.curved[j] else 1):
                secant = np.clip(np.nan_to_num(b - at_b * (b - a) / (at_b - at_a)), low, high)
                a, at_a, b = b, at_b, np.where(at_a == at_b, b, secant)
                at_b = zeros(b)[row] if self.curved[j] else at_b
            yield b
        if self.curved[j]:
            yield _peak(lambda level: gain(_with(u, j, level)), low, high)


def _with(u: Array, j: int, level: Array | float) -> Array:
    changed = u.copy()
    changed[j] = level
    return changed


def _peak(gain: Gain, low: float, high: float) -> Array:
    """The best level at every node: a scan, then golden-section search around its best point."""
    scan = low + (high - low) * np.linspace(0, 1, 9) ** 2
    top = np.argmax([gain(level) for level in scan], axis=0)
    a, b = scan[np.maximum(top - 1, 0)], scan[np.minimum(top + 1, len(scan) - 1)]
    inner = a + _GOLDEN * (b - a)
    value = gain(inner)
    for _ in range(22):
        mirror = a + b - inner
        rival = gain(mirror)
        kept, dropped = (
            np.where(rival > value, mirror, inner),
            np.where(rival > value, inner, mirror),
        )
        a, b = np.where(dropped < kept, dropped, a), np.where(dropped < kept, b, dropped)
        inner, value = kept, np.maximum(rival, value)
    return inner
