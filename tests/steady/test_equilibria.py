import json

import numpy as np
import pytest

import ocp
from ocp.files.documents import to_json


def equilibria(dynamics, initial, **more):
    return ocp.equilibria(ocp.Problem(ocp.Model(dynamics), initial, **more))


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e6])
@pytest.mark.parametrize("start", [1e-3, 1.0])
def test_every_face_at_any_scale(size, start):
    dynamics = {"x": f"x*(1 - x/{size} - y/{size})", "y": f"y*(4*x/{size} - 1)"}
    found = equilibria(dynamics, {"x": start * size, "y": start * size})
    assert np.array([p.x / size for p in found]) == pytest.approx(
        np.array([[0, 0], [1, 0], [0.25, 0.75]])
    )
    assert [p.character for p in found] == ["saddle", "saddle", "stable focus"]
    assert found[2].eigenvalues[0] == pytest.approx((-1 + 47**0.5 * 1j) / 8)


def test_a_point_without_a_derivative_is_judged_by_trajectories():
    found = ocp.equilibria(ocp.load("herd"))
    origin, *_, saddle, stable = found
    assert (list(origin.x), origin.stability, origin.eigenvalues) == ([0, 0], "stable", ())
    assert "not differentiable" in origin.note
    assert saddle.x == pytest.approx([0.465622972, 0.254456709], abs=1e-8)
    assert stable.x == pytest.approx([0.604377028, 0.33028394], abs=1e-8)
    assert (saddle.stability, stable.stability) == ("saddle", "stable")
    assert len(json.loads(to_json(found))["equilibria"]) == 5


def test_points_where_the_equations_are_zero_over_zero_are_listed():
    origin, prey, inside = ocp.equilibria(ocp.load("effort"))
    assert (list(origin.x), list(prey.x)) == ([0, 0, 0], pytest.approx([1, 0, 0]))
    assert inside.x == pytest.approx([0.44, 0.385, 0.1925])
    assert (inside.stability, inside.rent) == ("stable", 0)


def test_a_continuum_is_reported_once():
    origin, line = equilibria({"a": "a*(1 - a - b)", "b": "b*(1 - a - b)"}, {"a": 0.5, "b": 0.3})
    assert (origin.continuum, line.continuum, line.stability) == (False, True, "degenerate")
    assert line.x.sum() == pytest.approx(1)
    assert line.eigenvalues == (0, pytest.approx(-1))


def test_a_signed_state_may_rest_below_zero():
    found = equilibria({"z": "z - z^3"}, {"z": 0.5}, bounds={"z": (-np.inf, np.inf)})
    assert {round(p.x[0], 9): p.stability for p in found} == {
        -1: "stable",
        0: "unstable",
        1: "stable",
    }


def test_a_quota_above_the_surplus_leaves_none():
    assert "no non-negative equilibrium" in repr(equilibria({"x": "x*(1 - x) - 0.3"}, {"x": 1}))


def test_dynamics_that_depend_on_time_are_refused():
    with pytest.raises(ocp.InputError, match=r"dynamics\.x: it depends on t"):
        equilibria({"x": "sin(t) - x"}, {"x": 1})


def test_interior_keeps_the_equilibria_with_every_species():
    model = ocp.Model({"x": "x*(1 - x - y)", "y": "y*(2*x - 1)"})
    points = ocp.equilibria(ocp.Problem(model, {"x": 1, "y": 1}))
    (inside,) = points.interior
    assert len(points) == 3 and inside.x == pytest.approx([0.5, 0.5])


def test_a_harvest_that_cancels_growth_to_rounding_gives_a_continuum():
    model = ocp.Model({"x": "0.8*min(x, 3e4) - 0.2*x - 1e-3*E*x"}, {"E": (0, 1000)})
    found = ocp.equilibria(ocp.Problem(model, {"x": 1e4}).replace({"E": 600}))
    assert len(found) <= 2
    assert "continuum" in str(found)
