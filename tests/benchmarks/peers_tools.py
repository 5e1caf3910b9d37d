"""What the comparisons share: solvers in processes of their own, and Markdown tables."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
YAPSS = HERE.parents[1] / ".venv-yapss/bin/python"
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def run(*command):
    """The last line that the command prints."""
    words = list(map(str, command))
    done = subprocess.run(words, env=ONE_THREAD, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr[-1000:]}")
    return done.stdout.strip().rpartition("\n")[2]


def solver_command(solver, problem, settings=None, repeats=1):
    python = YAPSS if solver == "yapss" else sys.executable
    return python, HERE / "peers_solvers.py", solver, problem, json.dumps(settings or {}), repeats


def solve_apart(solver, problem, settings=None, repeats=1):
    return json.loads(run(*solver_command(solver, problem, settings, repeats)))


def table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print()


def targets(rows):
    """Print each (what, measured, most allowed), and return whether any was missed."""
    cells = [
        (what, f"{found:.3g}", f"{most:.3g}", "met" if found <= most else "**missed**")
        for what, found, most in rows
    ]
    table(("Measure", "Found", "At most", "Target"), cells)
    return not all(found <= most for _, found, most in rows)
