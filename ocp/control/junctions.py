"""The conditions that tie a sequence of arcs together and to the two ends of the plan."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ocp.control.hamiltonian import Hamiltonian
from ocp.control.modes import Law, Mode
from ocp.control.path import NUDGE
from ocp.core.kernel import Array, Kernel, column, split
from ocp.core.system import built_once


class Phase(NamedTuple):
    """A stretch of time in one mode. `touches` are the constraints met just as it ends."""

    mode: Mode
    touches: frozenset[int] = frozenset()


class Structure(NamedTuple):
    """The phases of a plan, and how it ends: at a set time, a free one, or a steady state."""

    phases: tuple[Phase, ...]
    ending: Literal["earliest", "latest", "free", "steady"]


@dataclass(frozen=True, eq=False)
class Junctions:
    """Conditions on `[times, y at phase ends, z at phase ends, jumps]`, and their Jacobian.

    `jumps` lists the (phase, constraint) of each multiplier atom. The kernel's other arguments
    are theta, the start, the end time, (P, y*) for the end condition P (y − y*) = 0, and the dates.
    """

    kernel: Kernel
    rows: Array
    columns: Array
    count: int
    jumps: tuple[tuple[int, int], ...]


@built_once
def junctions(
    h: Hamiltonian, structure: Structure, laws: tuple[Law, ...], targeted: tuple[int, ...]
) -> Junctions:
    """The conditions of `structure`.

    A generic structure gets as many as it has unknowns. A special one, such as a plan that starts
    on a singular arc, gets more; they are consistent exactly when the structure is right.
    """
    phases, n = structure.phases, h.n
    count = len(phases)
    times = ca.SX.sym("times", count + 1)
    y, z = ca.SX.sym("y", 2 * n, 2 * count), ca.SX.sym("z", h.z.numel(), 2 * count)
    x0, end_time = ca.SX.sym("x0", n), ca.SX.sym("end")
    projection, goal = ca.SX.sym("P", 2 * n, n), ca.SX.sym("goal", 2 * n)
    dates = ca.SX.sym("dates", phases[-1].mode.season)
    jumps: dict[tuple[int, int], ca.SX] = {}

    symbols = ca.vertcat(h.t, h.y, h.z)

    def at(end: int, expression: ca.SX) -> ca.SX:
        """`expression` at the start (even `end`) or the end (odd) of phase `end // 2`."""
        if not expression.numel():
            return expression
        time = times[(end + 1) // 2]
        point = ca.vertcat(time + (-1) ** end * NUDGE * (1 + time), y[:, end], z[:, end])
        return ca.substitute(expression, symbols, point)

    def jump(k: int, constraints: frozenset[int]) -> tuple[ca.SX, ca.SX]:
        """The atoms at the end of phase k, times the gradients of their slacks by t and x."""
        if not constraints:
            return ca.SX(1, 1), ca.SX(n, 1)
        jumps.update({(k, j): ca.SX.sym("jump") for j in sorted(constraints)})
        total = ca.SX(0) + sum(jumps[k, j] * h.slack[j] for j in sorted(constraints))
        return at(2 * k + 1, ca.gradient(total, h.t)), at(2 * k + 1, ca.gradient(total, h.x))

    def slacks(constraints: frozenset[int]) -> ca.SX:
        return column([h.slack[j] for j in sorted(constraints)])

    rows = [times[0], y[:n, 0] - x0, at(0, column(list(laws[0].invariants.values())))]
    for k in range(count - 1):
        (old, touches), new = phases[k], phases[k + 1].mode
        before, after, left, right = laws[k], laws[k + 1], 2 * k + 1, 2 * k + 2
        dated = old.season != new.season
        # At a date the price of a stock that rests on a bound may jump with the prices.
        resting = {j for j in old.active & new.active if dated and not h.mixed[j]}
        by_time, by_state = jump(k, touches | (before.distant ^ after.distant) | resting)
        rows += [y[:, left] - y[:, right] - ca.vertcat(ca.SX(n, 1), by_state)]
        rows += [at(left, slacks(touches))]

        # An invariant carries over unless the junction disturbs it.
        kept = before.invariants if old.active == new.active and not (touches or dated) else {}
        entered = [
            invariant
            for label, invariant in after.invariants.items()
            if label not in kept or not _carries_over(before, label, old, new)
        ]
        rows += [at(right, column(entered))]
        if dated:
            rows += [times[k + 1] - dates[old.season]]
        elif len(before.invariants) == len(after.invariants):
            pairs = enumerate(zip(before.kinds(old), after.kinds(new), strict=True))
            smooth = [i for i, (a, b) in pairs if a != b and _is_concave(h, i, before, after)]
            if old == new:
                rows += [at(left, h.along_flow(slacks(touches)))]
            elif smooth and not touches:
                rows += [z[smooth[0], left] - z[smooth[0], right]]
            else:
                rows += [at(left, h.H) - at(right, h.H) + by_time]

    last, (mode, touches) = 2 * count - 1, phases[-1]
    if structure.ending == "steady":
        unstable = n - len(laws[-1].invariants) // 2
        rows += [times[-1] - times[-2] - end_time]
        rows += [ca.mtimes(projection[:, :unstable].T, y[:, last] - goal)]
    else:
        loose = column([x for i, x in enumerate(split(h.x)) if i not in targeted])
        held = {j for j in mode.active if not h.mixed[j] and ca.depends_on(h.slack[j], loose)}
        by_time, by_state = jump(count - 1, touches | held)
        surplus = at(last, h.costate - ca.gradient(h.terminal, h.x)) - by_state
        rows += [y[i, last] - goal[i] if i in targeted else surplus[i] for i in range(n)]
        rows += [at(last, slacks(touches))]
        delay = h.H + ca.gradient(h.terminal, h.t) - h.discount * h.terminal
        rows += [at(last, delay) + by_time if structure.ending == "free" else times[-1] - end_time]

    unknowns = column([times, ca.vec(y), ca.vec(z), *jumps.values()])
    conditions = column(rows)
    jacobian = ca.jacobian(conditions, unknowns)
    given = [h.theta, x0, end_time, ca.vec(projection), goal, dates]
    kernel = Kernel([unknowns, *given], [conditions, jacobian.nz[:]])
    places = (np.array(indices) for indices in jacobian.sparsity().get_triplet())
    return Junctions(kernel, next(places), next(places), conditions.numel(), tuple(jumps))


def _carries_over(law: Law, label: tuple[int, int], old: Mode, new: Mode) -> bool:
    """Under constraints, an invariant's meaning depends on which controls are free."""
    source, _ = label
    return not old.active or old.free == new.free or source >= law.hamiltonian.m


def _is_concave(h: Hamiltonian, i: int, *laws: Law) -> bool:
    """Whether control i is set by a curved maximum of H on some side, and so is continuous."""
    return any(
        law.orders.get(i) == 0
        and (i not in law.bound or not any(h.mixed[s - h.m] for s in law.orders if s >= h.m))
        for law in laws
    )
