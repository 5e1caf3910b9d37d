"""A nonlinear program that repeats a few small functions, with its derivatives built from theirs.

Each element k sees only a few linear combinations vₖ = Sₖ x of the unknowns, and

    f = Σₖ fₖ(vₖ),    g = (g₁(v₁), g₂(v₂), ...),    ∇²(σf + λ·g) = Σₖ Sₖᵀ ∇²(σfₖ + λₖ·gₖ) Sₖ.

So each small function is differentiated once, symbolically. That is several times quicker to
evaluate than differentiating the whole program.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.solvers import Ipopt


class Elements(NamedTuple):
    """`cost` and `rows`, in the symbols `local` and `given`, repeated for each column of `at`.

    `at` holds the values of `local`: it is linear in the unknowns, with constant coefficients.
    `data` holds those of `given`, from the parameters: a column for each element.
    """

    local: ca.SX
    given: ca.SX
    cost: ca.SX
    rows: ca.SX
    at: ca.MX
    data: ca.MX


def separable(x: ca.MX, p: ca.MX, groups: Sequence[Elements], **options: Any) -> Ipopt:
    """Ipopt on the program that adds up the costs of all `groups`, and stacks their rows."""
    groups = [group for group in groups if group.rows.numel() or not group.cost.is_zero()]
    offsets = np.cumsum([0, *(group.rows.numel() * group.at.size2() for group in groups)]).tolist()
    sigma, prices = ca.MX.sym("sigma"), ca.MX.sym("prices", offsets[-1])
    shares = zip(groups, ca.vertsplit(prices, offsets), strict=True)
    f, g, gradient, jacobian, hessian = zip(*(_share(x, sigma, *s) for s in shares), strict=True)
    nlp = {"x": x, "p": p, "f": sum(f), "g": ca.vertcat(*g)}
    curvature = ca.triu(sum(hessian[1:], hessian[0]))
    # Ipopt reads only the derivative from these two, so f and g are not worked out again.
    no_f, no_g = ca.MX(1, 1), ca.MX(offsets[-1], 1)
    derivatives = {
        "grad_f": ca.Function("grad_f", [x, p], [no_f, ca.densify(sum(gradient))]),
        "jac_g": ca.Function("jac_g", [x, p], [no_g, ca.vertcat(*jacobian)]),
        "hess_lag": ca.Function("hess_lag", [x, p, sigma, prices], [curvature]),
    }
    return Ipopt(nlp, derivatives, **options)


def _share(x: ca.MX, sigma: ca.MX, group: Elements, prices: ca.MX) -> tuple[ca.MX, ...]:
    """One group's part of f, g, ∇f, ∂g/∂x and the Hessian of σf + prices·g."""
    local, given, cost, rows, at, data = group
    count, S = at.size2(), ca.evalf(ca.jacobian(ca.vec(at), x))
    weights = ca.SX.sym("weights", 1 + rows.numel())
    multipliers = ca.vertcat(ca.repmat(sigma, 1, count), ca.reshape(prices, rows.numel(), count))

    def each(term: ca.SX, *, weighted: bool = False) -> ca.MX:
        symbols, values = (
            [local, given, weights][: 2 + weighted],
            [at, data, multipliers][: 2 + weighted],
        )
        return ca.Function("element", symbols, [term], {"cse": True}).map(count)(*values)

    def on_diagonal(block: ca.SX, *, weighted: bool = False) -> ca.MX:
        pattern = ca.kron(ca.Sparsity.diag(count), block.sparsity())
        return ca.sparsity_cast(each(block, weighted=weighted), pattern)

    curvature = ca.hessian(ca.dot(weights, ca.vertcat(cost, rows)), local)[0]
    return (
        ca.sum2(each(ca.densify(cost))),
        ca.vec(each(ca.densify(rows))),
        S.T @ ca.vec(each(ca.densify(ca.gradient(cost, local)))),
        on_diagonal(ca.jacobian(rows, local)) @ S,
        S.T @ (on_diagonal(curvature, weighted=True) @ S),
    )
