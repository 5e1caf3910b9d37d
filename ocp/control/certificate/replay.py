"""Integrate states, costates and value under a path's own controls.

The integrator is explicit Gragg-Bulirsch-Stoer extrapolation with error control, which shares
nothing with the collocation that found the path. All pieces advance together, each from the
path's own values: the costates grow without bound forwards in time, as do the states around an
unstable optimum, so one unbroken run would measure that growth and not the plan.

The midpoint rule on nⱼ steps gives Tⱼ₁, whose error is a series in 1/nⱼ², and

    Tⱼ,ₖ₊₁ = Tⱼₖ + (Tⱼₖ − Tⱼ₋₁,ₖ) / ((nⱼ / nⱼ₋ₖ)² − 1).

See Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", section II.9. It does
not use `numerics.runge_kutta`, so that a fault there cannot hide itself.
"""

import casadi as ca
import numpy as np

from ocp.control.hamiltonian import Hamiltonian
from ocp.control.path import within
from ocp.control.scaling import ScaledProblem
from ocp.numerics.cache import built_once
from ocp.numerics.kernel import Array, Kernel, column
from ocp.numerics.piecewise import DEGREE, TO_POWERS

# A hundredth of the tightest check. Across a kink the error falls slowly, so once a piece has had
# its most steps the second is accepted.
_TOLERANCE, _ACCEPTED = 1e-10, 1e-8
# The steps between two stops that are tried in turn, and the most in a whole piece.
_LADDER, _MOST_STEPS = (1, 2, 4, 8, 32, 128, 512, 2048), 2048
# Costates that need more substeps than this between two stops are growing too fast to be checked.
_MOST_FOR_COSTATES = 32
# A scaled stock this near its floor has run out.
_EMPTY = 1e-9
# The midpoint steps whose results are extrapolated to a step of zero.
_SUBSTEPS = (2, 4, 6, 8)


def replay(
    scaled: ScaledProblem,
    breaks: Array,
    start: Array,
    z: Array,
    stops: Array,
    *,
    costates: bool = True,
) -> Array:
    """(piece, stop, y and then present value earned) at the fractions `stops` of each piece.

    What cannot be integrated to tolerance comes back as NaN: a piece, or its costates alone.
    Without `costates`, no effort is spent on them.
    """
    step = _step(scaled.hamiltonian)
    powers = (TO_POWERS @ z).reshape(len(z), -1)
    pieces = np.hstack([within(breaks, np.zeros(1)), np.diff(breaks)[:, None], powers])
    start = np.hstack([start, np.zeros((len(z), 1))])
    found = np.full((len(z), len(stops), start.shape[1]), np.nan)
    errors = np.zeros((len(z), 2))
    ladder = [count for count in _LADDER if count * len(stops) <= _MOST_STEPS]
    pending, signed = np.arange(len(z)), scaled.x_min < 0
    for substeps in ladder:
        grid = np.interp(np.arange(len(stops) * substeps + 1) / substeps, *_ramp(stops))
        live, state, given, errors[pending] = pending, start[pending], pieces[pending], 0
        for i in range(len(grid) - 1):
            state, estimate = step(state, grid[i : i + 2], given, signed, scaled.theta)
            errors[live] += estimate
            found[live, i // substeps] = state
            # Errors only add up, so a piece whose states are already too far off goes no further.
            going = errors[live, 0] <= (_TOLERANCE if substeps < ladder[-1] else _ACCEPTED)
            if not going.all():
                live, state, given = live[going], state[going], given[going]
            if not len(live):
                break
        # Where a stock has run out its price may be infinite, and no step is short enough.
        empty = (found[pending, -1, : scaled.n] <= scaled.x_min + _EMPTY).any(axis=1)
        excused = (empty & (substeps > 2)) | (not costates or substeps >= _MOST_FOR_COSTATES)
        good = errors[pending] <= _TOLERANCE
        if not len(pending := pending[~(good[:, 0] & (good[:, 1] | excused))]):
            break
    lost = ~(errors <= _ACCEPTED)
    found[lost[:, 0]], found[lost[:, 1], :, scaled.n : -1] = np.nan, np.nan
    return found


def _ramp(stops: Array) -> tuple[Array, Array]:
    return np.arange(len(stops) + 1), np.concatenate([[0.0], stops])


@built_once
def _step(h: Hamiltonian) -> Kernel:
    """One step of order eight across `span` of a piece, and an estimate of its error."""
    state, span = ca.SX.sym("state", 2 * h.n + 1), ca.SX.sym("span", 2)
    start, width = ca.SX.sym("start"), ca.SX.sym("width")
    powers = ca.SX.sym("powers", h.z.numel(), DEGREE + 1)
    signed, part = ca.SX.sym("signed", h.n), ca.SX.sym("part")
    length = span[1] - span[0]
    fraction = span[0] + part * length
    z = powers[:, 0]
    for power in range(1, DEGREE + 1):
        z = z * (2 * fraction - 1) + powers[:, power]
    # A stock that has run out stays at zero.
    x = [
        ca.if_else(state[i] < 0, signed[i] * state[i], state[i]) if stays else state[i]
        for i, stays in enumerate(h.stops_at_zero)
    ]
    # Under a root or a jump the price of such a stock may be infinite, and is held where it is.
    abrupt = h.stops_at_zero & (h.rooted or h.nonsmooth)
    gone = [h.x[i] <= _EMPTY if stops else 0 for i, stops in enumerate(abrupt)]
    rate = ca.if_else(column([ca.SX(h.n, 1), *gone]), 0, h.rate)
    field = ca.vertcat(rate, ca.exp(-h.discount * h.t) * h.running)
    point = [start + fraction * width, column([*x, state[h.n : -1]]), z]
    (field,) = ca.substitute([field], h.point[:3], point)
    piece = ca.vertcat(start, width, ca.vec(powers))
    given = ca.vertcat(span, piece, signed, h.theta)
    change = ca.Function("change", [part, state, given], [width * length * field], {"cse": True})

    def slope(part: float, value: ca.SX) -> ca.SX:
        return change(part, value, given)

    first = slope(0, state)
    row: list[ca.SX] = []
    for level, count in enumerate(_SUBSTEPS, start=1):
        before, now = state, state + first / count
        for i in range(1, count):
            before, now = now, before + 2 / count * slope(i / count, now)
        above, row = row, [now]
        for j, earlier in enumerate(above, start=1):
            row.append(row[-1] + (row[-1] - earlier) / ((level / (level - j)) ** 2 - 1))
    # The difference measures the order-six result; the one returned is a good deal better.
    off = ca.fabs(row[-1] - row[-2]) / (1 + ca.fabs(row[-1])) / 10
    error = ca.vertcat(ca.sum1(off[: h.n]) + off[-1], ca.sum1(off[h.n : -1]))
    return Kernel([state, span, piece, signed, h.theta], [row[-1], error])
