"""Solve a problem by continuing the exact plans of its neighbours.

A neighbour usually has the same arcs, so a predicted start and a Newton step or two replace the
whole search. The result is certified like any other.
"""

from collections import deque
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from ocp.control.arcs import arc_equations
from ocp.control.indirect.adaptive import ending_of, polish
from ocp.control.indirect.bvp import NO_LENGTH, Extremal, Seed, solve_bvp
from ocp.control.indirect.exact import Exact, make_exact, simplest
from ocp.control.indirect.layout import Layout, form_of
from ocp.control.indirect.structure import ArcGuess
from ocp.control.scaling import ScaledProblem
from ocp.model.problem import Problem
from ocp.numerics.kernel import TINY, Array

# How many solutions a track keeps, and how many tracks are kept.
_MEMORY, _STRUCTURES = 100, 16
# A case tries this many tracks, among those within this multiple of the nearest one's distance.
_TRACKS_TRIED, _NEAR = 5, 5
# A good prediction needs few Newton steps, and the last of them squares this step's error.
_MAX_ITERATIONS, _STEP_TOLERANCE = 10, 1e-4
# A needless phase only halves in each step, so one this short is solved to the usual tolerance.
_SHORT = 10 * _STEP_TOLERANCE
# Pieces are split only at this multiple of the usual error, since that empties the track.
_SLACK = 10
_REPAIR_ATTEMPTS = 7
# The prediction is a polynomial of up to so many terms, with a ridge on those of each degree.
_MOST_TERMS, _RIDGES = 15, (0.0, 1e-10, 1e-8, 1e-6)
# A solution's weight in the fit falls with this power of its distance. A mix of solutions whose
# shares add up to more than the second is an extrapolation not to be trusted.
_FADING, _MOST_WEIGHT = 8, 50


class Track:
    """The recent solutions with one list of arcs, and where each lies among the cases."""

    def __init__(self, seed: Seed, place: Array) -> None:
        self.seed = seed
        self.layout: Layout | None = None
        self.missed: tuple[ScaledProblem, Extremal] | None = None
        self.places, self.solutions = deque([place], _MEMORY), deque([seed.unknowns], _MEMORY)

    def advance(self, problem: Problem, place: Array) -> Exact | None:
        """The certified plan of `problem` with these arcs, if there is one nearby."""
        scaled, structure, self.missed = (
            ScaledProblem(problem, self.seed.units),
            self.seed.structure,
            None,
        )
        equations = tuple(arc_equations(scaled, phase.mode) for phase in structure.phases)
        seasons = structure.phases[-1].mode.season
        fits = (
            (scaled.hamiltonian.state_bounds, scaled.chart)
            == (self.seed.state_bounds, self.seed.chart)
            and all(equations)
            and seasons <= len(scaled.calendar.dates)
        )
        if not fits or scaled.infinite_horizon != (
            structure.ending == "steady" or structure.cycle > 0
        ):
            return None
        if (
            not self.layout
            or self.layout.equations != equations
            or self.layout.form != form_of(scaled)
        ):
            self.layout = Layout(scaled, structure, self.seed.cuts)
        last = Extremal(self.layout, self.solutions[-1])
        if (ending := ending_of(scaled, last)) is None:
            return None
        start = Extremal(self.layout, self._predict(place))
        extremal = solve_bvp(scaled, start, ending, _MAX_ITERATIONS, _STEP_TOLERANCE)
        lengths = np.diff(extremal.times)
        if extremal.sound and ((lengths > NO_LENGTH) & (lengths < _SHORT)).any():
            extremal = solve_bvp(scaled, extremal, ending)
        extremal = polish(scaled, extremal, ending, slack=_SLACK)
        if not (extremal.sound and (exact := Exact(scaled, extremal)).certificate.passed):
            self.missed = scaled, extremal if extremal.converged else last
            return None
        if (simpler := simplest(exact)) is not exact:
            return simpler
        if extremal.layout is not self.layout:
            self.seed, self.layout = extremal.seed(scaled), extremal.layout
            self.places.clear()
            self.solutions.clear()
        self.places.append(place)
        self.solutions.append(extremal.unknowns)
        return exact

    def mend(self) -> Exact | None:
        """After a miss: the certified plan with one or two arcs more or fewer, if there is one."""
        if (
            not self.missed
            or not self.layout
            or self.seed.structure.cycle
            or self.seed.structure.kicks
        ):
            return None
        scaled, extremal = self.missed
        guess = Extremal(self.layout, self.solutions[-1]).path(scaled)
        times = np.maximum.accumulate(extremal.times.clip(0, extremal.times[-1]))
        return make_exact(scaled, [ArcGuess(self.seed.structure, times)], guess, _REPAIR_ATTEMPTS)

    def _predict(self, place: Array) -> Array:
        """A local polynomial fit to the nearest solutions, falling back on lower orders."""
        offsets = np.array(self.places) - place
        distances = np.sqrt(np.sum(offsets**2, axis=1)) + TINY
        powers = _monomials(len(place))
        near = np.argsort(distances, kind="stable")[: 2 * len(powers)]
        terms = np.prod((offsets[near, None] / distances[near[0]]) ** powers, axis=2)
        weights = (distances[near[0]] / distances[near]) ** _FADING
        # Ridge regression: a term that the neighbours do not determine is left out.
        ridge = np.diag(np.array(_RIDGES)[powers.sum(axis=1)])
        mix = np.linalg.solve(terms.T * weights @ terms + ridge, terms.T * weights)[0]
        if np.abs(mix).sum() > _MOST_WEIGHT:
            return self.solutions[near[0]]
        return mix @ np.array([self.solutions[k] for k in near])


@cache
def _monomials(dimension: int) -> Array:
    """(term, name): the powers in a polynomial of the highest degree that has few enough terms."""
    orders = range(2, len(_RIDGES))
    degree = max([1, *(d for d in orders if comb(dimension + d, d) <= _MOST_TERMS)])
    factors = combinations_with_replacement(range(dimension + 1), degree)
    return np.array([np.bincount(term, minlength=dimension + 1)[1:] for term in factors])


class Continuer:
    """A track for each list of arcs, since a sweep may cross the same border again and again."""

    def __init__(self) -> None:
        self.tracks: list[Track] = []

    def remember(self, seed: Seed, place: Array) -> None:
        others = [track for track in self.tracks if track.seed.structure != seed.structure]
        self.tracks = [Track(seed, place), *others][:_STRUCTURES]

    def solve(self, problem: Problem, place: Array) -> Exact | None:
        gaps = [
            np.linalg.norm(np.array(track.places) - place, axis=1).min() for track in self.tracks
        ]
        near = [
            self.tracks[k] for k in np.argsort(gaps, kind="stable") if gaps[k] <= _NEAR * min(gaps)
        ]
        for track in near[:_TRACKS_TRIED]:
            if exact := track.advance(problem, place):
                return exact
        if near and (exact := near[0].mend()):
            self.remember(exact.extremal.seed(exact.scaled), place)
            return exact
        return None
