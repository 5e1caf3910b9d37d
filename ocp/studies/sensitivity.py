"""How much each parameter matters: one at a time, or by Sobol indices."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.core.display import Block, Table, show
from ocp.core.errors import InputError, unknown
from ocp.core.flow import Flow
from ocp.core.named import Named, count, number
from ocp.core.problem import Problem
from ocp.files.result import Result
from ocp.studies.cases import Cases, check_setting, quantiles
from ocp.studies.measures import Measure, Row
from ocp.studies.study import run_cases

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """`cases` holds the unchanged problem, then each name `change`d down and up by `percent`."""

    problem: Problem
    percent: float
    cases: tuple[Named[Any], ...]

    def plot(self, *columns: str) -> "Figure":
        """A tornado diagram."""
        from ocp.plots.sensitivity import plot_tornado

        return plot_tornado(self, columns)

    def outline(self) -> Iterator[Block]:
        yield self.problem.title
        wanted = ["name", "change", "setting", *(f"state.{x}" for x in self.problem.model.states)]
        wanted += ["stability", "catch", "msty", "value", "status"]
        columns = [
            name for name in wanted if any(case.get(name) is not None for case in self.cases)
        ]
        title = f"Each name {show(self.percent)}% down and up; the steady state is that under the constant controls"
        yield Table(title, columns, [[case.get(name) for name in columns] for case in self.cases])

    def to_dict(self) -> dict[str, Any]:
        about = {"kind": "sensitivity", "title": self.problem.title}
        return {**about, "percent": self.percent, "cases": self.cases}

    def records(self) -> Iterable[Named[Any]]:
        return self.cases


def sensitivity(
    problem: Problem, percent: float = 10.0, names: Iterable[str] | None = None, **running: Any
) -> Sensitivity:
    """The effect of each of `names`, `percent` down and up, on the steady state, yield and value.

    By default the names are the parameters, constant controls and discount rate that are not
    zero. `running` is `workers` or `scheduler`, as for `study`.
    """
    if not 0 < number(percent, "percent") < 100:
        raise InputError("must lie between 0 and 100", "percent")
    model, settings = problem.model, problem.settings
    chosen = tuple(
        names or (n for n in (*model.parameters, *model.controls, "discount") if settings[n])
    )
    for name in chosen:
        check_setting(problem, name, "names")
        if not isinstance(settings[name], float) or not np.isfinite(settings[name]):
            raise InputError(f"{name} has no finite value to change", "names")
    if not chosen:
        raise InputError("there is no parameter to change", "parameters")
    changes = np.vstack(
        [np.zeros(len(chosen)), np.kron(np.eye(len(chosen)), [[-percent], [percent]])]
    )
    cases = Cases(chosen, np.array([settings[name] for name in chosen]) * (1 + changes / 100))

    rows: list[Row] = [{"name": "(none)", "change": 0.0, "setting": None}]
    for k, change in enumerate(changes[1:]):
        rows.append(
            {
                "name": chosen[k // 2],
                "change": change[k // 2],
                "setting": cases.values[k + 1, k // 2],
            }
        )
    steady = Flow(problem).autonomous
    priced = model.controls and problem.horizon and (problem.running or problem.terminal)
    parts = {
        "equilibria": steady
        and {"stability", "catch", "growth_rate", *(f"state.{x}" for x in model.states)},
        "benchmarks": steady and model.controls and model.catch and {"msty.catch"},
        "plan": priced and {"status", "value", "pattern"},
    }
    for compute, kept in parts.items():
        for row, case in zip(
            rows, run_cases(problem, cases, compute, **running).cases if kept else (), strict=False
        ):
            row |= {name.removesuffix(".catch"): case.get(name) for name in sorted(kept)}  # type: ignore[arg-type]
    return Sensitivity(problem, float(percent), tuple(map(Named, rows)))


@dataclass(frozen=True, eq=False, repr=False)
class Indices(Result):
    """Sobol indices of `output`. Each name has `first_order` and `total`, with 95% intervals."""

    problem: Problem
    output: str
    evaluations: int
    indices: Named[Named[float]]

    def plot(self) -> "Figure":
        from ocp.plots.sensitivity import plot_indices

        return plot_indices(self)

    def outline(self) -> Iterator[Block]:
        def cells(index: Named[float]) -> Iterator[str]:
            for kind in ("first_order", "total"):
                yield f"{index[kind]:.3f} ({index[f'{kind}_lower']:.3f} to {index[f'{kind}_upper']:.3f})"

        yield self.problem.title
        rows = [(name, *cells(index)) for name, index in self.indices.items()]
        title = f"Shares of the variance of {self.output}, from {self.evaluations:,} cases"
        yield Table(title, ("name", "alone", "with interactions"), rows)

    def to_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "problem"}
        return {"kind": "sobol", "title": self.problem.title, **own}

    def records(self) -> Iterable[dict[str, Any]]:
        return ({"name": name, **index} for name, index in self.indices.items())


def sobol(
    problem: Problem,
    vary: Mapping[str, Any],
    samples: int = 128,
    *,
    seed: int = 0,
    compute: str | Measure = "plan",
    output: str = "value",
    **running: Any,
) -> Indices:
    """Sobol indices of the column `output`, over the `scipy.stats` distributions in `vary`.

    It takes `samples` × (names + 2) cases, and `samples` must be a power of two. `running` is
    `workers`, `scheduler` or `store`, as for `study`.
    """
    from scipy import stats

    size = len(vary)
    if count(samples, "samples", 2**20 // (size + 2), least=2) & (samples - 1):
        raise InputError("must be a power of two, such as 128", "samples")
    for name, law in vary.items():
        check_setting(problem, name, "vary")
        if not (hasattr(law, "ppf") or hasattr(law, "icdf")):
            raise InputError(f"{name} needs a distribution, such as uniform(0.5,1)", "vary")
    if size < 2:
        raise InputError("give distributions for at least two names", "vary")
    # Saltelli's design: A, B, and A with each column in turn from B.
    cube = stats.qmc.Sobol(2 * size, rng=count(seed, "seed", 2**63, least=0)).random(samples)
    A, B = np.hsplit(cube, 2)
    design = np.vstack([A, B, *(np.where(column, B, A) for column in np.eye(size, dtype=bool))])
    rows = run_cases(problem, Cases(tuple(vary), quantiles(vary, design)), compute, **running).cases
    if output not in rows[0]:
        raise InputError(unknown("column", output, rows[0]), "output")
    if gaps := [row for row in rows if not isinstance(row[output], int | float)]:
        first = show({name: gaps[0][name] for name in vary}, 4)
        raise InputError(
            f"{len(gaps)} cases have no {output}, such as {first}; narrow the distributions", "vary"
        )

    f = np.array([row[output] for row in rows], dtype=float).reshape(size + 2, 1, samples)
    if not np.ptp(f):
        raise InputError(f"{output} is the same in every case", "output")

    def estimate(picks: Any) -> np.ndarray:
        parts = {"f_A": f[0][:, picks], "f_B": f[1][:, picks], "f_AB": f[2:][..., picks]}
        found = stats.sobol_indices(func=parts, n=samples)
        return np.array([found.first_order, found.total_order])

    resamples = np.random.default_rng(seed).integers(samples, size=(400, samples))
    middle, (low, high) = (
        estimate(np.arange(samples)),
        np.quantile(list(map(estimate, resamples)), [0.025, 0.975], axis=0),
    )
    indices = {
        name: Named(
            (kind + suffix, float(table[k, i]))
            for k, kind in enumerate(("first_order", "total"))
            for suffix, table in (("", middle), ("_lower", low), ("_upper", high))
        )
        for i, name in enumerate(vary)
    }
    return Indices(problem, output, len(rows), Named(indices))
