"""The golden rule: steady states of the states and shadow prices of the discounted problem."""

from dataclasses import dataclass
from itertools import islice, product

import casadi as ca
import numpy as np

from ocp.core.flow import Flow
from ocp.core.kernel import Array, Kernel, column, jacobian
from ocp.core.named import Named, by_name
from ocp.core.roots import distinct, newton, spread
from ocp.core.system import System, built_once
from ocp.steady.manifold import Sample, control_chart, effort_scale
from ocp.steady.points import Point, jacobian_at, point_at
from ocp.steady.search import faces, scattered

_MOST_CASES = 400


@dataclass(frozen=True)
class GoldenRule(Point):
    """`can_settle` says whether an optimal plan can approach the point and stay there."""

    shadow_price: Named[float]
    can_settle: bool


class _Conditions:
    """Unknowns (x, u, λ, μ) against the equations (f, ∂H/∂u, δλ − ∂H/∂x, slack), all scaled.

    A case holds some unknowns fixed and drops their equations: an absent stock, a control on
    a bound, the multiplier of a constraint that does not bind.
    """

    def __init__(self, flow: Flow, seeds: Sample) -> None:
        self.flow, numbers, n, m = flow, flow.numbers, flow.n, flow.m
        floors = np.flatnonzero(np.isfinite(numbers.x_min) & (flow.signed | (numbers.x_min > 0)))
        ceilings = np.flatnonzero(np.isfinite(numbers.x_max))
        self.kernel = _kernel(flow.system, tuple(floors.tolist()), tuple(ceilings.tolist()))
        walls = np.r_[numbers.x_min[floors], numbers.x_max[ceilings]]
        self.k = len(walls) + len(flow.system.constraints)
        self.given = np.r_[flow.problem.discount, walls]
        self.effort = effort_scale(flow)
        busy = np.clip(self.effort / 2, numbers.u_min, numbers.u_max)
        x = np.vstack([flow.scale, 1.5 * flow.scale, seeds.x[:20]])
        _, _, running, _, slack = (
            np.abs(np.nan_to_num(a, posinf=0, neginf=0)) for a in flow.accounts(x, busy)
        )
        self.money = np.sort(running, axis=None)[len(x) * 3 // 4] or running.max() or 1.0
        room = np.r_[flow.scale[floors], flow.scale[ceilings], slack.mean(axis=0) + 1e-300]
        rate = max(flow.pace, flow.problem.discount)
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
        return residual / self.sizes, slope * self.units / self.sizes[:, None]

    def solve(self, values: Array, free: Array, p: Array | None = None) -> tuple[Array, Array]:
        """Newton's method from each row of `values`, in the logarithms of the stocks."""
        flow, n = self.flow, self.flow.n
        eye, stocks = np.eye(len(self.units)), ~flow.signed

        def physical(points: Array, rows: Array) -> tuple[Array, Array]:
            x, stretch = flow.unfold(points[:, :n])
            found = np.hstack([x, points[:, n:] * self.units[n:]])
            return np.where(free[rows], found, values[rows]), stretch / flow.scale

        def equations(points: Array, rows: Array) -> tuple[Array, Array]:
            at, stretch = physical(points, rows)
            residual, slope = self(at, p if p is None else p[rows])
            slope[:, :, :n] *= stretch[:, None]
            slope[:, :n, :n] -= eye[:n, :n] * (stocks * residual[:, :n])[:, None]
            both = free[rows, :, None] & free[rows, None]
            return np.where(free[rows], residual, 0), np.where(both, slope, eye * ~free[rows, None])

        starts = np.hstack([flow.fold(values[:, :n]), values[:, n:] / self.units[n:]]) * free
        roots, rows = newton(equations, starts, capped=n + flow.m, iterations=25)
        return physical(roots, rows)[0], rows

    def with_prices(self, values: Array) -> Array:
        """`values`, with the shadow prices that solve the adjoint equations."""
        residual, slope = self(values)
        block = np.nan_to_num(slope[:, self.prices, self.prices]).clip(-1e9, 1e9)
        block += 1e-9 * np.eye(self.flow.n)
        change = np.linalg.solve(block, -np.nan_to_num(residual[:, self.prices, None]))[..., 0]
        values[:, self.prices] += change.clip(-1e3, 1e3) * self.units[self.prices]
        return values


def golden_rule(flow: Flow, seeds: Sample) -> tuple[GoldenRule, ...]:
    """The best first: those that keep more species, then those a plan can settle on."""
    conditions, n, m = _Conditions(flow, seeds), flow.n, flow.m
    with np.errstate(all="ignore"):
        starts, free = _starts(conditions, seeds)
        values, rows = conditions.solve(conditions.with_prices(starts), free)
        free = free[rows]
        sound = _admissible(conditions, values, free)
        values, free = values[sound], free[sound]
        # Where a control on a bound and a free one give the same point, the bound is simpler.
        order = np.argsort(free.sum(axis=1), kind="stable")
        order = order[distinct(flow.fold(values[order, :n]))][:50]
        points = []
        for value, moving in zip(values[order], free[order], strict=True):
            # Shadow prices mean nothing where the equations have no derivative.
            if jacobian_at(flow, value[:n], value[n : n + m]) is not None:
                point = point_at(flow, value[:n], value[n : n + m])
                prices = by_name(
                    flow.system.states, flow.problem.sense * value[conditions.prices].round(60)
                )
                settles = _can_settle(conditions, value, moving)
                points.append(GoldenRule(**vars(point), shadow_price=prices, can_settle=settles))

    def rank(point: GoldenRule) -> tuple[int, bool, float]:
        lost = np.count_nonzero((point.x == 0) & ~flow.signed)
        return int(lost), not point.can_settle, -float(flow.accounts(point.x, point.u)[2][0])

    return tuple(sorted(points, key=rank))


def _starts(conditions: _Conditions, seeds: Sample) -> tuple[Array, Array]:
    """Several starts for each choice of face, control bounds and binding constraints."""
    flow, k = conditions.flow, conditions.k
    numbers, n, m = flow.numbers, flow.n, flow.m
    places = [
        [np.nan] * bool(low < high) + sorted({end for end in (low, high) if np.isfinite(end)})
        for low, high in zip(numbers.u_min, numbers.u_max, strict=True)
    ]
    binding = [np.zeros(k, bool), *np.eye(k, dtype=bool)]
    binding += [a | b for i, a in enumerate(binding[1:], 2) for b in binding[i:]] if m > 1 else []
    cases = (
        (face, np.array(held), active)
        for face in faces(flow, limit=4)
        for active in binding
        for held in product(*places)
        if active.sum() <= np.isnan(held).sum()
    )
    chosen = list(islice(cases, _MOST_CASES))
    values, free = [], []
    for face, held, active in chosen:
        count = max(4, min(24 if face.all() else 8, 1500 // len(chosen)))
        x = flow.unfold(scattered(count, n))[0]
        u = control_chart(flow, numbers.u_max)(4 * spread(count, m) - 3)[0]
        if face.all() and len(seeds.x):
            picks = (spread(count * 3 // 4, 1)[:, 0] * len(seeds.x)).astype(int)
            x[: len(picks)], u[: len(picks)] = seeds.x[picks], seeds.u[picks]
        values.append(
            np.hstack([x * face, np.where(np.isnan(held), u, held), np.zeros((count, n + k))])
        )
        free += [np.r_[face, np.isnan(held), np.ones(n, bool), active]] * count
    return np.vstack(values), np.array(free)


def _admissible(conditions: _Conditions, values: Array, free: Array) -> Array:
    flow = conditions.flow
    numbers, n, m = flow.numbers, flow.n, flow.m
    residual, tolerance = conditions(values)[0], 1e-8
    x, u, pull = values[:, :n], values[:, n : n + m], residual[:, n : n + m]
    room = tolerance * conditions.effort
    level = np.where(free[:, :n], flow.fold(x), 0)
    tests = [
        np.abs(residual[:, :n])
        <= tolerance * np.where(free[:, :n] & ~flow.signed, x / flow.scale, 1),
        np.abs(level) < 25,
        (u >= numbers.u_min - room) & (u <= numbers.u_max + room),
        (pull <= tolerance) | (u >= numbers.u_max - room),
        (pull >= -tolerance) | (u <= numbers.u_min + room),
        residual[:, 2 * n + m :] >= -tolerance,
        (values / conditions.units)[:, 2 * n + m :] >= -tolerance,
    ]
    return np.hstack(tests).all(axis=1)


def _can_settle(conditions: _Conditions, value: Array, free: Array) -> bool:
    """Whether the point is a saddle of the optimality system, and a maximum against cycling.

    The linearised conditions are a pencil A − sE whose finite eigenvalues pair off around δ/2.
    On the line between them, the response of ∂H/∂u to u is the second variation of the value.
    """
    flow, n, m = conditions.flow, conditions.flow.n, conditions.flow.m
    kept = np.flatnonzero(free | (np.arange(len(free)) < n))
    A = np.nan_to_num(conditions(value)[1])[np.ix_(kept, kept)]
    moves = np.r_[np.ones(n), np.zeros(m), np.ones(n), np.zeros(conditions.k)][kept]
    middle = flow.problem.discount / 2 / max(flow.pace, flow.problem.discount)
    controls = np.flatnonzero((kept >= n) & (kept < n + m))
    try:
        inverses = [
            np.linalg.inv(A - (middle + 1j * w) * np.diag(moves)) for w in (0.7, 0.03, 0.2, 3, 30)
        ]
    except np.linalg.LinAlgError:
        return False
    nearness = np.linalg.eigvals(inverses[0] * moves)
    rates = (middle + 0.7j + 1 / nearness[np.abs(nearness) > 2e-3]).real
    if 2 * np.count_nonzero(rates < -1e-9) != len(rates):
        return False
    for inverse in inverses if len(controls) else ():
        response = inverse[np.ix_(controls, controls)]
        if np.linalg.eigvalsh(response + response.conj().T).max() > 1e-7 * np.abs(inverse).max():
            return False
    return True


@built_once
def _kernel(system: System, floors: tuple[int, ...], ceilings: tuple[int, ...]) -> Kernel:
    x, discount = system.x, ca.SX.sym("discount")
    walls = ca.SX.sym("walls", len(floors) + len(ceilings))
    gaps = [x[i] - walls[j] for j, i in enumerate(floors)]
    gaps += [walls[j] - x[i] for j, i in enumerate(ceilings, len(floors))]
    slack = column([*gaps, system.slack])
    price, multiplier = ca.SX.sym("price", x.numel()), ca.SX.sym("multiplier", slack.numel())
    H = system.running + ca.dot(price, system.f) + ca.dot(multiplier, slack)
    unknowns = ca.vertcat(x, system.u, price, multiplier)
    rows = ca.vertcat(
        system.f, ca.gradient(H, system.u), discount * price - ca.gradient(H, x), slack
    )
    return Kernel(
        [unknowns, system.p, ca.vertcat(discount, walls)], [rows, jacobian(rows, unknowns)]
    )


def drift(flow: Flow, point: GoldenRule) -> Array:
    """How the point's state moves with each parameter: (state, parameter)."""
    conditions, numbers = _Conditions(flow, Sample(point.x[None], point.u[None])), flow.numbers
    prices = flow.problem.sense * np.array(list(point.shadow_price.values()))
    value = np.r_[point.x, point.u, prices, np.zeros(conditions.k)]
    binding = conditions(value)[0][len(value) - conditions.k :] < 1e-7
    inside = (point.u > numbers.u_min) & (point.u < numbers.u_max)
    free = np.r_[(point.x != 0) | flow.signed, inside, np.ones(flow.n, bool), binding]
    steps = 1e-5 * np.where(numbers.p != 0, np.abs(numbers.p), 1e-3)
    p = numbers.p + np.vstack([np.diag(steps), -np.diag(steps)])
    moved = np.full((len(p), len(value)), np.nan)
    roots, rows = conditions.solve(np.tile(value, (len(p), 1)), np.tile(free, (len(p), 1)), p)
    moved[rows] = roots
    return (moved[: len(steps)] - moved[len(steps) :]).T[: flow.n] / (2 * steps)
