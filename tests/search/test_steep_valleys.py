"""Walls far steeper than the slope of a valley's floor must not hide that slope."""

import numpy as np
import pytest
from nbcma._search.curvature import newton_step
from nbcma._search.kinks import Doubt
from nbcma._search.vicinity import Vicinity
from scipy.optimize import NonlinearConstraint

from nbcma import minimize
from perf import valleys
from tests.helpers import check, seeds, truthful
from tests.search.test_kinks import explore
from tests.search.test_procedures import drive


def step_from_zero(fun, n, low=np.inf):
    def rises(Y):
        return (yield Y).values - fun(np.zeros(n))

    around = Vicinity(rises, np.array([np.full(n, low), np.full(n, np.inf)]), 1e-9, 8)
    return drive(newton_step(around, np.full(n, 1e-7)), fun)[0]


@seeds
@pytest.mark.parametrize("condition", [1, 1e6, 1e14])
def test_the_newton_step_reaches_the_minimum_of_a_parabola(condition, seed):
    rng = np.random.default_rng(seed)
    A = np.geomspace(1, condition**-0.5, 4)[:, None] * np.linalg.qr(rng.normal(size=(4, 4)))[0]
    best = 1e-8 * np.linalg.solve(A, rng.normal(size=4))
    step = step_from_zero(lambda x: ((A @ (x - best)) ** 2).sum(), 4)
    assert np.linalg.norm(A @ (step - best)) < 1e-11


@pytest.mark.parametrize(
    ("fun", "low"),
    [
        (lambda x: (x[0] - x[1] + x[0] ** 2) ** 2, np.inf),
        (lambda x: abs(x[0] - x[1]) + abs(x[0] + x[1]), np.inf),
        (lambda x: x @ x, 0.0),
    ],
    ids=["bent", "kinked", "bounded"],
)
def test_there_is_no_newton_step_without_a_parabola(fun, low):
    assert step_from_zero(fun, 2, low) is None


@pytest.mark.parametrize("variant", ["cma", "sep-cma", "map-cma"])
@pytest.mark.parametrize(("weight", "power"), [(1e9, 1), (1e14, 2), (1e20, 2)])
@pytest.mark.parametrize(
    "given",
    [{}, {"bounds": [(0, None)] * 3}, {"constraints": NonlinearConstraint(sum, -np.inf, 9)}],
    ids=["free", "bounds", "constraint"],
)
def test_a_start_of_zeros_that_meets_a_penalty_is_no_minimum(given, weight, power, variant):
    def fun(x):
        return weight * abs(x[0] - 1.3 * x[1]) ** power + ((x - [1.3, 1, 2]) ** 2).sum() + 1

    result = minimize(fun, np.zeros(3), variant=variant, maxfev=8000, rng=0, **given)
    assert result.fun < 1.001 or not result.success


@seeds
@pytest.mark.parametrize(("weight", "power"), [(1e2, 1), (1e4, 1), (1e20, 2)])
def test_a_start_that_meets_a_penalty_but_for_rounding_keeps_its_steps(weight, power, seed):
    risks = np.arange(1.0, 7.0) / 100

    def fun(x):
        return risks @ x**2 + weight * abs(x.sum() - 1) ** power

    check(minimize(fun, np.full(6, 1 / 6), rng=seed), 1 / risks / (1 / risks).sum(), rtol=1e-3)


@pytest.mark.parametrize(("weight", "doubt"), [(1e20, Doubt.OPEN), (1e9, Doubt.NONE)])
def test_a_valley_that_too_many_variables_share(weight, doubt):
    def fun(x):
        return weight * (x - 1).sum() ** 2 + ((x - 1) ** 2).sum() + 1

    assert explore(fun, np.ones(120))[2] is doubt


@pytest.mark.parametrize("variant", ["cma", "sep-cma", "map-cma"])
@pytest.mark.parametrize(("weight", "power"), [(1e10, 1), (1e20, 2)])
def test_a_tiny_sigma0_does_not_limit_where_a_valley_may_lead(weight, power, variant):
    def fun(x):
        return weight * abs(x[0] - 1.3 * x[1]) ** power + ((x - [1.3, 1]) ** 2).sum() + 1

    result = minimize(fun, [2.6, 2], 1e-11, variant=variant, maxfev=8000, rng=0)
    assert result.fun < 1.001 or not result.success


def test_a_value_of_a_hundred_roundings_has_not_vanished():
    def fun(x):
        with np.errstate(all="ignore"):
            return 1e-20 * (1e12 * abs(x[0] - x[1]) + x @ x)

    for seed in range(100, 120):
        result = minimize(fun, [1.7, 2.5, 2.5, 4.8], log=True, maxfev=10_000, rng=seed)
        assert result.x.max() < 5e-3 or not result.success  # there x @ x is 45 roundings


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


@pytest.mark.parametrize(
    "seed",
    [
        577,
        1475,
        2549,
        2668,
        3316,
        3433,
        4450,
        8330,
        9541,
        10042,
        19024,
        32765,
        35046,
        35584,
        43188,
        45358,
        49896,
    ],
)
def test_valleys_that_tempt_a_false_success(seed):
    assert truthful(valleys.trial(seed))


def test_random_valleys():
    outcomes = [valleys.trial(seed) for seed in range(42)]
    assert all(map(truthful, outcomes))
    assert sum(solved and result.success for _, solved, result in outcomes) >= 8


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
