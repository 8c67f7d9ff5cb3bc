"""A term that is far fainter than the others still decides the variables that only it has."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from nbcma import minimize
from perf import terms
from tests.helpers import seeds, truthful

BEST = np.array([1.1, 2.0, 3.0])


def faint(x, weight):
    return (x[0] - BEST[0]) ** 2 + weight * ((x[1:] - BEST[1:]) ** 2).sum()


@seeds
@pytest.mark.parametrize("weight", [1e-20, 1e-28])
def test_a_category_with_a_faint_effect_is_not_left_behind(weight, seed):
    options = {"bounds": [(0, 9)], "categorical": [False, True, True], "rng": seed}
    result = minimize(faint, [3, 7, 7], args=(weight,), **options)
    assert (result.x[1:] == BEST[1:]).all() or not result.success


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "limits", [(-np.inf, 20), (-np.inf, 6.1), (6.1, 6.1)], ids=["inactive", "active", "equality"]
)
def test_a_constraint_hides_no_faint_variable(limits, seed):
    total = LinearConstraint(np.ones(3), *limits)
    result = minimize(faint, [3, 4, 1], args=(1e-26,), constraints=total, maxfev=6000, rng=seed)
    assert abs(result.x - BEST).max() < 0.01 or not result.success


@pytest.mark.parametrize("seed", [76, 356, 401, 415])
def test_nor_does_an_equality_that_ties_it_to_a_strong_one(seed):
    assert truthful(terms.trial(seed, decades=(15, 35)))


@pytest.mark.parametrize("seed", [117, 243, 245, 289])
def test_nor_does_the_handling_of_noise(seed):
    assert truthful(terms.trial(seed, noise=True, decades=(6, 25)))


@seeds
def test_a_variable_without_effect_is_not_taken_for_a_faint_one(seed):
    total = LinearConstraint(np.ones(3), 6.1, 6.1)
    result = minimize(faint, [3, 4, 1], args=(0.0,), constraints=total, rng=seed)
    assert result.success
    assert abs(result.x[0] - BEST[0]) < 1e-6


def test_a_shallow_dip_at_the_edge_of_a_logarithm_s_plateau():
    def fun(x):
        return 1 + (x[0] - 1) ** 2 + 1e-8 * (min(x[1], 1e100) - 2.7) ** 2

    results = [minimize(fun, [3, 1e-100], log=True, rng=seed) for seed in range(30)]
    assert all(result.success and abs(result.x[1] - 2.7) < 0.3 for result in results)


def test_random_faint_terms():
    trials = [terms.trial(seed)[1:] for seed in range(16)]
    assert all(solved for solved, result in trials if result.success)
    assert sum(result.success for _, result in trials) >= 12
