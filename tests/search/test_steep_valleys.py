"""Walls far steeper than the slope of a valley's floor must not hide that slope."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from nbcma import minimize
from tests.helpers import check, seeds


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
