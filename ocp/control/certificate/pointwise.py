"""The checks on a path's controls, at many points of each piece.

The controls must maximize H. On an arc of order q they must also meet the generalized
Legendre-Clebsch condition (−1)^q ∂/∂u (d/dt)^2q ∂H/∂u ≤ 0, from Kelley, Kopp and Moyer (1967),
"Singular extremals".
"""

from functools import cached_property

import numpy as np

from ocp.control.arcs import FREE, Mode, arc_equations
from ocp.control.certificate import surfaces
from ocp.control.path import KINDS, Path, within
from ocp.control.scaling import ScaledProblem
from ocp.numerics.kernel import Array
from ocp.numerics.piecewise import NODES, basis

# Nodes, and two points between each pair: a polynomial can break a bound where no node does.
_DENSE = np.interp(np.arange(3 * len(NODES) - 2) / 3, range(len(NODES)), NODES)
AT_NODES = slice(None, None, 3)
_MID_PIECE = slice(len(_DENSE) // 2, len(_DENSE) // 2 + 1)
_TO_DENSE = basis(NODES, _DENSE)
# The levels of each control that are tried against the path's own, where H is curved.
_LEVELS = 17
# A control this near its bound is on it.
_PINNED = 1e-9


class Pointwise:
    """A path and the terms of its H at the dense points `t`, which are (piece, point)."""

    def __init__(self, scaled: ScaledProblem, path: Path) -> None:
        self.scaled, self.path = scaled, path
        self.t = within(path.breaks, _DENSE)
        self.y, self.z = _TO_DENSE @ path.y, _TO_DENSE @ path.z
        self.terms = scaled.hamiltonian.terms(self.t, self.y, self.z, scaled.theta)

    def breaches(self, slack: Array) -> Array:
        return np.where(self.scaled.hamiltonian.equal, np.abs(slack), -slack)

    @cached_property
    def slack_u(self) -> Array:
        """(piece, start or end, constraint, control): the slopes of the slacks."""
        path, ends = self.path, [0, -1]
        point = self.t[:, ends, None], path.y[:, ends], path.z[:, ends]
        return self.scaled.hamiltonian.gradients(*point, self.scaled.theta)[2]

    @cached_property
    def signed(self) -> Array:
        """(piece, 1, constraint): whether its multiplier must not be negative.

        Where it holds a control against that control's own bound, the two make an equality.
        """
        scaled, h, u = self.scaled, self.scaled.hamiltonian, self.path.z[..., : self.scaled.m]
        if not h.limits.any():
            return np.tile(~h.equal, (len(u), 1, 1))
        low, high = (
            (np.abs(u - b) < _PINNED).all(axis=1)[:, None] for b in (scaled.u_min, scaled.u_max)
        )
        slopes = self.slack_u[:, 0]
        pinned = h.limits & ((slopes < 0) & low | (slopes > 0) & high).any(axis=-1)
        return ~(h.equal | pinned)[:, None]

    @property
    def pull(self) -> Array:
        """∂H/∂u at the dense points, with the atoms of a stepwise plan spread over their cells."""
        if not (self.scaled.hamiltonian.mixed.any() and self.path.atoms.any()):
            return self.terms.switching
        density = np.sum(self.path.atoms[..., None] * self.slack_u, axis=(1, 2))
        return self.terms.switching + (density / self.path.widths[:, None])[:, None]

    def gaps(self, *, curving: bool = False) -> Array:
        """At each dense point: how much more the best admissible control would make of H.

        That is judged by the slope of H, which overstates it. With `curving` it is only estimated:
        by a parabola, and with other controls tried at one point of each piece.
        """
        scaled, h = self.scaled, self.scaled.hamiltonian
        u, switching = self.z[..., : scaled.m], self.pull
        up, down = surfaces.room_to_move(scaled, self.t, self.y, self.z)
        gains = np.maximum(switching * up, switching * down)
        if curving and not h.linear:
            ratio, (by_u,) = (
                scaled.powers.alpha / scaled.powers.gamma,
                h.curvature(self.t[..., None], self.y, self.z, scaled.theta),
            )
            bend = -np.einsum("...ii->...i", by_u) / (ratio * np.abs(u) ** (ratio - 1))
            gains = np.where(bend > 0, np.fmin(gains, switching**2 / (2 * bend)), gains)
        gaps = gains.sum(axis=-1)
        if curving:
            # A constant control cannot follow a constraint, and the slack it leaves has a price.
            prices = self.path.atoms.sum(axis=1) / self.path.widths[:, None] * h.mixed
            gaps += np.sum(np.abs(prices[:, None] * self.terms.slack), axis=-1)
        if not h.linear:
            # A curved H may have a higher peak elsewhere, or a corner that beats them all.
            points = _MID_PIECE if curving else AT_NODES
            lead = self._best_rival(points) - self.terms.H[:, points]
            gaps[:, AT_NODES] = np.maximum(gaps[:, AT_NODES], lead)
        return gaps

    def _best_rival(self, points: slice) -> Array:
        """At these dense points: the highest H among the admissible trial controls."""
        h, trials = self.scaled.hamiltonian, self._trial_controls(points)
        t = np.broadcast_to(self.t[:, points, None], trials.shape[:-1])
        y = surfaces.on_true_sides(self.scaled, t, self.y[:, points, None], trials)
        H, slack = h.values(t, y, trials, self.scaled.theta)
        allowed = (self.breaches(slack)[..., h.mixed] <= 0).all(axis=-1) & ~np.isnan(H)
        # Along a state constraint only the controls that keep to it are rivals.
        if not h.mixed.any():
            allowed[(self.path.kinds == KINDS.index("boundary")).any(axis=1)] = False
        return np.where(allowed, H, -np.inf).max(axis=-1)

    def _trial_controls(self, points: slice) -> Array:
        """(piece, point, trial, z): each control moved alone, then all to bounds or midpoints."""
        m, (low, high) = self.scaled.m, self.scaled.box
        trials = np.repeat(self.z[:, points, None], (m + 1) * _LEVELS, axis=2)
        *alone, together = np.split(trials, m + 1, axis=2)
        for i, block in enumerate(alone):
            block[..., i] = low[i] + (high[i] - low[i]) * np.linspace(0, 1, _LEVELS)
        corners = np.random.default_rng(0).integers(0, 3, (_LEVELS, m)) / 2
        together[..., :m] = low + (high - low) * corners
        trials[..., m:] *= ~self.scaled.hamiltonian.mixed
        return trials

    def legendre_clebsch(self) -> float:
        """How far the second-order condition on the free controls is from holding."""
        groups = self._free_pieces().items()
        return max([0.0, *(self._convexity(mode, pieces) for mode, pieces in groups)])

    def _free_pieces(self) -> dict[Mode, list[int]]:
        """The pieces on which some control is off its bounds, by mode."""
        active = np.abs(self.path.z[..., self.scaled.m :]).max(axis=1) > 0
        active |= self.scaled.hamiltonian.equal
        groups: dict[Mode, list[int]] = {}
        for piece, controls in enumerate(np.minimum(self.path.kinds, FREE).tolist()):
            if FREE in controls:
                binding = frozenset(np.flatnonzero(active[piece]).tolist())
                below = frozenset(i for i, _ in self.scaled.sides if self.path.y[piece, 0, i] < 0)
                groups.setdefault(Mode(tuple(controls), binding, below=below), []).append(piece)
        return groups

    def _convexity(self, mode: Mode, pieces: list[int]) -> float:
        """The worst curvature of the wrong sign on these pieces, relative to its size."""
        scaled, path, worst = self.scaled, self.path, 0.0
        if (equations := arc_equations(scaled, mode)) is None:
            return np.inf
        points = path.t[pieces, 1::5, None], path.y[pieces, 1::5], path.z[pieces, 1::5]
        size = scaled.m + scaled.k
        by_z = equations.kernel(*points, scaled.theta, mode.held(scaled))[1][..., -size:, -size:]
        if not np.isfinite(by_z).all() or not np.linalg.det(by_z).all():
            return np.inf
        # (−1)^q ∂/∂u (d/dt)^2q ∂H/∂u must be negative, and then so is its inverse.
        inverse = np.linalg.inv(by_z)
        chosen = [i for i in mode.free if i not in equations.pricing]
        for order in {equations.orders[i] for i in chosen} & {0, 2, 4}:
            same = [i for i in chosen if equations.orders[i] == order]
            block = (-1) ** (order // 2) * inverse[..., same, :][..., same]
            top = np.linalg.eigvalsh(block + block.swapaxes(-1, -2))[..., -1]
            worst = max(worst, float((top / np.abs(inverse).max(axis=(-1, -2))).max()))
        return worst

    @cached_property
    def gains_across(self) -> list[Array]:
        """For each surface, at each dense point: what its other side would add to H."""
        free = self.path.kinds[:, None] >= FREE
        point = self.t, self.y, self.z
        return [surfaces.gain(self.scaled, *side, *point, free) for side in self.scaled.sides]
