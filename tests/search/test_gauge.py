"""A start or a sigma0 that is far too large does not set the accuracy."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from nbcma import minimize
from nbcma.functions import sphere
from tests.helpers import check, seeds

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
