"""Many noisy trajectories at once, summarised as they go."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.core import limits
from ocp.core.display import Block, Table, show
from ocp.core.errors import InputError
from ocp.core.flow import Flow
from ocp.core.kernel import Array, column
from ocp.core.model import entries_for
from ocp.core.named import Named, count, number
from ocp.core.noise import coexistence, noise_terms
from ocp.core.problem import Problem
from ocp.core.vectorized import Vectorized
from ocp.simulation.controllers import Controller

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Without a stated level, a stock has collapsed below this share of its start.
COLLAPSE = 0.1
_RECORDS = 100


class Estimate(NamedTuple):
    mean: float
    standard_error: float

    @classmethod
    def of(cls, sample: Array) -> "Estimate":
        return cls(float(sample.mean()), float(sample.std(ddof=1) / math.sqrt(len(sample))))

    def __str__(self) -> str:
        return f"{show(self.mean, 6)} ± {show(self.standard_error, 2)}"


class Fall(NamedTuple):
    """The chance of being below `level` at some step."""

    level: float
    probability: float
    standard_error: float


class Sampling(NamedTuple):
    """How many noisy paths to run, and what to watch for."""

    paths: int
    seed: int = 0
    steps: int | None = None
    below: Mapping[str, float] | None = None
    keep: int = 0


@dataclass(frozen=True, eq=False)
class Risk:
    """What noise makes of a policy.

    Attributes
    ----------
    t, mean, bands
        At each time, each state's mean, and its `quantiles` as rows.
    value, value_quantiles
        The objective's mean with its standard error, and its `quantiles`, each with its own.
    below, collapse
        For each watched state, the chance that it falls below its level; and that any does.
    kept
        The first few paths at the times `t`, if they were asked for.
    """

    paths: int
    seed: int
    steps: int
    quantiles: tuple[float, ...]
    t: Array
    mean: Named[Array]
    bands: Named[Array]
    value: Estimate | None
    value_quantiles: tuple[Estimate, ...]
    below: Named[Fall]
    collapse: Estimate
    kept: Named[Array]

    def outline(self) -> Iterator[Block]:
        rows = [(f"{x} at the end", *band[:, -1]) for x, band in self.bands.items()]
        if self.value:
            rows.append(("value", *(estimate.mean for estimate in self.value_quantiles)))
        title = (
            f"Under noise: {self.paths:,} paths of {self.steps:,} steps to t = {show(self.t[-1])}"
        )
        yield Table(title, ("", *(f"{q:.0%}" for q in self.quantiles)), rows)
        if self.value:
            yield f"Mean value: {self.value}"
        for x, fall in self.below.items():
            yield f"Chance that {x} falls below {show(fall.level, 4)}: {Estimate(*fall[1:])}"


def assess(problem: Problem, controller: Controller, end: float, sampling: Sampling) -> Risk:
    """Run noisy paths to `end`. Runs with one seed and one number of steps share their noise.

    The drift takes Adams-Bashforth steps and the noise Euler-Maruyama ones: weak order one, but
    without Euler's false growth of oscillations. Stocks are cut off at zero.
    """
    flow, (paths, seed, steps, below, keep) = Flow(problem), sampling
    if not problem.model.noise:
        raise InputError("paths need noise terms; add a [noise] table", "noise")
    count(paths, "paths", limits.PATHS, least=2)
    count(seed, "seed", 2**63, least=0)
    count(keep, "keep", min(paths, 100_000), least=0)
    steps = steps_for(flow, end) if steps is None else count(steps, "steps", limits.STEPS)
    levels = _levels(flow, below)
    system, n, h = flow.system, flow.n, end / steps
    noise = noise_terms(flow, ca.SX(coexistence(flow)))
    noisy = [i for i in range(n) if not noise[i].is_zero()]
    terms = column([h * system.f, math.sqrt(h) * noise, system.running])
    step = Vectorized(
        ca.vertcat(*system.arguments[:3]), ca.substitute(terms, system.p, ca.SX(flow.numbers.p))
    )
    random = np.random.Generator(np.random.SFC64(seed))
    # Nothing is caught from a stock that has run out.
    drains = np.argwhere((flow(flow.scale)[2] < 0) & ~(flow.signed | system.stays_at_zero)[:, None])

    x = np.repeat(flow.numbers.x0[:, None], paths, axis=1)
    lowest, earned, shock, floor = x.copy(), np.zeros(paths), np.empty(paths), flow.floor[:, None]
    marks = set(np.linspace(0, steps, min(steps, _RECORDS) + 1).round().astype(int).tolist())
    ranks = np.rint(np.array(QUANTILES) * (paths - 1)).astype(int)
    records, earlier, decided = [], None, -1
    with np.errstate(all="ignore"):
        for k in range(steps + 1):
            t = k * h
            turn = int(t / controller.review + 1e-9) if controller.review else k
            if turn != decided:
                chosen, decided = (
                    controller.decide(t, x.T if controller.uses_state else x[:, 0]).T,
                    turn,
                )
            u = list(chosen)
            for i, j in drains:
                u[j] = np.where(x[i] <= floor[i], 0.0, u[j])
            *changes, running = step([t, *x, *u])
            if problem.running:
                earned += (
                    (h / 2 if k in (0, steps) else h) * math.exp(-problem.discount * t) * running
                )
            if k in marks:
                records.append((t, x.mean(axis=1), np.sort(x)[:, ranks], x[:, :keep].copy()))
            if k == steps:
                break
            moves = [
                1.5 * now - 0.5 * old
                for now, old in zip(changes[:n], earlier or changes[:n], strict=True)
            ]
            earlier = changes[:n]
            for i in noisy:
                moves[i] = moves[i] + changes[n + i] * random.standard_normal(out=shock)
            for i, move in enumerate(moves):
                x[i] += move
            np.maximum(x, floor, out=x)
            np.minimum(lowest, x, out=lowest)
        terminal = flow.accounts(x.T, flow.numbers.u, end)[3][:, 0]
        rest = (
            running / problem.discount
            if problem.horizon == math.inf and problem.discount
            else terminal
        )
        values = problem.sense * (earned + math.exp(-problem.discount * end) * rest)
    if not np.isfinite(x).all():
        raise InputError(f"{steps:,} are too few for these equations, or a stock explodes", "steps")

    states = system.states
    times, means, bands, kept = (np.array(series) for series in zip(*records, strict=True))
    fallen = {name: lowest[states.index(name)] < level for name, level in levels.items()}
    priced = (problem.running or problem.terminal) and problem.horizon
    return Risk(
        paths,
        seed,
        steps,
        QUANTILES,
        times,
        Named(zip(states, means.T, strict=True)),
        Named(zip(states, bands.transpose(1, 2, 0).round(60), strict=True)),
        Estimate.of(values) if priced else None,
        tuple(_quantile(np.sort(values), q) for q in QUANTILES) if priced else (),
        Named((name, Fall(levels[name], *Estimate.of(flags))) for name, flags in fallen.items()),
        Estimate.of(np.any([np.zeros(paths, bool), *fallen.values()], axis=0)),
        Named(zip(states, kept.transpose(1, 2, 0), strict=True)) if keep else Named(),
    )


def steps_for(flow: Flow, end: float) -> int:
    return int(np.clip(30 * end * flow.pace, 1000, 100_000))


def _levels(flow: Flow, below: Mapping[str, float] | None) -> dict[str, float]:
    states = flow.system.states
    if below:
        return {
            x: number(level, key) for x, level, key in entries_for("state", states, below, "below")
        }
    return {
        x: COLLAPSE * start
        for x, start, signed in zip(states, flow.numbers.x0.tolist(), flow.signed, strict=True)
        if not signed
    }


def _quantile(ordered: Array, q: float) -> Estimate:
    """A quantile, with the standard error that its neighbouring ranks imply."""
    margin = math.sqrt(q * (1 - q) / len(ordered))
    low, middle, high = np.interp(
        [q - margin, q, q + margin], np.linspace(0, 1, len(ordered)), ordered
    )
    return Estimate(float(middle), float(high - low) / 2)
