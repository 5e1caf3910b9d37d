"""Venkataiah and Ramesh (2024): a Leslie-Gower predator, an additive Allee effect, and noise.

The paper has no objective, so the plan and the values rest on illustrative prices.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import ocp

PRICED, NOISY = ocp.load("leslie-gower"), ocp.load("leslie-gower-noise")
EXAMPLE_1 = PRICED.replace(horizon=None, title="Example 1 (illustrative prices)")
EXAMPLE_2 = EXAMPLE_1.replace(
    {"rho": 1.96144, "theta": 0.702, "A": 2.72, "gamma": 1.9545, "b": 45.5, "omega": 4.65},
    beta=0.978,
    title="Example 2 (illustrative prices)",
)
OVER_A, OVER_E = {"A": (0.15, 0.3)}, {"E": (1.8, 1.99)}
SIGMAS = [(0, 0), (0.1, 0.4), (0.4, 0.6), (0.7, 0.9)]


def noisy(sigma1: float, sigma2: float) -> ocp.Problem:
    title = f"Example 3, sigma = ({sigma1}, {sigma2}) (illustrative prices)"
    return NOISY.replace(sigma1=sigma1, sigma2=sigma2, horizon=100, title=title)


def results() -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, problem, vary, levels in (
        ("A", EXAMPLE_1, OVER_A, (0.2, 0.23, 0.25)),
        ("E", EXAMPLE_2, OVER_E, (1.87, 1.89)),
    ):
        hopfs = [p for p in ocp.bifurcate(problem, vary, cycles=False).points if p.kind == "hopf"]
        values[f"Hopf in {name}"] = [point.at[name] for point in hopfs]
        values[f"Hopf in {name}, criticality"] = [point.criticality for point in hopfs]
        for level in levels:
            point = ocp.equilibria(problem.replace({name: level})).interior[0]
            values[f"stability at {name} = {level}"] = point.stability
    for sigma in SIGMAS:
        point = ocp.equilibria(noisy(*sigma)).interior[0]
        values[f"mean-square rate at {sigma}"] = point.mean_square_rate
    return values


def figures() -> Iterator[tuple[str, Figure]]:
    yield "fig02-hopf-in-A", ocp.bifurcate(EXAMPLE_1, OVER_A).plot()
    yield "fig04-hopf-in-E", ocp.bifurcate(EXAMPLE_2, OVER_E).plot()
    cases = {f"fig01-A-{A}": EXAMPLE_1.replace(A=A) for A in (0.2, 0.25)}
    cases |= {f"fig03-E-{E}": EXAMPLE_2.replace(E=E) for E in (1.87, 1.89)}
    for name, case in cases.items():
        # The text gives no starts: ours has a fifth more prey than the equilibrium.
        steady = ocp.equilibria(case).interior[0].state
        near = case.replace(initial={**steady, "n1": 1.2 * steady["n1"]}, horizon=200)
        yield f"{name}-series", ocp.simulate(near).plot()
        yield f"{name}-portrait", ocp.phase(near, starts=[near.initial], grid=32).plot()
    for letter, sigma in zip("bcd", SIGMAS[1:], strict=True):
        yield f"fig05{letter}-noise", ocp.simulate(noisy(*sigma), paths=500, keep=3).plot()
    yield "optimal-plan", ocp.solve(PRICED).plot()


def main(folder: str = "out") -> None:
    """Print the values, and save the figures in `folder`."""
    for name, value in results().items():
        print(f"{name}: {value}")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, figure in figures():
        figure.savefig(Path(folder, f"leslie-gower-{name}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
