"""What a plan offers, and what is said where there is none."""

import csv
import dataclasses
import json
import os
import pickle
import signal
import threading

import numpy as np
import pytest
from pytest import approx

import ocp
from ocp.control import methods, stepwise
from ocp.control.direct.multistart import Search

CLARK = ocp.load("clark")


@pytest.fixture(scope="module")
def plan():
    return ocp.solve(CLARK)


def test_an_unreachable_target_says_how_near_one_can_get():
    plan = ocp.solve(CLARK.replace({"x.final": 0.9}, horizon=2))
    unfished = 1 / (1 + 0.85 / 0.15 * np.exp(-0.8 * 2))
    assert (plan.status, plan.value, plan.nearest["x"]) == ("infeasible", None, approx(unfished))
    with pytest.raises(ocp.InputError, match="no plan"):
        plan.state("x")


def test_an_impossible_constraint_is_named():
    plan = ocp.solve(CLARK.replace(constraints={"landings": "E*x >= 0.1", "effort": "E <= 0.3"}))
    assert plan.status == "infeasible"
    assert "landings" in plan.reason or "effort" in plan.reason


def test_a_quota_that_empties_the_sea_is_infeasible():
    model = ocp.Model({"x": "-h"}, {"h": (0.5, 1)})
    plan = ocp.solve(ocp.Problem(model, {"x": 1}, 5, maximize="h"))
    assert plan.status == "infeasible"
    assert "x runs out by t = 2" in plan.reason


@pytest.mark.parametrize("term", ["log(x - 0.5)", "sqrt(10 - t)"])
def test_a_term_that_is_not_a_number_is_named(term):
    plan = ocp.solve(CLARK.replace(maximize=f"E*x + {term}"))
    assert plan.status == "failed"
    assert f"objective.maximize: {term} is not a finite number" in plan.reason


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"horizon": None}, {}, "objective.horizon"),
        ({}, {"method": "colocation"}, "did you mean 'collocation'"),
        ({}, {"intervals": 10}, "intervals: applies to"),
        ({}, {"method": "collocation", "intervals": 10**9}, "from 1 to 20,000"),
        ({}, {"method": "collocation", "linear": True}, "linear: applies to"),
    ],
)
def test_bad_requests(changes, options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(CLARK.replace(changes), **options)


def test_the_solver_is_silent(capfd):
    ocp.solve(CLARK.replace(maximize="sqrt(E*x)"))
    ocp.solve(CLARK.replace(maximize="E*x + sqrt(10 - t)"))
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_is_not_swallowed():
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(20):
            ocp.solve(ocp.load("q1"), "collocation", intervals=2000)


def test_curves_are_functions_of_time_addressed_by_name(plan):
    assert plan.control("E")([0, plan.arcs["E"][2].start]).tolist() == [0, 1]
    assert plan.switching("E")(10) == approx(0, abs=1e-9)
    assert plan.costate("x")(10) == approx(10 - 2 / plan.state("x")(10))
    with pytest.raises(KeyError, match="did you mean 'x'"):
        plan.state("X")
    with pytest.raises(ocp.InputError, match="from 0 to 20"):
        plan.state("x")(21)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.value = 1


def test_saving_and_pickling_lose_nothing(plan, tmp_path):
    for original in (plan, ocp.solve(CLARK.replace({"x.final": 0.9}, horizon=2))):
        original.save(tmp_path / "plan.json")
        for copy in (ocp.Plan.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(original))):
            copy.save(tmp_path / "copy.json")
            assert (tmp_path / "copy.json").read_text() == (tmp_path / "plan.json").read_text()
            assert repr(copy) == repr(original)

    plan.save(tmp_path / "plan.csv")
    rows = list(csv.DictReader((tmp_path / "plan.csv").read_text().splitlines()))
    assert list(rows[0]) == [
        "t",
        "x",
        "E",
        "costate.x",
        "switching.E",
        "plan.catch",
        "plan.rent",
        "plan.cumulative_value",
    ]
    assert float(rows[-1]["x"]) == plan.state("x")(20)


@pytest.mark.parametrize(
    ("damage", "message"), [({"format": 2}, "upgrade ocp"), ({"pieces": {}}, "damaged")]
)
def test_a_file_that_is_not_a_readable_plan(plan, tmp_path, damage, message):
    path = tmp_path / "plan.json"
    plan.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(ocp.InputError, match=f"plan.json.*{message}"):
        ocp.Plan.load(path)


@pytest.mark.parametrize(("start", "lesser"), [(0.205, 0.09883594), (0.9, None)])
def test_where_the_best_coarse_plan_cannot_be_finished_no_lesser_one_is_optimal(
    start, lesser, monkeypatch
):
    """From 0.205 there is a second optimum to fall back on, and from 0.9 only the trial runs."""
    problem = ocp.load("allee").replace({"x.initial": start})
    best, finish = ocp.solve(problem).value, methods.pontryagin

    def failing(coarse):
        if coarse.nlp.failure or coarse.worth < 0.99 * best:
            return finish(coarse) if lesser else stepwise.checked(coarse, "collocation", "", 0.0)
        return ocp.Plan(problem, "pontryagin", "failed", "it is lost")

    monkeypatch.setattr(methods, "pontryagin", failing)
    plan = ocp.solve(problem)
    assert plan.status == "approximate" and plan.reason.startswith("Another plan seems to be worth")
    assert plan.value < best < plan.value + plan.certificate.error_estimate
    assert not lesser or plan.value == approx(lesser)


def test_starts_that_were_not_short_of_iterations_are_not_tried_again_on_the_same_mesh():
    search = Search(CLARK.replace({"x.final": 0.9, "horizon": 1}))
    assert not search.optima()
    assert {nlp.failure for nlp in search.attempts} == {"infeasible problem detected"}
    assert len({nlp.scheme for nlp in search.attempts if len(nlp.steps) == 41}) == 1
