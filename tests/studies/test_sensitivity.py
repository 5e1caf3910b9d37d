"""Sensitivity tables and Sobol indices against closed forms."""

import math

import pytest
from pytest import approx
from scipy import stats

import ocp

CLARK = ocp.load("clark")


def test_the_table_matches_the_logistic_formulas_and_a_cold_solve():
    problem = CLARK.replace(E=0.7)
    result = ocp.sensitivity(problem, 20, ["p", "r"])
    same, cheap, _, slow, fast = result.cases
    assert (fast["name"], fast["change"], fast["setting"]) == ("r", 20, approx(0.96))
    assert (fast["state.x"], fast["msty"]) == approx((1 - 0.7 / 0.96, 0.24))
    assert fast["catch"] == approx(0.7 * fast["state.x"])
    assert fast["value"] == approx(ocp.solve(problem.replace(r=0.96)).value)
    assert cheap["state.x"] == approx(same["state.x"]) and cheap["value"] < same["value"]
    assert slow["state.x"] is None and "every species" in slow["reason"]

    figure = result.plot("state.x")
    (axes,) = figure.axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["r", "p"]
    assert [bar.get_width() for bar in axes.patches] == approx([0, 0, 0.7 / 0.8 - 0.7 / 0.96, 0])
    assert "no answer" in [text.get_text() for text in figure.legends[0].get_texts()]


def ishigami(problem):
    x, y, z = (problem.model.parameters[name] for name in "xyz")
    return math.sin(x) * (1 + 0.1 * z**4) + 7 * math.sin(y) ** 2


def test_sobol_indices_of_the_ishigami_function():
    problem = ocp.Problem(ocp.Model({"s": "-s"}, parameters=dict.fromkeys("xyz", 0)), {"s": 1})
    laws = dict.fromkeys("zxy", stats.uniform(-math.pi, 2 * math.pi))
    result = ocp.sobol(problem, laws, 1024, compute=ishigami)
    x, y, xz = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
    exact = {"x": (x, x + xz), "y": (y, y), "z": (0, xz)}
    assert result.evaluations == 5 * 1024
    for name, index in result.indices.items():
        for kind, variance in zip(("first_order", "total"), exact[name], strict=True):
            share = variance / (x + y + xz)
            assert index[kind] == approx(share, abs=0.02)
            assert index[f"{kind}_lower"] < share < index[f"{kind}_upper"] < share + 0.15
    assert [label.get_text() for label in result.plot().axes[0].get_yticklabels()] == list("xyz")


@pytest.mark.parametrize(
    ("compute", "message"),
    [
        (lambda p: 1.0, "the same in every case"),
        (lambda p: {"values": 1.0}, "did you mean 'values'"),
        (lambda p: "high", "is text"),
        (lambda p: math.sqrt(p.settings["r"] - 0.5), "there is no value at r ="),
    ],
)
def test_sobol_refuses_what_has_no_variance_to_share(compute, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.sobol(CLARK, {"r": stats.uniform(), "c": stats.uniform()}, 4, compute=compute)
