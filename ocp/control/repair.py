"""Propose better lists of arcs, from the way in which one list fails."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ocp.control.certificate import Audit
from ocp.control.junctions import Phase
from ocp.control.modes import FREE, MAX, MIN, Mode, law_of
from ocp.control.reading import Sketch
from ocp.control.task import Task

_BROKEN = 2e-7


def without_phase(task: Task, sketch: Sketch, k: int) -> Iterator[Sketch]:
    """Phase k has shrunk past nothing: its two junctions trade places, or it goes."""
    phases, times = list(sketch.structure.phases), sketch.times.copy()
    if 0 < k < len(phases) - 1:
        before, mode, after = (phase.mode for phase in phases[k - 1 : k + 2])
        if not _changes(before, mode) & _changes(mode, after):
            pairs = zip(before.controls, mode.controls, after.controls, strict=True)
            controls = tuple(c if b != c else a for a, b, c in pairs)
            swapped = Mode(
                controls,
                before.active ^ mode.active ^ after.active,
                before.season + after.season - mode.season,
            )
            if law_of(task, swapped):
                order = np.r_[times[:k], np.sort(times[k : k + 2]), times[k + 2 :]]
                yield _tidy(sketch, [*phases[:k], Phase(swapped), *phases[k + 1 :]], order)
    seasons = [phase.mode.season for phase in phases]
    if len(phases) > 1 and (seasons.count(seasons[k]) > 1 or k == len(phases) - 1):
        last = k == len(phases) - 1
        if k > 0 and not last:
            times[k] = times[k : k + 2].mean()
        gone = phases.pop(k)
        rest = np.delete(times, k if last else k + 1)
        if last:
            met = {j for j in gone.mode.active if not task.hamiltonian.mixed[j]} | gone.touches
            if touches := frozenset(met - phases[-1].mode.active):
                yield _tidy(sketch, [*phases[:-1], Phase(phases[-1].mode, touches)], rest)
        yield _tidy(sketch, phases, rest)


def within_horizon(task: Task, sketch: Sketch) -> Sketch | None:
    """If a free final time has left its range, the same arcs ending at the nearer limit."""
    end, structure = sketch.times[-1], sketch.structure
    if structure.ending != "free" or task.earliest <= end <= task.latest:
        return None
    limit = np.clip(end, task.earliest, task.latest)
    ended = structure._replace(ending="earliest" if end < task.earliest else "latest")
    return Sketch(ended, np.r_[sketch.times[:-1].clip(0, limit), limit])


def with_end_arcs(task: Task, sketch: Sketch) -> Iterator[Sketch]:
    """A singular or boundary arc reaches an end or a date only by chance: add a short bang arc."""
    times, modes = sketch.times, [phase.mode for phase in sketch.structure.phases]
    seasons = [None, *(mode.season for mode in modes), modes[-1].season if task.endless else None]
    for k, mode in reversed(list(enumerate(modes))):
        law, brief = law_of(task, mode), 0.02 * min(1.0, float(times[k + 1] - times[k]))
        spans = [(times[k + 1] - brief, times[k + 1])] * (seasons[k + 2] != mode.season)
        spans += [(times[k], times[k] + brief)] * (seasons[k] != mode.season)
        for (start, stop), i, bound in product(spans, mode.free, (MAX, MIN)):
            if law and law.invariants:
                yield from _inserted(task, sketch, start, stop, i, bound)


def with_arc(task: Task, sketch: Sketch, audit: Audit) -> Iterator[Sketch]:
    """Insert an arc where a sign or a bound is most broken."""
    m, kinds = task.m, audit.path.kinds[:, None]
    u, multiplier, switching = audit.z[..., :m], audit.z[..., m:], audit.terms.switching
    movable = task.u_min < task.u_max
    # By how much each condition is broken, and the change that would mend it.
    faults = {
        (0, MIN): np.maximum(task.u_min - u, (kinds == MAX) * movable * -switching),
        (0, MAX): np.maximum(u - task.u_max, (kinds == MIN) * movable * switching),
        (m, 1): -audit.terms.slack,
        (m, 0): -multiplier,
    }
    series = [
        (excess[..., i].ravel(), first + i, to)
        for (first, to), excess in faults.items()
        for i in range(excess.shape[-1])
    ]
    t = audit.t.ravel()
    for excess, item, to in sorted(series, key=lambda fault: -fault[0].max())[:2]:
        peak = int(excess.argmax())
        if not excess[peak] > _BROKEN:
            break
        fine = np.flatnonzero(excess <= min(1e-3 * excess[peak], _BROKEN))
        first, last = fine[fine < peak].max(initial=0), fine[fine > peak].min(initial=len(t) - 1)
        if item >= m and to:
            yield from _touching(task, sketch, t[peak], item - m, at_end=peak == len(t) - 1)
        start, stop, mode = t[first], t[last], _mode_at(sketch, t[peak], peak % audit.t.shape[1])
        spans = [(start, stop)]
        if item < m and mode.controls[item] == FREE and law_of(task, mode).invariants:  # type: ignore[union-attr]
            # To rejoin its arc, the control must reach the bound early and leave it late.
            margin = (stop - start) / 2
            spans = [(start - margin, stop + margin), (start - margin, np.inf), (0, stop + margin)]
        for span in spans:
            yield from _inserted(
                task, sketch, *_within_arc(sketch, *span, t[peak], item, mode), item, to
            )
        if item >= m and not to:
            yield from _detours(task, sketch, start - (stop - start), stop, item - m)
        if item >= m and to and peak < len(t) - 1:
            yield from _touching(task, sketch, t[peak], item - m, at_end=False, force=True)

    for j in np.flatnonzero(audit.path.atoms.min(axis=(0, 1), initial=0) < -_BROKEN):
        phases = [Phase(mode, touches - {j}) for mode, touches in sketch.structure.phases]
        yield _tidy(sketch, phases, sketch.times)


def _detours(task: Task, sketch: Sketch, start: float, stop: float, j: int) -> Iterator[Sketch]:
    """Leave the state constraint j with a control on one bound, and come back on the other."""
    start, middle = max(start, 0.0), (max(start, 0.0) + stop) / 2
    for first in (MIN, MAX) if not task.hamiltonian.mixed[j] else ():
        phases, times = _split(sketch, start, middle, stop)
        for k, (mode, touches) in enumerate(phases):
            if start <= (times[k] + times[k + 1]) / 2 <= stop and j in mode.active:
                i = min(law_of(task, mode).bound)  # type: ignore[union-attr]
                moved = mode.toggled(j).with_control(i, first if times[k] < middle else 1 - first)
                at_end = k == len(phases) - 1 and not task.endless
                phases[k] = Phase(moved, touches | {j} if at_end else touches)
        if all(law_of(task, phase.mode) for phase in phases):
            yield _tidy(sketch, phases, times)


def _mode_at(sketch: Sketch, t: float, node: int) -> Mode:
    """The mode at a piece's `node`-th point, which may lie on a junction."""
    k = np.searchsorted(sketch.times[1:-1], t + (-1e-11 if node else 1e-11))
    return sketch.structure.phases[k].mode


def _within_arc(
    sketch: Sketch, start: float, stop: float, t: float, item: int, mode: Mode
) -> tuple[float, float]:
    """The span cut down to the arc around `t` on which `item` is as it is in `mode`."""

    def state(mode: Mode) -> int:
        m = len(mode.controls)
        return mode.controls[item] if item < m else item - m in mode.active

    times = sketch.times
    other = np.array([state(phase.mode) != state(mode) for phase in sketch.structure.phases])
    earlier, later = (
        times[1:][other & (times[1:] <= t + 1e-11)],
        times[:-1][other & (times[:-1] >= t - 1e-11)],
    )
    return earlier.max(initial=max(start, 0.0)), later.min(initial=min(stop, times[-1]))


def _touching(
    task: Task, sketch: Sketch, t: float, j: int, *, at_end: bool, force: bool = False
) -> Iterator[Sketch]:
    """The plan meets the state constraint j at one instant: at its end, or on the way."""
    if task.hamiltonian.mixed[j] or not (force or (at_end and not task.endless)):
        return
    phases, times = _split(sketch, t)
    k = max(int(np.searchsorted(times, t - 1e-12)) - 1, 0)
    phases[k] = Phase(phases[k].mode, phases[k].touches | {j})
    yield _tidy(sketch, phases, times)


def _inserted(
    task: Task, sketch: Sketch, start: float, stop: float, item: int, to: int
) -> Iterator[Sketch]:
    """Each way of putting `item` in the state `to` from `start` to `stop`."""
    phases, times = _split(sketch, start, stop)
    inside = [k for k in range(len(phases)) if start <= (times[k] + times[k + 1]) / 2 <= stop]
    options = {k: list(_neighbours(task, phases[k].mode, item, to)) for k in inside}
    for choice in range(min(3, max(map(len, options.values()), default=0))):
        changed = phases.copy()
        for k, modes in options.items():
            if modes:
                changed[k] = phases[k]._replace(mode=modes[min(choice, len(modes) - 1)])
        yield _tidy(sketch, changed, times)


def _neighbours(task: Task, mode: Mode, item: int, to: int) -> Iterator[Mode]:
    """The modes nearest to `mode` with `item` moved towards `to`, likeliest first."""
    m = task.m
    if item < m and mode.controls[item] == FREE:
        moved = mode.with_control(item, to)
        options = [moved, *(moved.toggled(j) for j in mode.active)]
        options += [moved.with_control(i, FREE) for i in range(m) if i != item and mode.active]
    elif item < m:
        options = [mode.with_control(item, to), mode.with_control(item, FREE)]
        options = options[::-1] if task.curved[item] else options
        freed = mode.with_control(item, FREE)
        options += [freed.toggled(j) for j in range(task.k) if j not in mode.active]
    elif to == (item - m in mode.active):
        options = []
    elif to:
        moved = mode.toggled(item - m)
        options = [moved, *(moved.with_control(i, FREE) for i in range(m) if i not in mode.free)]
    else:
        moved = mode.toggled(item - m)
        options = [moved, *(moved.with_control(i, b) for i in mode.free for b in (MIN, MAX))]
    return (option for option in options if law_of(task, option))


def _changes(old: Mode, new: Mode) -> set[object]:
    controls = {i for i, where in enumerate(old.controls) if where != new.controls[i]}
    date = ["season"] if old.season != new.season else []
    return {*controls, *(("constraint", j) for j in old.active ^ new.active), *date}


def _split(sketch: Sketch, *cuts: float) -> tuple[list[Phase], np.ndarray]:
    phases, times = list(sketch.structure.phases), sketch.times
    for cut in cuts:
        if np.abs(times - cut).min() > 1e-9 and 0 < cut < times[-1]:
            k = int(np.searchsorted(times, cut)) - 1
            phases.insert(k, Phase(phases[k].mode))
            times = np.insert(times, k + 1, cut)
    return phases, times


def _tidy(sketch: Sketch, phases: list[Phase], times: np.ndarray) -> Sketch:
    """The sketch with neighbours of one mode merged, and its times in order."""
    keep = [
        k
        for k, phase in enumerate(phases)
        if k == len(phases) - 1 or phase.touches or phase.mode != phases[k + 1].mode
    ]
    ends = np.maximum.accumulate(np.clip(times[1:][keep], 0, times[-1]))
    structure = sketch.structure._replace(phases=tuple(phases[k] for k in keep))
    return Sketch(structure, np.r_[0.0, ends])
