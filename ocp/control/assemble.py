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
    task, path = audit.task, audit.path
    problem, units, system = task.problem, task.units, task.hamiltonian.system
    worth = problem.sense * units.money
    breaks = path.breaks * units.time
    if not (task.endless or task.free_time):
        breaks[-1] = problem.horizon
    horizon = math.inf if task.endless and audit.settled else float(breaks[-1])
    cut = (
        f"The plan is given up to t = {horizon:.4g}. What follows is estimated, and could move "
        f"the value by {certificate.tail_bound:.2g} at most."
    )
    first_costate = path.y[0, 0, task.n :] * worth / units.stock
    at_start = first_costate + audit.jumps[0, 0] * worth / units.stock
    return Plan(
        problem,
        method,
        "optimal" if certificate.passed else "approximate",
        "" if certificate.passed else reason,
        value=float(worth * audit.value) if certificate.passed else certificate.replayed_value,
        horizon=horizon,
        arcs=_all_arcs(audit, sketch, horizon),
        shadow_price=by_name(system.states, at_start),
        sensitivity=by_name(system.parameters, worth * _sensitivity(audit)),
        certificate=certificate,
        notes=(cut,) if task.endless and not audit.settled else (),
        _series=_series(audit, breaks),
    )


def _series(audit: Audit, breaks: Array) -> Named[Named[Piecewise]]:
    task, path, h = audit.task, audit.path, audit.task.hamiltonian
    units, states, controls = task.units, h.system.states, h.system.controls
    worth = task.problem.sense * units.money

    def curves(names: Iterable[str], values: Array) -> Named[Piecewise]:
        return Named((name, Piecewise(breaks, values[..., i])) for i, name in enumerate(names))

    switching = audit.terms.switching[:, AT_NODES]
    if h.mixed.any():
        unconstrained = path.z * (np.arange(task.m + task.k) < task.m)
        switching = h.terms(path.t, path.y, unconstrained, task.theta).switching
    series = {
        "states": curves(states, path.y[..., : task.n] * units.stock),
        "controls": curves(controls, path.z[..., : task.m] * units.effort),
        "costates": curves(states, path.y[..., task.n :] * worth / units.stock),
        "switching": curves(controls, switching * worth / units.time / units.effort),
    }
    return Named(series)


def _all_arcs(audit: Audit, sketch: Sketch | None, horizon: float) -> Named[tuple[Arc, ...]]:
    task, kinds, starts = audit.task, audit.path.kinds, audit.path.breaks[:-1]
    if sketch:
        modes = [phase.mode for phase in sketch.structure.phases]
        lasting = np.diff(sketch.times) > 0
        kinds = np.array([known_law(task, mode).kinds(mode) for mode in modes])[lasting]
        starts = sketch.times[:-1][lasting]
    edges = [*(starts * task.units.time).tolist(), horizon]
    controls = task.hamiltonian.system.controls
    return Named((name, _arcs(kinds[:, i], edges)) for i, name in enumerate(controls))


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
