"""Turn an audited path into a Plan in the user's units and sense."""

import math
from collections.abc import Iterable
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp.control.audit import AT_NODES, Audit
from ocp.control.certificate import Certificate
from ocp.control.hamiltonian import Hamiltonian
from ocp.control.modes import known_law
from ocp.control.path import KINDS
from ocp.control.plan import Arc, Plan
from ocp.control.reading import Sketch
from ocp.core.kernel import Array, Kernel, jacobian
from ocp.core.named import Named, by_name
from ocp.core.piecewise import Piecewise
from ocp.core.system import built_once


def assemble(
    audit: Audit,
    certificate: Certificate,
    method: str,
    reason: str = "",
    sketch: Sketch | None = None,
) -> Plan:
    """The plan is `optimal` only if `certificate` passed; otherwise `reason` says why not.

    The arcs are the path's own, unless a `sketch` of them is given.
    """
    task, path, n, m = audit.task, audit.path, audit.task.n, audit.task.m
    problem, units, system = task.problem, task.units, task.hamiltonian.system
    worth = problem.sense * units.money
    breaks = path.breaks * units.time
    if not (task.endless or task.free_time):
        breaks[-1] = problem.horizon
    horizon = math.inf if task.endless and audit.settled else float(breaks[-1])

    def curves(names: Iterable[str], values: Array) -> Named[Piecewise]:
        return Named((name, Piecewise(breaks, values[..., i])) for i, name in enumerate(names))

    switching = audit.terms.switching[:, AT_NODES]
    if task.hamiltonian.mixed.any():
        unconstrained = path.z * (np.arange(m + task.k) < m)
        switching = task.hamiltonian.terms(path.t, path.y, unconstrained, task.theta).switching
    costates = path.y[..., n:] * worth / units.stock
    series = {
        "states": curves(system.states, path.y[..., :n] * units.stock),
        "controls": curves(system.controls, path.z[..., :m] * units.effort),
        "costates": curves(system.states, costates),
        "switching": curves(system.controls, switching * worth / units.time / units.effort),
    }
    kinds, starts = path.kinds, breaks[:-1]
    if sketch:
        modes = [phase.mode for phase in sketch.structure.phases]
        lasting = np.diff(sketch.times) > 0
        kinds = np.array([known_law(task, mode).kinds(mode) for mode in modes])[lasting]
        starts = sketch.times[:-1][lasting] * units.time
    edges = [*starts.tolist(), horizon]
    cut = (
        f"The plan is given up to t = {horizon:.4g}. What follows is estimated, and could move "
        f"the value by {certificate.tail_bound:.2g} at most."
    )
    at_start = costates[0, 0] + audit.jumps[0, 0] * worth / units.stock
    return Plan(
        problem,
        method,
        "optimal" if certificate.passed else "approximate",
        "" if certificate.passed else reason,
        value=float(worth * audit.value) if certificate.passed else certificate.replayed_value,
        horizon=horizon,
        arcs=Named((name, _arcs(kinds[:, i], edges)) for i, name in enumerate(system.controls)),
        shadow_price=by_name(system.states, at_start),
        sensitivity=by_name(system.parameters, worth * _sensitivity(audit)),
        certificate=certificate,
        notes=(cut,) if task.endless and not audit.settled else (),
        _series=Named(series),
    )


def _arcs(kinds: Array, edges: list[float]) -> tuple[Arc, ...]:
    marks = [0, *(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist(), len(kinds)]
    pairs = pairwise(marks)
    return tuple(Arc(KINDS[kinds[first]], edges[first], edges[last]) for first, last in pairs)


def _sensitivity(audit: Audit) -> Array:
    """The envelope theorem: dV/dp is the discounted integral of ∂H/∂p, plus the end terms."""
    task, path = audit.task, audit.path
    H_p, terminal_p, slack_p = _by_parameters(task.hamiltonian)(
        path.t[..., None], path.y, path.z, task.theta
    )
    rest = H_p[-1, -1] / task.discount if task.endless else terminal_p[-1, -1]
    total = np.einsum("kn,knp->p", audit.discounted, H_p) + audit.end_weight * rest
    atoms = task.weight(path.t[:, [0, -1]])[..., None] * path.atoms
    return total + np.einsum("kej,kejp->p", atoms, slack_p[:, [0, -1]])


@built_once
def _by_parameters(h: Hamiltonian) -> Kernel:
    gradients = [ca.gradient(term, h.p) for term in (h.H, h.terminal)]
    return Kernel(h.point, [*gradients, jacobian(h.slack, h.p)])
