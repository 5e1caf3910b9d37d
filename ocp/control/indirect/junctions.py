"""The conditions that tie a sequence of arcs together and to the two ends of the plan.

Write ⁻ and ⁺ for the two sides of a junction at τ, c ≥ 0 for the constraints and S for the
terminal value.

    start              x(0) = x₀ unless it is free, and the first arc's invariants are zero
    every junction     x⁻ = x⁺,    λ⁻ = λ⁺ + Σⱼ ηⱼ ∂cⱼ/∂x,    each new invariant is zero
    its time           H⁻ = H⁺ − Σⱼ ηⱼ ∂cⱼ/∂t
    a stock runs out   xᵢ⁻ = 0 and H⁻ = H⁺, while λᵢ may jump                (see `exhaustion`)
    a crossing         its side changes sign, with an atom of either sign    (see `direct.sides`)
    an impulse         y⁺ follows from y⁻, and ∂H/∂u = 0                     (see `impulses`)
    an event           x⁺ = G(x⁻, v) and λ⁻ = ∂K/∂x                          (see `events`)
    a finite end       xᵢ(T) = its target, or λᵢ(T) = ∂S/∂xᵢ + Σⱼ ηⱼ ∂cⱼ/∂xᵢ
    a free final time  H + ∂S/∂t − δS + Σⱼ ηⱼ ∂cⱼ/∂t = 0
    an infinite end    P (y(T) − y*) = 0                                  (see `tail`, `closing`)

Free starts, and conditions on the whole plan, add the terms that `ends` gives.

The costates jump only where a state constraint is met. Each such ηⱼ ≥ 0 is an unknown, a point
mass (an *atom*) of that constraint's multiplier. This is the direct adjoining approach in Hartl,
Sethi and Vickson (1995), "A survey of the maximum principles for optimal control problems with
state constraints".

The condition on H is replaced where it would be degenerate. A date fixes its own time. Entering a
singular or boundary arc, the new invariants fix it. Where H is curved in a control, H⁺ − H⁻ has a
double root at u⁺ = u⁻, so it is divided by u⁺ − u⁻. Where a plan only grazes a constraint,
dc/dt = 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.control.arcs import SECOND_ORDER, ArcEquations, Mode
from ocp.control.chart import GONE, LEAST_ROOT
from ocp.control.events import EventMap
from ocp.control.hamiltonian import Hamiltonian
from ocp.control.indirect.structure import Structure
from ocp.control.path import NUDGE
from ocp.control.units import Relative
from ocp.numerics import runge_kutta
from ocp.numerics.cache import built_once
from ocp.numerics.kernel import Array, Kernel, column, split

# Across a smaller change in a control than this, a secant of H would be lost in rounding.
_JUMP = 1e-4
# The steps in which an impulse is followed.
_KICK_STEPS = 16


class Form(NamedTuple):
    """The states with a target or a free start, each side with its constraint, and so on."""

    targeted: tuple[int, ...]
    free: tuple[int, ...]
    relative: Relative
    sides: tuple[tuple[int, int], ...]
    events: EventMap | None


@dataclass(frozen=True, eq=False)
class Junctions:
    """Conditions on `[times, y at phase ends, z at phase ends, jumps, prices, amounts, choices]`.

    `jumps` lists the (phase, constraint) of each multiplier atom. The kernel's other arguments
    are theta, the range of the start, the end time, (P, y*) for the end condition P (y − y*) = 0,
    the dates, and what is given for the events.
    """

    kernel: Kernel
    rows: Array
    columns: Array
    count: int
    jumps: tuple[tuple[int, int], ...]


@built_once
def junctions(
    h: Hamiltonian,
    structure: Structure,
    equations: tuple[ArcEquations, ...],
    form: Form,
) -> Junctions:
    """The conditions of `structure`.

    A generic structure gets as many as it has unknowns. A special one, such as a plan that starts
    on a singular arc, gets more; they are consistent exactly when the structure is right.
    """
    return _Conditions(h, structure, equations, form).compiled()


class _Conditions:
    """The symbols of a structure, and the conditions on them.

    Phase k starts at the `end` numbered 2k and stops at the one numbered 2k + 1.
    """

    def __init__(
        self,
        h: Hamiltonian,
        structure: Structure,
        equations: tuple[ArcEquations, ...],
        form: Form,
    ) -> None:
        self.h, self.equations = h, equations
        self.targeted, self.free, self.relative, self.sides, self.events = form
        self.phases, self.ending, self.cycle, self.kicks = structure
        count = len(self.phases)
        self.last = 2 * count - 1
        self.times = ca.SX.sym("times", count + 1)
        self.y = ca.SX.sym("y", 2 * h.n, 2 * count)
        self.z = ca.SX.sym("z", h.z.numel(), 2 * count)
        self.amounts = ca.SX.sym("amount", len(self.kicks))
        self.jumps: dict[tuple[int, int], ca.SX] = {}
        self.start_range, self.end_time = ca.SX.sym("x0", h.n, 2), ca.SX.sym("end")
        self.projection, self.goal = ca.SX.sym("P", 2 * h.n, h.n), ca.SX.sym("goal", 2 * h.n)
        self.dates = ca.SX.sym("dates", self.phases[-1].mode.season)
        sizes = (self.events.choice.numel(), self.events.given.numel()) if self.events else (0, 0)
        self.choices, self.given = (ca.SX.sym("e", size, self.dates.numel() + 1) for size in sizes)

    @cached_property
    def aimed(self) -> set[int]:
        """The switches whose times serve to reach or leave an arc of order two: see `fuller`."""
        modes, found = [phase.mode for phase in self.phases], set[int]()
        for i in range(self.h.m):
            edges = [
                k for k, (a, b) in enumerate(pairwise(modes)) if a.controls[i] != b.controls[i]
            ]
            for first, second in pairwise(edges):
                if self.equations[second + 1].orders.get(i) == SECOND_ORDER:
                    found.add(first)
                if self.equations[first].orders.get(i) == SECOND_ORDER:
                    found.add(second)
        return found

    @cached_property
    def first(self) -> ca.SX:
        """y before any impulses at the start."""
        return self._kicked(0, self.y[:, 0], backwards=True)[0]

    @cached_property
    def final(self) -> tuple[ca.SX, ca.SX]:
        return self._kicked(len(self.phases), self.y[:, self.last])

    def _kicked(self, k: int, y: ca.SX, *, backwards: bool = False) -> tuple[ca.SX, ca.SX]:
        """`y`, carried through the impulses just before phase k; and the cost of their delay."""
        if all(kick.before != k for kick in self.kicks):
            return y, ca.SX(1, 1)
        h, way, both = self.h, -1 if backwards else 1, ca.vertcat(y, 0)
        for (before, i, late), amount in [*zip(self.kicks, split(self.amounts), strict=True)][
            ::way
        ]:
            if before == k:
                end = 2 * k - (not late)
                both = _impulse(h, i)(
                    self._at(end, h.t), both, self.z[:, end], h.theta, way * amount
                )
        return both[:-1], both[-1]

    def _event(self, k: int, x: ca.SX) -> list[ca.SX]:
        """x⁺, λ⁻ and the conditions of the events that open phase k, with the states `x`."""
        assert self.events
        h, season = self.h, self.phases[k].mode.season
        own = self.y[h.n :, 2 * k], self.choices[:, season], self.given[:, season]
        return self.events.across.call([self._at(2 * k, h.t), x, *own, h.theta])

    def _on_kicks(self, k: int) -> Iterator[ca.SX]:
        """∂H/∂u = 0 for each impulse just before phase k, unless a singular arc says so already."""
        ends = [end for end in (2 * k - 1, 2 * k) if 0 <= end <= self.last]
        seasons = {self.phases[end // 2].mode.season for end in ends}
        for before, i, late in self.kicks:
            beside = ends if len(seasons) == 1 else [2 * k - (not late)]
            if before == k and not any((i, 0) in self.equations[e // 2].invariants for e in beside):
                yield self._at(2 * k - (not late), self.h.switching[i])

    def compiled(self) -> Junctions:
        rows = list(self._start())
        for k in range(len(self.phases) - 1):
            rows += self._junction(k)
        infinite = self._cycle_end if self.cycle else self._steady_end
        rows += infinite() if self.cycle or self.ending == "steady" else self._finite_end()
        rows += [
            row for k in sorted({kick.before for kick in self.kicks}) for row in self._on_kicks(k)
        ]
        conditions = column([*rows, *self._whole_plan()])
        if self.relative:
            scale = ca.Function("scale", [self.h.y], [self.h.proportions(self.relative)])
            ends = ca.vertcat(self.y, self.z)
            conditions = ca.substitute(conditions, ends, ends * scale(self.y))
        prices = *self.jumps.values(), self.h.ends.prices, self.amounts, ca.vec(self.choices)
        unknowns = column([self.times, ca.vec(self.y), ca.vec(self.z), *prices])
        jacobian = ca.jacobian(conditions, unknowns)
        ending = self.end_time, ca.vec(self.projection), self.goal
        inputs = [unknowns, self.h.theta, ca.vec(self.start_range), *ending, self.dates]
        kernel = Kernel([*inputs, ca.vec(self.given)], [conditions, jacobian.nz[:]])
        at_rows, at_columns = map(np.array, jacobian.sparsity().get_triplet())
        return Junctions(kernel, at_rows, at_columns, conditions.numel(), tuple(self.jumps))

    def _start(self) -> Iterator[ca.SX]:
        yield self.times[0]
        x, costate = ca.vertsplit(self.first, self.h.n)
        better, (low, high) = (
            x + costate + self._of_ends(self.h.ends.start_pull),
            ca.horzsplit(self.start_range),
        )
        if self.events:
            low, _, conditions = self._event(0, low)
            yield conditions
        start: dict[int, ca.SX | int] = {
            i: ca.fmin(ca.fmax(better[i], low[i]), high[i]) for i in self.free
        }
        start |= {i: -1 if i in self.phases[0].mode.below else 1 for i, _ in self.sides}
        yield from (x[i] - start.get(i, low[i]) for i in range(self.h.n))
        yield self._at(0, column(list(self.equations[0].invariants.values())))

    def _whole_plan(self) -> Iterator[ca.SX]:
        """Newton's method itself finds which inequalities bind, by the lesser term of each."""
        ends = self.h.ends
        margins, equal = self._of_ends(ends.margins), self.h.system.equal_conditions
        for j in range(ends.count):
            yield margins[j] if equal[j] else ca.fmin(margins[j], ends.prices[j])

    def _of_ends(self, expression: ca.SX) -> ca.SX:
        if not self.h.ends.count:
            return expression
        n, symbols = self.h.n, self.h.ends.point[:3]
        values = [self.times[-1], self.first[:n], self.final[0][:n]]
        return ca.substitute([expression], symbols, values)[0]

    def _junction(self, k: int) -> Iterator[ca.SX]:
        """The conditions between phase k and the next."""
        (old, touches), new = self.phases[k], self.phases[k + 1].mode
        before, after = self.equations[k : k + 2]
        left, right = 2 * k + 1, 2 * k + 2
        dated = old.season != new.season
        # At a date the price of a stock that rests on a bound may jump, and so may the bound.
        resting = old.active if self.events else old.active | new.active
        resting = frozenset(j for j in resting if dated and not self.h.mixed[j])
        flipped = old.below ^ new.below
        crossed = {j for i, j in self.sides if i in flipped and not self.h.mixed[j]}
        touches |= crossed - old.active - new.active
        priced = touches | (before.distant ^ after.distant) | resting | crossed
        by_time, by_state = self._jump(k, priced)
        kicked = any(kick.before == k + 1 for kick in self.kicks)
        after_kicks, delay = self._kicked(k + 1, self.y[:, left])
        gaps = after_kicks - self.y[:, right]
        if priced:
            gaps[self.h.n :] -= by_state
        if dated and self.events:
            x, costate = ca.vertsplit(self.y[:, left], self.h.n)
            landed, price, conditions = self._event(k + 1, x)
            gaps = ca.vertcat(landed - self.y[: self.h.n, right], costate - price - by_state)
            yield conditions
        for i in (lost := new.gone - old.gone):
            gaps[i], gaps[self.h.n + i] = self.y[i, left], self.y[i, right] - GONE
        for i in flipped:
            gaps[i] = self.y[i, left] + self.y[i, right]
        yield gaps
        if touches:
            ends = left, right if dated else left
            yield ca.fmin(*(self._at(end, self._slacks(touches)) for end in ends))

        # An invariant carries over unless the junction disturbs it.
        kept = (
            before.invariants
            if old.active == new.active and not (touches or dated or lost or kicked or flipped)
            else {}
        )
        entered = [
            invariant
            for label, invariant in after.invariants.items()
            if label not in kept or not _carries_over(before, label, old, new)
        ]
        yield self._at(right, column(entered))
        if dated:
            yield self.times[k + 1] - self.dates[old.season]
        elif lost or crossed or (kicked and not (before.invariants and after.invariants)):
            yield self._at(left, self.h.H) - self._at(right, self.h.H) + by_time - delay
        elif len(before.invariants) == len(after.invariants) and not (kicked or k in self.aimed):
            yield self._timing(k, by_time)

    def _timing(self, k: int, by_time: ca.SX) -> ca.SX:
        """What fixes the end of phase k where no date or new invariant does."""
        h, (old, touches), new = self.h, self.phases[k], self.phases[k + 1].mode
        before, after = self.equations[k : k + 2]
        left, right = 2 * k + 1, 2 * k + 2
        if old == new and k + 1 == self.cycle:
            return self.times[k + 1] - self.goal[-1]
        if old == new:
            # The plan only grazes a constraint.
            return self._at(left, h.along_flow(self._slacks(touches)))
        kinds = enumerate(zip(before.kinds(old), after.kinds(new), strict=True))
        smooth = [i for i, (a, b) in kinds if a != b and _is_concave(h, i, before, after)]
        if smooth and not touches:
            if old.active or new.active:
                return self.z[smooth[0], left] - self.z[smooth[0], right]
            if old.below == new.below:
                return self._mean_slope(k, smooth[0])
        return self._at(left, h.H) - self._at(right, h.H) + by_time

    def _mean_slope(self, k: int, i: int) -> ca.SX:
        """(H⁺ − H⁻)/(u⁺ − u⁻) for control i, which is zero whether it is continuous or jumps."""
        h, left = self.h, 2 * k + 1
        w = self.z[i, left : left + 2]
        if h.chart.rooted_controls[i]:
            w = ca.if_else(w < LEAST_ROOT, LEAST_ROOT, w) ** (h.alpha[i] / h.gamma[i])
        change = w[1] - w[0]
        before = ca.vertcat(h.H, h.switching[i])
        both = self._at(left, ca.horzcat(before, ca.substitute(before, h.z, self.z[:, left + 1])))
        secant, trapezium = (both[0, 1] - both[0, 0]) / change, (both[1, 0] + both[1, 1]) / 2
        return ca.if_else(ca.fabs(change) > _JUMP, secant, trapezium)

    def _steady_end(self) -> Iterator[ca.SX]:
        """The last phase has a set length, and ends on the stable manifold of the goal."""
        unstable = self.h.n - len(self.equations[-1].invariants) // 2
        yield self.times[-1] - self.times[-2] - self.end_time
        end = self._at(self.last, self.h.y / self.h.price_scale)
        yield ca.mtimes(self.projection[:, :unstable].T, end - self.goal)

    def _cycle_end(self) -> Iterator[ca.SX]:
        """The costates repeat. The goal holds the direction of motion and a time: see `closing`."""
        n, change = self.h.n, self.y[:, self.last] - self.y[:, 2 * self.cycle - 1]
        yield self.projection[:, : n - len(self.equations[-1].invariants) // 2].T @ change
        if self.ending == "season":
            yield self.times[-1] - self.times[self.cycle] - self.end_time
        else:
            yield ca.dot(self.goal[:n], change[:n])

    def _finite_end(self) -> Iterator[ca.SX]:
        """A target or transversality for each state, and the final time."""
        h, last, (mode, touches) = self.h, self.last, self.phases[-1]
        loose = column([x for i, x in enumerate(split(h.x)) if i not in self.targeted])
        held = {j for j in mode.active if not h.mixed[j] and ca.depends_on(h.slack[j], loose)}
        by_time, by_state = self._jump(len(self.phases) - 1, touches | held)
        surplus = self._at(last, h.costate - ca.gradient(h.terminal, h.x), self.final[0]) - by_state
        surplus -= self._of_ends(h.ends.end_pull)
        for i in range(h.n):
            yield self.final[0][i] - self.goal[i] if i in self.targeted else surplus[i]
        yield self._at(last, self._slacks(touches))
        if self.ending == "free":
            waiting = self._at(
                last, ca.gradient(h.terminal, h.t) - h.discount * h.terminal, self.final[0]
            )
            yield (
                self._at(last, h.H)
                + waiting
                - self.final[1]
                + by_time
                + self._of_ends(h.ends.delay)
            )
        else:
            yield self.times[-1] - self.end_time

    def _at(self, end: int, expression: ca.SX, y: ca.SX | None = None) -> ca.SX:
        """`expression` just inside a phase's `end`, or with another `y` there."""
        if not expression.numel():
            return expression
        y = self.y[:, end] if y is None else y
        point = ca.vertcat(self._inside[end], y, self.z[:, end])
        return ca.substitute(expression, self.h.variables, point)

    @cached_property
    def _inside(self) -> ca.SX:
        """The time just inside each end."""
        ends = np.arange(self.last + 1)
        times = self.times[((ends + 1) // 2).tolist()]
        return times + (1 + times) * ((-1) ** ends * NUDGE)

    def _jump(self, k: int, constraints: frozenset[int]) -> tuple[ca.SX, ca.SX]:
        """New atoms at the end of phase k, times the gradients of their slacks by t and x."""
        h, end = self.h, 2 * k + 1
        if not constraints:
            return ca.SX(1, 1), ca.SX(h.n, 1)
        self.jumps |= {(k, j): ca.SX.sym("jump") for j in sorted(constraints)}
        total = ca.SX(0) + sum(self.jumps[k, j] * h.slack[j] for j in sorted(constraints))
        return self._at(end, ca.gradient(total, h.t)), self._at(end, ca.gradient(total, h.x))

    def _slacks(self, constraints: frozenset[int]) -> ca.SX:
        return column([self.h.slack[j] for j in sorted(constraints)])


@built_once
def _impulse(h: Hamiltonian, i: int) -> ca.Function:
    """(t, y and a cost, z, theta, amount) → y and that cost after an impulse of control i."""
    field = ca.Function("field", h.point, [h.impulse(i)], {"cse": True})
    start, amount = ca.vertcat(h.y, ca.SX.sym("cost")), ca.SX.sym("amount")
    end = runge_kutta.flow(lambda v: field(h.t, v[:-1], h.z, h.theta), start, amount, _KICK_STEPS)
    return ca.Function("impulse", [h.t, start, h.z, h.theta, amount], [end])


def _carries_over(equations: ArcEquations, label: tuple[int, int], old: Mode, new: Mode) -> bool:
    """Under constraints, an invariant's meaning depends on which controls are free."""
    source, _ = label
    return not old.active or old.free == new.free or source >= equations.hamiltonian.m


def _is_concave(h: Hamiltonian, i: int, *equations: ArcEquations) -> bool:
    """Whether control i is set by a curved maximum of H on some side, and so may be continuous."""

    def has_room(arc: ArcEquations) -> bool:
        mixed = sum(h.mixed[source - h.m] for source in arc.orders if source >= h.m)
        free = sum(source < h.m for source in arc.orders)
        return i not in arc.bound or not mixed or (free > mixed and not arc.invariants)

    return any(arc.orders.get(i) == 0 and has_room(arc) for arc in equations)
