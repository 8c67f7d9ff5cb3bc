"""Integer, categorical and logarithmic variables, and starts from earlier searches."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, lsq_linear

from nbcma import Optimizer, minimize, warm_start
from nbcma.functions import sphere
from perf import variables
from perf.problems import quadratic
from tests.helpers import NAMES, Spy, assert_same, check, ellipsoid_args, seeds, step

KINDS = {
    "bounds": [(1, 1e6), (1e-9, 10), (2, 6), (None, None), (7, 7)],
    "integrality": [1, 0, 0, 0, 0], "log": [1, 1, 0, 0, 0], "categorical": [0, 0, 1, 0, 1],
}  # fmt: skip
START, BEST = [1, 1, 2, 0, 7], [700, 1e-4, 5, 2, 7]


def mixed(x):
    return np.log(x[0] / 700) ** 2 + np.log(x[1] / 1e-4) ** 2 + (x[2] != 5) + (x[3] - 2) ** 2


@pytest.mark.parametrize("variant", [*sorted({*NAMES} - {"lm-ma"}), "auto"])
def test_every_kind_at_once(variant):
    spy = Spy(mixed)
    result = minimize(spy, START, variant=variant, maxfev=20_000, rng=0, **KINDS)
    check(result, BEST)
    X = np.array(spy.points)
    assert_array_equal(X[0], START)
    assert_array_equal(X[:, [0, 2]], np.rint(X[:, [0, 2]]))
    assert (([1, 1e-9, 2, -np.inf, 7] <= X) & ([1e6, 10, 6, np.inf, 7] >= X)).all()
    assert [q.size for q in result.probabilities] == [5, 1]
    assert_allclose([q.sum() for q in result.probabilities], 1)


def test_every_kind_with_a_constraint_and_noise():
    limit = LinearConstraint([0, 0, 0, 1, 0], ub=1.5)
    check(minimize(mixed, START, constraints=limit, rng=0, **KINDS), [700, 1e-4, 5, 1.5, 7])
    rng = np.random.default_rng(0)
    result = minimize(
        lambda x: mixed(x) + 0.1 * rng.normal(), START, noise=True, maxfev=20_000, rng=0, **KINDS
    )
    assert mixed(result.x) < 0.03


@pytest.mark.parametrize("maxfev", [30, 400, 1500])
def test_every_kind_across_a_checkpoint(maxfev, tmp_path):
    given = KINDS | {"rng": 0, "history": True, "restarts": "ipop", "max_restarts": 1}
    whole = minimize(mixed, START, maxfev=9000, **given)
    opt = Optimizer(START, maxfev=9000, **given)
    while opt.result.nfev < maxfev:
        step(opt, mixed)
    twin = pickle.loads(pickle.dumps(opt))
    assert_same(step(twin, mixed, 40).result, step(opt, mixed, 40).result)
    minimize(mixed, START, maxfev=maxfev, checkpoint=tmp_path / "run.npz", **given)
    resumed = minimize(mixed, START, maxfev=9000, checkpoint=tmp_path / "run.npz", **given)
    assert_array_equal(resumed.x, whole.x)
    with pytest.raises(ValueError, match="another log"):
        minimize(mixed, START, checkpoint=tmp_path / "run.npz", **given | {"log": [1, 0, 0, 0, 0]})


@seeds
def test_categories_alone(seed):
    best = np.arange(12) % 7
    result = minimize(
        lambda x: np.sum(x != best), np.zeros(12), bounds=[(0, 6)], categorical=True, rng=seed
    )
    check(result, best)
    assert [q.argmax() for q in result.probabilities] == best.tolist()


def test_a_rare_choice_is_found_before_success():
    result = minimize(
        lambda x: x[0] ** 2 + (x[1] != 777),
        [1, 0],
        bounds=[(-5, 5), (0, 999)],
        categorical=[0, 1],
        rng=0,
    )
    check(result, [0, 777], atol=1e-4)


@pytest.mark.parametrize(("k", "theirs"), [(3, [1007, 1922, 1145]), (6, [2338, 4725, 2709])])
def test_as_few_evaluations_as_catcma(k, theirs):
    for args, median in zip(variables.PROBLEMS.values(), theirs, strict=True):
        nfev, solved = np.array([variables.ours(args, k, seed) for seed in range(30)]).T
        assert solved.all()
        assert np.median(nfev) <= 1.1 * median


def test_onemax():
    nfev, solved = np.array([variables.onemax_ours(50, seed) for seed in range(30)]).T
    assert solved.all()
    assert np.median(nfev) <= 800


@seeds
@pytest.mark.parametrize("bounds", [None, [(0, None)], [(1e-12, 1e12)]])
def test_a_fit_over_decades(seed, bounds):
    t, true = np.geomspace(1e-7, 1e-3, 30), [3e8, 2e4]

    def misfit(p):
        return np.sum(np.log(p[0] / (1 + p[1] * t) / (true[0] / (1 + true[1] * t))) ** 2)

    check(minimize(misfit, [1, 1], log=True, bounds=bounds, rng=seed), true)


def test_log_steps_are_logarithms_and_results_are_not():
    opt = Optimizer([1e-6, 1e6], 0.1, log=True, rng=0)
    assert_allclose(np.log(np.vstack([opt.ask() for _ in range(500)])).std(axis=0), 0.1, rtol=0.05)
    assert_allclose([opt.mean, opt.result.stds], [[1e-6, 1e6], [1e-7, 1e5]])
    assert_allclose(Optimizer(opt.mean, cov0=opt.cov, log=True).cov, opt.cov)


def test_a_logarithmic_variable_reaches_its_bound():
    result = minimize(lambda x: x[0] - x[1], [1, 1], bounds=[(1e-3, 50)], log=True, rng=0)
    check(result, [1e-3, 50], rtol=1e-7)


@pytest.mark.parametrize("variant", ["cma", "dd-cma", "xnes", "nes", "lra-cma", "sep-cma"])
def test_cov0_is_the_first_covariance(variant):
    A = np.random.default_rng(0).normal(size=(4, 4)) * [1e-6, 1, 10, 1e5]
    cov0, scale = A.T @ A, np.linalg.norm(A, axis=0)
    opt = Optimizer(np.ones(4), variant=variant, cov0=cov0, rng=0)
    X = np.vstack([opt.ask() for _ in range(1000)]) / scale
    expected = np.eye(4) if variant == "sep-cma" else cov0 / np.outer(scale, scale)
    assert_allclose(np.cov(X.T), expected, atol=0.06)
    assert_allclose(opt.result.stds, scale)


@pytest.mark.parametrize("maxfev", [600, None])
@pytest.mark.parametrize("shift", [0, 1e-3, 2])
@pytest.mark.parametrize("way", ["cov0", "sigma0"])
def test_going_on_from_a_result_on_a_bound(way, shift, maxfev):
    units, A = np.array([1e-6, 1e4, 1, 1]), np.eye(4) + 0.3
    bounds, centre = np.array([(1, 5), (0, 2), (-9, 9), (4, 4)]), np.array([0, 3, 1.5, 4])

    def solve(centre, x0, **options):
        given = {"bounds": bounds * units[:, None], "args": (A / units, centre * units), "rng": 0}
        return minimize(quadratic, x0, **given, **options)

    first = solve(centre, [2, 1, 0, 4] * units, maxfev=maxfev)
    centre = centre + shift * np.array([1, -1, 1, 0])
    best = lsq_linear(A[:, :3], A[:, :3] @ centre[:3], bounds[:3].T, method="bvls").x
    second = solve(centre, first.x, **{way: first.cov if way == "cov0" else first.stds})
    check(second, [*best, 4] * units)


def test_a_learnt_shape_saves_evaluations():
    given = {"args": ellipsoid_args(10, 0), "ftarget": 1e-8, "rng": 0}
    first = minimize(quadratic, np.full(10, 3.0), 1, **given)
    cov0 = first.cov / first.stds.max() ** 2
    assert minimize(quadratic, np.full(10, 3.0), cov0=cov0, **given).nfev < 0.7 * first.nfev


def test_warm_start():
    rng, bounds = np.random.default_rng(0), np.array([(0, 100), (1e-6, 1), (-1, 1)])
    U, values = rng.random((60, 3)), np.r_[rng.random(50), [np.nan] * 9, -np.inf]
    X = np.c_[100 * U[:, 0], 1e-6 * 1e6 ** U[:, 1], 2 * U[:, 2] - 1]
    x0, cov0 = warm_start(X, values, bounds, log=[0, 1, 0])
    best = U[values[:50].argsort()[:5]]
    m, units = best.mean(axis=0), np.array([100, np.log(1e6) * x0[1], 2])
    assert_allclose(x0, [100 * m[0], 1e-6 * 1e6 ** m[1], 2 * m[2] - 1])
    assert_allclose(cov0 / np.outer(units, units), np.cov(best.T, bias=True) + 0.01 * np.eye(3))
    assert minimize(sphere, x0, cov0=cov0, bounds=bounds, log=[0, 1, 0], rng=0).success


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"categorical": True}, r"categorical x\[0\] needs bounds"),
        ({"categorical": True, "bounds": [(0, 1e9)]}, "choices"),
        ({"categorical": [0, 2], "bounds": [(0, 3)]}, "categorical must be a mask"),
        ({"categorical": True, "log": [0, 1], "bounds": [(1, 3)]}, r"x\[1\] cannot be both"),
        ({"log": True}, r"positive x0 for x\[0\]"),
        ({"log": [0, 1], "bounds": [(-1, 3)]}, "bounds from 0 up"),
        ({"cov0": np.eye(2), "sigma0": 1}, "leave out sigma0"),
        ({"cov0": np.eye(3)}, "shape"),
        ({"cov0": [[1, np.nan], [np.nan, 1]]}, "finite"),
        ({"cov0": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"cov0": [[1, 1.1], [1.1, 1]]}, "semi-definite"),
        ({"cov0": [[0, 1], [1, 1]]}, "semi-definite"),
    ],
)
def test_bad_arguments(given, message):
    with pytest.raises(ValueError, match=message):
        minimize(sphere, [0, 1], **given)


@pytest.mark.parametrize(
    ("X", "values", "bounds"),
    [([1.0], [1], [(0, 1)]), ([[1.0]], [np.nan], [(0, 1)]), ([[1.0]], [1], [(0, None)])],
)
def test_bad_warm_starts(X, values, bounds):
    with pytest.raises(ValueError, match="needs"):
        warm_start(X, values, bounds)
