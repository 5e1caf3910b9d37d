import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.control.rivals import rivals


def test_lu_liu_and_lis_three_plans():
    plans = ocp.compare(ocp.load("q1-for-ever")).plans
    values = [plans[name].value for name in ("optimal", "bang-singular", "singular")]
    assert values == pytest.approx([3.085294296, 3.075683245, 1.462680793], rel=1e-7)
    assert plans["bang-singular"].arrival_time == pytest.approx(0.90914088)
    assert plans["singular"].arrival_time is None
    assert plans["singular"].settling_time == pytest.approx(533.47, rel=1e-4)
    assert plans["msty"].value is None and "y is lost" in plans["msty"].reason
    assert plans["constant"].flags[0].startswith("loses y")


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(
    r=st.floats(0.3, 1.2),
    c=st.floats(0.5, 5),
    start=st.floats(0.1, 1),
    discount=st.floats(0.02, 0.2),
    horizon=st.sampled_from([10, math.inf]),
)
def test_no_feasible_plan_beats_the_optimum(start, **changes):
    table = ocp.compare(ocp.load("harvest-rules").replace({"x.initial": start}, **changes))
    best, *others = (entry.value for entry in table.plans.values() if entry.feasible)
    assert table.plans["optimal"].value == best and len(others) >= 6
    assert max(others) <= best + 1e-8 * abs(best)
    assert not table.notes


def test_a_plan_that_does_better_by_breaking_a_bound_is_flagged():
    table = ocp.compare(ocp.load("stock-floor"))
    msy = table.plans["msy"]
    assert (msy.loss < 0, msy.feasible, msy.flags) == (True, False, ("breaks x.min",))
    assert not table.notes


def test_a_slow_approach_is_no_arrival_and_an_unbounded_control_has_no_bangs():
    problem = ocp.load("rising-cost").replace({"horizon": math.inf, "E.max": math.inf, "c2": 30})
    plans = ocp.compare(problem).plans
    assert plans["optimal"].arrival_time is None and plans["optimal"].settling_time > 0
    assert plans["bang-bang"].reason == "a control has no bound"


def test_an_impulse_is_no_quickest_approach():
    problem = ocp.load("rising-cost").replace({"E.max": math.inf, "x.initial": 1, "horizon": 5})
    unsolved = ocp.Plan(problem, "pontryagin", "failed", "not needed here")
    assert (
        "is an impulse" in dict(rivals(problem, unsolved, ocp.benchmarks(problem)))["bang-singular"]
    )


def test_a_rule_cannot_take_the_name_of_a_built_in_plan():
    with pytest.raises(ocp.InputError, match=r"plans\.mey: this is the name of another plan"):
        ocp.compare(ocp.load("clark").replace(horizon=2), {"mey": {"E": 0.1}})
