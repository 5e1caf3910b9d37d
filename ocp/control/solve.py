"""Solve a harvesting problem."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from ocp.control import methods, optima
from ocp.control.direct import Stepped
from ocp.control.failure import explain, undefined_at_start
from ocp.control.plan import Plan
from ocp.control.search import scout
from ocp.control.starts import prepare
from ocp.core import limits
from ocp.core.errors import InputError, unknown
from ocp.core.flow import Flow
from ocp.core.named import by_name, count, number
from ocp.core.problem import Problem
from ocp.steady.benchmarks import Benchmarks, golden_target, steady_optima
from ocp.steady.benchmarks import benchmarks as find_benchmarks
from ocp.steady.golden import GoldenRule, drift

Method = Literal["pontryagin", "collocation", "parametrization"]


def solve(
    problem: Problem,
    method: Method = "pontryagin",
    *,
    intervals: int | None = None,
    tolerance: float | None = None,
    linear: bool = False,
    free_steps: bool = False,
    benchmarks: bool = False,
) -> Plan:
    """The best plan for `problem`, with its certificate.

    Parameters
    ----------
    method
        `pontryagin` finds the arcs and solves the maximum principle's conditions exactly.
        `collocation` is direct Radau collocation with stepwise controls. `parametrization`
        finds the best plan among those that change only at `intervals` steps.
    intervals
        The number of equal steps. Without it, collocation refines its mesh to `tolerance`
        (relative, on the value) and parametrization takes 20.
    linear, free_steps
        For parametrization: join the steps' values by straight lines; let the step times move.
    benchmarks
        Whether to put the bionomic, MSY, MEY and golden-rule points beside the plan.

    Returns
    -------
    A plan whose `status` says whether there is one. Only bad input raises, as `InputError`.
    """
    check_solvable(problem)
    _check_options(method, intervals, tolerance, linear=linear, free_steps=free_steps)
    if method == "parametrization" and problem.horizon == math.inf:
        raise InputError("equal steps need a finite horizon", "objective.horizon")

    def finish(coarse: Stepped) -> Plan:
        if method == "collocation":
            return methods.collocation(coarse, intervals, tolerance or methods.TOLERANCE)
        if method == "parametrization":
            steps = intervals or 20
            return methods.parametrization(coarse, steps, linear=linear, free_steps=free_steps)
        return methods.pontryagin(coarse)

    with np.errstate(all="ignore"):
        marks, notes = _benchmarks(problem) if benchmarks else (None, [])
        steady = marks.golden_rule if marks else _steady_states(problem)
        plan = _best_plan(problem, method, finish, steady)
    if problem.model.noise:
        notes.append("The noise terms were ignored: this plan is deterministic.")
    return replace(plan, problem=problem, benchmarks=marks, notes=(*plan.notes, *notes))


def solve_near(problem: Problem, steady: tuple[GoldenRule, ...]) -> Plan:
    """`solve`, for a caller that already has the problem's golden-rule points."""
    check_solvable(problem)
    with np.errstate(all="ignore"):
        return _best_plan(problem, "pontryagin", methods.pontryagin, steady)


def _best_plan(
    problem: Problem, method: str, finish: Callable[[Stepped], Plan], steady: tuple[GoldenRule, ...]
) -> Plan:
    if fault := undefined_at_start(problem):
        return Plan(problem, method, "failed", fault)
    flow, golden = Flow(problem), None
    if "optimal" in problem.final.values() and problem.horizon != math.inf:
        golden = golden_target(steady, flow)
        if golden is None:
            reason = 'final = "optimal" needs a golden-rule steady state that keeps every species'
            return Plan(problem, method, "infeasible", f"{reason}, and there is none.")

    def local_optima(problem: Problem, *, explained: bool) -> list[Plan]:
        task, guesses = prepare(problem)
        found, failed = scout(task, guesses, [point.x for point in steady])
        if found:
            return optima.finish_all(found, finish)
        return [
            explain(task, method, failed, guesses) if explained else Plan(problem, method, "failed")
        ]

    plans = local_optima(with_targets(problem, golden), explained=True)
    plan = optima.with_alternatives(plans)
    if plan.lost:
        floors = _floors(plan, golden_target(steady, flow))
        plan = optima.with_conserving(
            plan, plans, floors, lambda p: local_optima(p, explained=False)[0]
        )
    return _with_moving_target(plan, flow, golden) if golden and plan.horizon else plan


def _floors(plan: Plan, golden: GoldenRule | None) -> dict[str, float]:
    """Levels at which to keep the lost stocks; none if they are lost under every trial run."""
    problem = plan.problem
    task, guesses = prepare(problem)
    lost = [problem.model.states.index(x) for x in plan.lost]
    trials = guesses[:1] + guesses[2:]
    if not golden and not any((run.x[-1] > optima.LOST * task.x0)[lost].all() for run in trials):
        return {}
    start = problem.initial
    return {
        x: 0.5 * min(start[x], golden.state[x] if golden else 0.2 * start[x]) for x in plan.lost
    }


def with_targets(problem: Problem, golden: GoldenRule | None) -> Problem:
    """`problem` with `golden` for its "optimal" targets. An endless plan finds its own end."""
    if problem.horizon == math.inf:
        return (
            problem.replace(final={}, terminal=None)
            if problem.final or problem.terminal
            else problem
        )
    if golden is None:
        return problem
    aimed = {x: golden.state[x] for x, target in problem.final.items() if target == "optimal"}
    # A target on a bound may lie a rounding error outside it.
    return problem.replace(
        {f"{x}.final": float(np.clip(v, *problem.bounds[x])) for x, v in aimed.items()}
    )


def _with_moving_target(plan: Plan, flow: Flow, golden: GoldenRule) -> Plan:
    """The golden rule moves with the parameters, and a unit more of target costs its price."""
    problem, end = flow.problem, plan.breaks[-1]
    states, last = flow.system.states, np.array([plan.state(x)(end) for x in flow.system.states])
    salvage = (
        problem.sense * flow.system.terminal_slope(end, last, flow.numbers.u, flow.numbers.p)[0]
    )
    prices = np.array([plan.costate(x)(end) for x in states]) - salvage
    prices *= [problem.final.get(x) == "optimal" for x in states]
    cost = math.exp(-problem.discount * end) * prices @ drift(flow, golden)
    total = np.array(list(plan.sensitivity.values())) - cost
    return replace(plan, sensitivity=by_name(plan.sensitivity, total))


def _steady_states(problem: Problem) -> tuple[GoldenRule, ...]:
    """They only guide the search, so a model that is NaN at rest must not end it here."""
    try:
        return steady_optima(Flow(problem))
    except np.linalg.LinAlgError:
        return ()


def _benchmarks(problem: Problem) -> tuple[Benchmarks | None, list[str]]:
    try:
        return find_benchmarks(problem), []
    except Exception as error:  # Whatever goes wrong here, the plan is still wanted.
        return None, [f"There are no benchmarks: {error}"]


def check_solvable(problem: Problem) -> None:
    """Raise an InputError unless `problem` asks for a plan."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected an ocp.Problem, found {type(problem).__name__}", "problem")
    if not problem.model.controls:
        raise InputError("there is nothing to choose; add a control", "controls")
    if not (problem.running or problem.terminal):
        raise InputError("there is no objective; give maximize or minimize", "objective")
    if problem.horizon is None:
        raise InputError("give a final time, or inf", "objective.horizon")
    if problem.horizon == math.inf and not problem.discount:
        cause = "without discounting, plans that go on for ever have no finite value to compare"
        raise InputError(f"{cause}; give a discount rate or a finite horizon", "objective.discount")
    for name, target in problem.final.items() if problem.horizon == math.inf else ():
        if target != "optimal":
            raise InputError(
                "an endless plan has no end to aim at; remove it", f"states.{name}.final"
            )


def _check_options(method: str, intervals: object, tolerance: object, **flags: bool) -> None:
    if method not in get_args(Method):
        raise InputError(unknown("method", method, get_args(Method)), "method")
    if intervals is not None:
        count(intervals, "intervals", limits.INTERVALS)
        if method == "pontryagin":
            raise InputError("applies to the collocation and parametrization methods", "intervals")
    if tolerance is not None:
        if not 0 < number(tolerance, "tolerance") < 1:
            raise InputError("must lie between 0 and 1", "tolerance")
        if method != "collocation" or intervals:
            raise InputError("applies to the collocation method, without intervals", "tolerance")
    for name, on in flags.items():
        if on and method != "parametrization":
            raise InputError("applies to the parametrization method", name)
