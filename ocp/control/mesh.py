"""How a stepwise plan is discretized, and the plan once it is solved."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ocp.control.starts import Guess
from ocp.core.kernel import Array

_RADAU = {"radau2": np.array([1 / 3, 1]), "radau3": np.array(ca.collocation_points(3, "radau"))}


class Scheme(NamedTuple):
    """Each step has `cells` cells, crossed by `rule`. `patience` limits Ipopt's iterations."""

    rule: Literal["radau2", "radau3", "rk4"] = "radau2"
    cells: int = 1
    linear: bool = False
    free_steps: bool = False
    # For kinks, and stocks that run out: see `Hamiltonian.softened`.
    soft: bool = False
    patience: int = 300

    @property
    def nodes(self) -> Array:
        """Where in a cell the states are unknowns."""
        return _RADAU.get(self.rule, np.ones(1))


class Waypoint(NamedTuple):
    """Bounds that the states must keep a `share` of the way through the plan, and `until` later."""

    share: float
    low: Array
    high: Array
    until: float = 0.0

    def passed_by(self, run: Guess, margin: float = 0.0) -> bool:
        x = run(np.array(self.share * run.t[-1]))[0]
        room = margin * np.abs(x)
        return bool(((x >= self.low + room * (self.low != 0)) & (x <= self.high - room)).all())


@dataclass(frozen=True, eq=False)
class Mesh:
    """A solved program, cell by cell. `u` and `atoms` are (cell, start or end, ...)."""

    scheme: Scheme
    breaks: Array
    x: Array
    costate: Array
    u: Array
    switching: Array
    atoms: Array
    value: float
    failure: str | None

    @property
    def steps(self) -> Array:
        return self.breaks[:: self.scheme.cells]

    @property
    def guess(self) -> Guess:
        t = np.stack([self.breaks[:-1], np.nextafter(self.breaks[1:], 0)], axis=1).ravel()
        return Guess(t, np.repeat(self.x, 2, axis=0)[1:-1], self.u.reshape(len(t), -1))
