"""Continued plans against plans solved afresh."""

from itertools import product
from math import inf

import numpy as np
import pytest
from pytest import approx

import ocp
from ocp.control.arcs import MIN
from ocp.control.assemble import exact_plan
from ocp.control.indirect.bvp import Extremal
from ocp.control.indirect.layout import Layout
from ocp.control.indirect.structure import Phase
from ocp.control.indirect.warm import Continuer
from ocp.control.scaling import ScaledProblem
from ocp.studies import batches

CLARK, ALLEE = ocp.load("clark"), ocp.load("allee")


@pytest.fixture
def full_solves(monkeypatch):
    calls, solve = [], batches.solve_near
    monkeypatch.setattr(batches, "solve_near", lambda *given: calls.append(1) or solve(*given))
    return calls


def assert_as_cold(study, picks):
    for case in (study.cases[k] for k in picks):
        settings = {name: [case[name]] for name in study.varied}
        (cold,) = ocp.study(study.problem, settings, compute=ocp.solve).cases
        for name, found in cold.items():
            close = found if isinstance(found, str) else approx(found, rel=1e-7, abs=1e-7)
            assert case[name] == close, name


@pytest.mark.parametrize(
    ("changes", "name", "values"),
    [
        ({}, "horizon", np.linspace(1, 25, 9)),
        ({"x.initial": 0.9}, "x.min", np.linspace(0.2, 0.8, 9)),
        ({"horizon": inf}, "discount", np.linspace(0.02, 0.3, 9)),
        ({"x.final": "optimal"}, "c", np.linspace(1, 3, 9)),
    ],
)
def test_continued_plans_match_cold_ones(changes, name, values, full_solves):
    study = ocp.study(CLARK.replace(changes), {name: values})
    assert {case["status"] for case in study.cases} == {"optimal"}
    assert len(full_solves) < 7
    assert_as_cold(study, [1, 6])


def test_a_needless_arc_in_a_neighbours_list_is_not_carried_over():
    problem = CLARK.replace({"x.initial": 0.9, "horizon": inf})
    plan = ocp.solve(problem)
    seed, scaled = plan._seed, ScaledProblem(problem, plan._seed.units)
    # To fish a little too long and then wait solves the conditions, as a double root.
    first, last = seed.structure.phases
    phases = first, Phase(first.mode.with_control(0, MIN)), last
    found = Extremal(Layout(scaled, seed.structure, seed.cuts), seed.unknowns)
    layout = Layout(
        scaled, seed.structure._replace(phases=phases), [*seed.cuts[:1] * 2, seed.cuts[1]]
    )
    path = found.path(scaled)
    for wait, late in product((1e-4, 3e-4, 6e-4), (3e-4, 1e-3, 1e-2)):
        times = np.insert(found.times, 2, found.times[1] + wait) + late * (np.arange(4) > 0)
        unknowns, continuer = layout.sample(times, path, path), Continuer()
        longer = seed._replace(structure=layout.structure, cuts=layout.cuts, unknowns=unknowns)
        continuer.remember(longer, np.zeros(1))
        arcs = exact_plan(continuer.solve(problem, np.zeros(1))).arcs["E"]
        assert [arc.kind for arc in arcs] == ["max", "singular"]


def test_the_order_of_cases_and_names_changes_nothing():
    cases = [{"r": r, "c": c} for r in (0.5, 0.6, 0.7, 0.8) for c in (1, 2, 3)]
    forward = ocp.study(CLARK, cases=cases).cases
    backward = ocp.study(CLARK, cases=[dict(reversed(c.items())) for c in cases[::-1]]).cases
    assert forward == backward[::-1]
    assert forward[10]["value"] == approx(13.485430211, rel=1e-9)


def test_no_plan_is_carried_over_the_threshold_of_extinction():
    # Rebuilding is a local optimum from x = 0.2 up, but the best plan only from further on.
    study = ocp.study(ALLEE, {"x.initial": np.linspace(0.202, 0.223, 8)})
    lost = [case["lost"] for case in study.cases]
    assert lost == sorted(lost, reverse=True) and set(lost) == {"x", ""}
    assert study.cases[1]["value"] == approx(0.1512, abs=1e-4)
    assert_as_cold(study, [lost.index("") - 1, lost.index("")])


def test_a_threshold_is_found_where_no_stock_counts_as_lost_and_no_landmark_has_a_rival():
    short = ALLEE.replace({"horizon": 12, "E.max": 0.3, "x.min": -1})
    study = ocp.study(short, {"x.initial": [0.05, 0.15, 0.2, 0.25, 0.285, 0.5, 0.9]})
    assert {case["lost"] for case in study.cases} == {""}
    assert [case["pattern"] for case in study.cases[3:5]] == ["E: max", "E: min max"]
    assert_as_cold(study, [3, 4])


def test_invalid_and_infeasible_cases_stop_nothing():
    aimed = CLARK.replace({"x.final": 0.6})
    cases = ocp.study(aimed, {"horizon": [-1, 1, 4, 5, 6, 7, 8, inf]}).cases
    statuses = [case["status"] for case in cases]
    assert statuses == ["failed", "infeasible", *["optimal"] * 5, "failed"]
    assert "must be positive" in cases[0]["reason"] and "no end" in cases[-1]["reason"]


def test_floors_stop_short_of_those_that_no_plan_can_keep():
    # Unfished, the stock falls from 1.5 to 1.0312 by t = 3.
    crowded = CLARK.replace({"x.initial": 1.5, "horizon": 3})
    cases = ocp.study(crowded, floor="x", points=3).cases
    assert [case["status"] for case in cases] == ["optimal"] * 3
    assert cases[0]["value"] == approx(ocp.solve(crowded).value, rel=1e-9)
    assert 1 < cases[-1]["x.min"] < 1.0312
