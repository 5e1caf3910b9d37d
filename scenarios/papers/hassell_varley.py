"""Bhattacharyya, Mondal, Pal and Singh (2022): predators that interfere, a saturating harvest.

The paper has no objective, so the plan rests on illustrative prices.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import ocp

PRICED = ocp.load("hassell-varley")
BASE = PRICED.replace(horizon=None, title="The parameters of section 8")
RANGES = {"gamma": (0.3, 0.9), "h": (0.05, 0.35), "c": (0, 0.03)}
# The values that the paper simulates, on either side of its thresholds.
SIDES = {"gamma": (0.5, 0.8), "h": (0.2, 0.3), "c": (0.06, 0.001)}


def results() -> dict[str, Any]:
    (point,) = ocp.equilibria(BASE).interior
    values: dict[str, Any] = {"equilibrium": point.x, "equilibrium, stability": point.stability}
    for name, ends in RANGES.items():
        points = ocp.bifurcate(BASE, {name: ends}, cycles=False).points
        (hopf,) = (point for point in points if point.kind == "hopf")
        values[f"Hopf in {name}"] = hopf.at[name]
        values[f"Hopf in {name}, criticality"] = hopf.criticality
        for level in SIDES[name]:
            point = ocp.equilibria(BASE.replace({name: level})).interior[-1]
            values[f"stability at {name} = {level}"] = point.stability
    return values


def figures() -> Iterator[tuple[str, Figure]]:
    # The text gives no starts: this one is ours.
    away = BASE.replace(initial={"x": 0.3, "y": 0.2})
    yield "fig01-series", ocp.simulate(away).plot()
    yield "fig01-portrait", ocp.phase(away, starts=[away.initial]).plot()
    for number, (name, ends) in zip((2, 4, 6), RANGES.items(), strict=True):
        for level in SIDES[name]:
            case = away.replace(
                {name: level}, horizon=1000, title=f"{name} = {level} (illustrative prices)"
            )
            yield f"fig0{number}-{name}-{level}", ocp.simulate(case).plot()
        yield f"fig0{number + 1}-over-{name}", ocp.bifurcate(BASE, {name: ends}).plot()
    yield "optimal-plan", ocp.solve(PRICED).plot()


def main(folder: str = "out") -> None:
    """Print the values, and save the figures in `folder`."""
    for name, value in results().items():
        print(f"{name}: {value}")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, figure in figures():
        figure.savefig(Path(folder, f"hassell-varley-{name}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
