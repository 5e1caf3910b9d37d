"""Compute many cases of one problem."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.control.solve import check_solvable
from ocp.core.errors import InputError, unknown
from ocp.core.named import count
from ocp.core.problem import Problem
from ocp.files.text import StrPath
from ocp.files.writer import to_text
from ocp.studies.batches import Batch, Outcome
from ocp.studies.cases import Cases, build_cases, landmarks, neighbourhoods
from ocp.studies.executors import Pool, outcomes, pool_for
from ocp.studies.measures import MEASURES, Measure
from ocp.studies.result import Study
from ocp.studies.store import Store, open_store

# Cases to a batch: continued plans, plans among rivals, and anything slower.
_QUICK, _CAREFUL, _SLOW = 96, 17, 1


def study(
    problem: Problem,
    vary: Mapping[str, Any] | None = None,
    *,
    cases: Any = None,
    samples: int | None = None,
    seed: int = 0,
    compute: str | Measure = "plan",
    workers: int = 1,
    scheduler: str | None = None,
    store: StrPath | None = None,
    decimal: str | None = None,
) -> Study:
    """One row for each case of `problem`. A case that fails gets a row that says why.

    Parameters
    ----------
    vary
        For each setting, a list of values or a `scipy.stats` distribution. The lists form a grid.
    cases
        A table with a column for each setting: a file, a DataFrame or a list of dicts.
        `decimal` is its decimal mark, where that is ambiguous.
    samples, seed
        How many Sobol points to draw from the distributions, and their seed.
    compute
        `plan`, `benchmarks`, `equilibria`, `compare`, or a function of the case's problem that
        returns a number, a dict or a plan.
    workers, scheduler
        The number of local processes, or the address of a Dask scheduler.
    store
        A file that receives the cases as they finish. The same call resumes from it.
    """
    table = build_cases(problem, vary, cases, samples, seed, decimal)
    return run_cases(problem, table, compute, workers=workers, scheduler=scheduler, store=store)


def run_cases(
    problem: Problem,
    cases: Cases,
    compute: str | Measure,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    store: StrPath | None = None,
) -> Study:
    measure = _measure(compute)
    count(workers, "workers", 1024)
    for name in {"status", "value", "reason", "pattern", "lost"} & set(cases.names):
        raise InputError(f"{name} is a column of the results; rename the parameter", "vary")
    if measure is None:
        _require_a_solvable_case(problem, cases)
    identity = {
        "scenario": to_text(problem),
        "cases": f"{cases.names} {hashlib.sha256(cases.values.tobytes()).hexdigest()}",
        "compute": compute if isinstance(compute, str) else _source(compute),
    }
    total = len(cases.values)
    with open_store(store, identity) as kept:
        if len(kept.rows) < total:
            with pool_for(workers, scheduler) as pool, _progress(total, len(kept.rows)) as show:
                _fill(problem, cases, measure, pool, kept, show)
        rows = [kept.rows.pop(k) for k in range(total)]
    return Study.of(problem, cases, rows)


def _measure(compute: str | Measure) -> Measure | None:
    if callable(compute):
        return compute
    if compute != "plan" and compute not in MEASURES:
        raise InputError(unknown("computation", compute, ["plan", *MEASURES]), "compute")
    return MEASURES.get(compute)


def _require_a_solvable_case(problem: Problem, cases: Cases) -> None:
    """A fault that every case would share is bad input, not a table of failures."""
    faults = []
    for k in np.linspace(0, len(cases.values) - 1, min(len(cases.values), 50)).astype(int):
        try:
            return check_solvable(problem.replace(cases.settings(k)))
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _source(function: Measure) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__qualname__)


def _fill(
    problem: Problem,
    cases: Cases,
    measure: Measure | None,
    pool: Pool,
    kept: Store,
    show: Callable[[int], None],
) -> None:
    places = cases.places

    def batch(group: Iterable[int]) -> Batch:
        chosen = [int(k) for k in group]
        return Batch(
            problem,
            tuple(chosen),
            Cases(cases.names, cases.values[chosen]),
            places[chosen],
            measure,
        )

    def compute(batches: Iterable[Batch]) -> Iterator[tuple[int, Outcome]]:
        for done, found in outcomes(pool, batches):
            kept.add({k: outcome.row for k, outcome in zip(done.indices, found, strict=True)})
            show(len(kept.rows))
            yield from zip(done.indices, found, strict=True)

    groups: Iterable[Any] = ([k] for k in range(len(places)))
    seeded: Callable[[Batch], Batch] = lambda batch: batch  # noqa: E731
    if measure is None and len(places) > 2 * len(marks := landmarks(places)):
        known = dict(compute(batch([k]) for k in marks))
        size, seeded = _strategy([(known[k], places[k]) for k in marks])
        groups = neighbourhoods(places, size)
    unfinished = (group for group in groups if any(k not in kept.rows for k in group))
    for _ in compute(seeded(batch(group)) for group in unfinished):
        pass


def _strategy(known: list[tuple[Outcome, np.ndarray]]) -> tuple[int, Callable[[Batch], Batch]]:
    """The size of the batches and how to seed each, judged from full solves at the landmarks."""
    solved = [(outcome, place) for outcome, place in known if outcome.seed]
    losses = {outcome.row["lost"] for outcome, _ in solved}
    if not solved:
        return _SLOW, lambda batch: batch
    if len(losses) > 1 or any(outcome.rivals for outcome, _ in known):
        return _CAREFUL, lambda batch: batch
    (lost,) = losses

    def seeded(batch: Batch) -> Batch:
        far_first = sorted(solved, key=lambda item: -np.linalg.norm(item[1] - batch.places[0]))
        return replace(
            batch, seeds=tuple((o.seed, place) for o, place in far_first if o.seed), lost=lost
        )

    return _QUICK if len(solved) == len(known) else _CAREFUL, seeded


@contextmanager
def _progress(total: int, done: int) -> Iterator[Callable[[int], None]]:
    """A bar with the time remaining, on terminals only."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = "cases", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda finished: bar.update(task, completed=finished)
