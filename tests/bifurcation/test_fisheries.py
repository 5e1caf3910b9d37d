import numpy as np
import pytest

import ocp

LU = {"A": 0.002, "m1": 0.1, "m2": 0.2, "h": 5.8, "c": 2.5, "E1.max": 1, "E1": 0.2573}


def cells(regions):
    first, second = regions.at.values()
    for (i, j), k in np.ndenumerate(regions.index):
        yield first[i], second[j], set(regions.attractors[k])


@pytest.mark.parametrize(
    ("name", "changes", "vary", "at", "lyapunov"),
    [
        ("q1", LU, {"E2": (0, 0.15)}, 0.050001761, -0.4663513),
        ("effort", {}, {"m": (0.36, 0.68)}, 0.38587613, -0.0437762),
        ("herd", {}, {"m": (0.01, 0.5)}, 0.079839322, 13.863583),
        ("leslie-gower", {}, {"A": (0.15, 0.4)}, 0.230128822, None),
        ("hassell-varley", {}, {"gamma": (0.2, 0.85)}, 0.791569767, None),
        ("hassell-varley", {}, {"h": (0.05, 0.35)}, 0.291027729, None),
    ],
)
def test_the_papers_hopf_points(name, changes, vary, at, lyapunov):
    diagram = ocp.bifurcate(ocp.load(name).replace(changes), vary, cycles=False)
    (hopf,) = (point for point in diagram.points if point.kind == "hopf")
    assert list(hopf.at.values()) == pytest.approx([at], abs=1e-8)
    assert lyapunov is None or hopf.lyapunov == pytest.approx(lyapunov, rel=1e-6)


def test_the_herds_closed_branch_has_a_neutral_saddle_but_one_hopf_point():
    herd = ocp.load("herd")
    diagram = ocp.bifurcate(herd, {"E": (0, 0.8)})
    assert [point.kind for point in diagram.points] == ["fold", "hopf", "fold"]
    efforts = [point.at["E"] for point in diagram.points]
    assert efforts == pytest.approx([0.09346526, 0.098758867, 0.50819742], abs=1e-8)
    assert diagram.branches[-1].ends == ("closes on itself",)
    (family,) = diagram.cycles
    assert family.end == "ends in a homoclinic orbit" and not family.stable.any()
    inside = [p for p in ocp.equilibria(herd.replace(E=0.472357)) if p.state["x2"] > 0]
    assert inside[0].stability == "saddle"
    assert sum(inside[0].eigenvalues) == pytest.approx(0, abs=1e-6)


def test_a_hopf_point_is_confirmed_by_simulation_on_both_sides():
    problem = ocp.load("hassell-varley").replace({"x.initial": 0.07, "y.initial": 0.09})
    diagram = ocp.bifurcate(problem, {"h": (0.28, 0.3)})
    (hopf,), (family,) = diagram.points, diagram.cycles
    assert hopf.criticality == "supercritical" and family.stable.all()
    assert ocp.simulate(problem.replace(h=0.28)).attractor.kind == "equilibrium"
    cycle = ocp.simulate(problem.replace(h=0.3)).attractor
    assert family.period[-1] == pytest.approx(cycle.period, rel=1e-6)
    turn = ocp.simulate(problem.replace(h=0.3, initial=cycle.state, horizon=cycle.period))
    assert family.mean_catch[-1] == pytest.approx(turn.catch / cycle.period, rel=1e-6)
    assert family.lowest["x"][-1] == pytest.approx(turn.lowest["x"], rel=1e-4)


def test_real_units_over_a_range_that_starts_where_the_model_is_undefined():
    dynamics = {"x": "0.002*x*(1 - x/K) - 0.5*x*y/(2e5 + x)", "y": "0.002*x*y/(2e5 + x) - 0.001*y"}
    problem = ocp.Problem(ocp.Model(dynamics, {}, {"K": 1e6}), {"x": 5e5, "y": 800})
    diagram = ocp.bifurcate(problem, {"K": (0, 2e6)}, cycles=False)
    assert [p.at["K"] for p in diagram.points] == pytest.approx([2e5, 6e5], rel=1e-10)
    assert len(diagram.branches) == 3


def test_a_food_chains_cycles_end_where_the_top_predator_is_lost():
    eaten, hunted = "5*x*y/(1 + 2*x)", "0.1*y*z/(1 + 2*y)"
    dynamics = {"x": f"x*(1 - x) - {eaten}", "y": f"{eaten} - {hunted} - 0.4*y"}
    model = ocp.Model(dynamics | {"z": f"{hunted} - d*z"}, {}, {"d": 0.01})
    diagram = ocp.bifurcate(ocp.Problem(model, {"x": 0.8, "y": 0.2, "z": 8}), {"d": (0.01, 0.03)})
    assert [point.kind for point in diagram.points] == ["hopf", "branch", "fold"]
    # The top predator invades at y = 95/441, and the branch folds at y = 9/40.
    expected = [0.1 * y / (1 + 2 * y) for y in (95 / 441, 9 / 40)]
    assert [point.at["d"] for point in diagram.points[1:]] == pytest.approx(expected, abs=1e-10)
    assert [family.end for family in diagram.cycles] == ["a stock vanishes"]


def test_lus_partition_of_the_efforts():
    A, m1, m2, h, c = 0.032, 0.1, 0.05, 7, 3
    problem = ocp.load("q1").replace({"A": A, "m1": m1, "m2": m2, "h": h, "c": c, "E1.max": 1})
    diagram = ocp.bifurcate(problem, {"E1": (0, 0.7), "E2": (0, 0.4)}, grid=10)
    curves = {branch.kind: branch for branch in diagram.branches}
    assert curves["fold"].at["E1"] == pytest.approx(A - m1 - 2 * A**0.5 + 1, abs=1e-9)
    x = curves["hopf"].states["x"]
    trace_free = x / (A + x) - m1 - x - (1 - A / (A + x) ** 2) * (x + 1 / h)
    assert curves["hopf"].at["E1"] == pytest.approx(trace_free, abs=1e-8)
    x = curves["branch"].states["x"]
    assert curves["branch"].at["E2"] == pytest.approx(c * x / (1 + h * x) - m2, abs=1e-8)
    for E1, E2, names in cells(diagram.regions):
        prey = np.roots([1, A + m1 + E1 - 1, A * (m1 + E1)]).max()
        alone = not prey.imag and c * prey.real / (1 + h * prey.real) < m2 + E2
        assert "extinction" in names and ("x only" in names) == alone


def test_yadav_and_gakkhars_two_bistable_regions():
    problem = ocp.load("effort").replace(a=1.4)
    regions = ocp.bifurcate(problem, {"c": (1, 5), "d": (0.01, 0.4)}, grid=12).regions
    assert {("coexistence", "extinction"), ("extinction", "x, y only")} < set(regions.attractors)
    # These lines are where the ratios of stocks that vanish together change their drift.
    for c, d, names in cells(regions):
        assert ("x only" in names) == (c < 0.9 + 6 * d)
        # Towards this line the basin of extinction thins to nothing, so no start can find it.
        assert ("extinction" in names) == (c > 2.5 + 6 * d) or 0 < c - 2.5 - 6 * d < 0.01
        assert c >= 4.5 or not any("y only" in name for name in names)
