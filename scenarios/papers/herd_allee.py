"""Biswas, Pal and Mahapatra: two herds, a strong Allee effect, and one effort.

The paper gives no prices, so the golden rule and the plan rest on illustrative ones.
"""

import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import ocp

BASE = ocp.load("herd")
CROWDED = BASE.replace(initial={"x1": 10_000, "x2": 108})
# The percentage changes in the paper's Tables 1 and 2.
CHANGES = {
    "m": (-15, 14, 15),
    "alpha": (-3, 2, 3),
    "beta": (-3, 2, 3),
    "q1": (-19, 18, 19),
    "delta": (-4, -3, 4),
    "q2": (-13, -12, 13),
}


def start(x1: float, x2: float) -> ocp.Problem:
    return BASE.replace(initial={"x1": x1, "x2": x2}, horizon=None, title=f"From ({x1}, {x2})")


def results() -> dict[str, Any]:
    lower, upper = ocp.equilibria(BASE).interior
    hopf, fold = ocp.bifurcate(BASE, {"m": (0, 0.4)}, cycles=False).points
    marks, trace = ocp.benchmarks(BASE), sum(upper.eigenvalues).real
    values = {
        "equilibria": [upper.x.tolist(), lower.x.tolist()],
        "equilibria, stability": [upper.stability, lower.stability],
        "trace": trace,
        "determinants": [math.prod(point.eigenvalues).real for point in (upper, lower)],
        "Hopf in m": hopf.at["m"],
        "Hopf in m, criticality": hopf.criticality,
        "fold in m": fold.at["m"],
        # With the stocks held fixed, the trace grows with m at the rate 2*x1 - 1.
        "zero trace at fixed stocks": BASE.settings["m"] - trace / (2 * upper.state["x1"] - 1),
        "figure 6, prey lost at": ocp.simulate(CROWDED).lost["x1"],
        "bionomic equilibria": len(marks.bionomic),
        "golden rule, stocks": marks.golden_rule[0].x,
        "golden rule, effort": marks.golden_rule[0].controls["E"],
    }
    cases = {f"E = {E}": {"E": E} for E in (0.1, 0.2)} | {"q1 = 0.37": {"q1": 0.37}}
    for name, changes in CHANGES.items():
        cases |= {f"{name} {c:+}%": {name: BASE.settings[name] * (1 + c / 100)} for c in changes}
    for label, case in cases.items():
        inside = ocp.equilibria(BASE.replace(case)).interior
        values[label] = [(*point.x.tolist(), point.stability) for point in inside]
    return values


def figures() -> Iterator[tuple[str, Figure]]:
    yield "yield-against-effort", ocp.benchmarks(BASE).plot()
    yield "optimal-plan", ocp.solve(BASE).plot()
    starts = [{"x1": 0.4, "x2": 0.1}, {"x1": 1.1, "x2": 0.1}, {"x1": 0.35, "x2": 0.1}]
    long = BASE.replace(horizon=400)
    yield "fig01-05-portrait", ocp.phase(long, starts=starts).plot()
    easy_prey = start(0.04, 0.001).replace(q1=0.37, title="With q1 = 0.37")
    yield "fig02-no-coexistence", ocp.simulate(easy_prey).plot()
    yield "fig03-few-prey", ocp.simulate(start(0.04, 0.001)).plot()
    yield "fig04-stable", ocp.simulate(start(0.4, 0.1)).plot()
    yield "fig06-many-predators", ocp.simulate(CROWDED).plot()
    yield "fig07-settling", ocp.simulate(start(1.1, 0.1)).plot()
    yield "fig08-09-over-m", ocp.bifurcate(BASE, {"m": (0, 0.1)}).plot()
    yield "fig10-over-q1", ocp.bifurcate(BASE, {"q1": (0, 0.3)}).plot()
    yield "fig11-over-delta", ocp.bifurcate(BASE, {"delta": (0.1, 0.2)}).plot()
    for number, E in enumerate((0.1, 0.2, 0.3, 0.4), start=12):
        yield f"fig{number}-effort-{E}", ocp.phase(long.replace(E=E), starts=starts).plot()
    for E in (0.1, 0.4):
        yield f"fig16-effort-{E}", ocp.simulate(start(0.35, 0.1).replace(E=E)).plot()
    yield (
        "tables-sensitivity",
        ocp.sensitivity(BASE.replace(horizon=None), 2, CHANGES).plot("state.x1", "state.x2"),
    )


def main(folder: str = "out") -> None:
    """Print the values, and save the figures in `folder`."""
    for name, value in results().items():
        print(f"{name}: {value}")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, figure in figures():
        figure.savefig(Path(folder, f"herd-allee-{name}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
