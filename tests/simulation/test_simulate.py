import math

import numpy as np
import pytest

import ocp
from ocp.model.flow import Flow
from ocp.simulation.controllers import constant
from ocp.simulation.integrator import Integration


def simulate(dynamics, initial, horizon=None, controls=None, **more):
    model = ocp.Model(dynamics, controls or {}, catch=more.pop("catch", {}))
    return ocp.simulate(ocp.Problem(model, initial, horizon, **more))


def test_constant_effort_follows_the_logistic_curve():
    run = ocp.simulate(ocp.load("clark").replace(E=0.4))
    assert run.states["x"] == pytest.approx(0.5 / (1 + 7 / 3 * np.exp(-0.4 * run.t)), rel=1e-8)
    assert run.catch == pytest.approx(0.5 * math.log(0.3 * math.exp(8) + 0.7), rel=1e-8)
    assert run.settling_time < 20 and run.attractor.state["x"] == pytest.approx(0.5)


def test_an_infinite_horizon_run_is_valued_with_its_tail():
    run = ocp.simulate(ocp.load("clark-for-ever").replace({"E": 0.4, "x.initial": 0.5}))
    assert (run.value, run.catch) == (pytest.approx(1.2 / 0.05, rel=1e-9), None)


def test_robertsons_stiff_reactions():
    dynamics = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    run = simulate(dynamics, {"a": 1, "b": 0, "c": 0}, 40)
    end = [values[-1] for values in run.states.values()]
    assert end == pytest.approx([0.7158270687, 9.185534765e-6, 0.2841637457], rel=1e-7)
    assert min(run.lowest.values()) == 0 and len(run.t) < 2000


def test_a_root_empties_a_stock_in_finite_time():
    run = simulate({"x": "-sqrt(x)"}, {"x": 1}, 5)
    assert run.lost["x"] == pytest.approx(2, abs=1e-4)
    assert run.states["x"] == pytest.approx(np.maximum(1 - run.t / 2, 0) ** 2, abs=1e-9)
    assert run.states["x"].min() == 0


def test_a_quota_takes_nothing_from_an_empty_stock():
    run = simulate({"x": "-h"}, {"x": 3}, 5, {"h": (0, 2, 2)}, catch={"x": "h"})
    assert (run.lost["x"], run.catch) == pytest.approx((1.5, 3))
    assert (run.states["x"][-1], run.controls["h"][-1]) == (0, 0)


def test_a_cost_that_is_infinite_at_extinction_is_named():
    run = simulate({"x": "-h"}, {"x": 3}, 5, {"h": (0, 2, 2)}, maximize="(2 - 1/x)*h")
    assert run.reason.startswith("x runs out at t = 1.5, and then objective.maximize: 1/x")
    assert (run.value, run.settling_time) == (None, None)


def test_a_blow_up_stops_with_the_reason():
    assert simulate({"x": "x^2"}, {"x": 1}, 5).reason == "x grows without bound near t = 1"


def test_a_cycle_and_its_period():
    dynamics = {"x": "x*(1 - x^2 - y^2) - 2*y", "y": "y*(1 - x^2 - y^2) + 2*x"}
    run = simulate(dynamics, {"x": 0.1, "y": 0}, bounds=dict.fromkeys("xy", (-math.inf, math.inf)))
    assert (run.attractor.kind, run.attractor.period) == ("cycle", pytest.approx(math.pi))


def test_a_reviewed_rule_changes_only_at_its_reviews():
    run = ocp.simulate(ocp.load("harvest-rules"), "threshold")
    # The stock passes the trigger at t = 2.42.
    assert list(run.controls["E"]) == list(np.where(run.t < 3, 0, 0.35))


def test_a_rule_caught_on_its_threshold_is_given_a_review_time():
    run = ocp.simulate(ocp.load("clark").replace(horizon=6), {"E": "if_else(x > 0.5, 1, 0)"})
    assert "reviewed every" in run.notes[0]
    assert run.states["x"][-1] == pytest.approx(0.5, abs=0.01)


def test_a_plan_earns_its_value_and_must_fit_the_problem():
    problem = ocp.load("clark")
    plan = ocp.solve(problem)
    assert ocp.simulate(problem, plan).value == pytest.approx(plan.value, rel=1e-8)
    with pytest.raises(ocp.InputError, match="it ends at t = 20"):
        ocp.simulate(problem.replace(horizon=30), plan)
    with pytest.raises(ocp.InputError, match="it is for the states x, not x, y"):
        ocp.simulate(ocp.load("q1"), plan)


@pytest.mark.parametrize("name", ["effort", "allee"])
def test_an_infinite_horizon_plan_earns_its_value(name):
    problem = ocp.load(name)
    plan = ocp.solve(problem)
    assert ocp.simulate(problem, plan).value == pytest.approx(plan.value, rel=1e-7)


def test_a_plan_holds_a_steady_state_that_is_unstable():
    model = ocp.Model({"x": "x*(1 - x) - h"}, {"h": (0, 1)}, rent="h")
    problem = ocp.Problem(model, {"x": 0.8}, math.inf, 0.2)
    run = ocp.simulate(problem, ocp.solve(problem))
    assert run.states["x"][-1] == pytest.approx(0.4) and not run.lost


def test_a_fading_stock_that_is_fed_by_another_does_not_run_out_again_and_again():
    """Under a root of itself, x follows (J/5)^1.25 down to far below the integrator's error."""
    run = simulate({"J": "-J", "x": "J - 5*x^0.8"}, {"J": 1, "x": 1}, 100)
    assert np.interp(10, run.t, np.log(run.states["x"] + 1e-300)) == pytest.approx(
        1.25 * (-10 - math.log(5)), abs=0.03
    )
    assert run.states["x"][-1] < 1e-12
    assert len(Integration(Flow(run.problem), constant(np.empty(0))).advance(100).t) < 3000
