"""Rounded values under constraints, where a band of equal values lies along each of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nbcma import Optimizer, minimize
from nbcma._kernels.rounding import rounding_step
from nbcma._native.jit import compiled
from tests.helpers import run_of, step


def yes_or_no(holds):
    return {"type": "ineq", "fun": lambda x: 1.0 if holds(x) else -1.0}


def area(x):
    return np.float32(2 * np.pi * x[0] * (x[0] + x[1]))


@pytest.mark.parametrize("seed", range(3))
def test_a_can_is_not_left_on_the_edge_of_a_verdict(seed):
    holds = yes_or_no(lambda x: np.pi * x[0] ** 2 * x[1] >= 330)
    options = {"bounds": [(0, None)], "constraints": holds, "variant": "sep-cma", "rng": seed}
    result = minimize(area, [5, 10], **options)
    least = 6 * np.pi * (165 / np.pi) ** (2 / 3)
    assert result.success
    assert result.fun == pytest.approx(least, rel=2e-6)


@pytest.mark.parametrize("seed", range(3))
def test_nor_is_a_stock_with_a_limit(seed):
    def cost(x):
        return round(0.0015 * x[0] + 0.28 * x[1] + 3.25 / x[0] + 4.2 / x[1], 6)

    holds = yes_or_no(lambda x: 1.2 * x[0] + 0.7 * x[1] <= 6.4)
    options = {"bounds": [(0, None)], "constraints": holds, "variant": "sep-cma", "rng": seed}
    result = minimize(cost, [1.6, 6], **options)
    x0 = np.linspace(2, 4, 20_001)
    least = min(cost(x) for x in zip(x0, (6.4 - 1.2 * x0) / 0.7, strict=True))
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_an_equality_is_met_and_said_to_be(seed):
    volume = {"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - 330}
    result = minimize(area, [5, 10], bounds=[(0, None)], constraints=volume, rng=seed)
    assert result.success
    assert_allclose(result.x, (165 / np.pi) ** (1 / 3) * np.array([1, 2]), rtol=3e-3)


@pytest.mark.parametrize(
    ("values", "integers", "expected"),
    [
        ([8, 8 + 2**-18, 8, 8 + 2**-20], [0, 0, 0, 0], 2**-20),
        ([8, 8 + 2**-18, 8 + 2**-17, 8 + 2**-20], [0, 0, 0, 0], 0),  # no ties
        ([8, 9, 8, 10], [0, 0, 0, 0], 0),  # a staircase
        ([8, 8, 8, np.inf], [0, 0, 0, 0], np.inf),
        ([8, 8 + 2**-20, 8, 8 + 2**-20], [0, 1, 0, 1], np.inf),  # an integer's own step
    ],
)
def test_the_step_of_rounding(values, integers, expected):
    opt = step(Optimizer([3, 3], 1, integrality=[True, False], popsize=4, rng=0), lambda x: x @ x)
    run = run_of(opt)
    run.batch.values[:4], run.batch.X[:4, 0] = values, integers
    assert compiled(rounding_step)(run) == expected
