"""Say why there is no plan."""

import math

import numpy as np

from ocp.control.direct import on_steps
from ocp.control.plan import Plan
from ocp.control.search import scout
from ocp.control.starts import Guess, prepare
from ocp.control.task import Task
from ocp.control.transcription import Mesh, Scheme
from ocp.core.display import show
from ocp.core.named import by_name
from ocp.core.printer import spell
from ocp.core.problem import Problem
from ocp.core.system import Numbers, undefined

# In a task's units, a miss smaller than this could be the mesh's fault.
_CLEAR_MISS = 1e-4


def undefined_at_start(problem: Problem) -> str | None:
    """Name a formula that is not a number at the start, whatever the controls."""
    numbers = Numbers.of(problem)
    low = np.where(np.isfinite(numbers.u_min), numbers.u_min, numbers.u - 1)
    high = np.where(np.isfinite(numbers.u_max), numbers.u_max, low + 2)
    start = problem.replace(terminal=None) if problem.terminal else problem
    faults = (undefined(start, 0.0, numbers.x0, low + part * (high - low)) for part in (0.4, 0.02, 0.98))
    first = next(faults)
    return first if first and all(faults) else None


def explain(task: Task, method: str, attempts: list[Mesh], guesses: list[Guess]) -> Plan:
    """The result for a task on which every attempt failed."""
    problem = task.problem
    if plan := _infeasible(task, method):
        return plan
    units = task.units
    for run in (*(mesh.guess for mesh in attempts), *guesses):
        z = np.hstack([run.u, np.zeros((len(run.t), task.k))])
        terms = task.hamiltonian.terms(run.t, np.hstack([run.x, run.x]), z, task.theta)
        for i in [*np.flatnonzero(~np.isfinite(terms.H))[:1], -1]:
            checked = problem if i == -1 else problem.replace(terminal=None)
            point = run.t[i] * units.time, run.x[i] * units.stock, run.u[i] * units.effort
            if fault := undefined(checked, *point):
                advice = "Bound the states and controls to where the formula holds."
                return Plan(problem, method, "failed", f"{fault}. {advice}")
    unbounded = [name for name, c in problem.model.controls.items() if math.isinf(c.max - c.min)]
    advice = "Try a shorter horizon, or bounds that keep the stocks from zero and infinity."
    if unbounded:
        advice = f"The best plan may need an impulse: give {unbounded[0]} finite bounds."
    reason = f"the optimizer did not converge ({attempts[0].failure}). {advice}"
    return Plan(problem, method, "failed", reason)


def _infeasible(task: Task, method: str) -> Plan | None:
    """Come as near as possible to the constraints, and then to the targets."""
    problem, units, h = task.problem, task.units, task.hamiltonian
    states = problem.model.states
    horizon = problem.horizon if not task.endless else 9 / problem.discount
    free = problem.replace(final={}, terminal=None, horizon=horizon, discount=0, minimize=0)

    # A floor at zero is where the equations end, so it is never relaxed.
    breaches, bounds = {}, dict(problem.bounds)
    for name, wall in zip(h.constraint_names, h.walls, strict=False):
        x = states[wall.state]
        if level := problem.bounds[x][wall.side < 0]:
            breaches[name] = f"{wall.side}*({spell(level)} - {x})"
            relaxed = {"min": 0.0 if level > 0 else -math.inf} if wall.side > 0 else {"max": math.inf}
            bounds[x] = bounds[x]._replace(**relaxed)
    for name, rule in problem.constraints.items():
        breaches[name] = rule.breach
    room = dict(zip(h.constraint_names, units.room, strict=True))
    penalty = " + ".join(f"max(0, ({b})/{spell(room[name])})^2" for name, b in breaches.items())
    if run := breaches and _closest(free.replace(minimize=penalty, bounds=bounds, constraints={}), task):
        z = np.hstack([run.u, np.zeros((len(run.t), task.k))])
        slack = h.terms(run.t, np.hstack([run.x, run.x]), z, task.theta).slack
        i, j = np.unravel_index(slack.argmin(), slack.shape)
        if slack[i, j] < -10 * _CLEAR_MISS:
            reason = (
                f"no plan was found that keeps to {h.constraint_names[j]}. The closest breaks it "
                f"by {show(-slack[i, j] * units.room[j], 4)} at t = {show(run.t[i] * units.time, 4)}."
            )
            nearest = by_name(states, run.x[-1] * units.stock)
            return Plan(problem, method, "infeasible", reason, nearest=nearest)

    misses = [
        f"(({states[i]} - {spell(task.target[i] * units.stock[i])})/{spell(units.stock[i])})^2"
        for i in task.targeted
    ]
    run = misses and _closest(free.replace(terminal=" + ".join(misses)), task)
    if run and np.abs(run.x[-1] - task.target)[list(task.targeted)].max() > _CLEAR_MISS:
        nearest = by_name(states, run.x[-1] * units.stock)
        reason = (
            f"the target {show(problem.final)} is out of reach. The nearest end found is "
            f"{show(nearest, 6)}; try a longer horizon or wider control bounds."
        )
        return Plan(problem, method, "infeasible", reason, nearest=nearest)
    return _bare_floor(task, method, free)


def _bare_floor(task: Task, method: str, free: Problem) -> Plan | None:
    """A stock that runs out however it is managed, such as under a minimum quota."""
    states, units = task.problem.model.states, task.units
    empty = [states[w.state] for w in task.hamiltonian.walls if w.side > 0 and not task.x_min[w.state]]
    if not empty:
        return None
    lasting = free.replace(horizon=(0, np.max(free.horizon)), minimize=-1)  # type: ignore[arg-type]
    run, needed = _closest(lasting, task), np.min(free.horizon)  # type: ignore[arg-type]
    if not run or run.t[-1] * units.time > needed * (1 - 10 * _CLEAR_MISS):
        return None
    nearest = by_name(states, run.x[-1] * units.stock)
    lost = min(empty, key=lambda x: run.x[-1, states.index(x)])
    reason = f"{lost} runs out by t = {show(run.t[-1] * units.time, 4)} under every plan found."
    return Plan(task.problem, method, "infeasible", reason, nearest=nearest)


def _closest(relaxed: Problem, original: Task) -> Guess | None:
    """The best plan of a relaxed problem, in the units of the original."""
    task, guesses = prepare(relaxed)
    found, _ = scout(task, guesses)
    if not found:
        return None
    task, coarse = found[0].task, found[0].mesh
    steps = np.linspace(0, coarse.steps[-1], 161)
    mesh = on_steps(task, steps, coarse.guess, Scheme("radau3")).mesh
    t, x, u = (coarse if mesh.failure or mesh.value < coarse.value else mesh).guess
    new, old = task.units, original.units
    return Guess(t * new.time / old.time, x * new.stock / old.stock, u * new.effort / old.effort)
