"""Run thousands of trajectories at once, only to learn the fate of each."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.core.flow import Flow
from ocp.core.kernel import Array, Kernel
from ocp.core.system import System, built_once

RESTS, CYCLES, ESCAPES = range(3)
_ROUNDS, _STEPS = 24, 120
_GONE, _DEEPEST = -30.0, -280.0


class Fates(NamedTuple):
    """For each run: its last state, with lost stocks at zero, and what it does there.

    `fading` marks the cycling runs whose swings were still shrinking when the run was stopped.
    """

    x: Array
    kind: Array
    fading: Array


def fates(flow: Flow, starts: Array, settings: Array, *, backwards: bool = False) -> Fates:
    """Follow each row of `starts` under its row of `settings`: the controls, then the parameters."""
    step, count = _step(flow.system, tuple(flow.signed.tolist())), len(starts)
    given = np.r_[flow.scale, flow.pace * (-1 if backwards else 1)]
    settings = np.broadcast_to(settings, (count, settings.shape[-1]))
    level = flow.fold(starts).clip(_DEEPEST)
    stride, kind = np.full((count, 1), 0.05), np.full(count, CYCLES)
    swings, alive = np.zeros((_ROUNDS, count)), np.arange(count)
    peaks = np.full((_ROUNDS, *level.shape), -np.inf, dtype=np.float32)
    fading = np.zeros(count, dtype=bool)
    for turn in range(_ROUNDS):
        now, h, w = level[alive], stride[alive], settings[alive]
        low, high = now.copy(), now.copy()
        for _ in range(_STEPS // 4):
            now, h, rate = step(now, h, w, given)
            np.minimum(low, now, out=low)
            np.maximum(high, now, out=high)
        level[alive], stride[alive] = now, h
        gone = ~flow.signed & (high < _GONE) & ((rate < 0) | (now <= _DEEPEST))
        swings[turn, alive] = np.where(gone, 0, high - low).max(axis=1)
        # A stock that only falls, and is already faint, leaves the others as they are.
        sinking = ~flow.signed & (now < -12) & (now == low) & (rate < 0)
        calm = np.all((high - low < 2e-3) & (np.abs(rate) < 1e-5) | gone, axis=1)
        calm |= (turn == _ROUNDS - 1) & np.all((high - low < 2e-2) | sinking | gone, axis=1)
        kind[alive[calm]] = RESTS
        kind[alive[(np.where(flow.signed, np.abs(now), now) > 25).any(axis=1)]] = ESCAPES
        peaks[turn, alive] = high
        recent, earlier = (
            swings[max(turn - back, 0) : turn - back + 3, alive].max(axis=0, initial=0)
            for back in (2, 5)
        )
        fading[alive] = recent < 0.995 * earlier
        repeats = (
            (turn > 5)
            & (np.abs(recent - earlier) < 1e-3 * recent)
            & ~sinking.any(axis=1)
            & np.all(now > low, axis=1)
        )
        alive = alive[(kind[alive] == CYCLES) & ~(repeats & (recent > 0.05))]
        if not len(alive):
            break
    # On a cycle a stock may dip very low and return, so it is judged by its recent peaks.
    last = np.isfinite(peaks[..., 0]).sum(axis=0) - 1
    peak = np.max(
        [peaks[np.maximum(last - back, 0), np.arange(count)] for back in range(6)], axis=0
    )
    lost = ~flow.signed & np.where(kind[:, None] == RESTS, level < -12, peak < _GONE / 2)
    return Fates(np.where(lost, 0.0, flow.unfold(level)[0]), kind, fading)


@built_once
def _step(system: System, signed: tuple[bool, ...]) -> Kernel:
    """Four Bogacki-Shampine steps in the levels, each run with its own step size."""
    n = len(signed)
    start, first, w = ca.SX.sym("level", n), ca.SX.sym("h"), ca.vertcat(system.u, system.p)
    scale, pace = ca.SX.sym("scale", n), ca.SX.sym("pace")
    x = scale * ca.vertcat(
        *(ca.sinh(start[i]) if signed[i] else ca.exp(start[i]) for i in range(n))
    )
    stretch = ca.vertcat(*(scale[i] * ca.cosh(start[i]) if signed[i] else x[i] for i in range(n)))
    rate = ca.substitute(system.f, system.x, x) / stretch / pace
    # Slowing the clock in a crash keeps the orbit, and lets a stock run out in finite time.
    held = ca.if_else(ca.logic_and(start <= _DEEPEST, rate < 0), 0, rate)
    field = ca.Function(
        "field", [start, w, scale, pace], [held / ca.sqrt(1 + ca.sumsqr(held) / 400)]
    )

    level, h, k1 = start, first, field(start, w, scale, pace)
    for _ in range(4):
        k2 = field(level + h / 2 * k1, w, scale, pace)
        k3 = field(level + 0.75 * h * k2, w, scale, pace)
        moved = ca.fmax(level + h * (2 * k1 + 3 * k2 + 4 * k3) / 9, _DEEPEST)
        k4 = field(moved, w, scale, pace)
        slack = 2e-4 * (1 + ca.fabs(level)) * ca.fmin(1, 1e-3 + 10 * ca.norm_2(moved - level))
        error = ca.norm_2(h * (-5 * k1 + 6 * k2 + 8 * k3 - 9 * k4) / 72 / slack)
        good = error <= 1
        level, k1 = ca.if_else(good, moved, level), ca.if_else(good, k4, k1)
        h = ca.fmin(h * ca.fmin(3, ca.fmax(0.2, 0.85 / (error + 1e-9) ** (1 / 3))), 1e3)
    return Kernel([start, first, w, ca.vertcat(scale, pace)], [level, h, k1])
