"""Which attractors exist at each point of a plane of two parameters."""

from dataclasses import dataclass

import numpy as np

from ocp.bifurcation.family import WIDTH, Family
from ocp.core.kernel import Array
from ocp.core.named import Named
from ocp.core.roots import distinct, newton
from ocp.core.steady import faces, scattered
from ocp.simulation.swarm import CYCLES, ESCAPES, fates


@dataclass(frozen=True, eq=False)
class Regions:
    """`index[i, j]` points into `attractors` for the i-th value of the first name in `at`
    and the j-th of the second. Each entry of `attractors` names those that exist together."""

    at: Named[Array]
    index: Array
    attractors: tuple[tuple[str, ...], ...]


def name_of(states: tuple[str, ...], present: Array, *, cycle: bool) -> str:
    members = ", ".join(name for name, there in zip(states, present, strict=True) if there)
    if not members:
        return "extinction"
    if present.all():
        return "cycle" if cycle else "coexistence" if len(states) > 1 else "steady stock"
    return f"cycle of {members} only" if cycle else f"{members} only"


def regions(whole: Family, cells: int) -> Regions:
    """Stable equilibria come from Newton's method; cycles and singular points from simulation."""
    flow, states = whole.flow, whole.flow.system.states
    centres = WIDTH * (np.arange(cells) + 0.5) / cells
    places = np.stack(np.meshgrid(centres, centres, indexing="ij"), axis=-1).reshape(-1, 2)
    found: list[list[str]] = [[] for _ in places]
    # Runs start from the scenario's own state, from lopsided ones, and beside each focus.
    skews = [
        np.zeros(flow.n),
        *(np.where(row, 0.7, -3.0) for row in np.eye(flow.n)[:3] if flow.n > 1),
    ]
    starts = [np.tile(flow.unfold(skew)[0], (len(places), 1)) for skew in skews]
    owners = [np.arange(len(places))] * len(starts)

    for present in faces(flow, limit=4):
        family = whole.on(present)
        v, cell = _equilibria(family, places)
        stable = family.stability(v)
        for k in cell[stable]:
            found[k].append(name_of(states, present, cycle=False))
        if family.size > 1:
            modes = np.linalg.eigvals(np.nan_to_num(family(v)[1][..., : family.size]))
            spirals = np.any((modes.real > 0) & (modes.imag != 0), axis=1)
            starts.append(
                np.maximum(family.states(v[spirals] + 0.03)[0], 1e-4 * flow.scale * ~present)
            )
            owners.append(cell[spirals])

    owner = np.concatenate(owners)
    settings = whole.settings(np.hstack([np.zeros((len(owner), whole.size)), places[owner]]))
    for k, x, kind, fading in zip(owner, *fates(flow, np.vstack(starts), settings), strict=True):
        present = (x != 0) | flow.signed
        resting = name_of(states, present, cycle=False)
        if kind == ESCAPES:
            name = "unbounded growth"
        elif kind == CYCLES and not (fading and resting in found[k]):
            name = name_of(states, present, cycle=True) if present.sum() > 1 else ""
        else:
            # A run can stall beside an unstable point; only a singular point is taken on trust.
            name = resting if not present.all() else ""
        if name and name not in found[k]:
            found[k].append(name)

    sets = [tuple(sorted(names)) for names in found]
    attractors = tuple(sorted(set(sets)))
    index = np.array([attractors.index(names) for names in sets]).reshape(cells, cells)
    values = whole.low[:, None] + (whole.high - whole.low)[:, None] * centres / WIDTH
    return Regions(Named(zip(whole.ranges, values, strict=True)), index, attractors)


def _equilibria(family: Family, places: Array) -> tuple[Array, Array]:
    """The distinct equilibria on a face at each place, and the index of the place of each."""
    size, count = family.size, 12 if family.size else 1
    cell = np.repeat(np.arange(len(places)), count)
    levels = np.tile(scattered(count, size), (len(places), 1))

    def equations(at: Array, rows: Array) -> tuple[Array, Array]:
        rate, slope = family(np.hstack([at, places[cell[rows]]]))
        return rate, slope[..., :size]

    if size:
        levels, rows = newton(equations, levels, iterations=25)
        cell = cell[rows]
    groups = np.split(np.arange(len(cell)), np.flatnonzero(np.diff(cell)) + 1)
    kept = np.concatenate([group[distinct(levels[group], 1e-4)] for group in groups])
    v, cell = np.hstack([levels, places[cell]])[kept], cell[kept]
    real = family.stays(v) & np.all(np.abs(v[:, :size]) < 20, axis=1)
    return v[real], cell[real]
