"""A term that is far fainter than the others still decides the variables that only it has."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from nbcma import minimize
from tests.helpers import seeds

BEST = np.array([1.1, 2.0, 3.0])


def faint(x, weight):
    return (x[0] - BEST[0]) ** 2 + weight * ((x[1:] - BEST[1:]) ** 2).sum()


@seeds
@pytest.mark.parametrize("weight", [1e-20, 1e-28])
def test_a_category_with_a_faint_effect_is_not_left_behind(weight, seed):
    options = {"bounds": [(0, 9)], "categorical": [False, True, True], "rng": seed}
    result = minimize(faint, [3, 7, 7], args=(weight,), **options)
    assert (result.x[1:] == BEST[1:]).all() or not result.success


@seeds
def test_a_variable_without_effect_is_not_taken_for_a_faint_one(seed):
    total = LinearConstraint(np.ones(3), 6.1, 6.1)
    result = minimize(faint, [3, 4, 1], args=(0.0,), constraints=total, rng=seed)
    assert result.success
    assert abs(result.x[0] - BEST[0]) < 1e-6
