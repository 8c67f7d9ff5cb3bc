"""Kinks, walls and steep penalties."""

import numba
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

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


SLOPE = np.array([1.0, 2.0])


@seeds
@pytest.mark.parametrize("weight", [1e15, 1e30])
def test_a_corner_of_huge_penalties_is_found_and_confirmed(weight, seed):
    def fun(x):
        g = np.array([x[0] + 2e3 * x[1] - 400, 3 * x[0] + 1e3 * x[1] - 700])
        return 1e3 - 2 * x[0] - 3e3 * x[1] + weight * np.maximum(g, 0).sum()

    check(minimize(fun, [50, 0.01], bounds=[(0, None)] * 2, rng=seed), [200, 0.1], rtol=1e-5)


@seeds
@pytest.mark.parametrize(("weight", "power"), [(1e2, 1), (1e4, 1), (1e20, 2)])
def test_a_start_that_meets_a_penalty_but_for_rounding_keeps_its_steps(weight, power, seed):
    risks = np.arange(1.0, 7.0) / 100

    def fun(x):
        return risks @ x**2 + weight * abs(x.sum() - 1) ** power

    check(minimize(fun, np.full(6, 1 / 6), rng=seed), 1 / risks / (1 / risks).sum(), rtol=1e-3)


@seeds
@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_fit_to_precise_data_is_confirmed(offset, seed):
    t = np.linspace(0, 3, 40)

    def model(p):
        return p[0] * np.exp(-((t - (p[1] - offset)) ** 2) / p[2])

    truth = np.array([2e3, offset + 1.5, 0.7])
    data = model(truth) + 1e-3 * np.random.default_rng(seed).normal(size=t.size)
    result = minimize(
        lambda p: ((model(p) - data) ** 2).sum(), [1e3, offset + 1, 1], [300, 0.3, 0.2],
        bounds=[(0, None)] * 3, rng=seed,
    )  # fmt: skip
    check(result, truth, rtol=1e-5)


@seeds
def test_a_rough_change_of_variables_costs_no_second_run(seed):
    """Objective and constraint have the same kinks at the minimum, and the Lagrangian has none."""

    def rough(x):
        z = x - 1
        return z * (1 + 0.1 * np.sin(8 * np.log(abs(z) + 1e-300)) + 0.1 * np.sign(z))

    weights = np.geomspace(1, 1e3, 5)
    result = minimize(
        lambda x: weights @ (rough(x) + 1) ** 2, np.full(5, 3.0), rng=seed,
        constraints=NonlinearConstraint(lambda x: weights @ rough(x), 0, np.inf),
    )  # fmt: skip
    check(result, np.ones(5), rtol=1e-3)
    assert result.nfev < 12_000
