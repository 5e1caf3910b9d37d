"""A problem with kinks or jumps in the states or controls, as one that is smooth in each region.

Each `min`, `max`, `abs`, `sign` or comparison of them has a surface g = 0. A new name, its *side*,
is 1 or −1 and picks the branch, and a new constraint keeps the plan on that side.
"""

from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.expression import Expression
from ocp.model.families import Term, tree
from ocp.model.model import Model, remade, unused
from ocp.model.nonsmooth import JUMPS, KINKS
from ocp.model.problem import Problem
from ocp.numerics.kernel import Array
from ocp.numerics.sampling import spread

# More surfaces than this are left to rounding.
_MOST_SURFACES = 8
# A plan rests this share of a jump's terms inside its side, so that rounding cannot take it across.
MARGIN = 2e-9
# Two gaps are of one surface if, at so many points, their ratio varies by less than this share.
_PROBES, _PROPORTIONAL = 6, 1e-9


class Surface(NamedTuple):
    """The side is 1 where `gap` is positive. `constraint` is the name of the one that says so.

    `at_zero` is the side whose formulas hold on the surface itself.
    """

    side: str
    gap: str
    constraint: str
    is_jump: bool
    at_zero: int


class _Unsupported(Exception):
    pass


class _Rewriter:
    def __init__(self, model: Model, taken: set[str]) -> None:
        self.moving, self.taken = {*model.states, *model.controls}, taken
        # Points in general position, at which two ways to write one surface are proportional.
        generic = 0.5 + spread(_PROBES, len(model.names) + _MOST_SURFACES).T
        self.probes = dict(zip(model.names, map(ca.SX, generic), strict=False))
        self.probes |= {p: v * self.probes[p][1] for p, v in model.parameters.items()}
        self.spare = iter(np.sign(generic[len(model.names) :] - 1))
        self.sides: dict[tuple[str, str], str] = {}
        # For each side of a jump, the value that it takes on its surface.
        self.jumps: dict[str, int] = {}

    def __call__(self, formula: Expression) -> str:
        terms, pending = {}, [tree(formula.text)]
        while pending:
            step, parts = term = pending.pop()
            if step.op in (*JUMPS, *KINKS) and (text := self._branches(formula, term)):
                terms[step] = text
            else:
                pending += parts
        return formula.with_terms(terms)

    def _branches(self, formula: Expression, term: Term) -> str | None:
        op, names = term.step.op, Expression.of(formula.term(term.step), "").names
        if not names & self.moving:
            return None
        if op == "floor":
            raise _Unsupported
        parts = [f"({self(Expression.of(formula.term(part.step), ''))})" for part in term.parts]
        if op in ("min", "max"):
            form = "if_else({0}, {2}, {1})" if op == "min" else "if_else({0}, {1}, {2})"
            return reduce(lambda a, b: form.format(self._above(a, b), a, b), parts)
        if op == "abs":
            return "if_else({}, {a}, -{a})".format(self._above(parts[0], "(0)"), a=parts[0])
        a, b, *_ = *parts, "(0)"
        test = self._above(a, b, tie=1 if op in (">=", "<") else -1)
        if op == "sign":
            return f"(2*{test} - 1)"
        return f"(1 - {test})" if "<" in op else test

    def _above(self, a: str, b: str, tie: int = 0) -> str:
        """The test that a > b, by a side. At a jump, `tie` is 1 if it holds at a = b, or −1."""
        a, b = (text.replace(" ", "") for text in (a, b))
        gap = self._probed(a, b)
        for pair, side in self.sides.items():
            ratio = gap / self._probed(*pair)
            if np.ptp(ratio) < _PROPORTIONAL * np.abs(ratio).min():
                return self._test(side, int(np.sign(ratio[0])), tie)
        if len(self.sides) == _MOST_SURFACES:
            raise _Unsupported
        side = self.sides[a, b] = unused("side", self.taken)
        self.probes[side] = ca.SX(next(self.spare))
        return self._test(side, 1, tie)

    def _test(self, side: str, sign: int, tie: int) -> str:
        if tie:
            self.jumps[side] = sign * tie
        return f"({side} {'>' if sign > 0 else '<'} 0)"

    def _probed(self, a: str, b: str) -> Array:
        return np.array(ca.evalf(Expression.of(f"{a} - {b}", "").sx(self.probes))).ravel()


@np.errstate(all="ignore")
def by_regions(problem: Problem) -> tuple[Problem, list[Surface]] | None:
    """The problem with `MARGIN` and the sides as last parameters; and its surfaces, inner first.

    None if it has no surface, too many, the endless ones of a `floor`, or events.
    """
    model = problem.model
    formulas = *model.dynamics.values(), *model.catch.values(), problem.running, model.rent
    operations = {step.op for formula in formulas if formula for step in formula.steps}
    if model.events or operations.isdisjoint((*JUMPS, *KINKS)):
        return None
    taken = {*model.names, *model.definitions, *model.series, *model.indices, *problem.constraints}
    rewrite = _Rewriter(model, taken)
    try:
        tables: dict[str, Any] = {
            section: {x: rewrite(formula) for x, formula in getattr(model, section).items()}
            for section in ("dynamics", "catch")
        }
        aims = {k: rewrite(f) for k in ("maximize", "minimize") if (f := getattr(problem, k))}
        tables["rent"] = model.rent and rewrite(model.rent)
    except _Unsupported:
        return None
    if not rewrite.sides:
        return None
    surfaces, rules, margin = [], dict[str, Any](problem.constraints), unused("margin", taken)
    for (a, b), side in rewrite.sides.items():
        name, tie = unused("surface", taken), rewrite.jumps.get(side, 0)
        surfaces.append(Surface(side, f"{a} - {b}", name, bool(tie), tie or 1))
        # Where both terms are zero, only the side that holds there is allowed.
        room = f"{margin}*sqrt({a}^2 + {b}^2 + 1e-200) - 1e-100*({tie}*{side} > 0)" if tie else "0"
        rules[name] = f"if_else({side} > 0, {a} - {b}, {b} - {a}) >= {room}"
    sides = dict.fromkeys(rewrite.sides.values(), 1)
    tables["parameters"] = {**model.parameters, margin: MARGIN, **sides}
    return remade(problem, model=remade(model, **tables), constraints=rules, **aims), surfaces
