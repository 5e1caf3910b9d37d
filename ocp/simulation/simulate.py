"""Simulate a problem under constant controls, a rule or a plan."""

from dataclasses import replace
from typing import Any

from ocp.core.display import show
from ocp.core.errors import InputError
from ocp.core.problem import Problem
from ocp.simulation.controllers import controller_for
from ocp.simulation.trajectory import Trajectory, end_of, follow


def simulate(problem: Problem, plan: Any = None) -> Trajectory:
    """The trajectory of `problem`, its value, and the attractor that it reaches.

    Parameters
    ----------
    plan
        What sets the controls: nothing, for their constant values; the name of one of the
        problem's rules; a rule such as `{"E": "0.4*(x > 0.5)", "review": 1}`; or a `Plan`.
    """
    controller = controller_for(problem, plan)
    if problem.horizon is None and controller.until < float("inf"):
        problem = problem.replace(horizon=controller.until)
    endless_plan = getattr(getattr(plan, "problem", None), "horizon", None) == float("inf")
    if end_of(problem, controller) > controller.until * (1 + 1e-9) and not endless_plan:
        cause = f"it ends at t = {show(controller.until)}, before the horizon; shorten the horizon"
        raise InputError(cause, "plan")
    trajectory = follow(problem, controller)
    notes = ("The noise terms were left out of this run.",) if problem.model.noise else ()
    return replace(trajectory, notes=trajectory.notes + notes)
