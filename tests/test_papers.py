"""The scripts in scenarios/papers, against values computed independently of ocp or printed."""

import io
import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
ORIGIN = "0.000000 0.000000 0.000000"

# A number must hold to one unit in the last digit written.
NUMBERS = {
    "allee_holling": {
        "Hopf in E2": "0.050001761",
        "Hopf in E2, stocks": "0.238099 0.943511",
        "Hopf in E2, l1": "-0.4663513",
        "S* in III, fitting parameters": "0.0464 0.0000375",
        "S* in IV, fitting parameters": "0.0769 0.4297",
        "S* in V, fitting parameters": "0.3333 0.7636",
        "S* under (3.12)": "0.125000 0.490430",
        "MSTY (i)": "0.219209",
        "MSTY (i), efforts": "0.441021",
        "best stable yield (i)": "0.213177",
        "best stable yield (i), efforts": "0.505298",
        "MSTY (ii)": "0.288198",
        "MSTY (ii), efforts": "0.369788",
        "predator MSY": "0.642910",
        "predator MSY, efforts": "0.000000 0.880470",
        "predator MSY, stocks": "0.419666 0.730190",
        "golden rule, stocks": "0.725517 0.708722",
        "golden rule, efforts": "0.018946 0.005909",
        "Plan 1 arrives": "0.909",
        "Plan 2 is within 1%": "533",
    },
    "effort_dynamics": {
        "Hopf in m": "0.38587613",
        "optimal m at discount 0.01": "0.533953",
        "optimal m at discount 0.03": "0.536199",
        "optimal m at discount 0.05": "0.539114",
        "optimal m at discount 0.1": "0.549023",
        "figure 1 ends": f"{ORIGIN} " * 4,
        "figure 2 ends": "1.000000 0.000000 0.000000 " * 4,
        # From the closed forms of the equilibria. With fishing, x = 3*m - 1.06 in the base case.
        "coexistence, range of m": "0.353333 0.686667",
        "equilibrium at m = 0.686": "0.998000 0.0017 0.0018",
        "figure 4 ends": "0.440000 0.385000 0.192500 " * 4,
        "figure 7 ends": f"0.214444 0.274163 0.034270 {ORIGIN}",
        "figure 8 ends": f"0.300000 0.300000 0.000000 {ORIGIN}",
    },
    "herd_allee": {
        "equilibria": "0.6044 0.3303 0.4656 0.2545",
        "trace": "-0.0658539",
        "determinants": "0.00623917 -0.00480677",
        "Hopf in m": "0.0798393",
        "fold in m": "0.0804092",
        "zero trace at fixed stocks": "0.385",
    },
    "leslie_gower": {
        "Hopf in A": "0.2301288",
        "Hopf in E": "1.8851797 1.9652693",
        "mean-square rate at (0, 0)": "-0.0137643",
        "mean-square rate at (0.1, 0.4)": "0.0790537",
    },
    "hassell_varley": {
        "equilibrium": "0.190358 0.326137",
        "Hopf in gamma": "0.7915698",
        "Hopf in h": "0.2910277",
        "Hopf in c": "0.000468128",
    },
}
VERDICTS = {
    "allee_holling": {
        "S* in VI, (3.11)": None,
        "S* under (3.12), stability": "unstable",
        "MSTY (i), stability": "unstable",
        "MSTY (ii), stability": "stable",
        "prey MSY exists": False,
    },
    "effort_dynamics": {"Hopf in m, criticality": "supercritical"},
    "herd_allee": {
        "equilibria, stability": ["stable", "saddle"],
        "Hopf in m, criticality": "subcritical",
        "q1 = 0.37": [],
    },
    "leslie_gower": {"stability at A = 0.23": "unstable", "stability at A = 0.25": "stable"},
    "hassell_varley": {"stability at h = 0.3": "unstable", "stability at c = 0.001": "stable"},
}
# Tables 1 and 2 of Biswas, Pal and Mahapatra: the upper equilibrium, then the lower one.
HERD_TABLES = {
    "m -15%": ("stable", "0.628356 0.343388 0.431144 0.235614"),
    "m +14%": ("stable", "0.556639 0.304196 0.523161 0.285901"),
    "alpha -3%": ("stable", "0.636772 0.347987 0.433228 0.236753"),
    "alpha +2%": ("stable", "0.568421 0.310634 0.501579 0.274106"),
    "beta -3%": ("stable", "0.636772 0.327421 0.433228 0.222761"),
    "beta +2%": ("stable", "0.568421 0.323184 0.501579 0.285180"),
    "q1 -19%": ("stable", "0.634334 0.346655 0.435666 0.238086"),
    "q1 +18%": ("unstable", "0.540017 0.295112 0.529983 0.289629"),
    "delta -3%": ("unstable", "0.552587 0.316879 0.517413 0.296709"),
    "delta +4%": ("stable", "0.637446 0.327265 0.432554 0.222073"),
    "q2 -12%": ("unstable", "0.545284 0.313364 0.524716 0.301544"),
    "q2 +13%": ("stable", "0.633264 0.328172 0.436736 0.226326"),
}


@cache
def script(paper):
    return runpy.run_path(str(ROOT / "scenarios" / "papers" / f"{paper}.py"))


@cache
def results(paper):
    return script(paper)["results"]()


def to_its_digits(text):
    return [pytest.approx(float(n), abs=10.0 ** -len(n.partition(".")[2])) for n in text.split()]


@pytest.mark.parametrize(("paper", "name"), [(p, name) for p in NUMBERS for name in NUMBERS[p]])
def test_a_recomputed_number(paper, name):
    assert np.ravel(results(paper)[name]).tolist() == to_its_digits(NUMBERS[paper][name])


@pytest.mark.parametrize("paper", VERDICTS)
def test_the_verdicts(paper):
    assert {name: results(paper)[name] for name in VERDICTS[paper]} == VERDICTS[paper]


def test_the_values_of_q1_and_q2():
    names = "Q1", "Q2 to the printed target", "Q2 to the golden rule"
    values = [results("allee_holling")[name] for name in names]
    assert values == pytest.approx([3.407946855, -5.790578726, 2.595830765], rel=1e-8)


def test_the_herd_tables():
    found = results("herd_allee")
    for case, (stability, stocks) in HERD_TABLES.items():
        lower, upper = found[case]
        assert [*upper[:2], *lower[:2]] == to_its_digits(stocks), case
        assert (upper[2], lower[2]) == (stability, "saddle"), case
    for case in ("m +15%", "alpha +3%", "beta +3%", "q1 +19%", "delta -4%", "q2 -13%"):
        assert found[case] == [], case


@pytest.mark.parametrize("paper", NUMBERS)
def test_the_first_figure_is_drawn(paper):
    _, figure = next(script(paper)["figures"]())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=40)
    assert image.getvalue().startswith(b"\x89PNG")
    assert all(axes.lines for axes in figure.axes) and figure.axes
