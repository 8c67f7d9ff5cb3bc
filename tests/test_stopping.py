"""Awkward objectives end with the right verdict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nbcma import functions, minimize
from nbcma.functions import rosenbrock, sphere
from tests.helpers import NAMES, dimension

X0 = np.full(6, 3.0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fun", "sigma0", "accuracy"),
    [
        (lambda x: 1e-20 * sphere(x), 2, 1e-5), (lambda x: 1e20 * sphere(x), 2, 1e-9),
        (lambda x: 1e12 + sphere(x), 2, 0.02), (lambda x: np.float32(1 + sphere(x)), 2, 1e-3),
        (sphere, 1e-9, 1e-6), (sphere, 1e12, 1e-6), (lambda x: abs(x).max(), 2, 1e-9),
        (lambda x: 1e10 if x[0] > 4 else 1e-20 * sphere(x), 2, 1e-5),
        (lambda x: min(sphere(x), 40), 0.1, 1e-6),
    ],
)  # fmt: skip
def test_converges_as_far_as_floats_allow(fun, sigma0, accuracy, seed):
    result = minimize(fun, X0, sigma0, rng=seed)
    assert result.success
    assert_allclose(result.x, 0, atol=accuracy)


@pytest.mark.parametrize("variant", NAMES)
@pytest.mark.parametrize(
    ("fun", "status", "stops"),
    [
        (lambda x: 7, 5, {"flat"}),
        (lambda x: np.nan, 3, {"nonfinite"}),
        (lambda x: -np.inf, 3, {"nonfinite"}),
        (np.sum, 5, {"diverged", "condition", "stagnation"}),
    ],
)
def test_hopeless_objectives(variant, fun, status, stops):
    result = minimize(fun, np.ones(dimension(variant)), 1, variant, rng=0)
    assert (result.status, result.success) == (status, False)
    assert result.stop in stops
    assert fun is np.sum or result.nit <= 20


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_rank_last(bad):
    for x0 in X0, -X0:
        result = minimize(lambda x: sphere(x) if x[0] > 1 else bad, x0, 1, rng=0)
        assert result.fun == pytest.approx(1)


def test_overflow_is_no_minimum():
    result = minimize(lambda x: -np.inf if x[0] > 50 else -np.exp(x[0]), [0.0], 1, rng=0)
    assert result.stop == "diverged"
    assert np.isfinite(result.fun)


def test_a_plateau_is_no_convergence():
    assert minimize(lambda x: np.floor(sphere(x)), X0, 2, rng=0).stop == "flat"


def test_a_vast_sigma0_is_no_success():
    assert not minimize(lambda x: abs(x - 3).sum(), [0, 0], 1e200, rng=0).success


def test_steps_below_the_resolution_of_x():
    assert minimize(sphere, [1e20, 1], 1, rng=0).stop == "noeffect"


@pytest.mark.parametrize("variance", [1, 1e-8])
def test_noise_is_no_convergence(variance):
    for seed in range(10):
        result = minimize(functions.additive_noise(sphere, variance, seed), X0[:2], 2, rng=seed)
        assert result.stop == "stagnation"


def test_small_steps_along_a_valley_are_no_convergence():
    for seed in range(20):
        result = minimize(rosenbrock, np.zeros(10), 1, tol=1e-3, rng=seed)
        assert result.fun < 0.01 or result.fun == pytest.approx(3.9866, abs=0.01)  # the two minima


def test_getting_caught_on_a_ridge_is_no_success():
    for seed in range(20):
        result = minimize(lambda x: np.sqrt(abs(x)).sum(), np.full(10, 3), 2, rng=seed)
        assert not result.success or abs(result.x).max() < 1e-6
