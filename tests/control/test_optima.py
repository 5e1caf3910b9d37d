import pytest

import ocp
from ocp.files.scenario import from_text


def allee(start, **changes):
    return ocp.solve(ocp.load("allee").replace({"x.initial": start}, **changes))


def test_above_the_threshold_the_stock_is_rebuilt_and_mining_is_listed():
    plan = allee(0.23)
    assert plan.value == pytest.approx(0.28708269, rel=1e-6)
    assert (plan.lost, plan.conserving, plan.notes) == ((), None, ())
    (mining,) = plan.alternatives
    assert mining.lost == ("x",) and mining.value < plan.value


def test_below_it_the_stock_is_mined_and_the_cost_of_keeping_it_is_given():
    plan = allee(0.205)
    assert plan.value == pytest.approx(0.15123747, rel=1e-6)
    assert plan.conserving.value == pytest.approx(0.0988, abs=1e-4)
    assert plan.notes[0].startswith("THIS PLAN LOSES x.") and "costs 0.0524" in plan.notes[0]


def test_a_stock_already_past_saving_has_no_conserving_plan():
    plan = allee(0.1)
    assert (plan.lost, plan.conserving) == (("x",), None)
    assert "No plan was found that keeps it" in plan.notes[0]


@pytest.mark.parametrize("start", [0.3, 0.6])
def test_a_finite_plan_that_ends_past_saving_loses_the_stock(start):
    plan = allee(start, horizon=5)
    assert 0.01 < plan.state("x")(5) < 0.2 < plan.conserving.state("x")(5) <= start
    assert plan.lost == ("x",) and "too little to recover" in plan.notes[0]
    assert plan.conserving.lost == () and plan.conserving.value < plan.value


def test_a_depleted_stock_that_can_recover_is_not_lost():
    plan = ocp.solve(ocp.load("clark").replace({"c": 0, "E.max": 5, "horizon": 5}))
    assert plan.state("x")(5) < 0.06 and plan.lost == ()


@pytest.mark.parametrize(
    ("rate", "objective", "lost"),
    [
        ("x*(1 - x) - u*x", "minimize = '10*x + u*x'", ()),
        ("-u/10", "maximize = 'u'", ()),
        ("0.05*x*(1 - x) - u*x", "maximize = 'u*x'", ("x",)),
    ],
    ids=["pest", "deposit", "slow fish"],
)
def test_only_a_wanted_living_stock_is_missed(rate, objective, lost):
    plan = ocp.solve(
        from_text(
            f"states.x.initial = 0.5\ncontrols.u.max = 2\ndynamics.x = '{rate}'\n"
            f"objective = {{ {objective}, discount = 0.1, horizon = 15 }}"
        )
    )
    assert plan.state("x")(15) < 1e-4
    assert plan.lost == lost and (plan.conserving is not None) == bool(lost)


def test_a_fleet_that_leaves_is_no_lost_species():
    plan = ocp.solve(ocp.load("effort").replace(c=12, horizon=5))
    assert plan.state("E")(5) < 1e-4 and plan.lost == ()
