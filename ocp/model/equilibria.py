"""Find equilibria with no guess, at any scale, on every face of the orthant.

Newton's method runs from many starts on the growth rates per head, in the logarithms of the
stocks. Then no stock can go negative, tonnes and densities are equally near, and the roots on
one face do not attract the starts on another.
"""

from itertools import combinations

import numpy as np

from ocp.model.flow import Flow
from ocp.numerics.kernel import TINY, Array, finite_or_zero, largest
from ocp.numerics.newton import find_roots
from ocp.numerics.sampling import distinct, spread

# With more stocks than this, the faces are too many to visit them all.
ALL_FACES_UP_TO = 10
# Starts: about this many in all, but at least the second for a face and at most the third a state.
_STARTS, _STARTS_A_FACE, _STARTS_A_STATE = 9000, 18, 120
# A rate below this share of the model's pace is rounding error; one below the second is at rest.
_ROUNDING, AT_REST = 1e-14, 1e-7
# A root at a level beyond this is one at zero or at infinity.
_FARTHEST = 32
# Roots whose levels are this close are one.
_SAME = 1e-5
# A singular value below the first may mean a continuum, which a step of the second confirms. Where
# no step is taken, the third is asked for.
_NEARLY_SINGULAR, _SLIDE, _SINGULAR = 1e-6, 0.05, 1e-9


# The points of a face at which its absent stocks are watched, and a stand-in for a missing bound.
_PROBES, _HUGE = 24, 1e12


def faces(flow: Flow, limit: int = ALL_FACES_UP_TO) -> Array:
    """Rows of flags for the states that are present, starting with all of them."""
    stocks = np.flatnonzero(~flow.signed).tolist()
    count = len(stocks)
    sizes = range(count + 1) if count <= limit else sorted({0, 1, count - 1, count})
    missing = [gone for size in sizes for gone in combinations(stocks, size)]
    found = np.array([[i not in gone for i in range(flow.n)] for gone in missing])
    return found[~_refilled(flow, found)]


@np.errstate(all="ignore")
def _refilled(flow: Flow, present: Array) -> Array:
    """On which faces some absent stock is always being fed, as an age class is by the one below."""
    numbers, x = flow.numbers, flow.from_log(scattered(_PROBES, flow.n))[0]
    ends = np.clip([numbers.u_min, numbers.u_max], -_HUGE, _HUGE)
    u = np.where(spread(_PROBES, flow.m + 1)[:, 1:] < 0.5, *ends)
    u[:2] = ends
    rates = flow.system.rates(0.0, x * present[:, None], u, numbers.p)[0]
    return np.asarray(((rates > 0).all(axis=1) & ~present).any(axis=1))


def scattered(count: int, dimension: int) -> Array:
    """Starting levels: most near the problem's own scale, and some a million times off."""
    cube = 2 * spread(count, dimension + 1) - 1
    width = np.array([1.0, 3.0, 3.0, 8.0, 2.0, 16.0])[np.arange(count) % 6, None]
    # In many dimensions a start is useful only if its states are off by similar factors.
    together = np.arange(count)[:, None] % 6 == 4
    return width * cube[:, 1:] / np.where(together, 2, 1) + together * 14 * cube[:, :1]


def per_head(flow: Flow, level: Array, present: Array, u: Array) -> tuple[Array, Array, Array]:
    """Growth rates per head, and their derivatives by the levels and by the controls."""
    x, stretch = flow.from_log(level)
    f, f_x, f_u = flow(np.where(present, x, 0.0), u)
    size, eye = np.where(flow.signed, flow.scale, x), np.eye(flow.n)
    rate = f / size
    slope = f_x * stretch[:, None] / size[..., None] - eye * np.where(flow.signed, 0, rate)[:, None]
    slope = np.where(present[:, :, None] & present[:, None], slope, eye * ~present[:, None])
    # On a continuum, rounding leaves rates and slopes that would lead Newton's method astray.
    dead = np.maximum(np.abs(rate), largest(slope)) < _ROUNDING * flow.pace
    rate, slope = np.where(dead, 0, rate), np.where(dead[..., None], 0, slope)
    return np.where(present, rate, level), slope, f_u / size[..., None] * present[..., None]


def solve_on_faces(flow: Flow, levels: Array, present: Array, u: Array) -> tuple[Array, Array]:
    """The equilibria reached from `levels`, each row on its own face and under its own controls."""
    u = np.broadcast_to(u, (len(levels), flow.m))
    roots, rows = find_roots(
        lambda at, i: per_head(flow, at, present[i], u[i])[:2], levels * present
    )
    x = np.where(present[rows], flow.from_log(roots)[0], 0.0)
    x[flow.signed & (np.abs(roots) < _ROUNDING)] = 0.0
    with np.errstate(all="ignore"):
        # The absent stocks must stay absent, and a root must not be one at zero in disguise.
        size = np.where(flow.signed | ~present[rows], flow.scale, x)
        real = (np.abs(flow(x, u[rows])[0]) <= AT_REST * flow.pace * size).all(axis=1)
    real &= ((np.abs(roots) < _FARTHEST) | ~present[rows]).all(axis=1)
    return x[real], rows[real]


def find_equilibria(flow: Flow) -> list[tuple[Array, bool]]:
    """Each equilibrium under the constant controls, and whether it stands for a continuum."""
    each, u = faces(flow), flow.numbers.u
    count = int(np.clip(_STARTS // len(each), _STARTS_A_FACE, _STARTS_A_STATE * flow.n))
    levels = np.tile(scattered(count, flow.n), (len(each), 1))
    x, _ = solve_on_faces(flow, levels, np.repeat(each, count, axis=0), u)
    # Of a continuum, the point nearest the start is kept.
    x = x[np.argsort(_from_start(flow, x))]
    x = x[distinct(flow.to_log(x), _SAME)]
    present = (x != 0) | flow.signed
    sliding = _can_slide(flow, x, present)

    found: list[tuple[Array, bool]] = []
    continua: list[Array] = []
    for k in np.argsort(-present.sum(axis=1), kind="stable"):
        larger = [face for face in continua if (face >= present[k]).all()]
        if sliding[k] and any((face == present[k]).all() for face in larger):
            continue
        if any(_borders(flow, x[k], face) for face in larger if (face != present[k]).any()):
            continue
        found.append((x[k], bool(sliding[k])))
        continua += [present[k]] if sliding[k] else []
    return sorted(found, key=lambda item: (np.count_nonzero(item[0]), item[0].tolist()))


def one_per_continuum(flow: Flow, x: Array, slopes: Array) -> list[tuple[int, bool]]:
    """Which of some distinct roots to keep, and whether each stands for a continuum.

    Roots on one face whose equations have singular `slopes` are taken to be of one continuum,
    and the one nearest the starting state is kept.
    """
    slopes = finite_or_zero(slopes)
    slopes = slopes / (np.abs(slopes).max(axis=2, keepdims=True) + TINY)
    flat = np.linalg.svd(slopes, compute_uv=False)[:, -1] < _SINGULAR
    groups: dict[object, list[int]] = {}
    for k in range(len(x)):
        groups.setdefault(((x[k] != 0) | flow.signed).tobytes() if flat[k] else k, []).append(k)
    distance = _from_start(flow, x)
    return [(group[distance[group].argmin()], len(group) > 1) for group in groups.values()]


def _from_start(flow: Flow, x: Array) -> Array:
    return np.abs(flow.to_log(x) - flow.to_log(flow.numbers.x0)).clip(0, 99).sum(axis=1)


def _can_slide(flow: Flow, x: Array, present: Array) -> Array:
    """Whether a step along the Jacobian's null vector leads to another equilibrium."""
    level, u = flow.to_log(x) * present, np.broadcast_to(flow.numbers.u, (len(x), flow.m))
    with np.errstate(all="ignore"):
        slope = finite_or_zero(per_head(flow, level, present, u)[1])
    steepest = np.abs(slope).max(axis=2, keepdims=True) + TINY
    _, sizes, directions = np.linalg.svd(slope / steepest)
    flat = np.flatnonzero(sizes[:, -1] < _NEARLY_SINGULAR)
    moved, rows = solve_on_faces(
        flow, (level + _SLIDE * directions[:, -1])[flat], present[flat], u[flat]
    )
    apart = np.abs((flow.to_log(moved) - level[flat[rows]]) * present[flat[rows]]).max(
        axis=1, initial=0
    )
    return np.isin(np.arange(len(x)), flat[rows[(apart > _SLIDE / 5) & (apart < 4 * _SLIDE)]])


def _borders(flow: Flow, x: Array, face: Array) -> bool:
    """Whether `x` is where a continuum on the larger `face` ends."""
    inside = np.where(face & (x == 0), 1e-4 * flow.scale, x)
    near, _ = solve_on_faces(flow, flow.to_log(inside[None]), face[None], flow.numbers.u)
    return bool(len(near) and (np.abs(near[0] - x) < 1e-2 * np.maximum(flow.scale, x)).all())
