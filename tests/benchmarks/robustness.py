"""Solve seeded variations of the bundled scenarios, and hold each against plain collocation.

python tests/benchmarks/robustness.py [COUNT]
"""

import math
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import ocp
from ocp.files.library import bundled_scenarios


def variation(seed):
    """Parameters and discount within 30%, starts within 40%, half to twice the horizon."""
    names = list(bundled_scenarios())
    name, draw = names[seed % len(names)], np.random.default_rng(seed).uniform
    problem = ocp.load(name)
    changes = {key: value * draw(0.7, 1.3) for key, value in problem.model.parameters.items()}
    changes["discount"] = problem.discount * draw(0.7, 1.3)
    for x, start in problem.initial.items():
        changes[f"{x}.initial"] = float(np.clip(start * draw(0.6, 1.4), *problem.bounds[x]))
    if isinstance(problem.horizon, float):
        changes["horizon"] = problem.horizon * draw(0.5, 2)
    return name, problem.replace(changes)


def trial(seed):
    name, problem = variation(seed)
    start = time.perf_counter()
    plan = ocp.solve(problem)
    seconds = time.perf_counter() - start
    plain = ocp.solve(problem, "collocation", intervals=400)
    worse = plain.value is not None and (
        plan.value is None
        or problem.sense * (plain.value - plan.value)
        > max(
            1e-7 * abs(plain.value), min(plain.certificate.error_estimate, 1e-5 * abs(plain.value))
        )
    )
    label = f"{seed:>4} {name:<20} {'endless' if problem.horizon == math.inf else 'finite':<8}"
    if worse or plan.status not in ("optimal", "infeasible"):
        print(
            label,
            plan.status,
            plan.value,
            plain.value,
            "WORSE" * bool(worse),
            plan.reason[:90],
            flush=True,
        )
    return plan.status, worse, seconds


def main(count):
    with ProcessPoolExecutor() as pool:
        statuses, worse, seconds = zip(*pool.map(trial, range(count)), strict=True)
    tally = Counter(statuses)
    share = tally["optimal"] / (count - tally["infeasible"])
    print(
        dict(tally), f"{share:.1%} of the feasible are optimal; {sum(worse)} worse than collocation"
    )
    print(f"seconds: median {np.median(seconds):.2f}, longest {max(seconds):.1f}")
    return share < 0.95 or any(worse) or tally["failed"]


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 200))
