import math

import numpy as np
import pytest

import ocp


def test_two_nested_cycles_and_the_basins_between():
    growth = "(-0.16 + (x^2 + y^2) - (x^2 + y^2)^2)"
    model = ocp.Model({"x": f"{growth}*x - 2*y", "y": f"{growth}*y + 2*x"})
    free = dict.fromkeys("xy", (-math.inf, math.inf))
    portrait = ocp.phase(ocp.Problem(model, {"x": 0.5, "y": 0.5}, bounds=free), grid=32)
    for orbit, square, stable in zip(portrait.cycles, (0.8, 0.2), (True, False), strict=True):
        assert orbit.states["x"] ** 2 + orbit.states["y"] ** 2 == pytest.approx(square)
        assert (orbit.period, orbit.stable) == (pytest.approx(math.pi), stable)
    x, y = np.meshgrid(*portrait.grid.values(), indexing="ij")
    assert [attractor.kind for attractor in portrait.attractors] == ["cycle", "equilibrium"]
    # Basins are resolved to a tenth of a cell.
    beyond = (np.hypot(x, y) - 0.2**0.5) / (x[1, 0] - x[0, 0])
    assert (portrait.basins == (beyond < 0))[np.abs(beyond) > 0.1].all()
    assert x.min() < -(0.8**0.5)


def test_an_allee_threshold_parts_the_basins():
    portrait = ocp.phase(ocp.load("allee"))
    ends = np.array([attractor.state["x"] for attractor in portrait.attractors])
    assert ends[portrait.basins] == pytest.approx(1.0 * (portrait.grid["x"] > 0.2))


def test_runs_from_given_starts_end_in_their_basins_and_are_drawn():
    portrait = ocp.phase(ocp.load("allee"), starts=[{"x": 0.19}, {"x": 0.21}, {"x": 2}], grid=4)
    ends = np.array([run["x"][[0, -1]] for run in portrait.runs])
    assert ends == pytest.approx(np.array([[0.19, 0], [0.21, 1], [2, 1]]), abs=1e-5)
    assert portrait.window["x"][1] > 2
    drawn = [line.get_xdata()[0] for line in portrait.plot().axes[0].lines if line.get_markevery()]
    assert drawn == pytest.approx([0.19, 0.21, 2])


def test_a_slice_agrees_with_single_runs():
    problem = ocp.load("effort").replace(a=1.4, c=4, d=0.18)
    portrait = ocp.phase(problem, window={"x": (0, 0.1), "y": (0, 0.8)}, grid=4)
    assert list(portrait.held) == ["E"] and len(portrait.attractors) == 2
    for i, j in ((0, 3), (3, 0)):
        start = {"x.initial": portrait.grid["x"][i], "y.initial": portrait.grid["y"][j]}
        reached = ocp.simulate(problem.replace(start)).attractor.state
        assert dict(portrait.attractors[portrait.basins[i, j]].state) == pytest.approx(reached)


def test_the_cycles_around_a_centre_attract_nothing():
    model = ocp.Model({"x": "x*(1 - y)", "y": "y*(x - 1)"})
    portrait = ocp.phase(ocp.Problem(model, {"x": 0.5, "y": 0.5}), grid=4)
    assert {orbit.stability for orbit in portrait.cycles} == {"neutral"}
    assert not portrait.attractors and (portrait.basins == -1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": ["x", "Y"]}, "did you mean 'y'"),
        ({"axes": ["x", "x"]}, "two different"),
        ({"window": {"x": (-1, 1)}}, "that the state can take"),
        ({"starts": [{"Y": 1}]}, "did you mean 'y'"),
        ({"starts": [(1, 1)]}, "starts"),
    ],
)
def test_a_bad_view_is_refused(options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.phase(ocp.load("q1"), **options)
