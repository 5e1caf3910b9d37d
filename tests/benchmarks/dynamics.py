"""Time the equilibrium diagrams against Q1 solves, and noisy paths against a plain loop.

python tests/benchmarks/dynamics.py

Every time is CPU time, the least of three runs after one that builds what is cached.
"""

import math
import random
import time
import tracemalloc

import ocp
from ocp.simulation.controllers import controller_for
from ocp.simulation.risk import Sampling, assess

LU = {"A": 0.002, "m1": 0.1, "m2": 0.2, "h": 5.8, "c": 2.5, "E1.max": 1, "E1": 0.2573}
DIAGRAMS = {
    "Lu, Liu and Li": ("q1", LU, {"E2": (0, 0.15)}),
    "Yadav and Gakkhar": ("effort", {}, {"m": (0.36, 0.68)}),
    "Biswas et al.": ("herd", {}, {"m": (0.01, 0.5)}),
    "Venkataiah and Ramesh": ("leslie-gower", {}, {"A": (0.15, 0.4)}),
    "Bhattacharyya et al.": ("hassell-varley", {}, {"h": (0.05, 0.35)}),
}
PATHS, STEPS = 10_000, 1000


def timed(function, *arguments, **options):
    times = []
    for _ in range(4):
        start = time.process_time()
        result = function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times[1:]), result


def diagrams():
    five = 5 * timed(ocp.solve, ocp.load("q1"))[0]
    print(f"Five Q1 solves: {five:.2f} s. Each diagram as a share of that (target: under 1)")
    for paper, (name, changes, vary) in DIAGRAMS.items():
        seconds, found = timed(ocp.bifurcate, ocp.load(name).replace(changes), vary, cycles=False)
        kinds = ", ".join(point.kind for point in found.points)
        print(f"  {paper:24}{seconds:6.3f} s {seconds / five:6.2f}   {kinds}")


def plain_loop(problem, paths):
    """The mean value by the same scheme, with the lowest stocks, one number at a time."""
    k, E = problem.model.parameters, problem.model.controls["E"].level
    rho, delta, theta, A, alpha = (k[x] for x in ("rho", "delta", "theta", "A", "alpha"))
    gamma, b, omega, beta = (k[x] for x in ("gamma", "b", "omega", "beta"))
    rest1, rest2 = ocp.equilibria(problem)[-1].state.values()
    h, gauss, discount = problem.horizon / STEPS, random.Random(0).gauss, problem.discount
    s1, s2, total = k["sigma1"] * math.sqrt(h), k["sigma2"] * math.sqrt(h), 0.0
    for _ in range(paths):
        n1, n2 = low1, low2 = problem.initial.values()
        for step in range(STEPS):
            f1 = rho * n1 * (1 - n1 / delta - theta / (n1 + A)) - alpha * n1 * n2
            f2 = gamma * n2 * (1 - n2 / (b * n1 + omega)) - beta * E * n2
            gain = math.exp(-discount * step * h) * beta * E * n2
            if not step:
                old1, old2, old_gain = f1, f2, gain
            total += h * (1.5 * gain - 0.5 * old_gain)
            n1 = max(n1 + h * (1.5 * f1 - 0.5 * old1) + s1 * (n1 - rest1) * gauss(), 0.0)
            n2 = max(n2 + h * (1.5 * f2 - 0.5 * old2) + s2 * (n2 - rest2) * gauss(), 0.0)
            old1, old2, old_gain, low1, low2 = f1, f2, gain, min(low1, n1), min(low2, n2)
    return total / paths


def noise():
    problem = ocp.load("leslie-gower-noise").replace(maximize="beta*E*n2")

    def run(steps):
        sampling = Sampling(PATHS, steps=steps)
        return assess(problem, controller_for(problem, None), problem.horizon, sampling)

    (ours, risk), (loop, value) = timed(run, STEPS), timed(plain_loop, problem, PATHS // 20)
    print(f"{PATHS:,} paths of {STEPS:,} steps: {ours:.3f} s, mean value {risk.value}")
    print(f"  a plain loop: {20 * loop:.1f} s (a twentieth of the paths, times 20), {value:.4f}")
    print(f"  ratio {20 * loop / ours:.0f} (target: 50)")
    for steps in (STEPS, 10 * STEPS):
        tracemalloc.start()
        run(steps)
        peak = tracemalloc.get_traced_memory()[1]
        print(f"  peak memory at {steps:,} steps: {peak / 1e6:.2f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    diagrams()
    noise()
