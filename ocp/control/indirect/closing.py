"""End an infinite plan on a cycle.

The middle of a long finite plan is near the best cycle. It is cut off there, at a time T, and its
last period P is closed:

    λ(T) = λ(T − P),    and P is the formulas' period or, if they have none, n·(x(T) − x(T − P)) = 0

for the direction of motion n at T − P. Newton's method then puts the plan on the cycle's stable
manifold, and periods are added until the states repeat as well. See Grass, Caulkins, Feichtinger,
Tragler and Behrens, "Optimal Control of Nonlinear Processes", on optimal limit cycles.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.control.arcs import Mode, known_equations
from ocp.control.certificate.checks import CHECKS
from ocp.control.indirect.adaptive import solve_arcs
from ocp.control.indirect.bvp import NO_LENGTH
from ocp.control.indirect.exact import Exact, resolved
from ocp.control.indirect.repair import split
from ocp.control.indirect.structure import ArcGuess, Phase, Structure, describe
from ocp.control.path import Path
from ocp.control.scaling import ScaledProblem
from ocp.numerics.budget import out_of_time
from ocp.numerics.journal import logged
from ocp.numerics.kernel import Array

# The part of a finite plan, as shares of its length, that is taken to be clear of its end; and the
# part in which it must still be switching for its junctions to mark the periods.
_CLEAR, _MIDDLE = 0.7, 0.35
# A plan has come round if it is back to within this share of its swing; or to within this share of
# the formulas' period.
_RECURS, _SAME_PERIOD = 0.3, 0.05
# A swing smaller than this is a plan at rest.
_AT_REST = 1e-4
# The plan repeats when a period changes it by less than this.
_CLOSED = CHECKS["tail"][0] / 2
# Limits on the work: cuts tried, rounds of adding periods, periods in a round, and phases in all.
_MOST_CUTS, _MOST_ROUNDS, _MOST_ADDED, _MOST_PHASES = 2, 7, 40, 500
_SAMPLES = 2000


def closed(finite: Exact, scaled: ScaledProblem) -> Exact | None:
    """The certified plan of the infinite problem `scaled` that starts as `finite` does, if any."""
    for arcs in _cuts(finite, scaled)[:_MOST_CUTS]:
        if exact := on_the_cycle(scaled, arcs, finite.audit.path):
            return exact
    return None


def _cuts(finite: Exact, scaled: ScaledProblem) -> list[ArcGuess]:
    """Ways to cut `finite` after a period, the most promising first."""
    path, period = finite.audit.path, scaled.calendar.period
    arcs = ArcGuess(finite.extremal.layout.structure, finite.extremal.times)
    marks, found = _marks(arcs, path, scaled), []
    for i, last in enumerate(marks):
        for first in marks[:i][::-1]:
            if period and abs(last - first - period) > _SAME_PERIOD * period:
                continue
            if first < scaled.calendar.since or _modes(arcs, first) != _modes(arcs, last):
                continue
            y = path(np.linspace(first, last, 50))[0]
            miss, swing = np.abs(y[-1] - y[0]).max(), np.ptp(y, axis=0).max()
            if period or (swing > _AT_REST and miss < _RECURS * swing):
                cut = _cut(arcs, first, last, period)
                # Beside an arc with invariants, the costates repeat only as a double root.
                tied = any(known_equations(scaled, mode).invariants for mode in _modes(arcs, last))
                found.append(((tied, max(miss, _CLOSED), last), cut))
                break
    return [cut for _, cut in sorted(found, key=lambda entry: entry[0])]


def _marks(arcs: ArcGuess, path: Path, scaled: ScaledProblem) -> Array:
    """The times at which a period may start: at junctions, if the plan goes on switching."""
    end, period = path.breaks[-1], scaled.calendar.period
    plain = np.array([not phase.touches for phase in arcs.structure.phases[:-1]], dtype=bool)
    junctions = arcs.times[1:-1][plain & (arcs.times[1:-1] < _CLEAR * end)]
    if np.count_nonzero(junctions > _MIDDLE * end) > 1:
        return junctions
    since = max(junctions.max(initial=0), scaled.calendar.since)
    if period:
        return np.arange(np.floor(since / period) + 1, _CLEAR * end / period) * period
    t = np.linspace(since, _CLEAR * end, _SAMPLES)
    x = path(t)[0][:, : scaled.n]
    x = x[:, np.ptp(x, axis=0).argmax()]
    rising = (x[:-1] < x.mean()) & (x[1:] >= x.mean())
    return t[1:][rising]


def _modes(arcs: ArcGuess, t: float) -> list[Mode]:
    """The modes just before and just after `t`, whatever the date."""
    sides = np.searchsorted(arcs.times, [t - NO_LENGTH, t + NO_LENGTH]) - 1
    return [arcs.structure.phases[k].mode._replace(season=0) for k in sides]


def _cut(arcs: ArcGuess, first: float, last: float, period: float) -> ArcGuess:
    phases, times = split(arcs, first, last)
    start, stop = (int(np.abs(times - t).argmin()) for t in (first, last))
    ending = Structure(tuple(phases[:stop]), "season" if period else "cycle", start)
    return ArcGuess(ending, times[: stop + 1])


def on_the_cycle(scaled: ScaledProblem, arcs: ArcGuess, guess: Path) -> Exact | None:
    """Solve with ever more periods, until the last of them repeats."""
    last, added = np.inf, 1
    for _ in range(_MOST_ROUNDS):
        undated = len(scaled.calendar.dates) and arcs.times[-1] > scaled.reach
        if len(arcs.times) > _MOST_PHASES or undated or out_of_time():
            return None
        with logged(f"cycle, guessed as {describe(scaled, arcs)}", "arc_lists") as line:
            extremal = solve_arcs(scaled, arcs, guess)
            if not (extremal and extremal.sound):
                line.outcome = "Newton's method failed"
                return None
            guess, arcs = extremal.path(scaled), ArcGuess(arcs.structure, extremal.times)
            miss = guess.mismatch
            line.outcome = f"it repeats to {miss:.0e}"
            if miss < _CLOSED:
                exact = resolved(Exact(scaled, extremal))
                line.outcome += f", and fails {exact.certificate.failures or 'no check'}"
                # What is left of the miss also shows in δV = H, and another period shrinks it.
                if exact.certificate.failures != ["tail"]:
                    return exact if exact.certificate.passed else None
        if miss >= last:
            return None
        # The miss shrinks by the same factor in each period.
        needed = added * np.log(_CLOSED / miss) / np.log(miss / last) if last < np.inf else 1
        last, added = miss, int(np.clip(np.ceil(needed), 1, _MOST_ADDED))
        arcs, guess = _repeated(scaled, arcs, added), _continued(scaled, guess, added)
    return None


def _repeated(scaled: ScaledProblem, arcs: ArcGuess, count: int) -> ArcGuess:
    """`arcs`, with so many more periods."""
    (phases, ending, start, _), times = arcs.structure, arcs.times
    period, own = times[-1] - times[start], len(phases) - start
    if phases[start - 1].mode == phases[start].mode:  # The period's start is no switch, and moves.
        return ArcGuess(arcs.structure, np.r_[times[:-2], times[-2:] + count * period])
    later = np.concatenate([times[start + 1 :] + k * period for k in range(1, count + 1)])
    times, phases = np.r_[times, later], (*phases, *phases[start:] * count)
    seasons = np.searchsorted(scaled.calendar.dates, (times[1:] + times[:-1]) / 2)
    return ArcGuess(
        Structure(tuple(_dated(phases, seasons, start + own)), ending, start + count * own), times
    )


def _dated(phases: tuple[Phase, ...], seasons: Array, first: int) -> Iterator[Phase]:
    for k, (mode, touches) in enumerate(phases):
        yield Phase(mode._replace(season=int(seasons[k])) if k >= first else mode, touches)


def _continued(scaled: ScaledProblem, path: Path, count: int) -> Path:
    """`path`, with its last period repeated so many times."""
    own = path.last_period
    pieces = np.r_[np.arange(len(own)), np.tile(np.flatnonzero(own), count)]
    parts = {name: getattr(path, name)[pieces] for name in ("y", "z", "atoms", "kinds")}
    if scaled.events:
        dates = np.r_[0, scaled.calendar.dates][: len(path.choices)]
        rows = path.choices[dates > path.breaks[own.argmax()] - NO_LENGTH]
        parts["choices"] = np.vstack([path.choices, *[rows] * count])
    return replace(path, breaks=np.r_[0, np.cumsum(path.widths[pieces])], **parts)
