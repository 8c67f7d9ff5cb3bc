"""Noisy objectives."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nbcma import Optimizer, functions, minimize
from nbcma.functions import sphere
from perf.problems import quadratic
from tests.helpers import Spy, check, ellipsoid_args, seeds, step

X0 = np.full(5, 3.0)


def test_noise_handling_gets_through_heavy_noise():
    def error(seed, noise):
        noisy = functions.multiplicative_noise(functions.ellipsoid, 1.0, seed)
        return functions.ellipsoid(minimize(noisy, -np.ones(20), 1, noise=noise, rng=seed).mean)

    assert np.median([error(seed, True) for seed in range(3)]) < 1e-9
    assert np.median([error(seed, False) for seed in range(3)]) > 1


@pytest.mark.parametrize("restarts", [None, "ipop"])
def test_under_noise_the_answer_is_a_mean(restarts):
    spy = Spy(functions.additive_noise(sphere, 1.0, 0))
    result = minimize(spy, X0, 2, noise=True, restarts=restarts, maxfev=20_000, ftarget=-2, rng=0)
    assert min(spy.values) < -2 < result.fun == spy.values[-1]
    assert not result.success
    assert_array_equal(result.x, spy.points[-1])
    assert sphere(result.x) < 1.5
    if restarts is None:
        assert_array_equal(result.x, result.mean)
        assert result.nfev == 2 + result.nit * (result.popsize + 2)


@pytest.mark.parametrize(("condition", "limit"), [(0, 0.01), (3, 0.1)])
def test_noise_that_stays(condition, limit):
    """The answer is far more accurate than one value, and the budget is used for that."""
    for seed in range(5):
        A, optimum = ellipsoid_args(10, seed)
        fun = partial(quadratic, A=A if condition else np.eye(10), optimum=optimum)
        rng = np.random.default_rng(seed)
        result = minimize(
            lambda x, fun=fun, rng=rng: fun(x) + rng.normal(), np.full(10, 3.0), 2,
            bounds=[(-5, 5)], noise=True, maxfev=1e5, rng=seed,
        )  # fmt: skip
        assert fun(result.x) < limit
        assert result.nfev > 99_000
        assert not result.success


def test_the_value_belongs_to_the_run_that_gave_the_answer():
    opt = Optimizer([3.0] * 3, 1, noise=True, restarts="ipop", rng=0)
    while not opt.result.nrestarts:
        step(opt, sphere)
    result = step(opt, sphere, 5).result
    assert max(sphere(result.x), result.fun) < 1e-10


@seeds
def test_a_converged_run_tries_the_other_choices(seed):
    given = {"bounds": [(0, 19)] * 5 + [(-5, 5)] * 3, "categorical": [1] * 5 + [0] * 3}
    result = minimize(
        lambda x: np.sum(x[:5] != 7) + sphere(x[5:]), np.ones(8), noise=True, rng=seed, **given
    )
    check(result, [7] * 5 + [0] * 3, atol=1e-4)
