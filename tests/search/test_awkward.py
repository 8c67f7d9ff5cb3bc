"""Awkward objectives end at the right point, and say so."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from nbcma import functions, minimize
from nbcma.functions import rosenbrock, sphere
from tests.helpers import NAMES, Spy, check, dimension, seeds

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


@seeds
def test_the_lowest_step_of_a_staircase_is_a_minimum(seed):
    result = minimize(lambda x: np.floor(sphere(x)), X0, 2, rng=seed)
    assert (result.fun, result.success, result.undetermined.any()) == (0, True, True)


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


@seeds
def test_a_penalty_around_a_small_region(seed):
    centre = np.linspace(1, 2, 10)

    def fun(x):
        return np.sum((x - centre) ** 2) if abs(x - centre).max() < 0.5 else 1e10

    check(minimize(fun, centre + 0.25, rng=seed), centre)


@seeds
def test_a_penalty_does_not_set_the_tolerance(seed):
    def fun(x):
        return 1e-12 * rosen(x) if min(x[:2]) > 0 else 1e10

    check(minimize(fun, [0.1] * 4, 0.5, rng=seed), np.ones(4))


@seeds
def test_rounded_values(seed):
    check(
        minimize(lambda x: round(np.sum((x - 0.3) ** 2), 6), np.ones(6), 0.5, rng=seed),
        0.3,
        atol=1e-3,
    )


@seeds
def test_a_penalty_steers_like_nan(seed):
    def points(failure):
        spy = Spy(lambda x: sphere(x - 1) if abs(x - 1).max() < 0.5 else failure)
        check(minimize(spy, [1.2] * 5, 5, rng=seed), np.ones(5))
        return spy.points[:400]

    assert_allclose(points(1e10), points(np.nan))


@seeds
def test_an_objective_in_single_precision(seed):
    t = np.linspace(0, 5, 20, dtype="f4")
    y = (3 * np.exp(-0.7 * t) + 0.01 * np.sin(9 * t)).astype("f4")

    def misfit(p):
        a, k = p.astype("f4")
        return np.sum((a * np.exp(-k * t) - y) ** 2)

    check(minimize(misfit, [2, 1], rng=seed), [3, 0.7], rtol=1e-2)


@seeds
def test_a_valley_whose_values_are_below_ftol(seed):
    result = minimize(
        lambda x: 1e-13 * (1 + rosen(x[:4])) + x[4] ** 2, [0, 0, 0, 0, 2], 0.5, rng=seed
    )
    assert result.success
    assert rosen(result.x[:4]) < 1e-5 or result.x[0] < 0  # the other minimum


@seeds
def test_a_run_that_ends_above_the_start_goes_on_from_there(seed):
    def fun(x):
        return min(1e6 * sphere(x - 1) - 1, sphere(x + 2))

    check(minimize(fun, [1.0003] * 3, 2, rng=seed), np.ones(3), atol=1e-7)


@seeds
def test_a_rate_too_fast_to_be_seen_is_no_minimum(seed):
    t = np.linspace(0, 5, 20)
    result = minimize(
        lambda p: np.sum((p[0] * np.exp(-abs(p[1]) * t) - 3 * np.exp(-0.7 * t)) ** 2),
        [2, 1e5],
        rng=seed,
    )
    assert result.success
    assert_allclose(abs(result.x), [3, 0.7], rtol=1e-4)


@pytest.mark.parametrize(
    "fun",
    [lambda x: (x[0] - 1) ** 2, lambda x: (x.sum() - 1) ** 2, lambda x: (x[0] * x[1] - 1) ** 2 + 1],
)
def test_a_minimum_that_is_not_isolated_says_so(fun):
    for seed in range(5):
        result = minimize(fun, [2, 3, 4], rng=seed)
        assert result.success
        assert result.fun % 1 < 1e-10


def test_a_budget_that_ends_the_check_is_no_success():
    whole = minimize(sphere, X0, 2, rng=0)
    assert whole.success
    assert not minimize(sphere, X0, 2, maxiter=whole.nit - 1, rng=0).success


@seeds
@pytest.mark.parametrize("unit", [1e-6, 1e-9, 1e-12])
def test_a_fit_in_far_smaller_units_than_its_start(unit, seed):
    t = np.linspace(0, 1, 30)
    y = (1 + 2 * t + np.random.default_rng(0).normal(0, 0.02, 30)) * unit
    line = minimize(lambda p: np.sum((p[0] * t + p[1] - y) ** 2), [1, 1], rng=seed)
    check(line, np.polyfit(t, y, 1), rtol=1e-5)
    check(minimize(lambda x: sphere(x / unit - [1, 2]), [1, 1], rng=seed), [unit, 2 * unit])


@seeds
@pytest.mark.parametrize("variant", ["cma", "lq-cma"])
def test_the_floor_of_a_tolerance_band_is_a_minimum(variant, seed):
    result = minimize(
        lambda x: np.maximum(abs(x - 3) - 0.1, 0).sum(), [1, 1, 1], None, variant, rng=seed
    )
    check(result, [3, 3, 3], atol=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_redundant_parameters_are_a_success(seed):
    result = minimize(lambda x: 1 + (x[0] * x[1] - 3) ** 2 + (x[2] - x[3]) ** 2, [1] * 4, rng=seed)
    assert result.success
    assert result.fun < 1 + 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_a_run_that_failed_says_nothing_of_how_fine_the_check_must_be(seed):
    def fun(x):
        """The start lies on the wall of a narrow well. All else is rough, and no run settles."""
        depth = abs(x[0] - 1.0000001)
        return 1e3 * depth - 0.1 if depth < 1e-6 else zlib.crc32(x.tobytes()) / 2**32

    result = minimize(fun, [1.0], 1.0, rng=seed)
    assert result.fun < -0.1 + 1e-7


@seeds
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] ** 2 + x[1] ** 2 - 4) ** 2,
        lambda x: (x[0] * x[1] - 3) ** 2,
        lambda x: np.sqrt(abs(x - 2)).sum() ** 2,
        lambda x: x[0] ** 2 - 4 * x[0] + 4 + x[1] ** 2 - 6 * x[1] + 9,
        lambda x: sphere(np.float32(x) - np.float32([0.3, 7])),
    ],
    ids=["circle", "product", "cusp", "cancellation", "single"],
)
def test_a_value_that_arrives_at_zero_is_a_success(fun, seed):
    result = minimize(fun, [1.0, 1.0], rng=seed)
    assert result.success
    assert abs(result.fun) < 1e-10


@pytest.mark.parametrize("variant", ["cma", "lq-cma"])
def test_rounding_in_large_values_does_not_drag_a_run_out(variant):
    t = np.linspace(0, 5, 30)
    y = np.polyval([0.1, -0.5, 2, 1], t) + np.random.default_rng(0).normal(0, 1e-4, 30)

    def cost(unit):
        def rss(p):
            return unit * np.sum((np.polyval(p, t) - y) ** 2)

        results = [minimize(rss, np.ones(4), None, variant, rng=seed) for seed in range(5)]
        for result in results:
            check(result, np.polyfit(t, y, 3), rtol=1e-6)
        return np.median([result.nfev for result in results])

    assert cost(1e20) < cost(1) + 1500
