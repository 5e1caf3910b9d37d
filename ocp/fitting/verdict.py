"""Whether a record determines a model, and what to be wary of if it does."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ocp.files.display import show
from ocp.fitting.design import Design, in_years
from ocp.fitting.inference import LocalFit, threshold
from ocp.fitting.likelihood import LEAST_ERROR, Likelihood
from ocp.fitting.quantities import quantities
from ocp.fitting.result import Interval, Match
from ocp.fitting.unknowns import DEPLETION, NEARLY_ZERO
from ocp.model.named import by_name

# Two good fits disagree about a parameter when they put it this many times apart.
_APART = 3.0
# Few stocks grow faster than this in a year.
_FAST = 1.5
# A shortfall below this many years of catch is only what the penalty on it leaves.
_SUPPLIED = 1e-3
# The normal distribution's 99% point, for a one-sided test of the residuals' autocorrelation.
_CORRELATED = 2.33
# An interval is lopsided if it reaches this many times further to one side, on a log scale, and
# by at least the second factor.
_LOPSIDED, _WIDE = 3.5, 1.25
# No field measurement has an error below this.
_TOO_EXACT = 0.01
# A prior is at odds with the data beyond this z, and outweighs them above this share.
_AT_ODDS, _MOSTLY = 2.5, 0.5


class Verdict(NamedTuple):
    """The estimates that can be stood by, the parameters in doubt, and why."""

    estimates: dict[str, Interval]
    doubts: tuple[str, ...] = ()
    reason: str = ""


def failure(likelihood: Likelihood, best: LocalFit) -> Verdict | None:
    """The verdict where even the best fit is no run of the model through the record."""
    design, run = likelihood.design, likelihood.run(best.theta)
    if run.shortfall < _SUPPLIED and np.isfinite(likelihood.errors(best.theta, run)).all():
        return None
    failing = "supply the catches" if run.shortfall >= _SUPPLIED else "follow the record"
    reason = f"no parameters in range let the model {failing}. "
    reason += "Check the fixed values, the bounds and the units."
    # A large enough stock supplies any catches, so then it is the indices that ask too much.
    if design.growth and design.capacity_is_open:
        reason = "the indices are fitted best by a stock that runs out before the catches do. "
        reason += f"Check both, or set a floor with --bounds {design.growth.capacity}=LOW:inf."
    if not design.growth:
        reason += " The search starts near the scenario's values: change them with --set."
    blank = dict.fromkeys(quantities(likelihood), Interval(None, None, None))
    return Verdict(blank, design.names, reason)


def verdict(
    likelihood: Likelihood, optima: list[LocalFit], estimates: dict[str, Interval]
) -> Verdict:
    design = likelihood.design
    estimates = _with_zeros(design, estimates)
    for doubts, cause in _doubts(likelihood, optima, estimates):
        # The intervals still hold, but no single value deserves to be quoted.
        unsure = {name: interval._replace(value=None) for name, interval in estimates.items()}
        return Verdict(unsure, doubts, f"{cause}. {_advice(design, doubts)}")
    return Verdict(estimates)


def _doubts(
    likelihood: Likelihood, optima: list[LocalFit], estimates: dict[str, Interval]
) -> Iterator[tuple[tuple[str, ...], str]]:
    """The parameters that the record leaves open, and how; the plainest reason first."""
    design, best = likelihood.design, optima[0]
    if unlimited := tuple(name for name in design.names if estimates[name].value is None):
        # A rate that may be zero is as much to blame as the capacity that then has no limit.
        rate = _vanishing_rate(design, estimates)
        doubts = (rate, *unlimited) if rate and rate not in unlimited else unlimited
        yield doubts, f"the data do not pin down {_listed(doubts)}"
    if (rate := _vanishing_rate(design, estimates)) and estimates[rate].value == 0:
        yield (rate,), f"the best fit has no growth at all, so the data say nothing of {rate}"

    def point(optimum: LocalFit) -> str:
        return show(by_name(design.names, likelihood.natural(optimum.theta)[: likelihood.size]), 2)

    for rival in optima[1:]:
        gaps = zip(design.names, np.abs(rival.theta - best.theta), strict=False)
        apart = tuple(name for name, gap in gaps if gap > math.log(_APART))
        if apart and rival.deviance - best.deviance < threshold(likelihood):
            rivalry = f"({point(rival)}) fits about as well as ({point(best)})"
            yield apart, f"{_listed(apart)} cannot be told, since {rivalry}"


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _vanishing_rate(design: Design, estimates: Mapping[str, Interval]) -> str | None:
    """The name of the growth rate, if the data allow it to be zero."""
    rate = design.growth.rate if design.growth else ""
    return rate if rate in estimates and estimates[rate].lower == 0 else None


def _with_zeros(design: Design, estimates: dict[str, Interval]) -> dict[str, Interval]:
    """Where a rate or a shape has reached its stand-in for zero, say zero."""
    found = dict(estimates)
    for name in (item.name for item in design.unknowns if item.may_vanish):
        found[name] = Interval(*(0.0 if v and v < 1.1 * NEARLY_ZERO else v for v in found[name]))
    if _vanishing_rate(design, found):
        found["msy"] = found["msy"]._replace(lower=0.0)
    return found


def _advice(design: Design, doubts: tuple[str, ...]) -> str:
    """It names a parameter about which nothing has been said yet."""
    growth = design.growth
    loose = [i.name for i in design.unknowns if i.may_vanish or not all(i.closed)]
    # A shape or a starting depletion is the first thing to give up.
    extras = [name for name in design.names if growth and name in (*growth.shapes, DEPLETION)]
    order = [*(name for name in extras if name in doubts), *doubts, *loose]
    if name := next((name for name in order if name in loose), None):
        flags = f"--fix {name}=VALUE, --bounds {name}=LOW:HIGH, --prior {name}=DISTRIBUTION"
        flags += ", --resilience CLASS" * bool(growth and name == growth.rate)
        advice = f"Fix or bound {name} from other knowledge ({flags})"
    else:
        advice = f"Narrow what is allowed for {_listed(doubts)}"
    if not growth:
        return f"{advice}, estimate fewer parameters, or observe more of the model."
    if DEPLETION not in (*design.names, *design.fixed):
        advice += ", give --depletion if fishing began before the record"
    return f"{advice}, or add years in which the stock both falls and recovers."


def _lopsided(interval: Interval) -> bool:
    value, lower, upper = interval
    if not (value and lower and upper and lower > 0):
        return False
    short, long = sorted((math.log(value / lower), math.log(upper / value)))
    return long > max(_LOPSIDED * short, math.log(_WIDE))


def shortcuts(design: Design, unsettled: tuple[str, ...]) -> Iterator[str]:
    """Cautions on what the fit assumed, or left undone, to give an answer."""
    if design.growth and design.scaled_by_catches:
        name = design.growth.capacity
        yield (
            f"The data set no upper limit on {name}, so it was given a wide prior that puts MSY "
            f"near the largest catch. That is wrong for a stock that was only ever lightly fished. "
            f"Replace it with --prior {name}=DISTRIBUTION."
        )
    if unsettled:
        yield (
            "The fit is so sensitive, as it is for a stock on the edge of collapse, that the "
            f"search was cut short: the intervals of {_listed(unsettled)} may be wider than shown."
        )


def _of_priors(
    likelihood: Likelihood, best: LocalFit, shares: Mapping[str, float]
) -> Iterator[str]:
    for name, score in zip(likelihood.design.priors, likelihood.scores, strict=True):
        if abs(z := score(best.theta)[0]) > _AT_ODDS:
            side = "above" if z > 0 else "below"
            yield f"The data put {name} {side} nearly all of its prior: the two disagree."
    if names := tuple(name for name, share in shares.items() if share > _MOSTLY):
        yield f"The priors say more than the data about {_listed(names)}."


def cautions(
    likelihood: Likelihood,
    best: LocalFit,
    estimates: Mapping[str, Interval],
    series: Mapping[str, Match],
    shares: Mapping[str, float],
    resolved: bool,
) -> Iterator[str]:
    design = likelihood.design
    if not resolved:
        yield "The model moves too fast between observations to be integrated accurately."
    if rate := _vanishing_rate(design, estimates):
        yield f"The data allow {rate} = 0, a stock that is only mined: MSY has no lower limit."
    pace = estimates.get(design.growth.rate) if design.growth else None
    if pace and (pace.value or 0) > _FAST:
        yield f"A growth rate above {_FAST} a year is rare: the curve may be following noise."
    yield from _of_priors(likelihood, best, shares)
    if names := tuple(name for name, interval in estimates.items() if _lopsided(interval)):
        name = "msy" if "msy" in names else names[0]
        middle, lower, upper = (show(end, 3) for end in estimates[name])
        yield (
            f"The interval is lopsided for {_listed(names)}: {name} is {middle}, but may be "
            f"anything from {lower} to {upper}. Go by the interval, and not by the estimate."
        )
    for item in (item for item in design.unknowns if item.name not in design.priors):
        value, *ends = map(item.is_bound, estimates[item.name])
        if value:
            yield f"{item.name} is at its bound, so the bound sets it and not the data."
        elif any(ends):
            yield f"The interval of {item.name} stops at its bound; the data allow more."
    for name, match in series.items():
        if match.sigma < _TOO_EXACT:
            finding = f"{name} is fitted to within {match.sigma:.1g} on a log scale"
            yield f"{finding}, closer than any survey is. Is it a measurement of abundance?"
        # Runs of one sign betray error in the dynamics, which this fit assumes away.
        e = match.residuals
        memory = np.sum(e[1:] * e[:-1]) / np.sum(e**2) if match.sigma > 10 * LEAST_ERROR else 0
        if memory > _CORRELATED / math.sqrt(len(e)):
            finding = f"The residuals of {name} are correlated ({memory:.2f})"
            yield f"{finding}, so the intervals are too narrow."
    rates = design.problem.model.dynamics.values()
    if not in_years(design.problem) and any("t" in rate.names for rate in rates):
        yield f"t is counted from {show(design.times[0])} here, but from 0 again in the scenario."
