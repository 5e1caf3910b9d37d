"""The golden rule: steady states of the states and shadow prices of the discounted problem.

With the current-value Hamiltonian H = running + λ·f + μ·slack and the discount rate δ, they solve

    f = 0,    δλ = ∂H/∂x,    ∂H/∂u = 0 or u is on a bound,    μ·slack = 0,    μ ≥ 0.

For one stock with growth F and a net price p − c(x), this is F′ − c′F/(p − c) = δ. See Clark,
"Mathematical Bioeconomics". Newton's method runs on each case: a choice of the species present,
the controls on a bound and the constraints that bind. With periods the equations are the same,
where f is the change in one and the discount factor is 1/(1 + δ).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, product

import numpy as np

from ocp.model.equilibria import faces, one_per_continuum, scattered
from ocp.model.flow import Flow
from ocp.model.named import Named, by_name
from ocp.model.regions import by_regions
from ocp.numerics.kernel import Array
from ocp.numerics.sampling import distinct, spread
from ocp.simulation.growth import NEUTRAL_RATE, UNBOUNDED_LEVEL
from ocp.steady.conditions import Conditions
from ocp.steady.manifold import Sample, control_chart
from ocp.steady.points import CONTINUUM, Point, jacobian_at, point_at
from ocp.steady.regions import neighbours, point_on_surface, regions

# The cases multiply quickly, so they are cut off, and all faces are tried only for a few stocks.
_MOST_CASES, _MOST_STOCKS = 400, 4
# Starts for Newton's method: shared among all the cases, and the fewest for any one.
_STARTS, _LEAST_STARTS = 1500, 4
# More distinct points than this come only from a continuum that was not recognized.
_MOST_POINTS = 50
# The scaled error allowed in a sign condition: the residual at which Newton's method stops.
_TOLERANCE = 1e-8
# Where cycling is tried, in units of the pace. The first is also the shift for the eigenvalues.
_FREQUENCIES = (0.7, 0.03, 0.2, 3, 30)
# Two points whose levels are this close are one, and a smaller relative step in H is no jump.
_SAME, _JUMP = 1e-6, 1e-6
# How many other controls are set against those of a point on a surface.
_RIVALS = 60


@dataclass(frozen=True)
class GoldenRule(Point):
    """`can_settle` says whether an optimal plan can approach the point and stay there."""

    shadow_price: Named[float]
    can_settle: bool


def golden_rule(flow: Flow, seeds: Sample) -> tuple[GoldenRule, ...]:
    """The best first: those that keep more species, then those a plan can settle on."""
    points = list(_on_surfaces(flow, seeds))
    points += [p for p in _smooth_points(flow, seeds) if not _is_among(flow, p, points)]
    if by_regions(flow.problem):
        points = [replace(p, can_settle=p.can_settle and _is_the_best(flow, p)) for p in points]

    def rank(point: GoldenRule) -> tuple[int, bool, float]:
        lost = np.count_nonzero((point.x == 0) & ~flow.signed)
        return int(lost), not point.can_settle, -float(flow.accounts(point.x, point.u)[2][0])

    return tuple(sorted(points, key=rank))


def _on_surfaces(flow: Flow, seeds: Sample) -> Iterator[GoldenRule]:
    """The points that press on a surface from both sides, or from the better side of a jump."""
    found = {r.sides: (r, _smooth_points(r.flow, seeds)) for r in regions(flow, seeds)}

    def holds(own: Flow, point: GoldenRule, sides: tuple[int, ...]) -> bool:
        if sides not in found:
            return False
        other, points = found[sides]
        here, there = (_hamiltonian(side, point, point.u) for side in (own, other.flow))
        jumps = abs(here - there) > _JUMP * max(abs(here), abs(there))
        return bool(here > there) if jumps else _is_among(flow, point, points)

    kept = list[GoldenRule]()
    for region, points in found.values():
        across = list(neighbours(region.sides))
        for point in points:
            touched = region.touched(point.x, point.u)
            sound = touched and all(holds(region.flow, point, across[s]) for s in touched)
            sound = sound and flow.holds_every_species(point.x) and _is_the_best(flow, point)
            if sound and not _is_among(flow, point, kept):
                kept.append(point)
                yield replace(point, **vars(point_on_surface(flow, point.x, point.u)))


def _per_price(flow: Flow) -> float:
    """From the λ in H to the worth of a unit of stock, which with periods comes one earlier."""
    return flow.problem.sense * (1 + flow.discount * flow.discrete)


def _hamiltonian(flow: Flow, point: GoldenRule, u: Array) -> Array:
    prices = np.array([*point.shadow_price.values()]) / _per_price(flow)
    return flow.accounts(point.x, u)[2][..., 0] + flow(point.x, u)[0] @ prices


def _is_the_best(flow: Flow, point: GoldenRule) -> bool:
    """Whether no admissible controls far from its own raise H."""
    u = control_chart(flow, flow.numbers.u_max)(8 * spread(_RIVALS, flow.m) - 4)[0]
    H, own = (_hamiltonian(flow, point, levels) for levels in (u, point.u))
    allowed = (flow.accounts(point.x, u)[4] >= 0).all(axis=1)
    beaten = allowed & (H - own > _JUMP * np.nanmax(np.abs(flow.accounts(point.x, u)[2])))
    return not beaten.any()


def _is_among(flow: Flow, point: Point, others: Sequence[Point]) -> bool:
    return any(np.allclose(flow.to_log(point.x), flow.to_log(o.x), atol=_SAME) for o in others)


def _smooth_points(flow: Flow, seeds: Sample) -> list[GoldenRule]:
    conditions, n, m = Conditions(flow, seeds), flow.n, flow.m
    with np.errstate(all="ignore"):
        starts, free = _starts(conditions, seeds)
        values, rows = conditions.solve(conditions.with_prices(starts), free)
        free = free[rows]
        sound = _admissible(conditions, values, free)
        values, free = values[sound], free[sound]
        unlike = distinct(
            np.hstack([flow.to_log(values[:, :n]), values[:, n : n + m] / conditions.effort, free])
        )
        values, free = values[unlike], free[unlike]
        invaded = np.array([_can_be_invaded(flow, v[:n], v[n : n + m]) for v in values], bool)
        # Of the controls that give one state, prefer those that hold it, and then the bounds.
        order = np.lexsort((free.sum(axis=1), invaded))
        order = order[distinct(flow.to_log(values[order, :n]))]
        values, free, invaded = values[order], free[order], invaded[order]
        both = free[:, :, None] & free[:, None]
        slopes = np.where(both, conditions(values)[1], np.eye(free.shape[1]))
        points = []
        for k, many in one_per_continuum(flow, values[:, :n], slopes)[:_MOST_POINTS]:
            x, u = values[k, :n], values[k, n : n + m]
            # Shadow prices mean nothing where the equations have no derivative.
            if jacobian_at(flow, x, u) is not None:
                point = vars(point_at(flow, x, u)).copy()
                point["note"] = CONTINUUM if many else ""
                prices = _per_price(flow) * values[k, conditions.prices].round(60)
                settles = not invaded[k] and _can_settle(conditions, values[k], free[k])
                named = by_name(flow.system.states, prices)
                points.append(GoldenRule(**point, shadow_price=named, can_settle=settles))
    return points


def _starts(conditions: Conditions, seeds: Sample) -> tuple[Array, Array]:
    """Several starts for each choice of face, control bounds and binding constraints."""
    flow, k = conditions.flow, conditions.k
    numbers, n, m = flow.numbers, flow.n, flow.m
    places = [
        [np.nan] * bool(low < high) + sorted({end for end in (low, high) if np.isfinite(end)})
        for low, high in zip(numbers.u_min, numbers.u_max, strict=True)
    ]
    binding = [np.zeros(k, bool), *np.eye(k, dtype=bool)]
    binding += [a | b for i, a in enumerate(binding[1:], 2) for b in binding[i:]] if m > 1 else []
    binding = [row | conditions.equal for row in binding if not (row & conditions.equal).any()]
    cases = (
        (face, np.array(held), active)
        for face in faces(flow, limit=_MOST_STOCKS)
        for active in binding
        for held in product(*places)
        if active.sum() <= np.isnan(held).sum()
    )
    chosen = list(islice(cases, _MOST_CASES))
    if not chosen:  # More equalities than controls leave no point to find.
        return np.empty((0, len(conditions.units))), np.empty((0, len(conditions.units)), bool)
    values, free, chart = [], [], control_chart(flow, numbers.u_max)

    @cache
    def scatter(every_species: bool) -> Sample:
        count = max(_LEAST_STARTS, min(24 if every_species else 8, _STARTS // len(chosen)))
        x = flow.from_log(scattered(count, n))[0]
        u = chart(4 * spread(count, m) - 3)[0]
        if every_species and len(seeds.x):
            picks = (spread(count * 3 // 4, 1)[:, 0] * len(seeds.x)).astype(int)
            x[: len(picks)], u[: len(picks)] = seeds.x[picks], seeds.u[picks]
        return Sample(x, u)

    for face, held, active in chosen:
        x, u = scatter(bool(face.all()))
        values.append(
            np.hstack([x * face, np.where(np.isnan(held), u, held), np.zeros((len(x), n + k))])
        )
        free += [np.concatenate([face, np.isnan(held), np.ones(n, bool), active])] * len(x)
    return np.vstack(values), np.array(free)


def _admissible(conditions: Conditions, values: Array, free: Array) -> Array:
    flow = conditions.flow
    numbers, n, m = flow.numbers, flow.n, flow.m
    residual = conditions(values)[0]
    x, u, pull = values[:, :n], values[:, n : n + m], residual[:, n : n + m]
    room = _TOLERANCE * conditions.effort
    level = np.where(free[:, :n], flow.to_log(x), 0)
    tests = [
        np.abs(residual[:, :n])
        <= _TOLERANCE * np.where(free[:, :n] & ~flow.signed, x / flow.scale, 1),
        np.abs(level) < UNBOUNDED_LEVEL,
        (u >= numbers.u_min - room) & (u <= numbers.u_max + room),
        (pull <= _TOLERANCE) | (u >= numbers.u_max - room),
        (pull >= -_TOLERANCE) | (u <= numbers.u_min + room),
        residual[:, 2 * n + m :] >= -_TOLERANCE,
        ((values / conditions.units)[:, 2 * n + m :] >= -_TOLERANCE) | conditions.equal,
    ]
    return np.asarray(np.hstack(tests).all(axis=1))


def _can_be_invaded(flow: Flow, x: Array, u: Array) -> bool:
    """Whether a trace of some absent species would grow under the controls `u`."""
    absent = (x == 0) & ~flow.signed
    if not absent.any():
        return False
    return bool(flow.growth(flow(x, u)[1][np.ix_(absent, absent)]).max() > NEUTRAL_RATE * flow.pace)


def _can_settle(conditions: Conditions, value: Array, free: Array) -> bool:
    """Whether the point is a saddle of the optimality system, and a maximum against cycling.

    The linearised conditions are a pencil A − sE whose finite eigenvalues pair off around δ/2.
    A saddle has half of them stable. At s = δ/2 + iω, the controls' block of (A − sE)⁻¹ has the
    sign of what a small cycle of frequency ω would gain, which must not be positive.
    """
    flow, n, m = conditions.flow, conditions.flow.n, conditions.flow.m
    kept = np.flatnonzero(free | (np.arange(len(free)) < n))
    # A second derivative may be 0/0 at an absent stock, and LAPACK refuses NaN.
    A = np.nan_to_num(conditions(value)[1])[np.ix_(kept, kept)]
    moves = np.r_[np.ones(n), np.zeros(m), np.ones(n), np.zeros(conditions.k)][kept]
    rate, controls = max(flow.pace, flow.discount), np.flatnonzero((kept >= n) & (kept < n + m))
    if flow.discrete:
        return _map_can_settle(
            A, moves * (kept < n) / rate, moves * (kept >= n) / rate, flow.discount, controls
        )
    middle = flow.discount / 2 / rate
    try:
        inverses = [np.linalg.inv(A - (middle + 1j * w) * np.diag(moves)) for w in _FREQUENCIES]
    except np.linalg.LinAlgError:
        return False
    nearness = np.linalg.eigvals(inverses[0] * moves)
    rates = (middle + 1j * _FREQUENCIES[0] + 1 / nearness[np.abs(nearness) > 2e-3]).real
    if 2 * np.count_nonzero(rates < -NEUTRAL_RATE) != len(rates):
        return False
    return _no_cycle_pays(inverses, controls)


def _map_can_settle(
    A: Array, states: Array, prices: Array, discount: float, controls: Array
) -> bool:
    """The same where a mode is multiplied by z in each period.

    Its states then move by z − 1 and its prices by (1 + δ)(1 − 1/z). The roots pair off with the
    product 1 + δ, so half are stable unless one lies between 1 and 1 + δ in size.
    """
    from scipy.linalg import eigvals  # Slow to import, and seldom needed.

    grown, is_price = 1 + discount, (prices != 0)[:, None]
    constant = np.where(is_price, grown * np.diag(prices), A + np.diag(states))
    sizes = np.abs(
        eigvals(constant, np.where(is_price, grown * np.diag(prices) - A, np.diag(states)))
    )
    if ((sizes > 1 - NEUTRAL_RATE) & (sizes < grown + NEUTRAL_RATE)).any():
        return False
    cycles = np.sqrt(grown) * np.exp(1j * np.minimum(_FREQUENCIES, np.pi))
    pencils = (A - np.diag((z - 1) * states + grown * (1 - 1 / z) * prices) for z in cycles)
    return _no_cycle_pays([np.linalg.pinv(pencil) for pencil in pencils], controls)


def _no_cycle_pays(inverses: list[Array], controls: Array) -> bool:
    for inverse in inverses if len(controls) else ():
        response = inverse[np.ix_(controls, controls)]
        if np.linalg.eigvalsh(response + response.conj().T).max() > 1e-7 * np.abs(inverse).max():
            return False
    return True


def drift(flow: Flow, point: GoldenRule) -> Array:
    """How the point's state moves with each parameter: (state, parameter)."""
    conditions, numbers = Conditions(flow, Sample(point.x[None], point.u[None])), flow.numbers
    prices = np.array(list(point.shadow_price.values())) / _per_price(flow)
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
