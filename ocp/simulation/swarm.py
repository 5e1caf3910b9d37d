"""Run thousands of trajectories at once, only to learn the fate of each."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.core.flow import Flow
from ocp.core.kernel import Array, Kernel
from ocp.core.system import System, built_once

RESTS, CYCLES, ESCAPES, UNSETTLED = range(4)
# A round is `_CALLS` calls of four steps. When few runs are left, they get more rounds.
_ROUNDS, _MOST_ROUNDS, _FEW, _CALLS = 24, 120, 300, 30
# Levels: a stock is faint, as good as gone, and held at zero.
_FAINT, _GONE, _DEAD = -12.0, -30.0, -280.0


class Fates(NamedTuple):
    """For each run: its last state, with lost stocks at zero, and what it does there.

    `peak` holds its highest recent levels. `fading` marks swings that were still shrinking.
    """

    x: Array
    kind: Array
    peak: Array
    fading: Array


class _Round(NamedTuple):
    """The last levels and rates, the extreme levels, and how often each rate changed sign."""

    level: Array
    rate: Array
    low: Array
    high: Array
    turns: Array

    def only(self, rows: Array) -> "_Round":
        return _Round(*(part[rows] for part in self))


@np.errstate(all="ignore")
def fates(flow: Flow, starts: Array, settings: Array, *, backwards: bool = False) -> Fates:
    """Follow each row of `starts` under its row of `settings`: controls, then parameters."""
    step, count = _step(flow.system, tuple(flow.signed.tolist())), len(starts)
    given = np.r_[flow.scale, flow.pace * (-1 if backwards else 1)]
    w = np.broadcast_to(settings, (count, settings.shape[-1]))
    found = Fates(starts.copy(), np.full(count, UNSETTLED), starts.copy(), np.zeros(count, bool))
    level, h, alive = flow.fold(starts).clip(_DEAD), np.full((count, 1), 0.05), np.arange(count)
    rounds: list[_Round] = []
    for turn in range(1, _MOST_ROUNDS + 1):
        latest, h = _round(step, level, h, w[alive], given)
        rounds = [*rounds[-5:], latest]
        last = turn >= (_ROUNDS if len(alive) > _FEW else _MOST_ROUNDS)
        verdict = _judge(flow, rounds, last=last)
        going = (verdict.kind == UNSETTLED) & (not last)
        for whole, part in zip(found, verdict, strict=True):
            whole[alive] = part
        rounds = [earlier.only(going) for earlier in rounds]
        level, h, alive = latest.level[going], h[going], alive[going]
        if not len(alive):
            break
    return found


def _round(step: Kernel, level: Array, h: Array, w: Array, given: Array) -> tuple[_Round, Array]:
    low, high, turns, rate = level.copy(), level.copy(), np.zeros(level.shape), 0 * level
    for _ in range(_CALLS):
        level, h, following = step(level, h, w, given)
        np.minimum(low, level, out=low)
        np.maximum(high, level, out=high)
        turns += rate * following < 0
        rate = following
    return _Round(level, rate, low, high, turns), h


def _judge(flow: Flow, rounds: list[_Round], *, last: bool) -> Fates:
    """What up to six rounds show. On the `last` call, the evidence need not be as firm."""
    now, stock, full = rounds[-1], ~flow.signed, len(rounds) == 6
    swing, dead = now.high - now.low, stock & (now.high <= _DEAD)
    still = (swing < 2e-2) if last else (swing < 2e-3) & (np.abs(now.rate) < 1e-5)
    sinking = stock & (now.level == now.low) & (now.rate < 0)
    unchecked = now.rate / rounds[0].rate > 0.98
    sinking &= now.level < (np.where(unchecked, _FAINT / 3, _FAINT) if last else _GONE)
    # Stocks that sink together may yet turn, when one has become rare beside the other.
    rests = (still | dead | sinking).all(axis=1) & (full | (sinking.sum(axis=1) < 2))

    # On a cycle a stock may dip very low and return, so it is judged by its peaks.
    halves = rounds[:3], rounds[-3:]
    before, peak = (np.max([r.high for r in half], axis=0) for half in halves)
    lost = dead | (stock & (peak < _FAINT) & (peak < before - 0.5))
    earlier, recent = (
        np.where(lost, 0, top - np.min([r.low for r in half], axis=0)).max(axis=1)
        for top, half in zip((before, peak), halves, strict=True)
    )
    turns = np.sum([r.turns for r in rounds], axis=0)
    swings = full & ((turns >= 3) | lost | still).all(axis=1) & (recent > 2e-2)
    cycles = swings & (last | (np.abs(recent - earlier) < 5e-4 * recent))

    size = np.where(stock, now.level, np.abs(now.level))
    # A runaway may be too stiff to follow far, but nothing slows it.
    leaving = unchecked & (now.rate * now.level > 0) & (turns == 0) & ~rests[:, None]
    leaving &= (size > 3) & (swing > 2e-3) & (last | (full & ~stock & (size > 5)))
    escapes = ((size > 25) | leaving).any(axis=1)

    kind = np.select([escapes, rests, cycles], [ESCAPES, RESTS, CYCLES], UNSETTLED)
    lost = np.where(rests[:, None], dead | sinking | (stock & (now.level < _GONE)), lost)
    x = np.where(lost, 0.0, flow.unfold(now.level)[0])
    return Fates(x, kind, np.where(lost, _DEAD, peak), recent < 0.995 * earlier)


@built_once
def _step(system: System, signed: tuple[bool, ...]) -> Kernel:
    """Four Bogacki-Shampine steps in the levels, each run with its own step size."""
    n = len(signed)
    start, first, w = ca.SX.sym("level", n), ca.SX.sym("h"), ca.vertcat(system.u, system.p)
    scale, pace = ca.SX.sym("scale", n), ca.SX.sym("pace")
    # A dead stock is put far below any living one, so that no ratio of the two revives it.
    dead = start <= _DEAD
    stocks = ca.exp(ca.if_else(dead, _DEAD - 50, start))
    x = scale * ca.vertcat(*(ca.sinh(start[i]) if signed[i] else stocks[i] for i in range(n)))
    stretch = ca.vertcat(*(scale[i] * ca.cosh(start[i]) if signed[i] else x[i] for i in range(n)))
    rate = ca.substitute(system.f, system.x, x) / stretch / pace
    # Only restocking revives it. Slowing the clock in a crash keeps the orbit, and lets a stock
    # run out in finite time.
    held = ca.if_else(ca.logic_and(dead, ca.logic_not(rate > 1e100)), 0, rate)
    field = ca.Function(
        "field", [start, w, scale, pace], [held / ca.sqrt(1 + ca.sumsqr(held) / 400)]
    )

    level, h, k1 = start, first, field(start, w, scale, pace)
    for _ in range(4):
        k2 = field(level + h / 2 * k1, w, scale, pace)
        k3 = field(level + 0.75 * h * k2, w, scale, pace)
        moved = ca.fmax(level + h * (2 * k1 + 3 * k2 + 4 * k3) / 9, _DEAD)
        # Stocks that fall together die together: the survivor of such a pair could recover.
        dying = ca.mmax(ca.logic_and(moved <= _DEAD, level > _DEAD))
        moved = ca.if_else(ca.logic_and(dying, moved < _DEAD + 40), _DEAD, moved)
        k4 = field(moved, w, scale, pace)
        slack = 2e-4 * (1 + ca.fabs(level)) * ca.fmin(1, 1e-3 + 10 * ca.norm_2(moved - level))
        error = ca.norm_2(h * (-5 * k1 + 6 * k2 + 8 * k3 - 9 * k4) / 72 / slack)
        good = error <= 1
        level, k1 = ca.if_else(good, moved, level), ca.if_else(good, k4, k1)
        h = ca.fmin(h * ca.fmin(3, ca.fmax(0.2, 0.85 / (error + 1e-9) ** (1 / 3))), 1e10)
    return Kernel([start, first, w, ca.vertcat(scale, pace)], [level, h, k1])
