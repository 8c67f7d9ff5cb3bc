"""Exact fits, faint terms, and minima that are far smaller than their start."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from nbcma import minimize
from nbcma.functions import sphere
from tests.helpers import check, seeds


@pytest.mark.parametrize("loss", [np.sum, np.mean])
@pytest.mark.parametrize("seed", range(2))
def test_fewer_equations_than_unknowns(seed, loss):
    rng = np.random.default_rng(seed)
    A, best = rng.normal(size=(7, 14)), rng.uniform(0.5, 2, 14)
    result = minimize(lambda x: loss((A @ x - A @ best) ** 2), rng.uniform(1, 5, 14), rng=seed)
    assert result.success
    assert result.fun < 1e-11
    assert result.undetermined.all()


def test_a_restart_that_rounds_lower_does_not_undo_a_confirmed_zero():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(4, 6)), rng.normal(size=4)
    for maxfev in range(6000, 14000, 1000):  # a level valley takes two returns
        result = minimize(
            lambda x: ((A @ x - b) ** 2).sum(), np.ones(6), None, "auto", maxfev=maxfev, rng=0
        )
        assert result.success


T = np.linspace(0, 3, 12)
EXACT = {
    "one equation": lambda x: x[0] + 2 * x[1] - x[2] - 1,
    "product": lambda x: x[0] * x[1] * np.exp(-x[2] * T) - 1.7 * np.exp(-0.8 * T),
    "collinear": lambda x: (x[0] - 1.1) * T + (x[1] - 0.7) * (2 * T + 1) + x[2] - 0.3,
    "determined": lambda x: x[0] * np.exp(-x[1] * T) + x[2] - 1.7 * np.exp(-0.8 * T) - 0.3,
}


@seeds
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("name", EXACT)
def test_an_exact_fit_is_confirmed(name, power, seed):
    result = minimize(lambda x: (abs(EXACT[name](x)) ** power).sum(), [2, 1, 0.5], rng=seed)
    assert result.success
    assert np.max(abs(EXACT[name](result.x))) < 1e-7


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("name", "options"), [("determined", {}), ("collinear", {"ftol": 1.0})])
def test_an_exact_fit_in_large_units_needs_one_place_or_a_larger_ftol(name, options, power):
    def fun(x):
        return (abs(1e12 * EXACT[name](x)) ** power).sum()

    result = minimize(fun, [2, 1, 0.5], rng=0, **options)
    assert result.success
    assert np.max(abs(EXACT[name](result.x))) < 1e-7


@seeds
@pytest.mark.parametrize(
    "shape",
    [
        lambda z: z[0] ** 2 + 100 * np.linalg.norm(z[1:]),
        lambda z: np.sqrt((abs(z) ** [2, 4, 6]).sum()),
        lambda z: abs(z[0]) + z[1:] @ z[1:],
    ],
    ids=["sharp ridge", "different powers", "one kink"],
)
def test_a_sharp_minimum_at_the_origin_is_confirmed(shape, seed):
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    result = minimize(lambda x: shape(Q @ x), [1, 2, 3], rng=seed)
    assert result.success
    assert abs(result.x).max() < 1e-12
    assert result.nfev < 6000


@seeds
def test_a_tiny_least_value_is_confirmed_with_integers(seed):
    best, mask = 2.0 + 3 * np.arange(4), np.arange(4) < 1
    x0 = np.full(4, 30.0)
    result = minimize(lambda x: ((x - best) ** 2).sum() + 1e-25, x0, integrality=mask, rng=seed)
    assert result.success
    assert abs(result.x - best).max() < 1e-9


BEST = np.array([1.1, 2.0, 3.0])


def faint(x, weight):
    return (x[0] - BEST[0]) ** 2 + weight * ((x[1:] - BEST[1:]) ** 2).sum()


@seeds
def test_a_category_with_a_faint_effect_is_not_left_behind(seed):
    options = {"bounds": [(0, 9)], "categorical": [False, True, True], "rng": seed}
    result = minimize(faint, [3, 7, 7], args=(1e-20,), **options)
    check(result, BEST)


@seeds
def test_a_variable_without_effect_is_not_taken_for_a_faint_one(seed):
    total = LinearConstraint(np.ones(3), 6.1, 6.1)
    result = minimize(faint, [3, 4, 1], args=(0.0,), constraints=total, rng=seed)
    assert result.success
    assert abs(result.x[0] - BEST[0]) < 1e-6


SUM = LinearConstraint([1, 1, 1], 6e-7)


def near_zero(x):
    return sphere(x - 1e-7)


@seeds
def test_a_constrained_minimum_far_smaller_than_the_start(seed):
    check(minimize(near_zero, [1, 2, 3], constraints=SUM, rng=seed), np.full(3, 2e-7))


@seeds
@pytest.mark.parametrize("variant", ["cma", "map-cma"])
def test_a_vast_sigma0_on_a_kink(variant, seed):
    result = minimize(lambda x: abs(x[0] - 2.25) - 30, [1.5], 1e9, variant, rng=seed)
    check(result, [2.25], rtol=1e-6)


@seeds
@pytest.mark.parametrize("fun", [sphere, np.linalg.norm])
@pytest.mark.parametrize("top", [0, np.inf], ids=["equality", "inequality"])
def test_a_minimum_at_the_origin_has_no_unit_and_is_a_success(fun, top, seed):
    result = minimize(fun, [1, 2, 3], constraints=LinearConstraint([1, 1, 1], 0, top), rng=seed)
    check(result, np.zeros(3), atol=1e-5)
