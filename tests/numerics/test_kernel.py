"""Formulas on batches of points, and formulas with a factor cancelled."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from ocp.numerics.factoring import divided
from ocp.numerics.kernel import Kernel, jacobian, largest

X, Y = ca.SX.sym("x"), ca.SX.sym("y")


@pytest.mark.parametrize("count", [0, 1, 31, 32, 33, 511, 512, 1100])
def test_every_point_of_a_batch_gets_its_own_value(count):
    point, scale = ca.vertcat(X, Y), ca.SX.sym("scale")
    terms = scale * ca.vertcat(X * Y, X - Y, X**2)
    x, y = (points := np.random.default_rng(count).random((count, 2))).T
    values, slopes = Kernel([point, scale], [terms, jacobian(terms, point)])(points, 3.0)
    assert values == approx(3 * np.column_stack([x * y, x - y, x**2]))
    assert slopes[:, 0] == approx(3 * np.column_stack([y, x]))
    assert slopes[:, 2] == approx(3 * np.column_stack([2 * x, 0 * x]))


@pytest.mark.parametrize("shape", [(3,), (5, 0), (5, 3), (5, 40), (4, 3, 2)])
def test_the_largest_size_is_taken_along_the_last_axis_and_keeps_nan(shape):
    values = np.random.default_rng(0).normal(size=shape)
    values.flat[:1] = np.nan
    np.testing.assert_array_equal(largest(values), np.abs(values).max(axis=-1, initial=0.0))


def random_formula(random, depth):
    if not depth:
        return [X, X, Y, ca.SX(1.5)][random.integers(4)]
    a, b = (random_formula(random, depth - 1) for _ in range(2))
    forms = a + b, a - b, a * b, a / (1 + b**2), -a, 2 * a, a**2, ca.sin(a)
    return forms[random.integers(len(forms))]


def test_a_formula_with_a_factor_cancelled_is_its_quotient():
    random = np.random.default_rng(1)
    for _ in range(200):
        formula = random_formula(random, 3)
        whole, quotient = Kernel([X, Y], [formula, divided(formula, X)])(0.7, 1.3)
        assert quotient == approx(whole / 0.7, abs=1e-12)


def test_a_rate_per_head_and_its_slope_are_exact_at_zero():
    rate = divided(0.8 * X * (1 - X / 2) - X * Y / (1 + X) - X**2 * Y, X)
    values = Kernel([X, Y], [rate, ca.gradient(rate, X)])(0.0, 0.3)
    assert np.ravel(values) == approx([0.5, -0.4], rel=1e-14)


def test_a_sum_too_long_to_search_is_divided_as_it_is():
    total = sum(k * X for k in range(1, 3000))
    assert Kernel([X], [divided(total, X)])(0.5)[0] == approx(2999 * 1500)
