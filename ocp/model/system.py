"""The symbolic form of a problem: built once, whatever its numbers."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.expression import ALGEBRA, Expression
from ocp.model.model import scope_of
from ocp.model.named import Named
from ocp.model.parser import COMPARISONS
from ocp.model.problem import Problem, conditions
from ocp.numerics.cache import built_once
from ocp.numerics.guard import guarded
from ocp.numerics.kernel import Array, Kernel, column, jacobian, split

# Two times that differ by less than this share are one instant.
SAME_INSTANT = 1e-9
Formulas = tuple[tuple[str, Expression], ...]


class _Form(NamedTuple):
    """Everything about a problem but its numbers."""

    dynamics: Formulas
    controls: tuple[str, ...]
    parameters: tuple[str, ...]
    catch: Formulas
    rent: Expression | None
    running: Expression | None
    terminal: Expression | None
    sense: float
    constraints: Formulas
    conditions: Formulas
    start: float


class System:
    """A problem's formulas over the shared symbols `t`, `x`, `u` and `p`.

    `running` and `terminal` are always to be maximized, and `slack` is non-negative where the
    path constraints hold. The symbol `t` is the time since the start, so that no solver needs to
    know of a calendar. `margins` is the slack of the conditions on the whole plan: there t and x
    are at the end, `x_start` is at the start, and `totals` stands for the integrals.
    """

    def __init__(self, form: _Form) -> None:
        self.states = tuple(name for name, _ in form.dynamics)
        self.controls, self.parameters = form.controls, form.parameters
        self.constraints = tuple(name for name, _ in form.constraints)
        self.t = ca.SX.sym("t")
        self.x, self.u, self.p = (
            column([ca.SX.sym(name) for name in names])
            for names in (self.states, self.controls, self.parameters)
        )
        self.symbols = {symbol.name(): symbol for symbol in split(ca.vertcat(*self.arguments))}
        self.symbols["t"] = self.t + form.start
        catch = dict(form.catch)
        self.f = column([self.sx(rate) for _, rate in form.dynamics])
        self.catch = column([self.sx(catch.get(name)) for name in self.states])
        self.rent = self.sx(form.rent)
        self.running = form.sense * self.sx(form.running)
        # A definition is written out wherever it is used. Once that is shared, so are its slopes.
        self.f, self.catch, self.rent, self.running = ca.cse(
            [self.f, self.catch, self.rent, self.running]
        )
        ending = at_the_instant(self.t, ca.vertcat(self.x, self.u))
        terminal = form.terminal or Expression.of(0, "terminal")
        self.terminal = form.sense * terminal.sx(self.symbols, **ending)
        self.end_formulas = [terminal]
        for _, rule in form.conditions:
            self.end_formulas += [
                Expression.of(rule.argument(c), "") for c in rule.calls(["final"])
            ]
        breaches = [Expression.of(rule.breach, name) for name, rule in form.constraints]
        self.slack = -column([self.sx(breach) for breach in breaches])
        self.sense, running = form.sense, form.running or Expression.of(0, "objective")
        self.equations = [*(rate for _, rate in form.dynamics), running]
        self.formulas = [*self.equations, *breaches]
        self.autonomous = not self.uses_time(self.f)
        self.depends_on_time = self.uses_time(self.f, self.running, self.terminal, self.slack)
        self.equal_constraints, self.loosens_constraints = _kinds(form.constraints)
        self._read_conditions(form.conditions)

    def _read_conditions(self, rules: Formulas) -> None:
        self.conditions = tuple(name for name, _ in rules)
        self.equal_conditions, self.loosens_conditions = _kinds(rules)
        self.x_start, totals = ca.SX.sym("start", self.x.numel()), list[tuple[ca.SX, ca.SX]]()

        def total(integrand: ca.SX) -> ca.SX:
            totals.append((ca.SX.sym("total"), integrand))
            return totals[-1][0]

        def initial(term: ca.SX) -> ca.SX:
            return ca.substitute(term, ca.vertcat(self.t, self.x), ca.vertcat(0, self.x_start))

        calls: dict[str, Any] = {"total": total, "initial": initial, "final": lambda term: term}
        self.margins = column([rule.slack(self.symbols, **calls) for _, rule in rules])
        self.totals, self._integrands = (column([pair[k] for pair in totals]) for k in (0, 1))

    @staticmethod
    @guarded
    def of(problem: Problem) -> "System":
        model, rules = problem.model, conditions(problem)
        return _system(
            _Form(
                tuple(model.dynamics.items()),
                tuple(model.controls),
                tuple(model.parameters),
                tuple(model.catch.items()),
                problem.rent,
                problem.running,
                problem.terminal,
                problem.sense,
                tuple(item for item in problem.constraints.items() if item[0] not in rules),
                tuple(rules.items()),
                problem.start,
            )
        )

    @property
    def arguments(self) -> list[ca.SX]:
        return [self.t, self.x, self.u, self.p]

    def sx(self, expression: Expression | None) -> ca.SX:
        return ca.SX(0) if expression is None else expression.sx(self.symbols)

    @built_once
    def slope(self, formula: Expression) -> Kernel:
        """p → the gradient of a formula of the parameters."""
        return Kernel([self.p], [ca.gradient(self.sx(formula), self.p)])

    def uses_time(self, *expressions: ca.SX) -> bool:
        return bool(ca.depends_on(column(expressions), self.t))

    @cached_property
    def stays_at_zero(self) -> Array:
        """Which states have no growth or loss at zero, and so cannot cross it."""
        pairs = zip(split(self.f), split(self.x), strict=True)
        return np.array([ca.substitute(rate, state, ca.SX(0)).is_zero() for rate, state in pairs])

    @cached_property
    def still(self) -> Array:
        """Which states never move, as a constant that is chosen with the plan does not."""
        return np.array([rate.is_zero() for rate in split(self.f)])

    @cached_property
    def integrands(self) -> Kernel:
        """(t, x, u, p) → the rate of each of the `totals`."""
        return Kernel(self.arguments, [self._integrands])

    @cached_property
    def whole_plan(self) -> Kernel:
        """(t, x, u, p, x_start, totals) → the margins, and how much their terms move them."""
        terms = ca.vertcat(self.x, self.u, self.x_start, self.totals)
        sizes = ca.fabs(ca.jacobian(self.margins, terms)) @ ca.fabs(terms)
        return Kernel([*self.arguments, self.x_start, self.totals], [self.margins, sizes])

    @cached_property
    def rates(self) -> Kernel:
        """(t, x, u, p) → f."""
        return Kernel(self.arguments, [self.f])

    @cached_property
    def flow(self) -> Kernel:
        """(t, x, u, p) → f, ∂f/∂x, ∂f/∂u."""
        derivatives = jacobian(self.f, self.x), jacobian(self.f, self.u)
        return Kernel(self.arguments, [self.f, *derivatives])

    @cached_property
    def terminal_slope(self) -> Kernel:
        return Kernel(self.arguments, [ca.gradient(self.terminal, self.x)])

    @cached_property
    def accounts(self) -> Kernel:
        """(t, x, u, p) → catch, rent, running, terminal, slack."""
        terms = [self.catch, self.rent, self.running, self.terminal, self.slack]
        return Kernel(self.arguments, terms)


_system = lru_cache(maxsize=16)(System)


def at_the_instant(t: ca.SX, moving: ca.SX) -> dict[str, Callable[..., ca.SX]]:
    """Comparisons and floors that take a time within rounding of a date to be that date.

    The solvers read the formulas just before the end, but what is left is valued at the end itself.
    """

    def snapped(gap: ca.SX, to: ca.SX | float) -> ca.SX:
        near = ca.fabs(gap - to) <= SAME_INSTANT * ca.fabs(t * ca.gradient(gap, t))
        return gap if ca.depends_on(gap, moving) else ca.if_else(near, to, gap)

    found: dict[str, Callable[..., ca.SX]] = {
        op: lambda a, b, op=op: ALGEBRA[op](snapped(a - b, 0), 0) for op in COMPARISONS
    }
    return found | {"floor": lambda a: ca.floor(snapped(a, ca.floor(a + 0.5)))}


def _kinds(rules: Formulas) -> tuple[Array, Array]:
    """Which are equalities, and how each one's slack moves with its right side."""
    equal = np.array([rule.is_equality for _, rule in rules], dtype=bool)
    return equal, np.array([rule.loosened_by for _, rule in rules], dtype=float)


@guarded
def definitions_along(problem: Problem, t: Array, x: Array, u: Array) -> Named[Array]:
    """Each series and definition at the times `t` since the start, a row of `x` and `u` each."""
    model = problem.model
    scope, names = scope_of(model), (*model.series, *model.definitions)
    if not names:
        return Named()
    kernel = _formulas(System.of(problem), tuple(scope.formula(name, name) for name in names))
    (values,) = kernel(t[..., None], x, u, Numbers.of(problem).p)
    return Named((name, values[..., i]) for i, name in enumerate(names))


@built_once
def _formulas(system: System, formulas: tuple[Expression, ...]) -> Kernel:
    return Kernel(system.arguments, [column([system.sx(formula) for formula in formulas])])


class Numbers(NamedTuple):
    """A problem's numbers as vectors, in the order of its `System`."""

    x0: Array
    x_min: Array
    x_max: Array
    u: Array
    u_min: Array
    u_max: Array
    p: Array

    @classmethod
    def of(cls, problem: Problem) -> "Numbers":
        controls = problem.model.controls.values()
        vectors: list[Any] = [
            problem.initial.values(),
            *zip(*problem.bounds.values(), strict=True),
            (control.level for control in controls),
            (control.min for control in controls),
            (control.max for control in controls),
            problem.model.parameters.values(),
        ]
        return cls(*(np.fromiter(vector, float) for vector in vectors))


def undefined(problem: Problem, t: float, x: Array, u: Array) -> str | None:
    """Name the first formula, and its term, that is NaN or infinite at a point."""
    model = problem.model
    point = dict(
        zip(("t", *model.states, *model.controls), (t + problem.start, *x, *u), strict=True)
    )
    if not all(map(math.isfinite, point.values())):
        return None
    formulas = {
        **{f"next.{name}": formula for name, formula in model.next.items()},
        **{f"dynamics.{name}": rate for name, rate in model.dynamics.items()},
        f"objective.{'minimize' if problem.minimize else 'maximize'}": problem.running,
        "objective.terminal": problem.terminal,
        **{f"constraints.{n}": problem.constraints[n] for n in System.of(problem).constraints},
    }
    for key, formula in formulas.items():
        if formula and (term := formula.undefined_term({**model.parameters, **point})):
            where = ", ".join(f"{name} = {value:.6g}" for name, value in point.items())
            return f"{key}: {term} is not a finite number at {where}"
    return None


def undefined_at_start(problem: Problem) -> str | None:
    """Name a formula that is not a number at the start, whatever the controls."""
    numbers = Numbers.of(problem)
    low = np.where(np.isfinite(numbers.u_min), numbers.u_min, numbers.u - 1)
    high = np.where(np.isfinite(numbers.u_max), numbers.u_max, low + 2)
    start = problem.replace(terminal=None) if problem.terminal else problem
    faults = (
        undefined(start, 0.0, numbers.x0, low + part * (high - low))
        for part in (0.4, 0.02, 0.98, 1e-12)
    )
    first = next(faults)
    return first if first and all(faults) else None
