"""The model against NumPy's least squares, and lq-cma as a whole."""

import copy
from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kendalltau

from nbcma import Optimizer, minimize
from nbcma._native.jit import compiled
from nbcma._variants import model as kernels
from nbcma.functions import ackley, rastrigin, rosenbrock, sphere
from perf.problems import quadratic
from tests.helpers import Spy, assert_same, check, ellipsoid_args, own, run_of, seeds, step


def bumpy(x):
    return np.cumsum(x - 1) @ np.cumsum(x - 1) + 0.3 * np.sin(3 * x).sum()


def features(X, size):
    n = X.shape[1]
    pairs = combinations_with_replacement(range(n), 2) if size > 2 * n + 1 else enumerate(range(n))
    products = [X[:, i] * X[:, j] for i, j in pairs if size > n + 1]
    return np.column_stack([np.ones(len(X)), X, *products])


def filled(n, count, fun=bumpy):
    """A model that has been fitted to `count` points, in the coordinates of a learnt shape."""
    opt = step(Optimizer(np.zeros(n), 1, "lq-cma", rng=0), bumpy, 12)
    model, X = own(opt).model, np.random.default_rng(count).normal(1, 0.7, (count, n))
    model.seen = 0
    for x in X:
        compiled(kernels.remember)(model, x, fun(x))
    compiled(kernels.fit)(model, run_of(opt).dist)
    return model, X[-model.values.size :]


def predictions(model, X):
    return np.array([compiled(kernels.predict)(model, x) + model.offset for x in X])


@pytest.mark.parametrize(
    ("n", "count", "size", "rows"),
    [(4, 8, 5, 6), (4, 12, 9, 10), (4, 18, 15, 17), (4, 99, 15, 22), (9, 110, 55, 82)],
)
def test_the_fit_is_weighted_least_squares(n, count, size, rows):
    model, X = filled(n, count)
    values = np.array([bumpy(x) for x in X])
    best, weights = values.argsort()[:rows], np.linspace(20, 1, rows)
    A, b = weights[:, None] * features(X[best], size), weights * values[best]
    assert model.size == size
    assert_allclose(predictions(model, X), features(X, size) @ np.linalg.lstsq(A, b)[0], atol=1e-6)
    tau = kendalltau(predictions(model, X)[-15:], values[-15:]).statistic
    assert compiled(kernels.agreement)(model, 15, False) == pytest.approx(tau)

    x = np.full(n, 0.8)  # one more point, without a fit from scratch
    compiled(kernels._absorb)(model, x, bumpy(x), 7.0)
    A, b = np.vstack([A, 7 * features(x[None], size)]), np.r_[b, 7 * bumpy(x)]
    assert_allclose(predictions(model, X), features(X, size) @ np.linalg.lstsq(A, b)[0], atol=1e-6)


@pytest.mark.parametrize(("n", "count", "rows"), [(4, 99, 22), (9, 110, 82)])
def test_a_point_is_left_out_as_by_a_fit_without_it(n, count, rows):
    model, X = filled(n, count)
    values, weights = np.array([bumpy(x) for x in X]), np.zeros(len(X))
    weights[values.argsort()[:rows]] = np.linspace(20, 1, rows)
    F, expected = features(X, model.size), []
    for i in range(len(X) - 15, len(X)):
        w = weights * (np.arange(len(X)) != i)
        expected.append(F[i] @ np.linalg.lstsq(w[:, None] * F, w * values)[0])
        left_out = compiled(kernels._left_out)(model, X[i], values[i]) + model.offset
        assert left_out == pytest.approx(expected[-1], abs=1e-5)
    tau = kendalltau(expected, values[-15:]).statistic
    assert compiled(kernels.agreement)(model, 15, True) == pytest.approx(tau)


def test_a_young_model_does_not_rank_random_values():
    """It passes through its first n + 1 points, whatever they are."""
    rng = np.random.default_rng(0)
    results = [
        minimize(lambda x: rng.random(), np.zeros(20), 1, "lq-cma", maxfev=240, rng=seed)
        for seed in range(10)
    ]
    assert np.median([result.nit * result.popsize / result.nfev for result in results]) < 1.2


@pytest.mark.parametrize(
    ("n", "options", "popsize"),
    [
        (3, {}, 7), (8, {}, 16), (20, {}, 24), (60, {}, 16), (8, {"popsize": 5}, 5),
        (8, {"noise": True}, 10), (8, {"integrality": True}, 12),
    ],
)  # fmt: skip
def test_the_default_population(n, options, popsize):
    assert Optimizer(np.zeros(n), 1, "lq-cma", **options).popsize == popsize


def test_the_minimizer_stays_within_the_radius():
    model, x = filled(4, 99, lambda x: np.cumsum(x - 1) @ np.cumsum(x - 1))[0], np.zeros(8)
    assert compiled(kernels.minimizer)(model, x)
    assert_allclose(x[:4], 1, atol=1e-9)
    model.radius = 1e-3
    assert compiled(kernels.minimizer)(model, x)
    compiled(kernels.predict)(model, x)
    assert 3e-4 < np.linalg.norm(model.u) <= 1e-3


def cost(fun, x0, variant, runs=7, **options):
    results = [minimize(fun, x0, 1, variant, ftarget=1e-8, rng=s, **options) for s in range(runs)]
    return np.median([result.nfev if result.success else np.inf for result in results])


def test_it_saves_evaluations():
    x0, args = np.zeros(8), ellipsoid_args(8, 0)
    assert cost(quadratic, x0, "lq-cma", args=args) < 0.1 * cost(quadratic, x0, "cma", args=args)
    assert cost(rosenbrock, x0, "lq-cma") < 0.5 * cost(rosenbrock, x0, "cma")


@pytest.mark.parametrize("failure", [np.nan, np.inf, 1e10, 1e300])
def test_failures_do_not_poison_the_model(failure):
    def holed(x):
        return failure if np.sin(1e4 * x.sum() + 1) > 0.8 else sphere(x - 1)

    assert cost(holed, np.full(6, 3.0), "lq-cma") < 0.25 * cost(holed, np.full(6, 3.0), "cma")


def test_it_steps_aside_where_it_saves_nothing():
    rng, opt, resting = np.random.default_rng(0), Optimizer(np.zeros(3), 1, "lq-cma", rng=0), []
    while opt.result.nit < 200:
        step(opt, lambda x: rng.random())
        resting.append((opt.result.nit, own(opt).rest > 0))
    assert np.mean(list(dict(resting).values())) > 0.6


@seeds
def test_only_true_values_are_reported(seed):
    spy = Spy(ackley)
    result = minimize(spy, np.full(4, 2.0), 1, "lq-cma", bounds=[(-1, 9)], rng=seed)
    assert (result.fun, result.nfev) == (min(spy.values), len(spy.values))
    assert result.success
    assert result.fun == ackley(result.x)


def test_a_copy_in_mid_generation_goes_on_alike():
    opt, midway = Optimizer(np.zeros(5), 1, "lq-cma", rng=0), 0
    for _ in range(60):
        step(opt, rosenbrock)
        midway += run_of(opt).batch.start > 0
        twin = step(copy.deepcopy(opt), rosenbrock, 5)
        assert_same(twin.result, step(opt, rosenbrock, 5).result)
    assert midway > 5


def test_partial_batches_fill_the_workers():
    sizes = []

    def mapper(fun, points):
        sizes.append(len(points := list(points)))
        return map(fun, points)

    mapper.max_workers = 4
    minimize(rosenbrock, np.zeros(5), 1, "lq-cma", popsize=8, workers=mapper, maxiter=60, rng=0)
    assert set(sizes[1:-1]) == {4, 8}


@pytest.mark.parametrize(("n", "size"), [(60, 121), (500, 0)])
def test_large_problems_get_a_small_model(n, size):
    opt = Optimizer(np.ones(n), 0.3, "lq-cma", rng=0)
    while opt.result.nfev < 400:
        step(opt, sphere)
    assert own(opt).model.most == size
    assert opt.result.fun < (1e-8 if size else n)


def test_restarts():
    result = minimize(
        rastrigin,
        np.full(3, 4.0),
        1,
        "lq-cma",
        bounds=[(-5, 5)],
        restarts="ipop",
        ftarget=1e-6,
        rng=0,
    )
    check(result, np.zeros(3), atol=1e-4)
    assert result.nrestarts
