"""Infinite plans that end on a cycle, benchmarks under seasons, and chattering."""

from math import exp, inf

import numpy as np
import pytest
from pytest import approx

import ocp
from ocp.control.indirect.adaptive import ending_of
from ocp.control.indirect.bvp import Extremal, solve_bvp
from ocp.control.indirect.layout import Layout
from ocp.control.outline import routine
from ocp.control.scaling import ScaledProblem
from ocp.report.words import describe

CLARK = ocp.load("clark").replace(horizon=inf)
PRICE = CLARK.replace(maximize="(p*(1 + 0.005*sin(2*pi*t))*x - c)*E")
CLOSED = CLARK.replace({"x.initial": 0.55}, constraints={"closed": "E <= (mod(t, 1) >= 0.25)"})


@pytest.fixture(scope="module")
def closed():
    return ocp.solve(CLOSED, benchmarks=True)


def test_a_seasonal_price_is_tracked_for_ever():
    plan = ocp.solve(PRICE)
    assert (plan.status, plan.value) == ("optimal", approx(22.480208139, rel=1e-9))
    assert (plan.cycle.period, plan.arcs["E"][0].end) == approx((1, 2.472168368))
    assert plan.state("x")(1000.3) == approx(plan.state("x")(10.3))


def test_a_closed_season_is_made_up_for_on_either_side(closed):
    assert (closed.status, closed.value) == ("optimal", approx(25.329994732, rel=1e-9))
    _, since, arcs = routine(closed)
    assert (since, [arc.kind for arc in arcs["E"]]) == (
        approx(1),
        ["min", "max", "singular", "max"],
    )
    assert [arc.end for arc in arcs["E"]] == approx([0.25, 0.3121391, 0.9355664, 1])
    assert "Then from t = 1, in every period of 1" in str(closed)
    assert any(s.startswith("Close the fishery until 0.25, then") for s in describe(closed))


def test_a_cycle_is_saved_and_simulated(closed, tmp_path):
    closed.save(tmp_path / "plan.json")
    saved = ocp.Plan.load(tmp_path / "plan.json")
    assert (saved.cycle, str(saved)) == (closed.cycle, str(closed))
    run = ocp.simulate(CLOSED, saved)
    assert (run.value, run.attractor.period) == (approx(closed.value, rel=1e-8), approx(1))


def test_a_cycles_value_is_the_limit_of_long_horizons():
    """The end adds a fixed amount, discounted, so two horizons give the limit."""
    problem = CLOSED.replace(discount=0.3)
    short, long, endless = (ocp.solve(problem.replace(horizon=T)) for T in (6, 8, inf))
    fading = exp(-0.3 * 2)
    assert endless.value == approx((long.value - fading * short.value) / (1 - fading), rel=1e-8)


def test_a_model_without_seasons_may_end_on_a_cycle_of_its_own():
    """Effort is too dear to calm this predator and its prey, so it follows their swings."""
    rates = {"x": "x*(1 - x) - x*y/(0.3 + x) - E*x", "y": "x*y/(0.3 + x) - 0.4*y"}
    model, start = ocp.Model(rates, {"E": (0, 1)}), {"x": 0.4, "y": 0.3}
    problem = ocp.Problem(model, start, inf, 0.1, maximize="E*x - 2*E^2")
    plan, long, rule = (
        ocp.solve(problem),
        ocp.solve(problem.replace(horizon=150)),
        ocp.policy(problem),
    )
    assert (plan.status, plan.value) == ("optimal", approx(long.value, rel=1e-6))
    assert ocp.simulate(problem, plan).attractor.period == approx(plan.cycle.period)
    assert abs(rule.value - plan.value) <= rule.error_estimate < 0.1 * plan.value


def test_the_periodic_msy_of_a_seasonal_habitat_is_fan_and_wangs():
    rate = "(1 + 0.3*sin(2*pi*t))*x*(1 - x/(1 + 0.04*sin(2*pi*t))) - E*x"
    model = ocp.Model({"x": rate}, {"E": (0, 2)}, catch={"x": "E*x"})
    marks = ocp.benchmarks(ocp.Problem(model, {"x": 0.7}))
    point = marks.msy["x"].point
    # The stock is half the capacity, the catch the mean of rK/4, and the exponent that of −r/2.
    assert point.cycle.states["x"] == approx((1 + 0.04 * np.sin(2 * np.pi * point.cycle.t)) / 2)
    assert (point.catch, point.eigenvalues[0]) == approx(((1 + 0.3 * 0.04 / 2) / 4, -0.5))
    assert len(marks.plot().axes) == 2


def test_the_periodic_golden_rule_is_the_plans_own_cycle(closed):
    (golden,), marks = closed.benchmarks.golden_rule, closed.benchmarks
    assert golden.cycle.states["x"] == approx(closed.state("x")(golden.cycle.t + 50))
    assert (
        golden.rent < marks.mey.point.rent < 1.28
        and marks.mey.point.catch < marks.msty.point.catch < 0.2
    )


def test_compare_follows_the_periodic_benchmarks():
    plans = ocp.compare(CLOSED.replace(horizon=3)).plans
    assert all(plans[name].feasible and plans[name].loss > 0 for name in ("singular", "msy", "mey"))


def test_fullers_problem_gets_a_few_switches_within_its_error():
    model = ocp.Model({"x": "v", "v": "u"}, {"u": (-1, 1)})
    free = dict.fromkeys("xv", (-inf, inf))
    plan = ocp.solve(ocp.Problem(model, {"x": 0, "v": 1}, 5, minimize="x^2", bounds=free))
    # The best plan switches where x = −C v|v|, and each arc is a scaled copy of the last.
    C = np.sqrt((np.sqrt(33) - 1) / 24)
    v = -np.sqrt(0.5 / (0.5 + C))
    shrink, x = np.sqrt((0.5 - C) / (0.5 + C)), C * v**2

    def cost(x, v, u, length):
        return (np.polynomial.Polynomial([x, v, u / 2]) ** 2).integ()(length)

    best = cost(0, 1, -1, 1 - v) + cost(x, v, 1, -v * (1 + shrink)) / (1 - shrink**5)
    assert plan.status == "approximate" and "infinitely often" in plan.reason
    assert 0 <= plan.value - best <= plan.certificate.error_estimate < 1e-7 * best
    assert len(plan.arcs["u"]) <= 6 and plan.arcs["u"][-1].kind == "singular"


def test_a_start_that_is_rounded_below_zero_stays_in_the_first_season():
    problem = CLOSED.replace(horizon=2)
    seed = ocp.solve(problem)._seed
    scaled = ScaledProblem(problem, seed.units)
    start = Extremal(Layout(scaled, seed.structure, seed.cuts), seed.unknowns.copy())
    for rounding in (-1e-15, 1e-15):
        start.unknowns[0] = rounding
        assert solve_bvp(scaled, start, ending_of(scaled, start), max_iterations=1).converged


def test_a_closure_may_fall_where_fishing_would_stop_anyway():
    rent = "(p*(1 + 0.2*cos(2*pi*t))*x - c)*E"
    problem = CLOSED.replace(maximize=rent, constraints={"closed": "E <= (mod(t, 1) >= 0.2)"})
    plan = ocp.solve(problem)
    assert (plan.status, plan.cycle.period) == ("optimal", approx(1))
    assert plan.multiplier("closed")([20.01, 20.5]).min() == 0 < plan.multiplier("closed")(20.01)
    assert ocp.simulate(problem, plan).value == approx(plan.value, rel=1e-8)


def test_a_cycle_that_is_closed_but_not_yet_to_its_value_gets_another_period():
    """Numbers and biomass, fished in pulses. The equations are linear on each arc, so the value was
    found apart from ocp, by matrix exponentials and a search over the switching times."""
    dynamics = {"N": "1 - (0.15 + E)*N", "B": "0.6*N - (0.35 + E)*B"}
    model = ocp.Model(dynamics, {"E": (0, 3)}, rent="(10*B - 0.4)*E")
    plan = ocp.solve(ocp.Problem(model, {"N": 3, "B": 1}, inf, 0.05))
    assert (plan.status, plan.value) == ("optimal", approx(134.48735, abs=1e-5))
    assert [arc.end for arc in plan.arcs["E"][:4]] == approx(
        [3.696, 4.601, 10.022, 10.857], abs=0.01
    )
