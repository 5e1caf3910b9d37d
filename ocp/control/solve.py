"""Solve a harvesting problem."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from ocp.control import methods
from ocp.control.failure import explain, undefined_at_start
from ocp.control.plan import Plan
from ocp.control.search import scout
from ocp.control.starts import prepare
from ocp.core import limits
from ocp.core.errors import InputError, unknown
from ocp.core.named import count, number
from ocp.core.problem import Problem

Method = Literal["pontryagin", "collocation", "parametrization"]


def solve(
    problem: Problem,
    method: Method = "pontryagin",
    *,
    intervals: int | None = None,
    tolerance: float | None = None,
    linear: bool = False,
    free_steps: bool = False,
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

    Returns
    -------
    A plan whose `status` says whether there is one. Only bad input raises, as `InputError`.
    """
    check_solvable(problem)
    _check_options(method, intervals, tolerance, linear=linear, free_steps=free_steps)
    if fault := undefined_at_start(problem):
        return Plan(problem, method, "failed", fault)

    with np.errstate(all="ignore"):
        task, guesses = prepare(problem)
        found, failed = scout(task, guesses)
        if not found:
            plan = explain(task, method, failed, guesses)
        elif method == "pontryagin":
            plan = methods.pontryagin(found[0])
        elif method == "collocation":
            plan = methods.collocation(found[0], intervals, tolerance or methods.TOLERANCE)
        else:
            steps = intervals or 20
            plan = methods.parametrization(found[0], steps, linear=linear, free_steps=free_steps)
    notes = ("The noise terms were ignored: this plan is deterministic.",)
    return replace(plan, notes=plan.notes + notes) if problem.model.noise else plan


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
