"""A problem's equations with its numbers put in, and the sizes of its states and time."""

import math
from functools import cached_property

import numpy as np

from ocp.model.errors import InputError
from ocp.model.model import is_discrete
from ocp.model.problem import Problem
from ocp.model.schedule import levels
from ocp.model.stages import common_period, over_a_period
from ocp.model.system import Numbers, System
from ocp.numerics.kernel import TINY, Array, finite_or_zero

# Stands in for an absent stock, where the equations may be 0/0 but have a limit.
TRACE = 1e-140
# Rounding error in a rate, relative to the terms that cancel in it.
_CANCELLATION = 1e-13
# A probe that is this many times faster than the median one is not typical.
_OUTLIER = 100
# The changes in a control whose effects are probed.
_LADDER = 10.0 ** np.arange(-20, 21)


class Flow:
    """dx/dt = f(t, x, u). `signed` marks the states that may be negative.

    Where the model is `discrete`, f is the change in one period, so the steady states are still its
    zeros. Events have such a period only if they all come round together.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.system, self.numbers = problem, System.of(problem), Numbers.of(problem)
        self.discrete, self.discount = is_discrete(problem.model), problem.discount
        if every := common_period(problem.model):
            self.system = over_a_period(problem)
            self.discount = math.expm1(problem.discount * max(every.value(levels(problem)), 0))
        self.n, self.m = len(self.system.states), len(self.system.controls)
        self.signed = self.numbers.x_min < 0
        self.floor = np.where(self.signed, -np.inf, TRACE)
        size = np.abs(self.numbers.x0)
        self.scale = np.where(size > 0, size, size.max() or 1.0)
        self.autonomous = self.system.autonomous and not (problem.model.events and not every)

    def require_autonomous(self) -> "Flow":
        model = self.problem.model
        for name, rate in model.dynamics.items():
            if "t" in rate.names:
                key = f"{'next' if model.next else 'dynamics'}.{name}"
                raise InputError("it depends on t, so there are no equilibria", key)
        if not self.autonomous:
            raise InputError(
                "they differ from one period to the next, so there are no equilibria", "events"
            )
        return self

    def growth(self, jacobian: Array) -> Array:
        """How fast each mode of ∂f/∂x, or of a batch, grows: per period, if there is one."""
        # LAPACK refuses NaN and infinity. A 0/0 slope counts as none, and an infinite one as huge.
        found = np.linalg.eigvals(np.nan_to_num(jacobian, posinf=1e100, neginf=-1e100))
        return np.log(np.abs(1 + found) + TINY) if self.discrete else found.real

    def __call__(self, x: Array, u: Array | None = None, t: Array | float = 0.0) -> list[Array]:
        """f, ∂f/∂x and ∂f/∂u, by default under the constant controls."""
        u = self.numbers.u if u is None else u
        return self.system.flow(t, np.maximum(x, self.floor), u, self.numbers.p)

    def accounts(self, x: Array, u: Array, t: Array | float = 0.0) -> list[Array]:
        """The catch, rent, running term, terminal value and slacks."""
        return self.system.accounts(t, np.maximum(x, self.floor), u, self.numbers.p)

    @cached_property
    def _rates(self) -> Array:
        """The rates of change, per unit time, at the starting state and to either side of it."""
        with np.errstate(all="ignore"):
            f, f_x, f_u = self(self.scale * np.array([[1.0], [0.5], [1.5]]))
            rates = np.abs(np.hstack([f / self.scale, np.einsum("pii->pi", f_x)]))
            # Where the harvest cancels the growth, what is left is rounding error.
            noise = _CANCELLATION * finite_or_zero(np.abs(f_u @ self.numbers.u) / self.scale).max()
        rates = finite_or_zero(rates) * (rates > noise)
        # A probe may land on a steep term or beside a pole, where no plan would go.
        fastest = rates.max(axis=1)
        usual = np.sort(fastest[fastest > 0])[: 1 + (fastest > 0).sum() // 2].max(initial=0)
        return rates[(rates > 0) & (fastest <= _OUTLIER * usual)[:, None]]

    @property
    def moves(self) -> bool:
        """Whether the stocks change at all under the constant controls."""
        return bool(len(self._rates))

    @cached_property
    def pace(self) -> float:
        """A typical rate of change, per unit time, around the starting state."""
        return float(self._rates.mean()) if self.moves else 1.0

    @np.errstate(all="ignore")
    def effort_for(self, rate: float) -> Array:
        """The change in each control that moves some stock at this relative `rate`; 1 if none does.

        It is read off a ladder of secants, since the slope of a root at zero is infinite. For a
        control whose effect saturates, half of its largest effect is enough.
        """
        u = self.numbers.u + _LADDER[:, None, None] * np.eye(self.m)
        change = np.abs(self(self.scale, u)[0] - self(self.scale)[0]) / self.scale
        found = np.ones(self.m)
        for i, effect in enumerate(np.maximum.accumulate(finite_or_zero(change).max(axis=2)).T):
            if (felt := effect > 0).any():
                wanted = np.log(min(rate, effect[-1] / 2))
                found[i] = np.exp(np.interp(wanted, np.log(effect[felt]), np.log(_LADDER[felt])))
        return found

    def rooms(self, x: Array, u: Array) -> Array:
        """How large each constraint's terms are near (x, u), even if they cancel there."""
        alone = np.eye(self.m + 1, self.m) * u
        return np.abs(finite_or_zero(self.accounts(np.array([[x], [x / 2]]), alone)[4])).max(
            axis=(0, 1)
        )

    def holds_every_species(self, x: Array) -> bool:
        return bool((self.signed | (x > 0)).all())

    def from_log(self, level: Array) -> tuple[Array, Array]:
        """The states at these levels, and their derivatives by the levels: see `to_log`."""
        x = self.scale * np.exp(level)
        if not self.signed.any():
            return x, x
        x = np.where(self.signed, self.scale * np.sinh(level), x)
        return x, np.where(self.signed, self.scale * np.cosh(level), x)

    def to_log(self, x: Array) -> Array:
        """Each state's *level*: log(x/scale), or asinh(x/scale) if it may be negative."""
        ratio = x / self.scale
        return np.where(self.signed, np.arcsinh(ratio), np.log(np.maximum(ratio, TRACE)))
