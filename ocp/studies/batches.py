"""The work that one process does at a time. A batch's rows depend on nothing but the batch."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp.control.bvp import Seed
from ocp.control.optima import lost_species
from ocp.control.plan import Plan
from ocp.control.solve import solve_near, with_targets
from ocp.control.warm import Continuer
from ocp.core.flow import Flow
from ocp.core.kernel import Array
from ocp.core.problem import Problem
from ocp.steady.benchmarks import golden_target, steady_optima
from ocp.studies.cases import Cases
from ocp.studies.measures import Measure, Row, as_row, failure_row, plan_row


class Outcome(NamedTuple):
    """One case's row. After a full solve, `rivals` says whether a second optimum may be near."""

    row: Row
    seed: Seed | None = None
    rivals: bool = False


@dataclass(frozen=True)
class Batch:
    """The cases numbered `indices`. Without a `measure`, each one's plan is wanted.

    `seeds` are exact plans to continue from, with their places. They are given only where the
    study's landmarks show a single optimum.
    """

    problem: Problem
    indices: tuple[int, ...]
    cases: Cases
    places: Array
    measure: Measure | None = None
    seeds: tuple[tuple[Seed, Array], ...] = ()
    lost: str = ""

    def alone(self, k: int) -> "Batch":
        one = slice(k, k + 1)
        cases = self.cases._replace(values=self.cases.values[one])
        return replace(
            self, indices=self.indices[one], cases=cases, places=self.places[one], seeds=()
        )


def run(batch: Batch) -> list[Outcome]:
    if batch.measure:
        return [_measured(batch, k) for k in range(len(batch.indices))]
    with np.errstate(all="ignore"):
        return (batch.seeds and _continued(batch)) or _bracketed(batch)


def _measured(batch: Batch, k: int) -> Outcome:
    assert batch.measure
    try:
        return Outcome(as_row(batch.measure(batch.problem.replace(batch.cases.settings(k)))))
    except Exception as error:  # A failing case costs that case alone.
        return Outcome(failure_row(error))


def _cold(batch: Batch, k: int) -> Outcome:
    try:
        problem = batch.problem.replace(batch.cases.settings(k))
        steady = steady_optima(Flow(problem))
        plan = solve_near(problem, steady)
    except Exception as error:
        return Outcome(failure_row(error))
    resting = sum(point.can_settle and bool(np.all(point.x != 0)) for point in steady)
    return Outcome(plan_row(plan), plan._seed, bool(plan.alternatives) or resting > 1)


def _warm(batch: Batch, k: int, continuer: Continuer) -> Outcome | None:
    try:
        problem = batch.problem.replace(batch.cases.settings(k))
        aimed = "optimal" in problem.final.values()
        golden = golden_target(steady_optima(flow := Flow(problem)), flow) if aimed else None
        plan: Plan | None = continuer.solve(with_targets(problem, golden), batch.places[k])
    except Exception:  # The full solve will meet the same fault, and report it.
        return None
    return plan and Outcome(plan_row(replace(plan, lost=lost_species(plan))))


def _continued(batch: Batch) -> list[Outcome] | None:
    """Continue from case to case. None as soon as there is any sign of a second optimum."""
    continuer, outcomes = Continuer(), []
    for seed, place in batch.seeds:
        continuer.remember(seed, place)
    for k, place in enumerate(batch.places):
        outcome = _warm(batch, k, continuer) or _cold(batch, k)
        if outcome.rivals or outcome.row.get("lost", batch.lost) != batch.lost:
            return None
        if outcome.seed:
            continuer.remember(outcome.seed, place)
        outcomes.append(Outcome(outcome.row))
    return outcomes


def _bracketed(batch: Batch) -> list[Outcome]:
    """Where optima compete, continue only between two full solves that prove to be one branch.

    A threshold between them shows as a mismatch at the far end, and the stretch is then halved.
    """
    last = len(batch.indices) - 1
    found = {k: _cold(batch, k) for k in sorted({*range(0, last, 8), last})}
    marks = sorted(found)
    pending = list(zip(marks, marks[1:], strict=False))
    while pending:
        start, stop = pending.pop()
        if stop - start < 2:
            continue
        if between := _between(batch, start, stop, found[start], found[stop]):
            found |= between
        else:
            middle = (start + stop) // 2
            found[middle] = _cold(batch, middle)
            pending += [(start, middle), (middle, stop)]
    return [found[k] if not last else Outcome(found[k].row) for k in range(last + 1)]


def _between(
    batch: Batch, start: int, stop: int, first: Outcome, last: Outcome
) -> dict[int, Outcome]:
    # Only along a straight line do the two ends speak for the cases between them.
    steps = np.diff(batch.places[start : stop + 1], axis=0)
    straight = np.linalg.norm(steps.sum(axis=0)) > 0.999 * np.linalg.norm(steps, axis=1).sum()
    if not (straight and first.seed and last.seed):
        return {}
    continuer, found = Continuer(), {}
    continuer.remember(first.seed, batch.places[start])
    for k in range(start + 1, stop + 1):
        if not (outcome := _warm(batch, k, continuer)):
            return {}
        found[k] = outcome
    arrived, expected = found.pop(stop).row, last.row
    same = arrived["pattern"] == expected["pattern"]
    return (
        found if same and np.isclose(arrived["value"], expected["value"], rtol=1e-8, atol=0) else {}
    )
