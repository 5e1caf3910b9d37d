"""Find the local optima on a coarse mesh, by running Ipopt from several starts.

The first start is the best trial run. Others are aimed at each steady state of the optimality
system and across each kink, by a `Waypoint` that is released once it has been met. If there is a
sign of several optima, the search goes on from the best of many simulated bang-bang controls, and
from the best plan with one pulse more and one fewer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ocp.control.direct import pulses, waypoints
from ocp.control.direct.following import followed
from ocp.control.direct.mesh import (
    COARSE_STEPS,
    STEPS_A_SEASON,
    UNDISTORTED,
    NlpSolution,
    Scheme,
    Waypoint,
    first_steps,
)
from ocp.control.direct.solution import DirectSolution
from ocp.control.direct.transcription import transcribe
from ocp.control.scaling import ScaledProblem
from ocp.control.trials import Guess, Trials
from ocp.control.units import natural_units
from ocp.model.flow import Flow
from ocp.model.problem import Problem
from ocp.numerics.budget import out_of_time, out_of_work
from ocp.numerics.journal import logged, tally
from ocp.numerics.kernel import Array
from ocp.numerics.solvers import OUT_OF_ITERATIONS

# How many steady states, and how many kinks, get a start of their own.
_MOST_AIMS = 6
# Steps added to the coarse mesh for each swing in time or each date, and the most in any round.
_STEPS_A_TURN, _STEPS_A_DATE, _MOST_STEPS = 4, 8, 1000
# Each round's steps, as a multiple of the first's, and its limit on Ipopt's iterations. A round on
# the same mesh is for when no start has converged.
_ROUNDS = ((1, 120), (1, 600), (3, 300), (8, 300))
# How many of the coarse plans are kept.
_MOST_OPTIMA = 5
# Later rounds are slow, and try only this many guesses.
_RETRIED = 3
# A mesh is fine enough if the errors in its states add up to less than this.
RESOLVED = 0.1
# A stock below this share of its start has collapsed.
_COLLAPSED = 1e-6
# Time enough for most stocks to get anywhere, in scaled units.
_SOON = 5.0
# A plan that is further than this inside a waypoint was not held back by it.
_CLEAR_OF = 1e-3
# A wide search simulates this many random controls, and starts from the best so many of all.
_SIMULATED, _WIDE_STARTS = 60, 6
# It is given up after this many starts in a row have failed.
_FAILURES = 2
# The result warns of a better plan if the chance of one more optimum is above this.
_LIKELY = 0.5
# How often the number of pulses may be changed.
_MOST_PULSE_CHANGES = 6
# Two coarse plans are one if their stocks differ by less than the first; or by less than the
# second, if their values agree to the third.
_SAME_STATES, _SIMILAR_STATES, _SAME_VALUE = 1e-2, 0.2, 1e-6
# A plan is solved again in its own units if any is this many times off.
_FAR_OFF = 10


class Search:
    """The starts for one problem. `steady` holds the steady states to aim at, in the user's units.

    With a number of `starts`, just so many are tried on each mesh. `wide` says whether to search
    widely; by default that depends on a sign of several optima. `hints` are tried first.
    """

    def __init__(
        self,
        problem: Problem,
        steady: Sequence[Array] = (),
        starts: int | None = None,
        *,
        wide: bool | None = None,
        hints: Sequence[Guess] = (),
    ) -> None:
        self.trials, self.steady, self.starts = Trials(problem), steady, starts
        self.scaled = ScaledProblem(problem, self.trials.units)
        self.wide, self.went_wide, self.hints = wide, False, hints
        self.attempts: list[NlpSolution] = []
        # Whether a wide search was still finding new optima when its last round stopped.
        self.scattered = False
        # The best plan in a chart that was given up, in the user's units. A finer mesh judges it.
        self._displaced: list[Guess] = []

    def optima(self) -> list[DirectSolution]:
        """The best distinct coarse plans, in order. Failing those, the best that is feasible."""
        scaled, found, count = self.scaled, list[DirectSolution](), self._first_steps
        smoothed = scaled.hamiltonian.nonsmooth
        for fineness, max_iterations in _ROUNDS:
            if self.attempts and fineness == 1 and (found or not self._may_differ(smoothed)):
                continue
            rule: Any = "radau2" if fineness == 1 else "radau3"
            scheme = Scheme(rule, smoothed=smoothed, max_iterations=max_iterations)
            steps = min(fineness * count, max(count, _MOST_STEPS))
            solved = self._round(steps, scheme, found)
            if solved and fineness == 1 and solved[0].unresolved >= RESOLVED:
                solved = self._in_the_better_chart(solved, steps, scheme)
            found = solved or found
            # On steps too long for the dynamics, the optimizer profits from the mesh's errors.
            if (solved and found[0].unresolved < RESOLVED) or (fineness > 1 and not solved):
                break
            if self.should_stop():
                break
            smoothed = smoothed or (not solved and scaled.hamiltonian.rooted)
        feasible = max((nlp for nlp in self.attempts if nlp.feasible), key=_value, default=None)
        if not found:
            found = [DirectSolution(scaled, feasible)] if feasible else self.best_trial()
        return [*map(_in_own_units, found)]

    def _may_differ(self, smoothed: bool) -> bool:
        """Whether the same starts on the same mesh could end elsewhere, given more iterations."""
        return any(
            nlp.failure == OUT_OF_ITERATIONS or (smoothed and not nlp.scheme.smoothed)
            for nlp in self.attempts
        )

    def outlines(self, width: float) -> list[DirectSolution]:
        """The plans of the first mesh, however poorly it follows the stocks.

        Kinks and jumps are rounded over `width`.
        """
        scheme = Scheme(smoothed=True, max_iterations=_ROUNDS[0][1], width=width)
        return self._round(self._first_steps, scheme, [])

    @property
    def _first_steps(self) -> int:
        dates, turns = len(self.scaled.calendar.dates), self.scaled.calendar.turns
        count = COARSE_STEPS + max(_STEPS_A_TURN * turns, _STEPS_A_DATE * dates)
        return min(count, max(_MOST_STEPS, STEPS_A_SEASON * (dates + 1)))

    @property
    def struggled(self) -> bool:
        """Whether the first round gave no plan, so that more starts would only fail slowly."""
        return all(
            nlp.failure for nlp in self.attempts if nlp.scheme.max_iterations == _ROUNDS[0][1]
        )

    def should_stop(self, more: Sequence[NlpSolution] = ()) -> bool:
        """The limit on work ends only a search that has a plan to show."""
        solved = any(not nlp.failure for nlp in (*self.attempts, *more))
        return out_of_work() if solved else out_of_time()

    @property
    def guesses(self) -> list[Guess]:
        return [self.scaled.scaled_guess(run) for run in (*self.hints, *self.trials.guesses)]

    def _round(
        self, steps: int, scheme: Scheme, earlier: list[DirectSolution]
    ) -> list[DirectSolution]:
        round_ = _Round(self, steps, scheme._replace(floored=self.scaled.fading))
        guesses = self.guesses[: _RETRIED if self.attempts else None]
        carried = map(self.scaled.scaled_guess, self._displaced if earlier else ())
        round_.run([*(plan.nlp.guess for plan in earlier), *carried], guesses)
        self.attempts += round_.seen
        self.scattered = self.went_wide and round_.chance_of_another() > _LIKELY
        return [DirectSolution(self.scaled, nlp) for nlp in round_.distinct()[:_MOST_OPTIMA]]

    def _in_the_better_chart(
        self, found: list[DirectSolution], steps: int, scheme: Scheme
    ) -> list[DirectSolution]:
        """Give up logarithms if the same steps follow the stocks themselves more closely.

        In logarithms a step no longer balances what a stock loses against what that earns, and on
        long steps the optimizer can live off the difference.
        """
        scaled, attempts, scattered = self.scaled, self.attempts.copy(), self.scattered
        if not scaled.hamiltonian.logged.any():
            return found
        self.scaled = ScaledProblem(scaled.problem, scaled.units._replace(logarithms=False))
        plain = self._round(steps, scheme, [])
        self.attempts = self.attempts[len(attempts) :]
        if plain and plain[0].unresolved < found[0].unresolved:
            # The plans that seem best live off it most, so a true lead may lie with any.
            ahead = (followed(plan) for plan in found if plan.nlp.value > plain[0].nlp.value)
            if not any(true and true.audit.replayed > plain[0].nlp.value for true in ahead):
                if found[0].nlp.value > plain[0].nlp.value:
                    self._displaced = [scaled.users_guess(found[0].nlp.guess)]
                self.scattered |= scattered
                return plain
        self.scaled, self.attempts, self.scattered = scaled, attempts, scattered
        return found

    def best_trial(self) -> list[DirectSolution]:
        """The first guess whose controls keep to the constraints and targets, if any does."""
        scaled = self.scaled
        for guess in self.guesses:
            steps = first_steps(scaled, COARSE_STEPS, guess.t[-1])
            if (
                plan := followed(DirectSolution(scaled, NlpSolution.of(scaled, steps, guess)))
            ) and not plan.breach:
                return [replace(plan, nlp=replace(plan.nlp, value=plan.audit.replayed))]
        return []


class _Round:
    """The starts on one mesh. `seen` holds their outcomes, but for those held to a waypoint."""

    def __init__(self, search: Search, steps: int, scheme: Scheme) -> None:
        self.search, self.scaled, self.steps, self.scheme = search, search.scaled, steps, scheme
        self.seen: list[NlpSolution] = []
        self.wide = False if search.attempts else search.wide

    def run(self, earlier: list[Guess], guesses: list[Guess]) -> None:
        """Start from the plans of an `earlier` round, and from `guesses` where they may help."""
        for nlp in islice(self._outcomes(earlier, guesses), self.search.starts):
            self.seen.append(nlp)
            tally("starts")
            if self.search.should_stop(self.seen):
                break

    def distinct(self) -> list[NlpSolution]:
        kept: list[NlpSolution] = []
        for nlp in sorted(self.seen, key=_value, reverse=True):
            if not (nlp.failure or any(_alike(self.scaled, nlp, other) for other in kept)):
                kept.append(nlp)
        return kept

    def chance_of_another(self) -> float:
        """That one more start would find a new optimum: the share that ended where no other did.

        See Good, "The population frequencies of species and the estimation of population
        parameters".
        """
        solved = [nlp for nlp in self.seen if not nlp.failure]
        visits = [sum(_alike(self.scaled, one, other) for other in solved) for one in solved]
        return visits.count(1) / len(solved) if len(self.distinct()) > 1 else 0.0

    def _outcomes(self, earlier: list[Guess], guesses: list[Guess]) -> Iterator[NlpSolution]:
        """One for each start. Each is in `seen` before the next is chosen."""
        search, unused = self.search, dict(enumerate(guesses))
        yield from map(self._solve, earlier or [unused.pop(0)])
        yield from self._aimed_at_steady_states(guesses, unused)
        yield from self._aimed_across_surfaces(guesses[0])
        if earlier and self.distinct():
            # Steps that were too long for the dynamics could not rank so many optima.
            yield from self._wide() if search.scattered else ()
            return
        # One steady state that the first plan heads for leaves little room for a second optimum.
        settled = len(search.steady) and not (self.scaled.free_time or self.seen[0].failure)
        settled = settled and not self.scaled.free
        thorough = search.starts or not settled or len(self.distinct()) > 1
        yield from (self._solve(guess) for guess in unused.values() if thorough or guess.extreme)
        if search.starts or (self._suggests_several_optima() if self.wide is None else self.wide):
            yield from self._wide()

    def _solve(self, guess: Guess, waypoint: Waypoint | None = None) -> NlpSolution:
        scaled, scheme = self.scaled, self.scheme
        steps = first_steps(scaled, self.steps, guess.t[-1])
        if waypoint:  # It may be out of reach, which Ipopt is slow to find out.
            scheme = scheme._replace(max_iterations=_ROUNDS[0][1])
        aim = ", held to a waypoint" if waypoint else ""
        with logged(f"start on {self.steps} steps from {guess.origin}{aim}") as line:
            nlp = transcribe(scaled, steps, guess, scheme, waypoint=waypoint)
            # A collapse that is too quick for the mesh presses on the floor, unless it is smoothed.
            collapsed = (nlp.x < _COLLAPSED * scaled.x0) & scaled.hamiltonian.stops_at_zero
            if nlp.failure and not scheme.smoothed and collapsed.any():
                scheme = scheme._replace(smoothed=True)
                nlp = transcribe(scaled, steps, guess, scheme, waypoint=waypoint)
            line.outcome = nlp.outcome(scaled)
        return nlp

    def _released(self, guess: Guess, waypoint: Waypoint) -> NlpSolution:
        """The optimum near the best plan that keeps to `waypoint`."""
        held = self._solve(guess, waypoint)
        if held.failure or waypoint.passed_by(held.guess, _CLEAR_OF):
            return held
        return self._solve(held.guess._replace(origin="that plan, released"))

    def _aimed_at_steady_states(
        self, guesses: list[Guess], unused: dict[int, Guess]
    ) -> Iterator[NlpSolution]:
        scaled = self.scaled
        for waypoint in (waypoints.near(scaled, x) for x in self.search.steady[:_MOST_AIMS]):
            if any(not nlp.failure and waypoint.passed_by(nlp.guess) for nlp in self.seen):
                continue
            # A stock that no constant control brings down so far is not worth aiming down.
            lowered = waypoint._replace(low=scaled.x_min)
            if (waypoint.high < scaled.x_max).any() and not any(map(lowered.passed_by, guesses)):
                continue
            near = next((i for i, guess in enumerate(guesses) if waypoint.passed_by(guess)), None)
            path = waypoints.path_to(scaled, guesses[0], waypoint)
            yield (nlp := self._released(path if near is None else guesses[near], waypoint))
            if not nlp.failure:
                unused.pop(near or 0, None)

    def _aimed_across_surfaces(self, first: Guess) -> Iterator[NlpSolution]:
        """Nothing on one side of a kink or a jump tells of what the other side has to offer."""
        scaled, late = self.scaled, waypoints.WELL_IN
        for waypoint in islice(waypoints.across_surfaces(scaled, self.seen[0]), _MOST_AIMS):
            # The far side pays most if it is reached early, which may not be possible.
            for share in (min(_SOON / self.seen[0].breaks[-1], late / 2), late):
                stay = waypoint._replace(share=share, until=1.0 if scaled.infinite_horizon else 0.8)
                yield (nlp := self._released(waypoints.path_to(scaled, first, stay), stay))
                if not nlp.failure:
                    break

    def _suggests_several_optima(self) -> bool:
        """Whether starts disagree or mostly fail, or the best pulses or nears no steady state."""
        if len(solved := self.distinct()) != 1:
            return bool(solved)
        if 2 * sum(bool(nlp.failure) for nlp in self.seen) > len(self.seen):
            return True
        scaled, (best,) = self.scaled, solved
        rests = any(waypoints.near(scaled, x).passed_by(best.guess) for x in self.search.steady)
        return not rests or len(pulses.pulse_starts(scaled, best)) > 1

    def _wide(self) -> Iterator[NlpSolution]:
        search, scaled = self.search, self.scaled
        search.went_wide = True
        wanted = search.starts or _WIDE_STARTS
        runs = search.trials.under(*pulses.bang_bang_shares(scaled.m, max(_SIMULATED, wanted)))
        guesses = map(scaled.scaled_guess, runs)
        for guess in islice(guesses, _WIDE_STARTS):
            yield self._solve(guess)
            # Starts that fail are the slowest, and tell the least.
            if not search.starts and all(nlp.failure for nlp in self.seen[-_FAILURES:]):
                break
        best = None
        for _ in range(_MOST_PULSE_CHANGES):
            if not (solved := self.distinct()) or (best and _alike(scaled, best, solved[0])):
                break
            best = solved[0]
            yield from map(self._solve, pulses.one_pulse_more_and_fewer(scaled, best))
        if search.starts:
            yield from map(self._solve, guesses)


def _value(nlp: NlpSolution) -> float:
    return nlp.value


def _alike(scaled: ScaledProblem, one: NlpSolution, other: NlpSolution) -> bool:
    close = abs(one.value - other.value) <= _SAME_VALUE * max(1, abs(one.value))
    same_end = abs(one.breaks[-1] - other.breaks[-1]) < _SAME_STATES * one.breaks[-1]
    gaps = np.abs(scaled.sizes(one.x) - scaled.sizes(other.x))[_trusted(scaled, one)]
    return same_end and bool(gaps.max() < (_SIMILAR_STATES if close else _SAME_STATES))


def _trusted(scaled: ScaledProblem, nlp: NlpSolution) -> Array:
    return nlp.breaks <= (UNDISTORTED * scaled.reach if scaled.infinite_horizon else np.inf)


def _in_own_units(plan: DirectSolution) -> DirectSolution:
    """Tolerances mean little in units far from the plan's own; if so, solve again in those."""
    scaled, nlp = plan.scaled, plan.nlp
    old, kept = scaled.units, _trusted(scaled, nlp)[:-1]
    run = scaled.users_guess(Guess(nlp.breaks[:-1], nlp.x[:-1], nlp.u[:, 0]))
    new = natural_units(Flow(scaled.problem), old, *(part[None, kept] for part in run[:3]))
    # Money is also measured by the shadow prices, since a plan may earn little but risk much.
    per_unit = np.where(scaled.hamiltonian.logged, 1, new.stock / old.stock)
    prices = np.abs(nlp.costate * per_unit).max(axis=1)
    usual = np.sort(prices * scaled.weight(nlp.breaks[:-1]))[len(prices) // 2]
    price = max(usual, min(prices[0], abs(nlp.value)))
    size = np.abs(run.u[kept]).max(axis=0)
    unbounded = np.isinf(scaled.numbers.u_max - scaled.numbers.u_min) & scaled.curved & (size > 0)
    new = new._replace(
        money=max(new.money, price * old.money), effort=np.where(unbounded, size, old.effort)
    )
    ratios = np.hstack(new[:4]) / np.hstack(old[:4])
    if np.maximum(ratios, 1 / ratios).max() < _FAR_OFF:
        return plan
    return plan.in_units(new) or plan
