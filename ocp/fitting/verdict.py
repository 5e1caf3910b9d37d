"""Whether a record determines a model, and what to be wary of if it does."""

import math
from collections.abc import Mapping

import numpy as np

from ocp.core.display import show
from ocp.core.named import by_name
from ocp.fitting.design import DEPLETION, NEARLY_ZERO, Design
from ocp.fitting.inference import Optimum, threshold
from ocp.fitting.likelihood import Likelihood
from ocp.fitting.result import Interval, Match


def verdict(
    likelihood: Likelihood, optima: list[Optimum], estimates: dict[str, Interval]
) -> tuple[dict[str, Interval], tuple[str, ...], str]:
    """The estimates that can be stood by, the parameters in doubt, and why."""
    design, best = likelihood.design, optima[0]
    names, run = tuple(item.name for item in design.unknowns), likelihood.run(best.theta)
    if not run.shortfall < 1e-3 or not np.isfinite(likelihood.errors(best.theta, run)).all():
        reason = "no parameters in range let the model follow the record; check the bounds, units and start."
        return dict.fromkeys(estimates, Interval(None, None, None)), names, reason

    estimates = _with_zeros(design, estimates)
    doubts = tuple(name for name in names if estimates[name].value is None)
    cause = f"the data set no limit to {' and '.join(doubts)}"
    if design.capacity and (rate := _rate(design)) and estimates[rate].value == 0:
        doubts, cause = (
            (rate,),
            f"the best fit has no growth at all, so the data say nothing of {rate}",
        )
    for rival in (o for o in optima[1:] if o.deviance - best.deviance < threshold(likelihood)):
        apart = np.flatnonzero(np.abs(rival.theta - best.theta)[: len(names)] > math.log(3))
        if len(apart):
            doubts = tuple(dict.fromkeys([*(names[i] for i in apart), *doubts]))
            one, other = (
                show(by_name(names, likelihood.natural(o.theta)[: len(names)]), 2)
                for o in (best, rival)
            )
            cause = f"{' and '.join(doubts)} cannot be told, since ({one}) fits no better than ({other})"
    if not doubts:
        return estimates, (), ""
    # The intervals still hold, but no single value deserves to be quoted.
    unsure = {name: interval._replace(value=None) for name, interval in estimates.items()}
    return unsure, doubts, f"{cause}. {_advice(design, doubts)}"


def _rate(design: Design) -> str | None:
    """The growth rate, if it is free to fall to zero."""
    return next(
        (
            item.name
            for item in design.unknowns
            if item.name == design.rate and item.low == NEARLY_ZERO
        ),
        None,
    )


def _with_zeros(design: Design, estimates: dict[str, Interval]) -> dict[str, Interval]:
    """Where a rate or a shape has reached its stand-in for zero, say zero."""
    found = dict(estimates)
    for name in (
        item.name for item in design.unknowns if item.low == NEARLY_ZERO and item.closed[0]
    ):
        found[name] = Interval(
            *(0.0 if end and end < 1.1 * NEARLY_ZERO else end for end in found[name])
        )
    if (rate := _rate(design)) and found[rate].lower == 0:
        found["msy"] = found["msy"]._replace(lower=0.0)
    return found


def _advice(design: Design, doubts: tuple[str, ...]) -> str:
    # A shape or a starting depletion is the first thing to give up.
    extras = [
        name for name in doubts if design.capacity and name not in (design.rate, design.capacity)
    ]
    name = (extras or doubts)[0]
    advice = (
        f"Fix or bound {name} from other knowledge (--fix {name}=VALUE, --bounds {name}=LOW:HIGH)"
    )
    if (
        design.capacity
        and design.depletion == 1
        and all(item.name != DEPLETION for item in design.unknowns)
    ):
        advice += ", give --depletion if fishing began before the record"
    return f"{advice}, or add years in which the stock both falls and recovers."


def cautions(
    design: Design, estimates: Mapping[str, Interval], series: Mapping[str, Match]
) -> list[str]:
    notes = []
    if (rate := _rate(design)) and estimates[rate].lower == 0:
        notes.append(
            f"The data do not rule out {rate} = 0, a stock that is only mined: MSY has no lower limit."
        )
    for item in design.unknowns:
        value = estimates[item.name].value
        if value and any(math.isclose(value, end, rel_tol=1e-3) for end in (item.low, item.high)):
            notes.append(f"{item.name} is at its bound, so the bound sets it and not the data.")
    for name, match in series.items():
        # Runs of one sign betray error in the dynamics, which this fit assumes away.
        e = match.residuals
        memory = np.sum(e[1:] * e[:-1]) / (np.sum(e**2) + 1e-300)
        if memory > 2.33 / math.sqrt(len(e)) and match.sigma > 1e-5:
            notes.append(
                f"The residuals of {name} are correlated ({memory:.2f}), so the intervals are too narrow."
            )
    return notes
