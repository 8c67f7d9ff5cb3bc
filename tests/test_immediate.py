"""`updating="immediate"`."""

import heapq
import multiprocessing.pool
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from nbcma import Optimizer, minimize
from nbcma._workers.executors import Futures
from nbcma.functions import additive_noise, ellipsoid, rastrigin, sphere
from tests.helpers import NAMES, Spy, assert_same, check

X0 = np.full(5, 3.0)


class Simulated:
    """An executor whose tasks take lognormal times on a clock of its own, so that runs repeat."""

    def __init__(self, workers):
        self.max_workers, self.tasks, self.rng = workers, [], np.random.default_rng(0)
        self.now = self.busy = self.most = self.calls = 0

    def submit(self, function, *args):
        future, time = Future(), self.rng.lognormal(0, 0.7)
        future.set_running_or_notify_cancel()
        heapq.heappush(self.tasks, (self.now + time, time, future, function, args))
        self.calls, self.most = self.calls + 1, max(self.most, len(self.tasks))
        return future

    def finish_one(self):
        self.now, time, future, function, args = heapq.heappop(self.tasks)
        self.busy += time
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)


@pytest.fixture
def simulate(monkeypatch):
    advance = Futures.advance

    def stepping(pool):
        while pool._waiting:
            pool._start(pool._waiting.popleft())
        pool._executor.finish_one()
        return advance(pool)

    def run(fun, workers, x0=X0, updating="immediate", **options):
        executor = Simulated(workers)
        with monkeypatch.context() as patch:
            patch.setattr(Futures, "advance", stepping)
            return minimize(
                fun, x0, workers=executor, updating=updating, rng=0, **options
            ), executor

    return run


@pytest.mark.parametrize("workers", [16, 64])
def test_it_keeps_the_workers_busy(simulate, workers):
    options = {"sigma0": 2, "ftarget": 1e-8}
    result, flying = simulate(ellipsoid, workers, **options)
    _, waiting = simulate(ellipsoid, workers, updating="deferred", popsize=workers, **options)
    assert result.success
    assert result.popsize == flying.most == workers
    assert flying.busy > 0.9 * workers * flying.now
    assert flying.now < waiting.now / 1.5


def test_more_workers_than_points_cannot_make_a_run_fail(simulate):
    result, executor = simulate(lambda x: ellipsoid(x - 1), 200, popsize=8)
    check(result, np.ones(5))
    assert executor.most <= 2 * 8  # probes do not wait for the samples that are still out
    check(simulate(lambda x: sphere(x - 1), 200, maxfev=3000)[0], np.ones(5))


@pytest.mark.parametrize("variant", NAMES)
def test_every_variant_converges_with_many_workers(simulate, variant):
    n, workers = (30, 64) if variant == "lm-ma" else (6, 48)
    options = {"sigma0": 1, "variant": variant, "ftarget": 1e-3 if variant == "bcma" else 1e-6}
    result, _ = simulate(sphere, workers, np.ones(n), maxiter=1000, **options)
    assert result.success
    if variant in ("sep-cma", "dd-cma", "xnes-lra"):
        assert result.nit < 60


@pytest.mark.parametrize("maxfev", [1, 2, 9, 20, 100, 333])
@pytest.mark.parametrize(
    "options", [{}, {"sigma0": 1, "popsize": 16}, {"noise": True}, {"variant": "auto"}]
)
def test_maxfev_is_a_hard_cap(simulate, maxfev, options):
    spy = Spy(rastrigin)
    result, executor = simulate(spy, 64, maxfev=maxfev, **options)
    assert maxfev - 2 * result.popsize < result.nfev == executor.calls == len(spy.points) <= maxfev
    assert "noise" in options or result.fun == min(spy.values)


@pytest.mark.parametrize("maxiter", [0, 1, 7])
def test_maxiter_holds_and_the_callback_sees_each_generation(simulate, maxiter):
    seen = []
    result, _ = simulate(sphere, 16, sigma0=1, maxiter=maxiter, callback=seen.append, history=True)
    assert result.nit == len(seen) == len(result.history.nit) == maxiter


@pytest.mark.parametrize(
    ("options", "x"),
    [
        ({"constraints": LinearConstraint([1, 0, 0], 1, 1)}, [1, 0, 0]),
        ({"integrality": [1, 0, 0], "bounds": [(1, 5)]}, [1, 1, 1]),
        ({"restarts": "ipop", "max_restarts": 1}, [0, 0, 0]),
        ({"bounds": [(3, 3)]}, [3, 3, 3]),
    ],
)
def test_features(simulate, options, x):
    check(simulate(sphere, 12, X0[:3], **options)[0], x, atol=1e-4)


def test_noise(simulate):
    result, _ = simulate(additive_noise(sphere, 1, 0), 16, noise=True, maxfev=4000)
    assert sphere(result.x) < 1


@pytest.mark.parametrize(
    "options", [{}, {"variant": "lq-cma"}, {"constraints": LinearConstraint(np.ones(5), 5)}]
)
def test_a_checkpoint_resumes_with_any_workers(simulate, options, tmp_path):
    def failing(calls):
        return (spy := Spy(lambda x: sphere(x - 1) if len(spy.points) <= calls else 1 / 0))

    options, nfev = options | {"checkpoint": tmp_path / "run.npz"}, 0
    steps = [(16, "immediate", 3), (16, "immediate", 40), (4, "deferred", 37), (24, "immediate", 9)]
    for workers, updating, calls in steps:
        with pytest.raises(ZeroDivisionError) as caught:  # a resumed call tries its best point
            simulate(failing(calls + bool(nfev)), workers, updating=updating, **options)
        before, nfev = nfev, caught.value.nbcma_result.nfev
        assert Optimizer.load(options["checkpoint"]).result.nfev == nfev
        assert nfev == before + calls or updating == "deferred"
    result, _ = simulate(failing(np.inf), 12, **options)
    check(result, np.ones(5))
    assert_same(simulate(failing(1), 12, **options)[0], result)
    with pytest.raises(ValueError, match="another popsize"):
        simulate(sphere, 12, popsize=5, **options)


def test_values_short_of_a_generation_survive_a_checkpoint(simulate, tmp_path):
    for calls in 5, 6, 6, 6:  # a resumed call tries its best point
        spy = Spy(lambda x: sphere(x) if len(spy.points) <= calls else 1 / 0)  # noqa: B023
        with pytest.raises(ZeroDivisionError) as caught:
            simulate(spy, 16, sigma0=1, checkpoint=tmp_path / "run.npz")
    assert (caught.value.nbcma_result.nfev, caught.value.nbcma_result.nit) == (20, 1)


@pytest.mark.parametrize("options", [{}, {"ftarget": 1e-8}])
@pytest.mark.parametrize("make", [ThreadPoolExecutor, multiprocessing.pool.ThreadPool])
def test_it_never_waits_for_the_slowest(make, options):
    calls, returned, waited = [], threading.Event(), []

    def fun(x):
        calls.append(x)
        if len(calls) > 20 and not waited:
            waited.append(True)
            waited.append(returned.wait(60))
        return (x - 1) @ (x - 1)

    with make(4) as pool:
        result = minimize(fun, X0[:2], 1, workers=pool, updating="immediate", **options)
        assert waited[0] and False not in waited  # noqa: PT018
        returned.set()
    check(result, [1, 1])


def test_a_count_of_threads_and_maxtime():
    check(minimize(sphere, X0, workers=3, updating="immediate", rng=0), np.zeros(5), atol=1e-4)
    assert minimize(sphere, X0, workers=3, updating="immediate", maxtime=0).stop == "maxtime"


def test_one_worker_is_the_serial_run():
    assert_same(minimize(sphere, X0, updating="immediate", rng=0), minimize(sphere, X0, rng=0))
