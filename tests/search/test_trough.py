"""Straight valleys, such as the coefficients of a polynomial in a variable with an offset make."""

import numpy as np
import pytest
from nbcma._search.trough import Trough
from nbcma._search.vicinity import Vicinity
from numpy.testing import assert_allclose

from nbcma import minimize
from perf import polynomials
from tests.helpers import truthful

U = np.linspace(-1, 1, 30)
Y = np.polyval([0.1, 0.2, 0.3, 2, 5], U) + np.random.default_rng(0).normal(0, 0.1, U.size)
SLACK = 1e-9


@pytest.mark.parametrize(
    ("t", "n", "form", "seed"),
    [
        pytest.param(np.linspace(1.53e-6, 1.565e-6, 30), 3, ".6g", 0, id="wavelength"),
        pytest.param(1.7e9 + 60 * np.arange(30), 2, ".4f", 0, id="clock"),
        pytest.param(1990.0 + np.arange(30), 3, ".3f", 3, id="year"),
        pytest.param(6e4 + np.arange(30), 3, ".6f", 1, id="julian date"),
    ],
)
def test_a_rounded_fit_from_zeros_reaches_the_best_polynomial(t, n, form, seed):
    V, least = np.vander(t, n), np.polyfit(U, Y, n - 1, full=True)[1][0]
    result = minimize(lambda p: float(format(np.sum((V @ p - Y) ** 2), form)), [0] * n, rng=seed)
    assert result.fun == pytest.approx(least, abs=2e-3)


@pytest.mark.parametrize("seed", [*range(6), 630, 1343, 1490, 1605, 3278, 4434, 5585])
def test_random_fits(seed):
    assert truthful(polynomials.trial(seed, lengths=(2, 10)))


def finish(procedure):
    with pytest.raises(StopIteration) as end:
        next(procedure)
    return end.value.value


def trough_of(rise, h=1e-7):
    """In two variables, at a value of 1. Steps of h raise that clearly."""

    def rises(steps):
        yield from ()
        return np.array([rise(y) for y in steps])

    return Trough(Vicinity(rises, np.full((2, 2), np.inf), SLACK, 6), np.full(2, h), 1.0)


@pytest.mark.parametrize("seed", range(30))
def test_a_corridor_that_ends_in_a_corner_is_followed_the_other_way(seed):
    def rise(y):
        return abs(y[0] - y[1]) + max(-1e-10 * y[0], -0.1 * y[0])

    trough = trough_of(rise)
    trough.rng = np.random.default_rng(seed)
    finish(trough.explore())
    assert trough.lowest < -100 * SLACK


@pytest.mark.parametrize(("power", "rounding"), [(1, 1.0), (2, 2.0)])
def test_the_reach_ends_where_rounding_would_pass_for_a_gain(power, rounding):
    """Residuals of 1 give a value of 1, and their errors change that by `rounding` times theirs."""
    trough = trough_of(lambda y: np.sum(abs(y) ** power), (100 * SLACK) ** (1 / power))
    finish(trough.explore())
    assert_allclose(np.log10(rounding * np.finfo(float).eps * trough.reach / SLACK), -1, atol=0.6)


@pytest.mark.parametrize(("slope", "expected"), [(1, True), (0, False)])
def test_runs_return_to_a_minimum_but_not_to_a_place_on_a_bent_floor(slope, expected):
    trough = trough_of(lambda y: abs(y[1] - 1e3 * y[0] ** 2) + slope * abs(y[0]))
    finish(trough.explore())
    assert finish(trough.attracts(10 * SLACK)) is expected
