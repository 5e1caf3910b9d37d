"""Finish a plan whose controls are stepwise: refine it, estimate its error, and check it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ocp.control.assemble import assemble
from ocp.control.direct.following import followed
from ocp.control.direct.mesh import NOT_OPTIMIZED, Scheme, first_steps
from ocp.control.direct.refinement import on_steps, refinements, with_exact_states
from ocp.control.direct.solution import DirectSolution
from ocp.control.plan import Plan
from ocp.files.display import show
from ocp.model.named import Named
from ocp.numerics.budget import out_of_time, out_of_work, time_limit

# The relative error in the value at which refinement stops, unless another is asked for.
TOLERANCE = 1e-6
# A scaled value below this counts as this, in a relative error.
_SMALL_VALUE = 1e-3
# An estimate of an error is multiplied by this, so that it holds.
SAFETY = 2
# Refinement has stalled if two doublings gain less than this share of the tolerance.
_STALLED = 0.1
# A tail that could be this share of the value may not be finite.
_UNBOUNDED_TAIL = 0.1
NO_FINITE_VALUE = (
    "the objective grows about as fast as it is discounted, so it may have no finite value. "
    "Use a finite horizon."
)
SMOOTH_IT = (
    "If the plan should stay on one side of a kink or a jump, write that side's formula and "
    "make the edge a bound; otherwise round the corner off."
)


def collocation(
    coarse: DirectSolution, intervals: int | None, tolerance: float, meshes: int | None = None
) -> Plan:
    """The stepwise plan on so many `intervals`, or else on up to so many ever finer `meshes`."""
    scaled, nlp = coarse.scaled, coarse.nlp
    if intervals:
        steps = np.linspace(0, nlp.steps[-1], intervals + 1)
        steps = first_steps(scaled, intervals) if scaled.infinite_horizon else steps
        # The steps are what was asked for, so they are solved whatever the time.
        with time_limit(None):
            plan = on_steps(
                scaled, steps, nlp.guess, Scheme("radau3", smoothed=nlp.scheme.smoothed)
            )
        return checked(plan, "collocation", _constant_on(plan), SAFETY * plan.shortfall)

    seen, change = _refine_to(coarse, tolerance, meshes)
    # If the finest plan turns out not to be feasible, a coarser one may still be.
    for solved in reversed(seen):
        lost = max(seen[-1].nlp.value - solved.nlp.value, 0)
        for plan, error in _versions(solved, change if solved is seen[-1] else np.inf, tolerance):
            reason = _constant_on(solved)
            if error + lost > tolerance * max(abs(plan.nlp.value), _SMALL_VALUE):
                reason += f" Refinement stopped short of the tolerance {show(tolerance)}."
            if (
                result := checked(plan, "collocation", reason, SAFETY * (error + lost))
            ).value is not None:
                return result
    return result


def _versions(
    solved: DirectSolution, change: float, tolerance: float
) -> Iterator[tuple[DirectSolution, float]]:
    """Ways to give `solved` true states, each with the error of its value: the best way first."""
    plan = solved
    if tolerance <= TOLERANCE and not out_of_time():
        plan = with_exact_states(solved)
    yield plan, (error := min(change, plan.shortfall))
    if true := followed(plan):
        yield true, error + abs(plan.nlp.value - true.audit.replayed)
    if out_of_time() or (tolerance > TOLERANCE and not out_of_work()):
        with time_limit(None):
            plan = with_exact_states(solved, nearly=True)
        yield plan, min(change, plan.shortfall)


def _constant_on(plan: DirectSolution) -> str:
    return f"The controls are constant on each of {len(plan.nlp.steps) - 1} intervals."


def _refine_to(
    coarse: DirectSolution, tolerance: float, meshes: int | None
) -> tuple[list[DirectSolution], float]:
    """The plans up to the first that meets `tolerance`; and the last change in their value."""
    seen, change = list[DirectSolution](), np.inf
    for plan in islice(refinements(coarse), meshes):
        if seen and plan.nlp.failure and plan.nlp.value < seen[-1].nlp.value:
            break  # Ipopt stopped on its way back up to where the coarser plan already is.
        seen.append(plan)
        allowed = tolerance * max(abs(plan.nlp.value), _SMALL_VALUE)
        # Two quiet refinements, since a switch that falls on a node can fake one.
        steps = np.abs(np.diff([each.audit.replayed for each in seen[-3:]]))
        moved = max(steps[1], steps[0] / 4) if len(steps) == 2 else np.inf
        # That measures the error only if the gap to the maximum of H is closing too.
        change = moved if moved < np.inf and plan.shortfall < seen[-3].shortfall / 3 else np.inf
        if min(change, plan.shortfall) <= allowed or moved <= _STALLED * allowed:
            break
    return seen, change


def checked(plan: DirectSolution, method: str, reason: str, error: float) -> Plan:
    """`plan` with its certificate; or a failure, if it is not feasible or has no finite value."""
    scaled, nlp = plan.scaled, plan.nlp

    def failed(fault: str) -> Plan:
        return Plan(scaled.problem, method, "failed", f"{fault}. {_advice_for(plan)}".strip())

    if not nlp.feasible:
        return failed(f"no plan was found on {len(nlp.steps) - 1} intervals ({nlp.failure})")
    audit = plan.audit
    if breach := plan.breach:
        return failed(f"the plan found is off by {show(breach[1], 2)} in its {breach[0]}")
    if audit.tail_bound > _UNBOUNDED_TAIL * max(abs(audit.value), 1.0):
        return Plan(scaled.problem, method, "failed", NO_FINITE_VALUE)
    if nlp.failure == NOT_OPTIMIZED:
        reason, error = "No start led to a plan, so this is only the best trial run.", np.inf
    if method == "parametrization":
        residuals = audit.residuals() | {"stationarity": plan.stationarity()}
    else:
        residuals = audit.optimality()
    result = assemble(audit, audit.certificate(residuals, error), method, reason)
    if nlp.failure != NOT_OPTIMIZED:
        return result
    prices = "shadow_price", "sensitivity", "condition_price"
    unknown: dict[str, Any] = {k: Named(dict.fromkeys(getattr(result, k), np.nan)) for k in prices}
    return replace(result, **unknown)


def _advice_for(plan: DirectSolution) -> str:
    scaled = plan.scaled
    if scaled.hamiltonian.nonsmooth:
        return SMOOTH_IT
    if scaled.hamiltonian.equal.any():
        return "Steps cannot follow an equality that moves with the stocks; solve it for a control."
    if name := plan.emptied:
        return f"{name} runs out; try a small floor on it, such as {name}.min = 0.01."
    return "Try another number of intervals."
