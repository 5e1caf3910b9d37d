"""Starts for a wide search. Where pulses pay, there is an optimum for each number of them."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ocp.control.arcs import FREE, MAX, MIN
from ocp.control.direct.activity import cell_modes
from ocp.control.direct.mesh import NlpSolution
from ocp.control.scaling import ScaledProblem
from ocp.control.trials import SAMPLES, Guess
from ocp.numerics.kernel import Array

# Regular trains have up to this many pulses, and are on for each of these shares of the time.
_MOST_PULSES, _DUTIES = 12, (0.25, 0.5)
# The fewest and the most switches of a random bang-bang control.
_SWITCHES = (1, 9)


def bang_bang_shares(controls: int, count: int) -> tuple[Array, list[str]]:
    """Regular trains and `count` seeded random controls, as `Trials.under` takes them."""
    shares, origins = [], []
    for pulses in range(1, _MOST_PULSES + 1):
        for duty, late in product(_DUTIES, (False, True)):
            on = (SAMPLES * (pulses - (1 - duty) * (not late)) + duty * late) % 1 < duty
            shares.append(np.repeat(on[:, None], controls, axis=1))
            origins.append(f"a train of {pulses} pulses")
    random = np.random.default_rng(0)
    for k in range(count):
        switches = [np.sort(random.random(random.integers(*_SWITCHES))) for _ in range(controls)]
        shares.append(
            np.transpose([(s.searchsorted(SAMPLES) + random.integers(2)) % 2 for s in switches])
        )
        origins.append(f"random bang-bang control {k + 1}")
    return np.array(shares, dtype=float), origins


def pulse_starts(scaled: ScaledProblem, nlp: NlpSolution) -> Array:
    """The times at which the busiest control rises from its lower bound to its upper one."""
    found = []
    for where in cell_modes(scaled, nlp)[0].T:
        bangs = np.flatnonzero(where != FREE)
        rises = (where[bangs[:-1]] == MIN) & (where[bangs[1:]] == MAX)
        found.append(nlp.breaks[bangs[1:][rises]])
    return max(found, key=len)


def _reopenings(scaled: ScaledProblem, nlp: NlpSolution) -> Array:
    """The times at which the busiest control leaves its lower bound, however far it then rises."""
    closed = cell_modes(scaled, nlp)[0].T == MIN
    return max((nlp.breaks[1:-1][shut[:-1] & ~shut[1:]] for shut in closed), key=len)


def one_pulse_more_and_fewer(scaled: ScaledProblem, nlp: NlpSolution) -> Iterator[Guess]:
    """`nlp` with one period repeated, and left out.

    In a finite plan that is the middle one, and the whole is stretched to the same horizon. In an
    infinite one it is the first, which counts most and has the finest steps, and the rest shifts.
    """
    infinite, (t, x, u, *_) = scaled.infinite_horizon, nlp.guess
    if len(starts := (_reopenings if infinite else pulse_starts)(scaled, nlp)) < 2:
        return
    a, b = starts[0 if infinite else len(starts) // 2 - 1 :][:2]
    for until, resume, origin in ((b, a, "one pulse more"), (a, b, "one pulse fewer")):
        rows = np.r_[np.flatnonzero(t < until), np.flatnonzero(t >= resume)]
        times = np.r_[t[t < until], t[t >= resume] + until - resume]
        yield Guess(times if infinite else times * t[-1] / times[-1], x[rows], u[rows], origin)
