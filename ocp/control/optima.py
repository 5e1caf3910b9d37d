"""Choose among local optima, and say what it would cost to keep a species that the best loses."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp.control import methods
from ocp.control.direct import Stepped
from ocp.control.plan import Alternative, Plan
from ocp.core.display import show
from ocp.core.named import by_name
from ocp.core.problem import Problem

_MOST = 5
# Coarse values this close to the best may change places when they are made exact.
_CLOSE = 0.02
# A stock that ends below this share of its start is counted as lost.
LOST = 1e-3


def finish_all(found: list[Stepped], finish: Callable[[Stepped], Plan]) -> list[Plan]:
    """The distinct finished plans, best first. Those that cannot win get less effort."""
    plans = [finish(found[0])]
    sense = found[0].task.problem.sense
    for coarse in found[1:_MOST]:
        best = max(
            (sense * plan.value for plan in plans if plan.value is not None), default=-np.inf
        )
        rough = coarse.mesh.value * coarse.task.units.money
        plans.append(
            finish(coarse) if rough >= best - _CLOSE * abs(best) else methods.quickly(coarse)
        )
    solved = [plan for plan in plans if plan.value is not None]
    distinct: list[Plan] = []
    # Of two that are one plan, the certified version is kept.
    for plan in sorted(solved, key=lambda plan: plan.status != "optimal"):
        if not any(_same(plan, other) for other in distinct):
            distinct.append(plan)
    distinct.sort(key=lambda plan: -sense * (plan.value or 0))
    return [replace(plan, lost=lost_species(plan)) for plan in distinct] or plans[:1]


def _same(one: Plan, other: Plan) -> bool:
    """Equal values alone mean a tie; the plans must also pass through the same states."""
    error = one.certificate.error_estimate + other.certificate.error_estimate
    t = min(one.breaks[-1], other.breaks[-1]) * np.linspace(0, 0.6, 13)
    x, y = (
        np.array([plan.state(name)(t) for name in plan.problem.model.states])
        for plan in (one, other)
    )
    near = np.all(np.abs(x - y) <= 0.05 * np.abs(x).max(axis=1, keepdims=True))
    return (
        bool(near)
        and abs((one.value or 0) - (other.value or 0)) <= 1e-7 * abs(one.value or 0) + error
    )


def end_state(plan: Plan) -> np.ndarray:
    return np.array([plan.state(x)(plan.breaks[-1]) for x in plan.problem.model.states])


def lost_species(plan: Plan) -> tuple[str, ...]:
    """The stocks that the plan runs down to nothing, unless it was told to."""
    problem = plan.problem
    return tuple(
        x
        for (x, start), end in zip(problem.initial.items(), end_state(plan), strict=True)
        if problem.bounds[x].min >= 0 and end < LOST * start and x not in problem.final
    )


def with_alternatives(plans: list[Plan]) -> Plan:
    others = (
        Alternative(p.status, p.value or 0.0, by_name(p.problem.model.states, end_state(p)), p.lost)
        for p in plans[1:]
    )
    return replace(plans[0], alternatives=tuple(others))


def with_conserving(
    best: Plan, plans: list[Plan], floors: dict[str, float], solve: Callable[[Problem], Plan]
) -> Plan:
    """Add the best plan that keeps what `best` loses: a local optimum, or one with `floors`."""
    names = " and ".join(best.lost)
    keeping = next((plan for plan in plans if not set(plan.lost) & set(best.lost)), None)
    how = "The best plan that keeps it"
    if keeping is None and floors:
        keeping = solve(best.problem.replace({f"{x}.min": level for x, level in floors.items()}))
        how = f"The best plan that stays above {show(floors, 4)}"
    if keeping is None or keeping.value is None or best.value is None:
        note = f"THIS PLAN LOSES {names}. No plan was found that keeps it."
        return replace(best, notes=(note, *best.notes))
    cost = show(abs(best.value - keeping.value), 5)
    note = f"THIS PLAN LOSES {names}. {how} has value {show(keeping.value)}, and so costs {cost}."
    return replace(best, conserving=keeping, notes=(note, *best.notes))
