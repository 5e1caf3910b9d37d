"""Solve a problem by continuing the exact plans of its neighbours.

A neighbour usually has the same arcs, so a predicted start and a Newton step or two replace the
whole search. The result is certified like any other.
"""

from collections import deque
from itertools import combinations_with_replacement

import numpy as np

from ocp.control.bvp import Extremal, Seed, newton
from ocp.control.exact import Exact, ending_of, make_exact, polish
from ocp.control.layout import Layout
from ocp.control.modes import law_of
from ocp.control.plan import Plan
from ocp.control.reading import Sketch
from ocp.control.task import Task
from ocp.core.kernel import Array
from ocp.core.problem import Problem

_MEMORY, _STRUCTURES = 60, 8


class Track:
    """The recent solutions with one list of arcs, and where each lies among the cases."""

    def __init__(self, seed: Seed, place: Array) -> None:
        self.seed = seed
        self.layout: Layout | None = None
        self.missed: tuple[Task, Extremal] | None = None
        self.places, self.solutions = deque([place], _MEMORY), deque([seed.unknowns], _MEMORY)

    def advance(self, problem: Problem, place: Array) -> Exact | None:
        """The certified plan of `problem` with these arcs, if there is one nearby."""
        task, structure, self.missed = Task(problem, self.seed.units), self.seed.structure, None
        laws = tuple(law_of(task, phase.mode) for phase in structure.phases)
        seasons = structure.phases[-1].mode.season
        fits = (
            task.hamiltonian.walls == self.seed.walls
            and all(laws)
            and seasons <= len(task.calendar.dates)
        )
        if not fits or task.endless != (structure.ending == "steady"):
            return None
        if not self.layout or self.layout.laws != laws or self.layout.targeted != task.targeted:
            self.layout = Layout(task, structure, self.seed.cuts)
        last = Extremal(self.layout, self.solutions[-1])
        guess = last.path(task) if task.endless else None
        ending = ending_of(task, structure, last.times[-1], guess)
        if ending is None:
            return None
        if task.endless:
            ending = ending._replace(time=last.times[-1] - last.times[-2])
        start = Extremal(self.layout, self._predict(place))
        extremal = newton(task, start, ending, iterations=10, enough=1e-4)
        extremal = polish(task, extremal, ending, slack=10)
        if not (extremal.sound and (exact := Exact(task, extremal)).certificate.passed):
            self.missed = task, extremal if extremal.converged else last
            return None
        if extremal.layout is not self.layout:
            self.seed, self.layout = extremal.seed(task), extremal.layout
            self.places.clear()
            self.solutions.clear()
        self.places.append(place)
        self.solutions.append(extremal.unknowns)
        return exact

    def mend(self) -> Exact | None:
        """After a miss: the certified plan with one or two arcs more or fewer, if there is one."""
        if not self.missed or not self.layout:
            return None
        task, extremal = self.missed
        guess = Extremal(self.layout, self.solutions[-1]).path(task)
        times = np.maximum.accumulate(extremal.times.clip(0, extremal.times[-1]))
        return make_exact(task, [Sketch(self.seed.structure, times)], guess, attempts=7)

    def _predict(self, place: Array) -> Array:
        """A local quadratic fit to the nearest solutions, falling back on lower orders."""
        offsets = np.array(self.places) - place
        distances = np.sqrt(np.sum(offsets**2, axis=1)) + 1e-300
        pairs = list(combinations_with_replacement(range(len(place)), 2)) if len(place) <= 4 else []
        near = np.argsort(distances, kind="stable")[: 2 * (1 + len(place) + len(pairs))]
        step = offsets[near] / distances[near[0]]
        terms = np.column_stack(
            [np.ones(len(near)), step, *(step[:, i] * step[:, j] for i, j in pairs)]
        )
        weights = (distances[near[0]] / distances[near]) ** 4
        # Ridge regression: a term that the neighbours do not determine is left out.
        ridge = np.diag([0.0] + [1e-7] * len(place) + [1e-4] * len(pairs))
        mix = np.linalg.solve(terms.T * weights @ terms + ridge, terms.T * weights)[0]
        if np.abs(mix).sum() > 12:
            return self.solutions[near[0]]
        return mix @ np.array([self.solutions[k] for k in near])


class Continuer:
    """A track for each list of arcs, since a sweep may cross the same border again and again."""

    def __init__(self) -> None:
        self.tracks: list[Track] = []

    def remember(self, seed: Seed, place: Array) -> None:
        others = [track for track in self.tracks if track.seed.structure != seed.structure]
        self.tracks = [Track(seed, place), *others][:_STRUCTURES]

    def solve(self, problem: Problem, place: Array) -> Plan | None:
        gaps = [
            np.linalg.norm(np.array(track.places) - place, axis=1).min() for track in self.tracks
        ]
        near = [
            self.tracks[k] for k in np.argsort(gaps, kind="stable") if gaps[k] <= 2.5 * min(gaps)
        ]
        for track in near[:3]:
            if exact := track.advance(problem, place):
                return exact.plan()
        if near and (exact := near[0].mend()):
            self.remember(exact.extremal.seed(exact.task), place)
            return exact.plan()
        return None
