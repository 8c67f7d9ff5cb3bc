"""A call that has found a smooth minimum under constraints says so, also after a far start."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

from nbcma import minimize
from tests.helpers import check, seeds

POSITIVE = {"bounds": [(0, None)]}


@seeds
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_constraint_that_is_far_from_binding(seed):
    N = np.logspace(7, 11, 20)
    y = 1.7 + 400 / N**0.34 + 0.004 * np.random.default_rng(0).normal(size=N.size)

    def fun(p):
        return np.sum((p[0] + p[1] / N ** p[2] - y) ** 2)

    result = minimize(fun, [5, 50, 1.5], constraints=LinearConstraint(np.eye(3), 0), rng=seed)
    check(result, minimize(fun, [1.7, 400, 0.34], rng=seed).x)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_the_units_of_the_objective_do_not_change_the_verdict(unit):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        weights, c, centre = 10 ** rng.uniform(-2, 1, 5), rng.normal(size=5), rng.uniform(1, 2, 5)
        ball = {"type": "ineq", "fun": lambda x, centre=centre: 0.5 - np.sum((x - centre) ** 2)}
        result = minimize(
            lambda x, w, c: unit * w @ (x * (np.log(x + 1e-300) - c)),
            [0.03, 5, 50, 0.5, 30], args=(weights, c), constraints=ball, rng=seed, **POSITIVE,
        )  # fmt: skip
        assert result.success, seed


def test_a_probe_gains_nothing_by_the_tolerances_of_a_larger_point():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        units, A = np.array([1e-2, 1e-6, 1e8, 1e-8, 1, 1e-6]), rng.normal(size=(5, 6))
        b, costs = A @ rng.uniform(0.5, 2, 6), 1e8 * 10 ** rng.uniform(-2, 1, 6)
        result = minimize(
            np.dot, units * [0, 0, 30, 0.02, 0.7, 0], args=(costs / units,),
            constraints=LinearConstraint(A / units, b, b), rng=seed, **POSITIVE,
        )  # fmt: skip
        assert result.fun == pytest.approx(linprog(costs, A_eq=A, b_eq=b).fun, rel=1e-4)
        assert result.success, seed


@seeds
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_start_far_outside_a_constraint_that_says_only_yes_or_no(seed):
    loads = np.array([61, 37, 19, 7, 1.0])
    holds = {"type": "ineq", "fun": lambda x: 0.0 if np.sum(loads / x**3) <= 1 else -1.0}
    result = minimize(np.sum, np.ones(5), constraints=holds, rng=seed, **POSITIVE)
    check(result, loads**0.25 * np.sum(loads**0.25) ** (1 / 3))
