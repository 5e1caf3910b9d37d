"""The phase portrait: flow, nullclines, equilibria, cycles and basins of attraction."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.core.display import Block, Table, show
from ocp.core.errors import InputError, unknown
from ocp.core.flow import Flow
from ocp.core.kernel import Array
from ocp.core.model import Bounds, entries_for
from ocp.core.named import Named, count
from ocp.core.problem import Problem
from ocp.files.result import Result, rows_of
from ocp.simulation.attractor import Attractor, settle
from ocp.simulation.controllers import constant
from ocp.simulation.integrator import Run
from ocp.simulation.swarm import CYCLES, ESCAPES, RESTS, Fates, fates
from ocp.steady.equilibria import Equilibria, equilibria

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CYCLES = 4


@dataclass(frozen=True, eq=False)
class Orbit:
    """One turn of a cycle."""

    period: float
    stable: bool
    states: Named[Array]


@dataclass(frozen=True, eq=False, repr=False)
class Portrait(Result):
    """A grid over one or two states; any others start at their values in `held`.

    `rates` and `basins` have an axis for each entry of `grid`. `basins` indexes `attractors`,
    with -1 where a run escapes or does not settle. `path` is a plan's trajectory, if given.
    """

    problem: Problem
    grid: Named[Array]
    held: Named[float]
    rates: Named[Array]
    equilibria: Equilibria
    cycles: tuple[Orbit, ...]
    attractors: tuple[Attractor, ...]
    basins: Array
    path: Named[Array] | None

    def plot(self) -> "Figure":
        from ocp.plots.portrait import plot_portrait

        return plot_portrait(self)

    def outline(self) -> Iterator[Block]:
        yield from self.equilibria.outline()
        for orbit in self.cycles:
            yield f"{'A stable' if orbit.stable else 'An unstable'} cycle has period {show(orbit.period)}."
        labels = enumerate([*map(str, self.attractors)])
        rows = [(label, f"{np.mean(self.basins == k):.1%}") for k, label in labels]
        if (self.basins < 0).any():
            rows.append(("escapes, or does not settle", f"{np.mean(self.basins < 0):.1%}"))
        window = ", ".join(f"{x} up to {show(values[-1], 4)}" for x, values in self.grid.items())
        where = f"{window}, at {show(self.held, 4)}" if self.held else window
        yield Table(f"Basins for {where}", ("attractor", "share"), rows)

    def to_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "problem"}
        return {
            "kind": "portrait",
            "title": self.problem.title,
            **own,
            "equilibria": self.equilibria.points,
        }

    def records(self) -> Iterable[dict[str, Any]]:
        mesh = np.meshgrid(*self.grid.values(), indexing="ij")
        columns = dict(zip(self.grid, mesh, strict=True)) | {"basin": self.basins}
        columns |= {f"rate.{name}": values for name, values in self.rates.items()}
        return rows_of({name: values.ravel() for name, values in columns.items()})


def phase(
    problem: Problem,
    axes: Sequence[str] | None = None,
    *,
    window: Mapping[str, tuple[float, float]] | None = None,
    grid: int = 64,
    plan: Any = None,
) -> Portrait:
    """The phase portrait of `problem` under its constant controls.

    Parameters
    ----------
    axes
        The one or two states to show; the first two by default. The others start at their
        initial values.
    window
        `(low, high)` for either axis. By default it holds the start and the equilibria.
    plan
        A `Plan` whose path to draw.
    """
    flow, states = Flow(problem).require_autonomous(), problem.model.states
    names = list(states[:2] if axes is None else axes)
    for name in set(names) - set(states):
        raise InputError(unknown("state", name, states), "axes")
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise InputError("give one state or two different ones", "axes")
    given = {
        x: Bounds.of(ends, key) for x, ends, key in entries_for("axis", names, window, "window")
    }
    count(grid, "grid", 1000, least=4)
    shown, points = [states.index(name) for name in names], equilibria(problem)
    path = None if plan is None else Named((x, plan.state(x)(plan.t)) for x in states)
    settings = np.r_[flow.numbers.u, flow.numbers.p]

    with np.errstate(all="ignore"):
        cycles = list(_cycles_around_foci(flow, points, settings))
        seen = [flow.numbers.x0[None], *(point.x[None] for point in points)]
        seen += [
            np.column_stack(list(c.values())) for c in (path, *(o.states for o in cycles)) if c
        ]
        lines = [
            _line(given.get(x), flow, i, np.vstack(seen), grid)
            for x, i in zip(names, shown, strict=True)
        ]
        starts = np.tile(flow.numbers.x0, (*[grid] * len(names), 1))
        starts[..., shown] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        rates = flow(starts)[0]
        outcome = fates(flow, starts.reshape(-1, flow.n), settings)
        attractors, basins = _basins(flow, outcome, cycles)
    held = Named((x, level) for x, level in problem.initial.items() if x not in names)
    return Portrait(
        problem,
        Named(zip(names, lines, strict=True)),
        held,
        Named((name, rates[..., i]) for name, i in zip(names, shown, strict=True)),
        points,
        tuple(cycles),
        tuple(attractors),
        basins.reshape(rates.shape[:-1]),
        path,
    )


def _line(given: Bounds | None, flow: Flow, i: int, seen: Array, cells: int) -> Array:
    """Cell centres along an axis. An equilibrium far beyond the rest does not set the scale."""
    near = seen[np.abs(seen[:, i]) <= 30 * flow.scale[i], i]
    high = near.max() + 0.25 * max(np.abs(near).max(), flow.scale[i])
    low = near.min() - (high - near.max()) if flow.signed[i] else 0.0
    low, high = given or (low, high)
    if not (np.isfinite([low, high]).all() and low < high and (low >= 0 or flow.signed[i])):
        raise InputError("expected a finite range that the state can take", "window")
    return low + (high - low) * (np.arange(cells) + 0.5) / cells


def _cycles_around_foci(flow: Flow, points: Equilibria, settings: Array) -> Iterator[Orbit]:
    """Run out from each focus: forwards if it repels and, in a plane, backwards if it attracts."""
    for point in points:
        backwards = point.stability == "stable"
        if point.shape == "focus" and (flow.n == 2 or not backwards):
            start = point.x + 0.02 * np.where(flow.signed, flow.scale, point.x)
            fate = fates(flow, start[None], settings, backwards=backwards)
            if fate.kind[0] == CYCLES and (orbit := _orbit(flow, fate.x[0], backwards=backwards)):
                yield orbit


def _orbit(flow: Flow, start: Array, *, backwards: bool = False) -> Orbit | None:
    if backwards:
        model = flow.problem.model
        reverse = {x: f"-({rate})" for x, rate in model.dynamics.items()}
        flow = Flow(
            Problem(
                type(model)(reverse, model.controls, model.parameters),
                flow.problem.initial,
                bounds=flow.problem.bounds,
            )
        )
    run = Run(flow, constant(flow.numbers.u), start)
    period = settle(run).period
    if not period:
        return None
    x = np.array([run.at(t)[: flow.n] for t in run.t[-1] - np.linspace(period, 0, 600)])
    return Orbit(
        period,
        not backwards,
        Named(zip(flow.system.states, (x[::-1] if backwards else x).T, strict=True)),
    )


def _basins(flow: Flow, outcome: Fates, cycles: list[Orbit]) -> tuple[list[Attractor], Array]:
    """Name each group of runs by following one of them exactly. New cycles join `cycles`."""
    attractors: list[Attractor] = []
    basins, level = np.full(len(outcome.x), -1), flow.fold(outcome.x)
    waiting = outcome.kind != ESCAPES
    for _ in range(40):
        if not waiting.any():
            break
        k = int(waiting.argmax())
        resting = outcome.kind[k] == RESTS
        group = (
            waiting
            & ((outcome.kind == RESTS) == resting)
            & np.all((outcome.x == 0) == (outcome.x[k] == 0), axis=1)
        )
        if resting:
            group &= np.abs(level - level[k]).max(axis=1) < 0.05
        else:
            group &= outcome.fading == outcome.fading[k]
        waiting &= ~group
        found = settle(Run(flow, constant(flow.numbers.u), outcome.x[k]))
        if found.kind == "unsettled":
            continue
        known = [_same(flow, found, other) for other in attractors]
        if not any(known):
            attractors.append(found)
        basins[group] = known.index(True) if any(known) else len(attractors) - 1
        drawn = any(
            found.period and abs(orbit.period / found.period - 1) < 1e-4 for orbit in cycles
        )
        if found.state and found.period and not drawn and len(cycles) < _MOST_CYCLES:
            cycles += filter(None, [_orbit(flow, np.array(list(found.state.values())))])
    return attractors, basins


def _same(flow: Flow, one: Attractor, other: Attractor) -> bool:
    if one.period or other.period:
        return abs((one.period or 0) - (other.period or 0)) < 1e-4 * (one.period or 0)
    x, y = (np.array(list((a.state or {}).values())) for a in (one, other))
    return bool(np.all(np.abs(x - y) <= 1e-4 * np.maximum(np.abs(x), 1e-3 * flow.scale)))
