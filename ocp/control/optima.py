"""Finish the coarse plans, and choose among the local optima that they lead to."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ocp.control import methods
from ocp.control.conservation import lost_species
from ocp.control.direct.following import followed
from ocp.control.direct.mesh import UNDISTORTED
from ocp.control.direct.multistart import RESOLVED
from ocp.control.direct.refinement import refinements
from ocp.control.direct.solution import DirectSolution
from ocp.control.parts import Alternative
from ocp.control.plan import Plan, end_state, states_at
from ocp.control.stepwise import SMOOTH_IT
from ocp.files.display import show
from ocp.model.named import by_name
from ocp.numerics.budget import out_of_time

# Coarse values this close to the best may change places when they are made exact.
_CLOSE = 0.02
# Further refinement may gain this many times what the last one did.
_GAINS_LEFT = 3
# A stepwise plan whose stocks stay within this share of another plan's is that plan.
_FOLLOWS = 0.02
# Two plans are one if their states agree to this share over the first part of the horizon, and
# their values to the last share.
_SAME_STATES, _COMPARED, _SAME_VALUE = 0.05, np.linspace(0, 0.6, 13), 1e-7


def better_than(plan: DirectSolution, others: list[DirectSolution]) -> list[DirectSolution]:
    return [other for other in others if other.worth > plan.worth + _SAME_VALUE * abs(plan.worth)]


def finish_all(
    found: list[DirectSolution],
    finish: Callable[[DirectSolution], Plan],
    finished: Sequence[Plan] = (),
) -> list[Plan]:
    """The distinct finished plans, best first. Those that cannot win get less effort."""
    if not found:
        return list(finished)
    plans = [*finished, finish(found[0])]
    sense = found[0].scaled.problem.sense
    for coarse in found[1:]:
        worths = {sense * plan.value: plan for plan in plans if plan.value is not None}
        if not worths:
            plans.append(finish(coarse))
            continue
        best = max(worths)
        error = worths[best].certificate.error_estimate
        if out_of_time():
            break
        # Within an inexact plan's error, another can neither be told from it nor shown to win. But
        # the controls may have fallen off an unstable path, and this one's may keep to theirs.
        clear = coarse.worth > best + _CLOSE * abs(best) and coarse.unresolved < RESOLVED
        if worths[best].status != "optimal" and abs(coarse.worth - best) <= error and not clear:
            continue
        if coarse.worth >= best - _CLOSE * abs(best):
            # One refinement shows whether it is a rival, or only an artefact of the coarse mesh.
            *_, finer = islice(refinements(coarse), 2)
            ahead = finer.proven_worth > best + error + _SAME_VALUE * abs(best)
            if not ahead and any(_follows(finer, plan) for plan in worths.values()):
                continue
            promise = finer.worth + _GAINS_LEFT * abs(finer.worth - coarse.worth)
            # Beside a plan that is itself inexact, a second is worth the wait only if it is ahead.
            may_win = (promise if worths[best].status == "optimal" else finer.worth) >= best
            plans.append(finish(finer) if may_win else methods.rival(finer))
        elif coarse.unresolved < RESOLVED:
            plans.append(methods.rival(coarse))
    distinct = [plan for plan in ranked(plans) if plan.value is not None]
    kinked, unfinished = found[0].scaled.hamiltonian.nonsmooth, plans[len(finished)].value is None
    if distinct and (kinked or (unfinished and found[0].unresolved < RESOLVED)):
        distinct[0] = doubted(distinct[0], found[0].worth, _CLOSE, kinked=kinked)
    return [replace(plan, lost=lost_species(plan)) for plan in distinct] or plans[:1]


def with_proven_rivals(
    plans: list[Plan], found: list[DirectSolution], finish: Callable[[DirectSolution], Plan]
) -> list[Plan]:
    """`plans`, with what comes of any coarse plan whose own controls are shown to earn more."""
    best = _assured(plans[0])
    runs = ((coarse, followed(coarse)) for coarse in found)
    rivals = [coarse for coarse, run in runs if run and run.proven_worth > best]
    return finish_all(rivals, finish, plans)


def ranked(plans: list[Plan]) -> list[Plan]:
    """The distinct plans, best first; or the first failure, if there is nothing else."""
    solved, distinct = [plan for plan in plans if plan.value is not None], list[Plan]()
    # Of two that are one plan, the certified version is kept, or else the first.
    for plan in sorted(solved, key=lambda p: -_assured(p) if p.status == "optimal" else np.inf):
        if not any(_same(plan, other) for other in distinct):
            distinct.append(plan)
    return sorted(distinct, key=_assured, reverse=True) or plans[:1]


def _assured(plan: Plan) -> float:
    """A plan's worth. Where an infinite one is cut off, what follows counts for its least."""
    return plan.problem.sense * (plan.value or 0) - plan.certificate.tail_bound


def doubted(plan: Plan, worth: float, margin: float, *, kinked: bool = True) -> Plan:
    """A plan of this `worth` may be seen on a mesh, and then lost, as along a kink or a jump."""
    sense, value = plan.problem.sense, plan.value or 0.0
    promised = sense * worth
    if (lead := sense * (promised - value)) <= margin * abs(value):
        return plan
    other = "A plan that keeps to a kink or a jump" if kinked else "Another plan"
    reason = f"{other} seems to be worth about {show(promised, 4)}, but could not be resolved. "
    reason = (reason + (SMOOTH_IT if kinked else plan.reason)).strip()
    error = max(plan.certificate.error_estimate, 2 * lead)
    certificate = replace(plan.certificate, error_estimate=error)
    # Without a seed, a study cannot continue from it and certify its neighbours undoubted.
    return replace(plan, status="approximate", reason=reason, certificate=certificate, _seed=None)


def _follows(candidate: DirectSolution, plan: Plan) -> bool:
    """Whether `candidate` passes through the same states as `plan`, and may end when it does."""
    if candidate.scaled.problem.horizon != plan.problem.horizon:
        return False
    run = candidate.scaled.users_guess(candidate.nlp.guess)
    t = run.t[
        run.t
        <= min(run.t[-1], plan.breaks[-1])
        * (1 if not candidate.scaled.infinite_horizon else UNDISTORTED)
    ]
    x = states_at(plan, t).T
    return bool(np.all(np.abs(run(t)[0] - x) <= _FOLLOWS * np.abs(x).max(axis=0)))


def _same(one: Plan, other: Plan) -> bool:
    """Equal values alone mean a tie; the plans must also pass through the same states."""
    error = one.certificate.error_estimate + other.certificate.error_estimate
    t = min(one.breaks[-1], other.breaks[-1]) * _COMPARED
    x, y = states_at(one, t), states_at(other, t)
    near = np.all(np.abs(x - y) <= _SAME_STATES * np.abs(x).max(axis=1, keepdims=True))
    gap = abs((one.value or 0) - (other.value or 0))
    return bool(near) and gap <= _SAME_VALUE * abs(one.value or 0) + error


def with_alternatives(plans: list[Plan]) -> Plan:
    others = (
        Alternative(p.status, p.value or 0.0, by_name(p.problem.model.states, end_state(p)), p.lost)
        for p in plans[1:]
    )
    return replace(plans[0], alternatives=tuple(others))
