"""Cancel a factor from a formula, so that its derivatives are shorter and lose no digits."""

import casadi as ca

# A factor that lies deeper than this is not worth the search.
_DEEPEST = 24
# The operations within which a factor is sought.
_THROUGH = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_SQ, ca.OP_DIV)


def divided(expression: ca.SX, factor: ca.SX) -> ca.SX:
    """`expression`/`factor`, with the symbol `factor` cancelled from each term that shows it."""
    found: dict[int, ca.SX | None] = {}

    def without(term: ca.SX, depth: int) -> ca.SX | None:
        if (key := term.element_hash()) == factor.element_hash():
            return ca.SX(1)
        if key not in found:
            found[key] = from_parts(term, depth + 1) if depth < _DEEPEST else None
        return found[key]

    def from_parts(term: ca.SX, depth: int) -> ca.SX | None:
        if (op := term.op()) not in _THROUGH:
            return None
        first, last = term.dep(0), term.dep(term.n_dep() - 1)
        a = without(first, depth)
        if op in (ca.OP_ADD, ca.OP_SUB):
            b = without(last, depth)
            if a is None and b is None:
                return None
            a, b = first / factor if a is None else a, last / factor if b is None else b
            return ca.SX.binary(op, a, b)
        if op in (ca.OP_NEG, ca.OP_TWICE):
            return None if a is None else ca.SX.unary(op, a)
        if a is not None:
            return a / last if op == ca.OP_DIV else a * last
        b = without(last, depth) if op == ca.OP_MUL else None
        return None if b is None else first * b

    shorter = without(expression, 0) if expression.nnz() else None
    return expression / factor if shorter is None else shorter
