"""Find the locally best plans, roughly, from several starts."""

import numpy as np

from ocp.control.direct import Stepped, first_steps
from ocp.control.starts import Guess, natural_units
from ocp.control.task import Task
from ocp.control.transcription import Mesh, Scheme, transcribe

FIRST_STEPS = 40


def scout(task: Task, guesses: list[Guess]) -> tuple[list[Stepped], list[Mesh]]:
    """The distinct coarse plans that `guesses` lead to, best first; and the failed attempts."""
    found: list[Mesh] = []
    failed: list[Mesh] = []
    steps = first_steps(task, FIRST_STEPS)
    for scheme in (Scheme(patience=80), Scheme(soft=True, patience=150), Scheme(patience=600)):
        for guess in guesses:
            mesh = transcribe(task, steps, guess, scheme)
            if mesh.failure:
                failed.append(mesh)
            elif not any(_alike(mesh, other) for other in found):
                found.append(mesh)
        if found or (all("infeasible" in str(mesh.failure) for mesh in failed) and scheme.soft):
            break
    return [_in_own_units(task, mesh) for mesh in sorted(found, key=lambda m: -m.value)], failed


def _alike(one: Mesh, other: Mesh) -> bool:
    close = abs(one.value - other.value) <= 1e-6 * max(1, abs(one.value))
    return close or bool(np.abs(one.x - other.x).max() < 1e-2)


def _in_own_units(task: Task, mesh: Mesh) -> Stepped:
    """Tolerances mean little in units far from the plan's own; if so, solve again in those."""
    t, x, u = mesh.breaks[None, :-1], mesh.x[None, :-1], mesh.u[None, :, 0]
    old, new = task.units, natural_units(task, t, x, u)
    prices = np.abs(mesh.costate * new.stock / old.stock).max(axis=1)
    prices = max(np.median(prices * task.weight(t[0])), min(prices[0], abs(mesh.value)))
    new = new._replace(
        time=old.time, money=max(new.money * old.time / new.time, prices * old.money)
    )
    ratios = np.r_[new.money / old.money, new.stock / old.stock]
    if np.abs(np.log10(ratios)).max() < 1:
        return Stepped(task, mesh)
    rescaled, guess = Task(task.problem, new), mesh.guess
    guess = guess._replace(x=guess.x * old.stock / new.stock)
    again = transcribe(rescaled, mesh.steps, guess, mesh.scheme)
    return Stepped(task, mesh) if again.failure else Stepped(rescaled, again)
