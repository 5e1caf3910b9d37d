"""The routes from a problem to its local optima, and when each is taken.

Most problems are solved from coarse plans of their own (`optima`). Where the best plan may end on a
cycle, hold impulses or meet a kink, an easier problem is solved first, and that plan carried over.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ocp.control import methods, optima
from ocp.control.assemble import exact_plan
from ocp.control.conservation import lost_species
from ocp.control.core import lowered, raised
from ocp.control.cycles import cyclic_plans, swings
from ocp.control.direct import turnpike
from ocp.control.direct.multistart import Search
from ocp.control.direct.solution import DirectSolution
from ocp.control.failure import explain
from ocp.control.indirect.impulses import in_the_limit, with_stand_ins
from ocp.control.kinks import across_surfaces
from ocp.control.plan import Plan, states_at
from ocp.control.scaling import ScaledProblem
from ocp.control.stepwise import NO_FINITE_VALUE
from ocp.model.calendar import end_dates
from ocp.model.flow import Flow
from ocp.model.problem import Problem
from ocp.numerics import budget
from ocp.numerics.kernel import Array
from ocp.steady.golden import GoldenRule

# The default `work_limit` of a search; of one for a plan that is only quoted beside the best; and
# of one that only checks a certified plan. An ordinary solve needs about a hundredth of the first.
_WORK, _SIDE_WORK, _CHECKING_WORK = 2.5e6, 1e6, 2e5
# That of a search for a cycle of unknown period, which is often in vain.
_CYCLE_WORK = 5e5
# Beyond so many states, those grow in proportion.
_FEW_STATES = 4
# A part of a range of final times starts this share after a date, and stops this share before the
# next. So many of the parts' plans are finished.
_AFTER, _BEFORE, _MOST_ENDS = 2e-10, 1e-8, 4
# The stand-ins that are tried for a missing bound, in the control's units.
_STAND_INS = (20.0, 200.0)
_SCATTERED = (
    "A better plan may exist: this problem has many local optima, and most starts found one that "
    "no other did. More starts search further."
)


@dataclass(frozen=True)
class Routes:
    """`finish` turns a coarse plan into a finished one, by this `method`."""

    method: str
    finish: Callable[[DirectSolution], Plan]
    steady: Sequence[GoldenRule]
    starts: int | None = None

    def local_optima(self, problem: Problem) -> list[Plan]:
        """The best first; or else the one result that says why there is none."""
        search = Search(lowered(problem), self._aims, self.starts)
        plans = self._exactly(search) if self.method == "pontryagin" else self._searched(search)
        return [raised(plan, problem) for plan in plans or [explain(search, self.method)]]

    def side_plan(self, problem: Problem) -> Plan:
        """A plan that is only quoted beside the best one."""
        search = Search(lowered(problem), self._aims, wide=False)
        with budget.work_limit(self._work(search, _SIDE_WORK)):
            if not (found := _coarse_optima(search)):
                return Plan(problem, self.method, "failed")
            exact = self.method == "pontryagin"
            how = (found[:1], methods.side_plan) if exact else (found, self.finish)
            return raised(optima.finish_all(*how)[0], problem)

    @property
    def _aims(self) -> list[Array]:
        return [point.x for point in self.steady]

    def _work(self, search: Search, usual: float) -> float:
        limited = self.method == "pontryagin" and not self.starts
        return usual * max(1, search.scaled.n / _FEW_STATES) if limited else math.inf

    def _exactly(self, search: Search) -> list[Plan]:
        scaled = search.scaled
        if scaled.impulsive and (plans := self._with_impulses(search)):
            return plans
        if scaled.hamiltonian.nonsmooth and (scaled.comes_to_rest or not scaled.infinite_horizon):
            return self._across_surfaces(search)
        if not scaled.infinite_horizon:
            return self._searched(search)
        if scaled.calendar.period:
            # A plan that loses a species may owe that to the finite horizon on which it was found.
            plans = self._on_cycles(search)
            return plans if plans and not plans[0].lost else self._searched(search, plans)
        whole = [point for point in self.steady if point.x.all()]
        restless = bool(whole) and not any(point.can_settle for point in whole)
        if restless and (plans := self._on_cycles(search)):
            return self._searched(search, plans, _CHECKING_WORK)
        plans = self._searched(search)
        if plans and scaled.comes_to_rest and _swings_on(plans[0]):
            return optima.ranked([*self._on_cycles(search, plans[0]), *plans])
        return plans

    def _searched(
        self, search: Search, known: Sequence[Plan] = (), work: float = _WORK
    ) -> list[Plan]:
        """The `known` plans, among those that coarse plans of the problem itself lead to."""
        with budget.work_limit(self._work(search, work)):
            found = _coarse_optima(search)
            if work == _CHECKING_WORK:
                return optima.with_proven_rivals(list(known), found, self.finish)
            plans = optima.finish_all(found, self.finish)
            unresolved = plans and self.method == "pontryagin" and plans[0].status != "optimal"
            if unresolved and not (search.went_wide or search.struggled or budget.out_of_work()):
                # A plan whose arcs cannot be found is one more sign of several optima.
                search = Search(search.scaled.problem, self._aims, wide=True)
                wider = _coarse_optima(search)
                plans = optima.finish_all(optima.better_than(found[0], wider), self.finish, plans)
            plans = optima.ranked([*known, *plans]) if known else plans
            if unresolved and plans[0].value is None and plans[0].reason != NO_FINITE_VALUE:
                plans = self._from_a_trial(search, found[0]) or plans
            notes = (_SCATTERED,) * search.scattered
            return [replace(plan, notes=(*plan.notes, *notes)) for plan in plans]

    def _from_a_trial(self, search: Search, lost: DirectSolution) -> list[Plan]:
        """Where no coarse plan can be finished: a lesser plan, which says what was `lost`."""
        with budget.work_limit(self._work(search, _CHECKING_WORK)):
            plans = optima.finish_all(search.best_trial(), self.finish)
        kinked = lost.scaled.hamiltonian.nonsmooth
        solved = (plan for plan in plans if plan.value is not None)
        return [optima.doubted(plan, lost.worth, 0.0, kinked=kinked) for plan in solved]

    def _on_cycles(self, search: Search, like: Plan | None = None) -> list[Plan]:
        work = self._work(search, _WORK if search.scaled.calendar.period else _CYCLE_WORK)
        # Half of any time limit is kept for a stepwise plan, in case this fails.
        with budget.work_limit(work), budget.time_limit(budget.time_left() / 2):
            return optima.ranked(cyclic_plans(search.scaled, self._aims, like))

    def _across_surfaces(self, search: Search) -> list[Plan]:
        with budget.work_limit(self._work(search, _SIDE_WORK)):
            plans, promise = across_surfaces(search.scaled, self._aims, self.starts)
        plans = optima.ranked(plans)
        if plans and (promise is None or plans[0].status != "optimal"):
            return plans
        plans = self._searched(search, plans)
        if plans and promise is not None and plans[0].status == "optimal":
            plans[0] = optima.doubted(plans[0], promise, 0.0)
        return plans

    def _with_impulses(self, search: Search) -> list[Plan]:
        """Nothing, unless the best plan under a large bound has a certified limit."""
        scaled = search.scaled
        for size in _STAND_INS if scaled.comes_to_rest or not scaled.infinite_horizon else ():
            bounded = Search(with_stand_ins(scaled, size), self._aims, self.starts)
            bounded.scaled = ScaledProblem(bounded.scaled.problem, scaled.units)
            with budget.work_limit(self._work(search, _SIDE_WORK)):
                found = [methods.exact_from(coarse)[0] for coarse in bounded.optima()]
            limits = [exact and in_the_limit(exact, scaled.problem) for exact in found]
            if limits and limits[0]:
                plans = map(exact_plan, filter(None, limits))
                return optima.ranked([replace(plan, lost=lost_species(plan)) for plan in plans])
        return []


def _swings_on(plan: Plan) -> bool:
    return plan.status == "approximate" and swings(plan.t, states_at(plan, plan.t).T)


def _smooth_ranges(problem: Problem) -> list[Problem]:
    """A free final time cannot be led across a date in the end value, so each side is searched."""
    if not isinstance(problem.horizon, tuple):
        return [problem]
    earliest, latest = problem.horizon
    dates = end_dates(Flow(problem), earliest, latest)
    starts, stops = [earliest, *(dates * (1 + _AFTER))], [*(dates * (1 - _BEFORE)), latest]
    ranges = zip(starts, stops, strict=True)
    return [problem.replace(horizon=span) for span in ranges] if len(dates) else [problem]


def _coarse_optima(search: Search) -> list[DirectSolution]:
    """By way of a shorter horizon if the problem's own is very long, or of parts of its range."""
    if len(parts := _smooth_ranges(search.scaled.problem)) > 1:
        searches = (Search(part, search.steady, search.starts, wide=False) for part in parts)
        found = [plan for each in searches for plan in each.optima()[:1]]
        return sorted(found, key=lambda plan: -plan.worth)[:_MOST_ENDS] or search.optima()
    if shorter := turnpike.shortened(search.scaled):
        found = Search(shorter, search.steady, search.starts, wide=search.wide).optima()
        plans = [turnpike.stretched(plan, search.scaled.problem) for plan in found]
        if plans and plans[0]:
            return sorted(filter(None, plans), key=lambda plan: -plan.worth)
    return search.optima()
