"""`ask(k)`, with results that come late, out of order or never."""

import heapq
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

from nbcma import Optimizer
from nbcma.functions import ellipsoid, multiplicative_noise, sphere
from tests.helpers import NAMES, assert_same, check, dimension, step


def simulate(opt, fun, workers, lost=0.0, copy=False):
    """Workers with lognormal times, each of which takes a new point when it is done."""
    rng, jobs, told, now = np.random.default_rng(0), [], 0, 0.0
    while not opt.stop:
        for x in opt.ask(workers - len(jobs)):
            heapq.heappush(jobs, (now + rng.lognormal(0, 0.7), rng.random(), x))
        now, luck, x = heapq.heappop(jobs)
        if copy and luck > 0.9:
            opt = pickle.loads(pickle.dumps(opt))
        if luck >= lost:
            opt.tell(x, fun(x))
            told += 1
    assert opt.result.nfev == told
    return opt.result


def test_whole_batches_in_order_are_the_plain_loop():
    plain, flying = (Optimizer(np.ones(4), 1, rng=0) for _ in range(2))
    for _ in range(30):
        X = flying.ask(flying.popsize)
        flying.tell(X, [ellipsoid(x) for x in X])
    assert_same(flying.result, step(plain, ellipsoid, 30).result)


@pytest.mark.parametrize(("workers", "lost"), [(1, 0), (8, 0), (8, 0.3), (80, 0)])
@pytest.mark.parametrize("sigma0", [None, 1])
def test_any_number_in_flight_converges(workers, lost, sigma0):
    opt = Optimizer(np.full(5, 3.0), sigma0, maxfev=2e5, rng=0)
    check(simulate(opt, lambda x: ellipsoid(x - 1), workers, lost), np.ones(5))


@pytest.mark.parametrize("variant", NAMES)
def test_every_variant_takes_late_results(variant):
    opt = Optimizer(np.ones(dimension(variant, 3)), 1, variant, ftarget=1e-6, maxfev=5e4, rng=0)
    assert simulate(opt, sphere, 6).success


@pytest.mark.parametrize(
    ("options", "x"),
    [
        ({"constraints": LinearConstraint([1, 0, 0], 1, 1)}, [1, 0, 0]),
        ({"integrality": [1, 0, 0], "bounds": [(1, 5)]}, [1, 1, 1]),
        ({"restarts": "ipop", "max_restarts": 1}, [0, 0, 0]),
    ],
)
def test_features_in_flight_survive_copies(options, x):
    first, second = (
        simulate(Optimizer([3, 3, 3], rng=0, **options), sphere, 7, 0.05, copy)
        for copy in (False, True)
    )
    check(first, x, atol=1e-4)
    assert_same(first, second)


def test_noise_is_handled_in_flight():
    opt = Optimizer(-np.ones(10), 1, noise=True, maxfev=4e4, rng=0)
    assert ellipsoid(simulate(opt, multiplicative_noise(ellipsoid, 1.0, 0), 5).x) < 1e-6


def test_a_waiting_batch_is_not_discarded():
    opt, twin = (Optimizer(np.ones(3), 1, rng=0) for _ in range(2))
    X, further = opt.ask(), opt.ask(2)
    assert not np.isin(further, X).any()
    opt.tell(X[:3], [sphere(x) for x in X[:3]])
    assert (opt.result.nfev, opt.result.nit) == (3, 0)
    opt.tell(X[3:], [sphere(x) for x in X[3:]])
    assert_array_equal(opt.mean, step(twin, sphere).mean)


def test_foreign_and_bad_points():
    opt = Optimizer(np.ones(3), 1, bounds=[(-2, 2)], rng=0)
    X = opt.ask(2)
    for points, text in [([X[0], [9, 0, 0]], "outside the bounds"), (np.ones((2, 4)), "shape")]:
        with pytest.raises(ValueError, match=text):
            opt.tell(points, [1, 2])
    assert opt.result.nfev == 0
    opt.tell([[0, 0, 0]], [-1])
    assert_array_equal(opt.result.x, [0, 0, 0])
    with pytest.raises(ValueError, match="k must"):
        opt.ask(-1)
