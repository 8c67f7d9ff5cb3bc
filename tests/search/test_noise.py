"""Noisy objectives."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nbcma import CMA, Optimizer, functions, minimize
from nbcma.functions import sphere
from perf.problems import quadratic
from tests.helpers import Spy, assert_same, check, ellipsoid_args, seeds, step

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
    limits = {"maxfev": 20_000, "ftarget": -2, "history": True}
    result = minimize(spy, X0, 2, noise=True, restarts=restarts, rng=0, **limits)
    assert min(spy.values) < -2 < result.fun == pytest.approx(np.mean(spy.values[-100:]))
    assert not result.success
    assert_array_equal(result.x, spy.points[-1])
    assert sphere(result.x) < 1.5
    if restarts is None:
        assert_array_equal(result.x, result.mean)
        sizes = np.r_[8, result.history.popsize[:-1]]  # each row has that of the next generation
        assert result.nfev == 101 + np.sum(sizes + 2 + sizes // 20)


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


def well(x):
    return 1 - np.exp(-(x @ x) / 10)


def in_the_well(seed, **options):
    rng = np.random.default_rng(seed)
    return minimize(
        lambda x: well(x) + rng.normal(0, 0.2), np.ones(10), 0.5, maxfev=1e4, rng=seed, **options
    )


@pytest.mark.parametrize(
    "options", [{"noise": True}, {"variant": "auto"}, {"noise": True, "bounds": [(-10, 10)]}]
)
def test_a_loss_that_levels_off(options):
    """It is 0.63 at x0, and long steps see nothing but 1."""
    ends = [well(in_the_well(seed, **options).x) for seed in range(10)]
    assert max(ends) < 0.1
    assert np.median(ends) < 0.02


@pytest.mark.parametrize("variant", [CMA(active=False), "dd-cma", "lra-cma"])
def test_another_variant_keeps_its_population_and_does_not_run_away(variant):
    results = [in_the_well(seed, variant=variant, noise=True) for seed in range(7)]
    assert {result.popsize for result in results} == {10}
    assert max(abs(result.x).max() for result in results) < 1e3
    assert np.median([well(result.x) for result in results]) < well(np.ones(10))


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_off_the_centre_of_a_box(seed):
    centre, rng = np.linspace(-4, 4, 10), np.random.default_rng(seed)

    def fun(X):
        return np.sum((X - centre) ** 2, axis=1) + rng.normal(size=len(X))

    given = {"bounds": [(-5, 5)], "noise": True, "maxfev": 1e5, "vectorized": "rows"}
    assert sphere(minimize(fun, np.zeros(10), rng=seed, **given).x - centre) < 0.01


@seeds
def test_steps_that_are_too_short_to_see_anything_grow(seed):
    noisy = functions.additive_noise(sphere, 1.0, seed)
    assert sphere(minimize(noisy, X0, 1e-3, noise=True, maxfev=2e4, rng=seed).x) < 0.1


@pytest.mark.parametrize("variant", ["cma", "dd-cma"])
def test_pure_noise_raises_the_steps_only_so_far(variant):
    rng = np.random.default_rng(0)
    result = minimize(lambda x: rng.normal(), X0, 1, variant, noise=True, maxfev=1e4, rng=0)
    assert abs(result.x).max() < 1e9


@seeds
def test_without_noise_the_population_stays(seed):
    result = minimize(functions.ellipsoid, X0, 1, noise=True, history=True, rng=seed)
    check(result, np.zeros(5), atol=1e-5)
    assert set(result.history.popsize) == {8}


def test_noise_that_fades_is_confirmed():
    """Now and then this noise makes a probe's value negative."""
    for seed in range(10):
        noisy = functions.multiplicative_noise(functions.ellipsoid, 1.0, seed)
        result = minimize(noisy, -np.ones(10), 1, noise=True, rng=seed)
        assert result.success
        assert functions.ellipsoid(result.x) < 1e-9


def test_a_saved_run_goes_on_with_its_population(tmp_path):
    def noisy(x):  # a function of x, so that both runs see the same
        return sphere(x) + np.sin(1e12 * x.sum())

    opt = Optimizer(X0, 1, noise=True, maxfev=1e5, rng=0)
    for _ in range(6):
        step(opt, noisy, 9).save(tmp_path / "run.npz")
        twin = Optimizer.load(tmp_path / "run.npz")
        assert_same(step(twin, noisy, 7).result, step(opt, noisy, 7).result)
    assert opt.parameters["popsize"] == opt.popsize > 8


def test_the_message_tells_a_good_run_from_a_useless_one():
    spy = Spy(functions.additive_noise(sphere, 1.0, 0))
    result = minimize(spy, X0, 2, noise=True, maxfev=5000, rng=0)
    values = np.array(spy.values)[(np.array(spy.points) == result.x).all(axis=1)]
    error = values.std(ddof=1) / np.sqrt(values.size)
    assert (values.size > 40, result.fun) == (True, pytest.approx(values.mean()))
    assert f"{result.fun:.4g} ± {error:.2g}, beside {spy.values[0]:.4g} at x0" in result.message


@seeds
def test_a_start_in_a_narrow_dip_is_not_given_up_for_worse(seed):
    noisy = functions.additive_noise(lambda x: min(1e6 * sphere(x - 3), 2 + sphere(x)), 1.0, seed)
    result = minimize(noisy, X0, 2, noise=True, maxfev=5000, rng=seed)
    assert_array_equal(result.x, X0)
    assert abs(result.fun) < 0.6
    assert "x is x0" in result.message
