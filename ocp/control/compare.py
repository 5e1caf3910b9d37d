"""The optimal plan beside its simpler rivals, all valued by one simulator."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.control.rivals import rivals
from ocp.control.solve import solve, with_targets
from ocp.core.display import Alert, Block, Table, show
from ocp.core.errors import InputError
from ocp.core.flow import Flow
from ocp.core.kernel import Array
from ocp.core.named import Named
from ocp.core.problem import Problem
from ocp.files.result import Result
from ocp.simulation.controllers import Controller, controller_for
from ocp.simulation.trajectory import Trajectory, follow
from ocp.steady.benchmarks import Benchmarks, golden_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Entry:
    """One plan's outcome, or the `reason` why it does not apply.

    `loss` is what it gives up against the optimal plan. `arrival_time` is when it reaches the
    golden-rule state, if it does so in finite time. `feasible` is false if it breaks a bound,
    a constraint or a target; `flags` says which, and names any species that it loses.
    """

    name: str
    value: float | None = None
    loss: float | None = None
    catch: float | None = None
    lowest: Named[float] | None = None
    arrival_time: float | None = None
    settling_time: float | None = None
    feasible: bool | None = None
    flags: tuple[str, ...] = ()
    reason: str = ""
    trajectory: Trajectory | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "trajectory"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """`plans` holds an entry for each plan, by name."""

    problem: Problem
    plans: Named[Entry]
    notes: tuple[str, ...]

    def plot(self) -> "Figure":
        """Each plan's value, stocks and controls."""
        from ocp.plots.comparison import plot_comparison

        return plot_comparison(self)

    def outline(self) -> Iterator[Block]:
        states = self.problem.model.states
        yield self.problem.title
        yield from map(Alert, self.notes)
        rows = [
            (
                *(entry.name, entry.value, entry.loss, entry.catch),
                *(entry.lowest[x] if entry.lowest else None for x in states),
                *(entry.arrival_time, entry.settling_time),
                entry.reason or Alert("; ".join(entry.flags)),
            )
            for entry in self.plans.values()
        ]
        lowest = (f"lowest {x}" for x in states)
        yield Table(
            "Plans", ("plan", "value", "loss", "catch", *lowest, "arrives", "settles", ""), rows
        )

    def to_dict(self) -> dict[str, Any]:
        about = {"kind": "comparison", "title": self.problem.title, "notes": self.notes}
        return {**about, "plans": list(self.plans.values())}

    def records(self) -> Iterable[dict[str, Any]]:
        return (entry.to_dict() for entry in self.plans.values())


def compare(problem: Problem, plans: Mapping[str, Any] | None = None) -> Comparison:
    """The optimal plan, the classical ones, the problem's own rules and any further `plans`.

    `plans` maps a name to anything that `simulate` takes as a plan.
    """
    extra = [(name, [controller_for(problem, plan)]) for name, plan in (plans or {}).items()]
    best = solve(problem, benchmarks=True)
    marks = best.benchmarks or Benchmarks(problem)
    golden = golden_target(marks.golden_rule, Flow(problem))
    fixed = with_targets(problem, golden)
    entries: dict[str, Entry] = {}
    with np.errstate(all="ignore"):
        for name, candidates in (*rivals(fixed, best, marks), *extra):
            if name in entries:
                raise InputError(
                    "this is the name of another plan; choose a new one", f"plans.{name}"
                )
            entry = _best_of(fixed, name, candidates, golden.x if golden else None, best.horizon)
            optimum = entries.get("optimal", entry).value
            if entry.value is not None and optimum is not None:
                loss = problem.sense * (optimum - entry.value)
                entry = replace(entry, loss=loss if abs(loss) > 1e-8 * abs(optimum) else 0.0)
            entries[name] = entry

    notes = list(best.notes)
    if best.status == "approximate":
        notes.append(f"The optimal plan is approximate. {best.reason}")
    slack = 1e-6 * abs(best.value or 0) + best.certificate.error_estimate
    for entry in entries.values():
        if entry.feasible and entry.loss is not None and entry.loss < -slack:
            notes.append(
                f"{entry.name} does better by {show(-entry.loss, 3)}: the optimum is only local."
            )
    return Comparison(problem, Named(entries), tuple(notes))


def _best_of(
    problem: Problem,
    name: str,
    candidates: Iterable[Controller] | str,
    goal: Array | None,
    end: float | None,
) -> Entry:
    if isinstance(candidates, str):
        return Entry(name, reason=candidates)
    entries, seen = [], set()
    for controller in candidates:
        # Several starts often lead to one plan.
        first = controller.decide(0.0, np.array(list(problem.initial.values())))
        if (mark := tuple(f"{v:.5g}" for v in (*first, *controller.switches))) not in seen:
            seen.add(mark)
            if isinstance(problem.horizon, tuple) and end and np.isinf(controller.until):
                controller = replace(controller, until=end)
            entries.append(
                _entry(name, follow(problem, controller, onwards=False), controller, goal)
            )
    valued = [entry for entry in entries if entry.value is not None]
    if not valued:
        return entries[0] if entries else Entry(name, reason="none was found that is feasible")
    return max(valued, key=lambda entry: (entry.feasible, problem.sense * (entry.value or 0)))


def _entry(name: str, run: Trajectory, controller: Controller, goal: Array | None) -> Entry:
    if run.reason:
        return Entry(name, reason=run.reason)
    arrival = None if goal is None else _arrival(run, controller, goal)
    outcome = run.catch, run.lowest, arrival, run.settling_time, not run.broken
    return Entry(name, run.value, None, *outcome, (*run.flags, *run.notes), trajectory=run)


def _arrival(run: Trajectory, controller: Controller, goal: Array) -> float | None:
    """The switch at which the run reaches `goal` at speed. A slow approach never gets there."""
    flow = Flow(run.problem)
    x, u = (np.column_stack(list(series.values())) for series in (run.states, run.controls))
    size = np.where(flow.signed, np.maximum(np.abs(goal), flow.scale), goal)
    there = (np.abs(x - goal) <= 1e-6 * size).all(axis=1)
    if there[0]:
        return 0.0
    for k in np.flatnonzero(there & np.isin(run.t, controller.switches)):
        speed = np.abs(flow(x[k - 1], u[k - 1], run.t[k - 1])[0]) / size
        if speed.max() * run.t[k] > 1e-4:
            return float(run.t[k])
    return None
