"""The figure of a simulation: stocks and controls over time."""

import math

import numpy as np

from ocp.core.display import show
from ocp.plots import series, style
from ocp.simulation.trajectory import Trajectory


def plot_trajectory(run: Trajectory) -> style.Figure:
    """Draw `run`. One without end is shown until it has settled, or cycled a few times."""
    end = span(run)
    shown = slice(int(run.t.searchsorted(end)) + 1)
    groups = [
        (what, group)
        for what, named in (("stock", run.states), ("control", run.controls))
        for group in series.by_scale({name: values[shown] for name, values in named.items()})
    ]
    facts = [] if run.value is None else [f"value {show(run.value)}"]
    facts += [f"in the long run: {run.attractor}"] if run.attractor else []
    title = style.heading(run.problem.title, run.reason or "; ".join(facts))
    figure, panels = style.new_figure(len(groups), title, "time")
    for axes, (what, group) in zip(panels, groups, strict=True):
        if entries := series.draw(axes, run.t[shown], group, what):
            style.legend(axes, entries)
        style.steady_if_flat(axes)
    if end:
        panels[0].set_xlim(0, end)
    return figure


def span(run: Trajectory) -> float:
    """How much of the run is worth drawing."""
    if run.problem.horizon not in (None, math.inf):
        return run.t[-1]
    if run.attractor and run.attractor.period:
        return min(run.t[-1], _cycling_from(run, run.attractor.period) + 5 * run.attractor.period)
    return min(run.t[-1], 1.5 * (run.settling_time or math.inf))


def _cycling_from(run: Trajectory, period: float) -> float:
    """The start of the first turn that spans what the last one does, to within 5%."""
    x = np.column_stack(list(run.states.values()))
    turn, last = (run.t // period).astype(int), x[run.t >= run.t[-1] - period]
    near = 0.05 * np.ptp(last, axis=0) + 1e-3 * np.abs(x).max(axis=0)
    for k in np.unique(turn):
        part = x[turn == k]
        gaps = part.min(axis=0) - last.min(axis=0), part.max(axis=0) - last.max(axis=0)
        if (np.abs(gaps) <= near).all():
            return k * period
    return run.t[-1]
