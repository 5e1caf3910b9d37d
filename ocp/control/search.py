"""Find the locally best plans, roughly: from the best trial run, and aimed at each steady state."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ocp.control.direct import Stepped, first_steps
from ocp.control.mesh import Mesh, Scheme, Waypoint
from ocp.control.starts import Guess, natural_units
from ocp.control.task import Task
from ocp.control.transcription import transcribe
from ocp.core.kernel import Array

_MOST_AIMS = 6
# Each round's steps, as a multiple of the first's, and its limit on Ipopt's iterations.
_ROUNDS = ((1, 80), (3, 200), (8, 200))
_RESOLVED = 0.1
# How far through a plan its waypoints lie.
_WELL_IN = 0.6
# Time enough for most stocks to get anywhere, in a task's units.
_SOON = 5.0


def scout(
    task: Task, guesses: list[Guess], steady: Sequence[Array] = ()
) -> tuple[list[Stepped], list[Mesh]]:
    """The distinct coarse plans, best first; and the failed attempts.

    `steady` holds the steady states of the optimality system, in the user's units.
    """
    count = 40 + max(4 * task.calendar.turns, 8 * len(task.calendar.dates))
    count = min(count, max(1000, 3 * len(task.calendar.dates) + 3))
    soft, found, failed = task.hamiltonian.rough, list[Stepped](), list[Mesh]()
    for fineness, patience in _ROUNDS:
        steps = min(fineness * count, max(count, 1000))
        scheme = Scheme("radau2" if fineness == 1 else "radau3", soft=soft, patience=patience)
        meshes = list(
            _attempts(task, guesses if fineness == 1 else guesses[:3], steady, steps, scheme)
        )
        failed += [mesh for mesh in meshes if mesh.failure]
        if solved := _distinct([mesh for mesh in meshes if not mesh.failure]):
            found = [_in_own_units(task, mesh) for mesh in solved]
            # On steps too long for the dynamics, the optimizer profits from the mesh's errors.
            if found[0].unresolved < _RESOLVED:
                break
            guesses = [found[0].mesh.guess if found[0].task is task else guesses[0], *guesses]
        elif fineness > 1:
            break
        soft = soft or (not solved and task.hamiltonian.rooted)
    return found, failed


def _distinct(meshes: list[Mesh]) -> list[Mesh]:
    kept: list[Mesh] = []
    for mesh in sorted(meshes, key=lambda mesh: -mesh.value):
        if not any(_alike(mesh, other) for other in kept):
            kept.append(mesh)
    return kept


def _attempts(
    task: Task, guesses: list[Guess], steady: Sequence[Array], count: int, scheme: Scheme
) -> Iterator[Mesh]:
    def attempt(guess: Guess, waypoint: Waypoint | None = None) -> Mesh:
        steps = first_steps(task, count, guess.t[-1])
        mesh = transcribe(task, steps, guess, scheme, waypoint=waypoint)
        # A collapse that is too quick for the mesh presses on the floor, unless that is soft.
        if mesh.failure and not scheme.soft and (mesh.x < 1e-6 * task.x0).any():
            return transcribe(task, steps, guess, scheme._replace(soft=True), waypoint=waypoint)
        return mesh

    seen, used = [attempt(guesses[0])], {0}
    yield seen[0]
    for waypoint in [_waypoint(task, x / task.units.stock) for x in steady[:_MOST_AIMS]]:
        if any(not mesh.failure and waypoint.passed_by(mesh.guess) for mesh in seen):
            continue
        near = next((i for i, guess in enumerate(guesses) if waypoint.passed_by(guess)), None)
        # A stock that no constant control brings down so far is not worth aiming down.
        lowered = waypoint._replace(low=task.x_min)
        if (waypoint.high < task.x_max).any() and not any(map(lowered.passed_by, guesses)):
            continue
        used.add(near or 0)
        mesh = attempt(
            guesses[near] if near is not None else _gliding(guesses[0], waypoint), waypoint
        )
        if not mesh.failure:
            seen.append(mesh if waypoint.passed_by(mesh.guess, 1e-3) else attempt(mesh.guess))
            yield seen[-1]

    # Nothing on one side of a kink or a jump tells of what the other side has to offer.
    for waypoint in islice(_across_borders(task, seen[0]), _MOST_AIMS):
        # The far side pays most if it is reached early, which may not be possible.
        for share in (min(_SOON / seen[0].breaks[-1], _WELL_IN / 2), _WELL_IN):
            stay = waypoint._replace(share=share, until=1.0 if task.endless else 0.8)
            if not (mesh := attempt(_gliding(guesses[0], stay), stay)).failure:
                seen.append(attempt(mesh.guess))
                yield seen[-1]
                break

    # One steady state that the first plan heads for leaves no room for a second optimum.
    settled = len(steady) > 0 and not task.free_time and not seen[0].failure
    solved = [mesh for mesh in seen if not mesh.failure]
    several = any(not _alike(mesh, solved[0]) for mesh in solved)
    for i, guess in enumerate(guesses):
        if i not in used and (several or not settled or guess.extreme):
            yield attempt(guess)


def _waypoint(task: Task, x: Array) -> Waypoint:
    """Be near the steady state `x` well into the plan: above most of it, or nearly gone."""
    stock = task.x_min >= 0
    gone = stock & (x == 0)
    low = np.where(stock, 0.7 * x, x - 0.3 * np.maximum(np.abs(x), 0.1))
    high = np.where(
        gone, 0.2 * np.minimum(task.x0, 1) + 1e-6, np.where(stock, 1.5 * x, 2 * x - low)
    )
    high = np.where(gone | ~stock, high, np.where(task.x0 > high, high, np.inf))
    return Waypoint(_WELL_IN, np.maximum(low, task.x_min), np.clip(high, task.x_min, task.x_max))


def _across_borders(task: Task, mesh: Mesh) -> Iterator[Waypoint]:
    """Be just past each kink or jump in the states, seen from where the plan `mesh` goes."""
    if mesh.failure or not task.hamiltonian.rough:
        return
    t = np.array([_WELL_IN * mesh.breaks[-1]])
    (start,) = mesh.guess(t)[0]
    for j in range(len(task.hamiltonian.borders(t, start, task.theta)[0])):
        x = start
        for _ in range(8):
            gap, slope = (part[j] for part in task.hamiltonian.borders(t, x, task.theta))
            x = x - gap * slope / (slope @ slope)
        side = np.sign((x - start).round(6))
        past = x + 0.03 * side * np.abs(x)
        if side.any() and ((past >= task.x_min) & (past <= task.x_max)).all():
            low, high = np.where(side > 0, past, task.x_min), np.where(side < 0, past, task.x_max)
            yield Waypoint(_WELL_IN, low, high)


def _gliding(guess: Guess, waypoint: Waypoint) -> Guess:
    margin = np.minimum(0.4 * np.abs(waypoint.low), (waypoint.high - waypoint.low) / 2)
    goal = np.clip(guess.x[0], waypoint.low + margin, waypoint.high - margin)
    share = np.minimum(guess.t / guess.t[-1] / waypoint.share * 4, 1)[:, None]
    return Guess(guess.t, guess.x[0] + share * (goal - guess.x[0]), guess.u)


def _alike(one: Mesh, other: Mesh) -> bool:
    close = abs(one.value - other.value) <= 1e-6 * max(1, abs(one.value))
    same_end = abs(one.breaks[-1] - other.breaks[-1]) < 1e-2 * one.breaks[-1]
    return same_end and bool(np.abs(one.x - other.x).max() < (0.2 if close else 1e-2))


def _in_own_units(task: Task, mesh: Mesh) -> Stepped:
    """Tolerances mean little in units far from the plan's own; if so, solve again in those."""
    t, x, u = mesh.breaks[None, :-1], mesh.x[None, :-1], mesh.u[None, :, 0]
    old, new = task.units, natural_units(task, t, x, u)
    prices = np.abs(mesh.costate * new.stock / old.stock).max(axis=1)
    usual = np.sort(prices * task.weight(t[0]))[len(prices) // 2]
    price = max(usual, min(prices[0], abs(mesh.value)))
    new = new._replace(time=old.time, money=max(new.money * old.time / new.time, price * old.money))
    ratios = np.r_[new.money / old.money, new.stock / old.stock]
    if np.abs(np.log10(ratios)).max() < 1:
        return Stepped(task, mesh)
    rescaled, guess = Task(task.problem, new), mesh.guess
    guess = guess._replace(x=guess.x * old.stock / new.stock)
    again = transcribe(rescaled, mesh.steps, guess, mesh.scheme)
    worse = again.value * new.money < (mesh.value - 1e-2 * abs(mesh.value)) * old.money
    return Stepped(task, mesh) if again.failure or worse else Stepped(rescaled, again)
