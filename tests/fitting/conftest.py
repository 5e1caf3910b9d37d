"""Records simulated with SciPy, apart from the engine."""

import numpy as np
import pytest
from scipy.integrate import odeint

CATCHES = np.interp(np.arange(24), [0, 6, 11, 15, 23], [30, 140, 135, 55, 80]).round()


def simulate(growth, start):
    """The stock at each mid-year, and at the end."""
    x, middles = start, []
    for catch in CATCHES:
        path = odeint(lambda x, _, c: growth(x) - c, x, [0, 0.5, 1], (catch,), rtol=1e-11)
        _, middle, x = path[:, 0]
        middles.append(middle)
    return np.array(middles), x


@pytest.fixture(scope="session")
def stock():
    return simulate


@pytest.fixture(scope="session")
def record():
    """A table from a stock; by default Schaefer's, with r = 0.4, K = 1000 and q = 0.002."""

    def record(sigma=0.1, growth=lambda x: 0.4 * x * (1 - x / 1000), start=1000.0):
        errors = np.random.default_rng(1).normal(0, sigma, len(CATCHES))
        cpue = 0.002 * simulate(growth, start)[0] * np.exp(errors)
        return {"year": 2000 + np.arange(len(CATCHES)), "catch": CATCHES.copy(), "cpue": cpue}

    return record
