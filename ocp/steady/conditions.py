"""The maximum principle's conditions at rest, as written in `golden`, and Newton's method."""

import casadi as ca
import numpy as np

from ocp.model.flow import Flow
from ocp.model.system import System
from ocp.numerics.cache import built_once
from ocp.numerics.kernel import TINY, Array, Kernel, column, finite_or_zero, jacobian
from ocp.numerics.newton import find_roots
from ocp.steady.manifold import Sample, effort_scale


class Conditions:
    """Unknowns (x, u, λ, μ) against the equations (f, ∂H/∂u, δλ − ∂H/∂x, slack), all scaled.

    A case holds some unknowns fixed and drops their equations: an absent stock, a control on
    a bound, the multiplier of a constraint that does not bind.
    """

    def __init__(self, flow: Flow, seeds: Sample) -> None:
        self.flow, numbers, n, m = flow, flow.numbers, flow.n, flow.m
        floors = np.flatnonzero(np.isfinite(numbers.x_min) & (flow.signed | (numbers.x_min > 0)))
        ceilings = np.flatnonzero(np.isfinite(numbers.x_max))
        self.kernel = _kernel(flow.system, tuple(floors.tolist()), tuple(ceilings.tolist()))
        state_bounds = np.r_[numbers.x_min[floors], numbers.x_max[ceilings]]
        self.k = len(state_bounds) + len(flow.system.constraints)
        self.equal = np.r_[np.zeros(len(state_bounds), bool), flow.system.equal_constraints]
        self.given = np.r_[flow.discount, state_bounds]
        self.effort = effort_scale(flow)
        busy = np.clip(self.effort / 2, numbers.u_min, numbers.u_max)
        x = np.vstack([flow.scale, 1.5 * flow.scale, seeds.x[:20]])
        # These only set units, so a term that is undefined at a sample is left out.
        _, _, running, *_ = (
            np.abs(np.nan_to_num(a, posinf=0, neginf=0)) for a in flow.accounts(x, busy)
        )
        self.money = np.sort(running, axis=None)[len(x) * 3 // 4] or running.max() or 1.0
        room = np.r_[flow.scale[floors], flow.scale[ceilings], flow.rooms(flow.scale, busy) + TINY]
        rate = max(flow.pace, flow.discount)
        self.units = np.r_[
            flow.scale, self.effort, self.money / rate / flow.scale, self.money / room
        ]
        self.sizes = np.r_[
            rate * flow.scale, self.money / self.effort, self.money / flow.scale, room
        ]
        self.prices = slice(n + m, 2 * n + m)

    def __call__(self, values: Array, p: Array | None = None) -> tuple[Array, Array]:
        """The scaled equations at the physical `values`, and their scaled Jacobian."""
        inside = values.copy()
        inside[..., : self.flow.n] = np.maximum(values[..., : self.flow.n], self.flow.floor)
        residual, slope = self.kernel(inside, self.flow.numbers.p if p is None else p, self.given)
        return residual / self.sizes, slope * (self.units / self.sizes[:, None])

    def solve(self, values: Array, free: Array, p: Array | None = None) -> tuple[Array, Array]:
        """Newton's method from each row of `values`, in the logarithms of the stocks."""
        flow, n = self.flow, self.flow.n
        eye, stocks = np.eye(len(self.units)), ~flow.signed
        both = free[:, :, None] & free[:, None]

        def physical(points: Array, rows: Array) -> tuple[Array, Array]:
            x, stretch = flow.from_log(points[:, :n])
            found = np.hstack([x, points[:, n:] * self.units[n:]])
            return np.where(free[rows], found, values[rows]), stretch / flow.scale

        def equations(points: Array, rows: Array) -> tuple[Array, Array]:
            at, stretch = physical(points, rows)
            residual, slope = self(at, p if p is None else p[rows])
            slope[:, :, :n] *= stretch[:, None]
            slope[:, :n, :n] -= eye[:n, :n] * (stocks * residual[:, :n])[:, None]
            return np.where(free[rows], residual, 0), np.where(both[rows], slope, eye)

        starts = np.hstack([flow.to_log(values[:, :n]), values[:, n:] / self.units[n:]]) * free
        roots, rows = find_roots(equations, starts, capped=n + flow.m, max_iterations=25)
        return physical(roots, rows)[0], rows

    def with_prices(self, values: Array) -> Array:
        """`values`, with the shadow prices that solve the adjoint equations."""
        residual, slope = self(values)
        # Only a start for Newton's method: one undefined row must not fail the whole batch.
        block = np.nan_to_num(slope[:, self.prices, self.prices]).clip(-1e9, 1e9)
        block += 1e-9 * np.eye(self.flow.n)
        change = np.linalg.solve(block, -np.nan_to_num(residual[:, self.prices, None]))[..., 0]
        # Where the stocks earn nothing in themselves that gives zero, and ∂H/∂u = 0 says more.
        zero, rows = ~change.any(axis=1), slice(self.flow.n, self.prices.stop)
        both = np.linalg.pinv(finite_or_zero(slope[zero, rows, self.prices]).clip(-1e9, 1e9))
        change[zero] = -(both @ finite_or_zero(residual[zero, rows, None]))[..., 0]
        values[:, self.prices] += change.clip(-1e3, 1e3) * self.units[self.prices]
        return values


@built_once
def _kernel(system: System, floors: tuple[int, ...], ceilings: tuple[int, ...]) -> Kernel:
    x, discount = system.x, ca.SX.sym("discount")
    state_bounds = ca.SX.sym("state_bounds", len(floors) + len(ceilings))
    gaps = [x[i] - state_bounds[j] for j, i in enumerate(floors)]
    gaps += [state_bounds[j] - x[i] for j, i in enumerate(ceilings, len(floors))]
    slack = column([*gaps, system.slack])
    price, multiplier = ca.SX.sym("price", x.numel()), ca.SX.sym("multiplier", slack.numel())
    H = system.running + ca.dot(price, system.f) + ca.dot(multiplier, slack)
    unknowns = ca.vertcat(x, system.u, price, multiplier)
    rows = ca.vertcat(
        system.f, ca.gradient(H, system.u), discount * price - ca.gradient(H, x), slack
    )
    return Kernel(
        [unknowns, system.p, ca.vertcat(discount, state_bounds)], [rows, jacobian(rows, unknowns)]
    )
