import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from nbcma import Optimizer, minimize
from nbcma.functions import additive_noise, rastrigin, rosenbrock, sphere
from perf.problems import quadratic
from tests.helpers import Spy, assert_same, check, ellipsoid_args, seeds, step


def auto(fun, x0, maxfev, sigma0=1, **options):
    return minimize(fun, x0, sigma0, "auto", maxfev=maxfev, **{"rng": 0} | options)


@seeds
def test_a_smooth_problem_takes_a_small_budget(seed):
    result = auto(rosenbrock, np.zeros(10), 1500, ftarget=1e-8, rng=seed)
    assert result.success
    assert result.methods[0] == "bfgs"
    assert "bfgs" in result.message


@seeds
def test_a_separable_problem_is_searched_by_coordinates(seed):
    given = {"bounds": [(-4, 6)], "ftarget": 1e-8, "rng": seed}
    result = auto(rastrigin, np.full(10, 3.3), 5000, **given)
    assert result.success
    assert "coordinates" in result.methods
    assert "coordinates" not in auto(quadratic, np.ones(5), 3000, args=ellipsoid_args(5, 0)).methods


@pytest.mark.parametrize("maxfev", [1, 2, 3, 17, 100, 2000])
@pytest.mark.parametrize("sigma0", [None, 1])
def test_any_budget_is_kept(maxfev, sigma0):
    spy = Spy(rosenbrock)
    result = auto(spy, np.zeros(4), maxfev, sigma0, bounds=[(-1, 3)])
    assert len(spy.values) == result.nfev <= maxfev
    assert result.fun == min(spy.values)
    assert result.success == (maxfev == 2000)


@seeds
def test_noise_is_noticed(seed):
    result = auto(additive_noise(sphere, 1, rng=seed), np.full(5, 3.0), 20_000, rng=seed)
    assert "noise" in result.methods
    assert sphere(result.x) < 0.05
    assert not result.success


@pytest.mark.parametrize("n", [1, 60, 600])
def test_any_size(n):
    assert auto(sphere, np.ones(n), 300 * n, ftarget=1e-6).success


def test_integers_and_constraints():
    given = {"integrality": [1, 0, 0], "constraints": LinearConstraint([0, 1, 1], 1)}
    check(auto(lambda x: sphere(x - [2.2, 0, 0]), np.zeros(3), 5000, **given), [2, 0.5, 0.5])


@pytest.mark.parametrize("first", [5, 60, 400, 1500, 2500])
def test_a_checkpoint_resumes_any_phase(first, tmp_path):
    opt = Optimizer(np.full(4, 3.3), 1, "auto", bounds=[(-4, 6)], maxfev=9000, rng=0)
    while opt.result.nfev < first:
        step(opt, rastrigin)
    opt.save(tmp_path / "run.npz")
    twin = Optimizer.load(tmp_path / "run.npz")
    assert_same(step(twin, rastrigin, 150).result, step(opt, rastrigin, 150).result)


def test_the_clock_changes_nothing_but_the_end():
    short, long = Spy(rosenbrock), Spy(rosenbrock)
    minimize(short, np.zeros(5), 1, "auto", maxtime=0.05, rng=0)
    auto(long, np.zeros(5), len(short.values) + 5000)
    assert short.values[:-1] == long.values[: len(short.values) - 1]


@pytest.mark.parametrize(
    ("given", "message"), [({}, "maxfev or maxtime"), ({"maxfev": 9, "restarts": "ipop"}, "itself")]
)
def test_bad_arguments(given, message):
    with pytest.raises(ValueError, match=message):
        minimize(sphere, [1.0], variant="auto", **given)


def test_a_measured_error_rate():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        result = auto(
            lambda x, rng=rng: rng.binomial(20, min(0.9, 0.1 + 0.05 * x @ x)) / 20,
            np.ones(4), 3000, None, rng=seed,
        )  # fmt: skip
        assert sphere(result.x) < 1


def test_a_first_run_that_crawls_makes_way():
    """Cusps in every direction hold a run, whose values still fall in their last digits."""
    R = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0] * np.logspace(0, 1.5, 5)

    def cusps(x):
        r = np.hypot((z := (x - 1) @ R)[:-1], z[1:])
        return np.mean(r**0.5 * (1 + np.sin(50 * r**0.2) ** 2)) ** 2

    results = [minimize(cusps, np.full(5, 3.0), 2, "auto", maxfev=40_000, rng=s) for s in range(8)]
    assert all(result.nrestarts for result in results)


@pytest.mark.parametrize(("n", "maxfev", "popsize"), [(3, 50, 7), (5, 550, 16), (10, 1100, 40)])
def test_the_first_run_after_bfgs_is_large(n, maxfev, popsize):
    result = minimize(rosenbrock, np.zeros(n), 0.5, "auto", maxfev=maxfev, history=True, rng=0)
    assert (result.nrestarts, result.history.popsize.max()) == (0, popsize)
