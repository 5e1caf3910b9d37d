"""Quiet, interruptible access to Ipopt, and linear solves that suit the matrix."""

import io
from contextlib import redirect_stderr
from typing import Any

import casadi as ca
import numpy as np

from ocp.core.kernel import Array

_IPOPT: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-10,
    "ipopt.max_iter": 400,
    # Relaxed bounds would show sqrt(x) a negative stock.
    "ipopt.bound_relax_factor": 0.0,
    "ipopt.bound_push": 1e-4,
    "ipopt.bound_frac": 1e-4,
}
_DENSE_UP_TO = 500


def ipopt(nlp: dict[str, Any], **options: Any) -> ca.Function:
    own = {f"ipopt.{name}": value for name, value in options.items()}
    return ca.nlpsol("nlp", "ipopt", nlp, _IPOPT | own)


def optimize(solver: ca.Function, **arguments: Any) -> tuple[dict[str, Array], str | None]:
    """Run `solver`; return its results and, if it did not converge, Ipopt's reason."""
    with redirect_stderr(io.StringIO()):
        found = solver(**arguments)
    stats = solver.stats()
    if stats["return_status"] == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt  # CasADi swallows Ctrl-C and returns normally.
    results = {name: value.full().ravel() for name, value in found.items()}
    return results, None if stats["success"] else stats["return_status"].replace("_", " ").lower()


def solve_linear(rows: Array, columns: Array, entries: Array, b: Array, size: int) -> Array:
    """Solve A x = b for `size` unknowns: by least squares where A is not square and regular.

    A is given by its entries, no two in the same place.
    """
    if size <= _DENSE_UP_TO:
        A = np.zeros((len(b), size))
        A[rows, columns] = entries
        try:
            x = np.linalg.solve(A, b)
            if np.abs(x).max() <= 1e8 * np.abs(b).max():
                return x
        except np.linalg.LinAlgError:
            pass
        return np.linalg.lstsq(A, b, rcond=1e-12)[0]

    from scipy import sparse
    from scipy.sparse.linalg import splu

    S = sparse.csc_array((entries, (rows, columns)), shape=(len(b), size))
    try:
        return splu(S).solve(b)
    except (RuntimeError, ValueError):
        # The augmented system gives the least-squares step without squaring the condition.
        tall, wide = 1e-4 * sparse.eye_array(len(b)), -1e-14 * sparse.eye_array(size)
        augmented = sparse.block_array([[tall, S], [S.T, wide]], format="csc")
        return splu(augmented).solve(np.r_[b, np.zeros(size)])[len(b) :]
