"""The phase portrait: flow, nullclines, equilibria, cycles and basins of attraction."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from ocp.bifurcation.basins import Orbit, basins, cycles_around_foci
from ocp.bifurcation.maps import Cobweb, cobweb
from ocp.files.display import Block, Table, show
from ocp.files.result import Look, Result, fields_of, rows_of
from ocp.model.errors import InputError, unknown
from ocp.model.flow import Flow
from ocp.model.model import Bounds, entries_for
from ocp.model.named import Named, count
from ocp.model.problem import Problem, with_rule_constants_held
from ocp.numerics.guard import guarded
from ocp.numerics.kernel import Array
from ocp.simulation.attractor import Attractor
from ocp.simulation.controllers import controller_for
from ocp.simulation.trajectory import follow
from ocp.steady.benchmarks import golden_target, steady_optima
from ocp.steady.equilibria import Equilibria, equilibria

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Portrait(Result):
    """A grid over the `window` of one or two states; any others start at their values in `held`.

    `rates` and `basins` have an axis for each entry of `grid`. `basins` indexes `attractors`,
    with -1 where a run escapes or does not settle. `path` is a plan's trajectory, if given,
    `path_rates` how fast its states change, and `golden_rule` the best steady state of its
    problem. `runs` holds the stocks along the run from each given start.
    """

    problem: Problem
    window: Named[tuple[float, float]]
    grid: Named[Array]
    held: Named[float]
    rates: Named[Array]
    equilibria: Equilibria
    cycles: tuple[Orbit, ...]
    attractors: tuple[Attractor, ...]
    basins: Array
    path: Named[Array] | None
    runs: tuple[Named[Array], ...] = ()
    golden_rule: Named[float] | None = None
    path_rates: Named[Array] | None = None

    def plot(self, **look: Unpack[Look]) -> "Figure":
        return self._figure(**look)

    def outline(self) -> Iterator[Block]:
        yield from self.equilibria.outline()
        if self.cycles:
            yield Table("Cycles", ("period", ""), [(c.period, c.stability) for c in self.cycles])
        labels = enumerate([*map(str, self.attractors)])
        rows = [(label, f"{np.mean(self.basins == k):.1%}") for k, label in labels]
        if (self.basins < 0).any():
            rows.append(("none: it escapes, or does not settle", f"{np.mean(self.basins < 0):.1%}"))
        window = ", ".join(
            f"{x} from {show(a, 4)} to {show(b, 4)}" for x, (a, b) in self.window.items()
        )
        where = f"{window}, at {show(self.held, 4)}" if self.held else window
        yield Table(f"Basins for {where}", ("attractor", "share"), rows)

    def to_dict(self) -> dict[str, Any]:
        return fields_of(self, "portrait") | {"equilibria": self.equilibria.points}

    def records(self) -> Iterable[dict[str, Any]]:
        mesh = np.meshgrid(*self.grid.values(), indexing="ij")
        columns = dict(zip(self.grid, mesh, strict=True)) | {"basin": self.basins}
        columns |= {f"rate.{name}": values for name, values in self.rates.items()}
        return rows_of({name: values.ravel() for name, values in columns.items()})


@guarded
def phase(
    problem: Problem,
    axes: Sequence[str] | None = None,
    *,
    window: Mapping[str, tuple[float, float]] | None = None,
    grid: int = 64,
    plan: Any = None,
    starts: Iterable[Mapping[str, float]] = (),
) -> Portrait | Cobweb:
    """The phase portrait of `problem` under its constant controls; of a map, its cobweb.

    Parameters
    ----------
    axes
        The one or two states to show; the first two by default. The others start at their
        initial values.
    window
        `(low, high)` for either axis. By default it holds the start and the equilibria.
    plan
        A `Plan` whose path to draw, with the golden rule of its problem.
    starts
        `{state: level}` for each run to draw: up to the horizon or, without one, until it settles.
    """
    flow, states = Flow(problem).require_autonomous(), problem.model.states
    names, cells = _axes(states, axes), count(grid, "grid", 1000, least=4)
    given = {
        x: Bounds.of(ends, key) for x, ends, key in entries_for("axis", names, window, "window")
    }
    if flow.discrete:
        return _cobweb(flow, given.get(names[0]), plan, starts)
    shown, points = [states.index(name) for name in names], equilibria(problem)
    path, path_rates = (None, None) if plan is None else _path(plan)
    golden = _golden_rule(plan)
    runs = tuple(_run(problem, start) for start in starts)
    with np.errstate(all="ignore"):
        unstable = list(cycles_around_foci(flow, points))
        seen = _landmarks(flow, points, [path, *runs, *(orbit.states for orbit in unstable)])
        seen = np.vstack([seen, list(golden.values())]) if golden else seen
        box = Named((x, _range(given.get(x), flow, states.index(x), seen)) for x in names)
        lines = [a + (b - a) * (np.arange(cells) + 0.5) / cells for a, b in box.values()]
        mesh = np.tile(flow.numbers.x0, (*[cells] * len(names), 1))
        mesh[..., shown] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        rates = flow(mesh)[0]
        attractors, stable, index = basins(flow, mesh.reshape(-1, flow.n))
    return Portrait(
        problem,
        box,
        Named(zip(names, lines, strict=True)),
        Named((x, level) for x, level in problem.initial.items() if x not in names),
        Named((name, rates[..., i]) for name, i in zip(names, shown, strict=True)),
        points,
        (*stable, *unstable),
        tuple(attractors),
        index.reshape(rates.shape[:-1]),
        path,
        runs,
        golden,
        path_rates,
    )


@np.errstate(all="ignore")
def _path(plan: Any) -> tuple[Named[Array], Named[Array]]:
    """A plan's states, with both ends of each impulse, and their rates of change."""
    flow, jumps = Flow(plan.problem), plan.impulses
    states, t = flow.system.states, plan.t[~np.isin(plan.t, [jump.t for jump in jumps])]
    ends = [[end[x] for x in states] for jump in jumps for end in (jump.before, jump.after)]
    x = np.vstack([np.column_stack([plan.state(name)(t) for name in states]), *ends])
    t = np.r_[t, np.repeat([jump.t for jump in jumps], 2)]
    order = np.argsort(t, kind="stable")
    u = np.column_stack([plan.control(name)(t[order]) for name in flow.system.controls])
    rates = flow(x[order], u)[0]
    return Named(zip(states, x[order].T, strict=True)), Named(zip(states, rates.T, strict=True))


def _golden_rule(plan: Any) -> Named[float] | None:
    if plan is None:
        return None
    flow = Flow(with_rule_constants_held(plan.problem))
    known = plan.benchmarks.golden_rule if plan.benchmarks else steady_optima(flow)
    point = golden_target(known, flow)
    return point.state if point else None


def _cobweb(flow: Flow, window: Bounds | None, plan: Any, starts: Iterable[Any]) -> Cobweb:
    problem, (x, *others) = flow.problem, flow.system.states
    if others:
        raise InputError("a cobweb shows one state, and a map has no flow to draw", "states")
    given = (v for start in starts for _, v, _ in entries_for("state", [x], start, "starts"))
    first = [problem.replace({f"{x}.initial": level}).initial[x] for level in given]
    path = plan.periods.states[x] if plan is not None and plan.periods else None
    web = cobweb(flow, equilibria(problem), np.array(first or flow.numbers.x0), window, path)
    return replace(web, golden_rule=_golden_rule(plan))


def _run(problem: Problem, start: Mapping[str, float]) -> Named[Array]:
    """States that `start` leaves out keep their initial values."""
    given = entries_for("state", problem.model.states, start, "starts")
    moved = problem.replace({f"{x}.initial": level for x, level, _ in given})
    return follow(moved, controller_for(moved, None), onwards=False).states


def _axes(states: Sequence[str], axes: Sequence[str] | None) -> list[str]:
    names = [axes] if isinstance(axes, str) else list(states[:2] if axes is None else axes)
    for name in set(names) - set(states):
        raise InputError(unknown("state", name, states), "axes")
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise InputError("give one state or two different ones", "axes")
    return names


def _landmarks(flow: Flow, points: Equilibria, curves: list[Named[Array] | None]) -> Array:
    """What the window should hold, with the cycles reached from the start and from each focus."""
    foci = [p.x for p in points if p.shape == "focus" and p.stability != "stable"]
    beside = flow.from_log(flow.to_log(np.array([flow.numbers.x0, *foci])) + 0.02)[0]
    curves = [*curves, *(orbit.states for orbit in basins(flow, beside)[1])]
    rows = [np.column_stack(list(curve.values())) for curve in curves if curve]
    return np.vstack([flow.numbers.x0, *(point.x for point in points), *rows])


def _range(given: Bounds | None, flow: Flow, i: int, seen: Array) -> tuple[float, float]:
    """The ends of an axis. An equilibrium far beyond the rest does not set the scale."""
    near = seen[np.abs(seen[:, i]) <= 30 * flow.scale[i], i]
    margin = 0.25 * max(np.abs(near).max(), flow.scale[i])
    low, high = given or (near.min() - margin if flow.signed[i] else 0.0, near.max() + margin)
    if not (np.isfinite([low, high]).all() and low < high and (low >= 0 or flow.signed[i])):
        raise InputError("expected a finite range that the state can take", "window")
    return float(low), float(high)
