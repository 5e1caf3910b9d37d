"""Whole processes, from start to exit: `ocp --help`, and `ocp solve q1` against a GEKKO script.

python tests/benchmarks/startup.py [REPEATS]
"""

import sys
import time
from pathlib import Path
from statistics import median

from peers_tools import run, solver_command, table, targets

OCP = Path(sys.executable).with_name("ocp")
COMMANDS = {
    "`ocp --help`": (OCP, "--help"),
    "importing casadi and scipy.integrate": (
        sys.executable,
        "-c",
        "import casadi, scipy.integrate",
    ),
    "`ocp solve q1`, with benchmarks": (OCP, "solve", "q1"),
    "a GEKKO script for Q1, 100 steps": solver_command("gekko", "q1"),
}


def seconds(command):
    start = time.perf_counter()
    run(*command)
    return time.perf_counter() - start


def main(repeats):
    # They take turns, so that all meet the same load. The first round only fills the caches.
    rounds = [[seconds(command) for command in COMMANDS.values()] for _ in range(repeats + 1)]
    helping, importing, solving, gekko = times = list(map(median, zip(*rounds[1:], strict=True)))
    rows = [(name, f"{taken:.3f}") for name, taken in zip(COMMANDS, times, strict=True)]
    table(("Process", f"Median of {repeats} (s)"), rows)
    return targets(
        [("Help / the imports", helping / importing, 0.6), ("Solve / GEKKO", solving / gekko, 1)]
    )


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 7))
