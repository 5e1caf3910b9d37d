"""The one module that calls a CasADi solver.

Ipopt is the interior-point method of Wächter and Biegler (2006), "On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming". Here it runs
in one thread at a time, stops on a signal, reads no options file, and prints only to the log.
"""

import io
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.budget import spend, time_left
from ocp.numerics.guard import guarded, raise_if_interrupted
from ocp.numerics.journal import log, tally
from ocp.numerics.kernel import TINY, Array

_CASADI = {"print_time": False, "show_eval_warnings": False}
_CASADI |= {"calc_lam_p": False, "no_nlp_grad": True}  # Neither is used, and both take time.
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise an ipopt.opt in the working folder overrides all of these.
    "option_file_name": "",
    "tol": 1e-10,
    "max_iter": 400,
    # Relaxed bounds would show sqrt(x) a negative stock.
    "bound_relax_factor": 0.0,
    # Starts are good, and often lie on a bound: move them only a little way inside.
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    # MUMPS would otherwise scale once, by the first matrix, and later pivot ten times as slowly.
    "mumps_permuting_scaling": 0,
    # The programs are nearly banded, so its simplest ordering will do. Ipopt still refines a poor
    # step, and asks for more memory if it runs short.
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
# The most by which a feasible point breaks a constraint.
_FEASIBLE = 1e-6
OUT_OF_ITERATIONS = "maximum iterations exceeded"
_ITERATION_TABLE = 5  # Ipopt's print level for one line an iteration.


class Solved(NamedTuple):
    """Where Ipopt stopped: x, f and g, with the multipliers of the bounds on x and on g.

    `failure` is Ipopt's reason, if it did not converge. The point may be `feasible` all the same.
    """

    x: Array
    f: float
    g: Array
    lam_x: Array
    lam_g: Array
    failure: str | None
    feasible: bool = False


class Ipopt:
    """Minimize f(x; p) within bounds on x and on g(x; p). `options` are Ipopt's own."""

    def __init__(
        self, nlp: dict[str, Any], derivatives: dict[str, ca.Function] | None = None, **options: Any
    ) -> None:
        self._nlp, self._derivatives, self._options = nlp, derivatives or {}, _IPOPT | options

    def _build(self, **more: Any) -> ca.Function:
        options: Any = {**_CASADI, **self._derivatives, "ipopt": self._options | more}
        return ca.nlpsol("nlp", "ipopt", self._nlp, options)

    @cached_property
    def _quiet(self) -> ca.Function:
        return self._build()

    @guarded
    def __call__(self, **arguments: Any) -> Solved:
        raise_if_interrupted()
        more: dict[str, Any] = {}
        if log.isEnabledFor(logging.DEBUG):
            more["print_level"] = _ITERATION_TABLE
        if (left := time_left()) < np.inf:
            more["max_wall_time"] = max(left, TINY)
        solver = self._build(**more) if more else self._quiet
        with _printing_to_log():
            found = solver(**arguments)
        raise_if_interrupted()
        stats = solver.stats()
        tally("ipopt_solves")
        tally("ipopt_iterations", iterations := max(stats.get("iter_count", 0), 0))
        failure = None if stats["success"] else stats["return_status"].replace("_", " ").lower()
        x, f, g, lam_x, lam_g = (found[name].full().ravel() for name in Solved._fields[:5])
        spend(iterations * len(x))
        breach = np.r_[0, arguments.get("lbg", -np.inf) - g, g - arguments.get("ubg", np.inf)].max()
        feasible = not failure or bool(breach < _FEASIBLE and np.isfinite(f[0]) and iterations)
        return Solved(x, float(f[0]), g, lam_x, lam_g, failure, feasible)


class _Diverted(io.StringIO):
    """Keeps what this thread writes, and passes on what any other does."""

    def __init__(self, stream: Any) -> None:
        super().__init__()
        self._stream, self._thread = stream, threading.get_ident()

    def write(self, text: str) -> int:
        mine = threading.get_ident() == self._thread
        return super().write(text) if mine or not self._stream else self._stream.write(text)


@contextmanager
def _printing_to_log() -> Iterator[None]:
    with (
        redirect_stdout(_Diverted(sys.stdout)) as out,
        redirect_stderr(_Diverted(sys.stderr)) as err,
    ):
        yield
    if text := (out.getvalue() + err.getvalue()).strip():
        log.debug("Ipopt:\n%s", text)
