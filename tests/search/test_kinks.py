"""A valley with a sharp floor is no minimum."""

import numba
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from nbcma import minimize
from tests.helpers import check, seeds


@seeds
@pytest.mark.parametrize("start", [1e-40, 1e-300])
@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, -1], ub=5)], ids=["free", "held"])
def test_a_logarithm_that_has_vanished_on_a_kink_comes_back(start, constraints, seed):
    def fun(x):
        return 10 * abs(x[0] + x[1] - 3) + abs(x[0] - x[1] - 1)

    check(minimize(fun, [3, start], log=True, constraints=constraints, rng=seed), [2, 1])


@numba.njit
def few_of_many(x):
    return 1 + ((x[2:] - 1) ** 2).sum() + 10 * abs(x[0] + x[1] - 3) + abs(x[0] - x[1] - 1)


@pytest.mark.parametrize("seed", range(3))
def test_two_variables_among_many_share_a_kink(seed):
    x0 = np.r_[5.0, 1e-40, np.full(118, 2.0)]
    result = minimize(few_of_many, x0, variant="sep-cma", log=x0 != 2, rng=seed)
    check(result, np.r_[2, np.ones(119)], rtol=1e-3)


def test_a_cone_in_many_variables_is_confirmed():
    tip = np.random.default_rng(0).normal(size=200)
    cone = numba.njit(lambda x, tip: np.sqrt(((x - tip) ** 2).sum()))
    check(minimize(cone, np.full(200, 2.0), variant="sep-cma", args=(tip,), rng=0), tip)


@pytest.mark.parametrize("variant", ["cma", "auto"])
@pytest.mark.parametrize("maxfev", range(3000, 9000, 700))
def test_a_success_under_noise_and_constraints_returns_the_point_that_was_checked(variant, maxfev):
    result = minimize(
        lambda x: x @ x, [30.0, 20.0], variant=variant, noise=True, maxfev=maxfev, rng=maxfev,
        restarts="ipop" if variant == "cma" else None, constraints=LinearConstraint([1, 1], 2),
    )  # fmt: skip
    check(result, [1, 1], rtol=1e-3)
    assert result.maxcv == 0


def test_a_budget_that_ends_a_check_under_noise_returns_no_probe():
    options = {"noise": True, "constraints": LinearConstraint([1, 1], 2), "rng": 3000}
    whole = minimize(lambda x: x @ x, [30.0, 20.0], **options).nfev
    for maxfev in range(whole - 600, whole, 50):
        result = minimize(lambda x: x @ x, [30.0, 20.0], maxfev=maxfev, **options)
        assert result.x @ result.x == pytest.approx(result.fun, rel=1e-6)
