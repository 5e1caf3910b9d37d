"""The species that a plan loses, and what it would cost to keep them."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.control.plan import Plan, end_state, states_at
from ocp.control.trials import Trials
from ocp.files.display import show
from ocp.model.flow import Flow
from ocp.model.keeping import to_keep
from ocp.model.named import by_name
from ocp.model.problem import Problem
from ocp.model.system import Numbers
from ocp.numerics.kernel import Array
from ocp.simulation.controllers import constant
from ocp.steady.golden import GoldenRule

# A stock that ends below this share of its start is counted as lost.
LOST = 1e-3
# How far a stock is followed past the end of a plan, in the model's own time units; and at how many
# times it is looked at.
_AFTERWARDS, _LOOKS = 100, 51
# A floor is this share of the lesser of the start and the golden rule, for which the second share
# of the start stands in where there is none.
_FLOOR, _NO_GOLDEN_RULE = 0.5, 0.2
# A floor that is past saving is raised, by this many halvings, to this multiple of the threshold.
_HALVINGS, _MARGIN = 7, 1.05


def lost_species(plan: Plan) -> tuple[str, ...]:
    """The stocks to keep that the plan ends without, or leaves past saving, unless told to."""
    flow, end = Flow(plan.problem), end_state(plan)
    watched = to_keep(flow) & [x not in plan.problem.final for x in flow.system.states]
    lost = watched & (end < LOST * flow.numbers.x0)
    if lost.any():
        lost &= ~_comes_back(plan, flow, end)
    if (watched & ~lost).any():
        lost |= watched & _past_saving(flow, end)
    return tuple(x for x, gone in zip(flow.system.states, lost, strict=True) if gone)


def _comes_back(plan: Plan, flow: Flow, end: Array) -> Array:
    """Which low stocks are only at the trough of a cycle, under the plan's last controls."""
    level, last = LOST * flow.numbers.x0, plan.breaks[-1]
    if plan.cycle:
        return states_at(plan, plan.t[plan.t >= plan.cycle.start]).max(axis=1) >= level
    if plan.horizon == math.inf or not flow.autonomous:
        return np.zeros(flow.n, bool)
    u = np.array([plan.control(name)(last) for name in flow.system.controls])
    times = np.linspace(0, _AFTERWARDS / flow.pace, _LOOKS)[1:]
    return _after(_from(flow, end), u, times).max(axis=0) >= level


def _from(flow: Flow, x: Array) -> Problem:
    """The problem from the states `x`, without bounds or targets."""
    changes: dict[str, float] = {}
    for name, level, signed in zip(flow.system.states, x.tolist(), flow.signed, strict=True):
        changes |= {f"{name}.initial": level, f"{name}.max": np.inf}
        changes[f"{name}.min"] = -np.inf if signed else 0.0
    return flow.problem.replace(changes, final={}, horizon=_AFTERWARDS / flow.pace)


def _past_saving(flow: Flow, x: Array) -> Array:
    """Which stocks die out from `x` under every constant control that is tried."""
    if not flow.autonomous:
        return np.zeros(flow.n, dtype=bool)
    later, span = _from(flow, x), np.array([_AFTERWARDS / flow.pace])
    dying, gone, controls = ~flow.signed, LOST * np.minimum(flow.scale, x), []
    for end, u in Trials(later).ends():
        if not (dying := dying & (end < gone)).any():
            return dying
        controls.append(u)
    # The trial runs are quick but inaccurate, so their verdict is confirmed by accurate ones.
    for u in controls:
        if dying.any():
            dying &= _after(later, u, span)[0] < gone
    return dying


def _after(problem: Problem, u: Array, times: Array) -> Array:
    """The states at these `times` under constant `u`, or where they can be followed no further."""
    from ocp.simulation.integrator import Integration, Stalled  # Slow to import, and seldom needed.

    run, found = Integration(Flow(problem), constant(u)), []
    with suppress(Stalled):
        for t in times:
            run.advance(t)
            found.append(run.x.copy())
    return np.array([*found, run.x][: len(times)])


def floors_for(plan: Plan, golden: GoldenRule | None) -> dict[str, float]:
    """Levels at which to keep the lost stocks; none if they are lost under every trial run."""
    problem = plan.problem
    lost = [problem.model.states.index(x) for x in plan.lost]
    level = LOST * Numbers.of(problem).x0
    if not golden and not any((end > level)[lost].all() for end, _ in Trials(problem).ends()):
        return {}
    start = problem.initial
    return {
        x: _FLOOR * min(start[x], golden.state[x] if golden else _NO_GOLDEN_RULE * start[x])
        for x in plan.lost
    }


def with_conserving(
    best: Plan, plans: list[Plan], floors: dict[str, float], solve: Callable[[Problem], Plan]
) -> Plan:
    """Add the best plan that keeps what `best` loses: a local optimum, or one with `floors`."""
    keepers = (
        (plan, how)
        for plan, how in _keepers(best, plans, floors, solve)
        if plan.value is not None and set(plan.lost).isdisjoint(best.lost)
    )
    keeping, how = next(keepers, (None, ""))
    note, them = f"THIS PLAN LOSES {' and '.join(best.lost)}", "them" if best.lost[1:] else "it"
    at_end = by_name(best.problem.model.states, end_state(best))
    if left := {x: at_end[x] for x in best.lost if at_end[x] >= LOST * best.problem.initial[x]}:
        note += f": it leaves {show(left, 4)}, too little to recover"
    if keeping is None or keeping.value is None or best.value is None:
        note += f". No plan was found that keeps {them}."
    elif best.problem.sense * (keeping.value - best.value) > sum(
        plan.certificate.error_estimate for plan in (best, keeping)
    ):
        # A floor can only cost, so the search without one has missed the best plan.
        better = f"A plan that {how or f'keeps {them}'} has the better value {show(keeping.value)}."
        reason = f"{better} {best.reason}".strip()
        return replace(best, status="approximate", reason=reason, notes=(f"{note}.", *best.notes))
    else:
        cost = show(abs(best.value - keeping.value), 5)
        how = how or f"keeps {them}"
        note += f". The best plan that {how} has value {show(keeping.value)}, and so costs {cost}."
    return replace(best, conserving=keeping, notes=(note, *best.notes))


def _keepers(
    best: Plan, plans: list[Plan], floors: dict[str, float], solve: Callable[[Problem], Plan]
) -> Iterator[tuple[Plan, str]]:
    """Plans that may keep what `best` loses, each with what sets it apart; solved when asked."""
    yield from ((plan, "") for plan in plans)
    problem = best.problem
    for levels in _safe_floors(best, floors):
        plan = solve(problem.replace({f"{x}.min": level for x, level in levels.items()}))
        yield plan, f"stays above {show(levels, 4)}"


def _safe_floors(best: Plan, floors: dict[str, float]) -> Iterator[dict[str, float]]:
    """`floors`, raised towards the start until the stocks could recover from them; then higher."""
    flow = Flow(best.problem)
    start, lost = flow.numbers.x0, np.isin(flow.system.states, best.lost)
    if not floors:
        return
    lowest = np.array([floors.get(x, 0.0) for x in flow.system.states])
    lowest = np.where(lost, np.maximum(lowest, flow.numbers.x_min), end_state(best))

    def doomed(share: float) -> bool:
        return bool(_past_saving(flow, lowest + share * (start - lowest))[lost].any())

    low = high = 0.0
    if doomed(0.0):
        if doomed(high := 1.0):
            return
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if doomed(middle) else (low, middle)
    # Right on the point of no return a stock never recovers, so leave a margin.
    level = np.minimum((lowest + high * (start - lowest)) * (_MARGIN if high else 1), start)
    for x in (level, (level + start) / 2)[: 1 + (flow.n > 1)]:
        yield {name: float(x[flow.system.states.index(name)]) for name in best.lost}
