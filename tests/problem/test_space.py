"""Bounds, fixed variables and integers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

from nbcma import Optimizer, minimize
from nbcma._search.mapping import to_search
from nbcma.functions import ellipsoid, sphere
from perf.problems import quadratic
from tests.helpers import (
    NAMES,
    Spy,
    assert_same,
    check,
    dimension,
    ellipsoid_args,
    run_of,
    seeds,
    to_user,
)


def test_every_form_of_bounds():
    pairs = [(1, 5), (None, -1), (-np.inf, np.inf)]
    results = [
        minimize(sphere, [2, -2, 2], bounds=bounds, rng=0)
        for bounds in (
            pairs,
            np.array(pairs),
            iter(pairs),
            Bounds([1, -np.inf, -np.inf], [5, -1, np.inf]),
        )
    ]
    for result in results:
        assert_same(result, results[0])
        assert_allclose([result.x, result.mean], [[1, -1, 0]] * 2, atol=1e-6)
    for bounds in [(1, 5)], Bounds(1, 5):
        assert_allclose(minimize(sphere, [2, 2, 2], bounds=bounds, rng=0).x, 1)
    assert_allclose(minimize(sphere, [1.5, 4], bounds=np.array([[1, 2], [3, 5]]), rng=0).x, [1, 3])


def test_x0_outside_is_clipped_with_a_warning():
    spy = Spy(sphere)
    with pytest.warns(UserWarning, match="x0 is outside") as caught:
        minimize(spy, [9, 1], bounds=[(0, 2)], maxiter=1)
    assert caught[0].filename == __file__
    assert_array_equal(spy.points[0], [2, 1])


@pytest.mark.parametrize("variant", NAMES)
def test_fixed_variables_and_an_optimum_on_the_bounds(variant):
    n = dimension(variant)
    bounds = [(7, 7), (1, 3), *[(-3, 3)] * (n - 2), (0.5, 0.5)]
    result = minimize(sphere, [7, *[2] * (n - 1), 0.5], None, variant, bounds=bounds, rng=0)
    assert result.success
    assert_allclose(result.x, [7, 1, *[0] * (n - 2), 0.5], atol=1e-5)
    assert result.stds[0] == result.stds[-1] == 0
    if "cov" in result:
        assert_allclose(np.diag(result.cov), result.stds**2)


def test_every_variable_fixed():
    result = minimize(sphere, [1, 2], bounds=[(1, 1), (2, 2)], restarts="ipop", history=True)
    assert (result.success, result.fun, result.nfev) == (True, 5, 1)


def test_a_corner_in_200_dimensions():
    spy = Spy(np.sum)
    result = minimize(spy, np.zeros(200), bounds=[(-1, 1)], rng=0)
    assert result.success
    assert_allclose(result.x, -1, atol=1e-9)
    assert np.abs(spy.points).max() <= 1


def test_unequal_ranges_cost_what_the_unit_box_does():
    def cost(widths):
        bounds = [(0, width) for width in widths]
        result = minimize(lambda x: sphere(x / widths - 0.3), 0.8 * widths, bounds=bounds, rng=0)
        assert_allclose(result.x / widths, 0.3, atol=1e-6)
        return result.nfev

    assert cost(np.array([1e-4, 1e5] * 5)) == pytest.approx(cost(np.ones(10)), rel=0.1)


@pytest.mark.parametrize("bounds", [(-1e20, 1e20), (0, 1e20), (-1e180, 1e180), (-1e308, 1e308)])
def test_huge_bounds_cost_no_accuracy(bounds):
    assert_allclose(
        minimize(lambda x: sphere(x - 1), [3, 3, 3], bounds=[bounds], rng=0).x, 1, atol=1e-5
    )


@given(
    st.floats(-1e6, 1e6),
    st.floats(1e-6, 1e6),
    st.floats(1e-3, 10),
    st.floats(-1e3, 1e3),
    st.booleans(),
)
def test_the_map_stays_inside_and_inverts(low, width, sigma0, t, one_sided):
    high = np.inf if one_sided else low + width
    opt = Optimizer([low], sigma0 * width, bounds=[(low, high)])
    run, point = run_of(opt), np.array([low + t * width])
    x = to_user(run, point)
    assert low <= x[0] <= high
    back = to_search(run, x, near=point)
    assert_allclose(to_user(run, back), x, rtol=1e-12, atol=1e-9 * width)
    assert abs(back - point) <= 1e-5 * (width * abs(low) + width**2) ** 0.5 + 1e-9 * abs(low)


@pytest.mark.parametrize("mask", [np.arange(20) < 10, np.arange(20) % 2 == 0, np.ones(20, bool)])
def test_integer_ellipsoid(mask):
    for seed in range(10):
        result = minimize(ellipsoid, np.full(20, 3), 2, integrality=mask, rng=seed)
        assert result.success
        assert result.fun < 1e-8


def test_integers_with_bounds():
    bounds = [(0, 1), (0.5, 7.9), (-3, 3), (1.2, 2.7)]
    result = minimize(
        lambda x: sphere(x - [0.8, 9, -1.4, 0]),
        [0, 3, 0.3, 2],
        bounds=bounds,
        integrality=True,
        rng=0,
    )
    assert_array_equal(result.x, [1, 7, -1, 2])
    assert_array_equal(result.mean, np.rint(result.mean))
    with pytest.raises(ValueError, match="no integer"):
        minimize(sphere, [0.5], bounds=[(0.2, 0.8)], integrality=[True])


@seeds
@pytest.mark.parametrize("n", [20, 50])
def test_leading_ones(n, seed):
    result = minimize(
        lambda x: -x.cumprod().sum(), np.zeros(n), bounds=[(0, 1)], integrality=True, rng=seed
    )
    check(result, np.ones(n))


def test_an_ellipsoid_over_binary_variables():
    optimum = np.arange(20) % 2
    for seed in range(50):
        result = minimize(
            lambda x: ellipsoid(x - optimum),
            np.zeros(20),
            bounds=[(0, 1)],
            integrality=True,
            rng=seed,
        )
        check(result, optimum)
        assert result.stds.max() < 1


@pytest.mark.parametrize("variant", sorted({*NAMES} - {"lm-ma", "sep-cma", "bcma"}))
def test_a_box_costs_little(variant):
    def cost(seed, bounds):
        rng = np.random.default_rng(seed)
        args = ellipsoid_args(10, seed)[0], rng.uniform(-4, 4, 10)
        given = {"args": args, "bounds": bounds, "ftarget": 1e-8, "maxfev": 1e6, "rng": seed}
        return minimize(quadratic, rng.uniform(-4, 4, 10), 2, variant, **given).nfev

    boxed, free = (np.median([cost(s, box) for s in range(7)]) for box in ([(-5, 5)], None))
    assert boxed < 1.3 * free + 500
