"""Parallel evaluation on threads, processes and the user's pools."""

import copy
import functools
import multiprocessing
import os
import pickle
import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import loky
import numpy as np
import pytest

from nbcma import minimize
from nbcma._workers import parcel
from nbcma.functions import additive_noise, multiplicative_noise, rosenbrock, sphere
from tests.helpers import assert_same, command, environment, python
from tests.problem import simulations
from tests.problem.simulations import Cargo, alive, draws, loads, recording

X0 = np.zeros(3)


def run(fun=rosenbrock, **options):
    return minimize(fun, X0, 0.5, maxiter=6, rng=0, **options)


@pytest.mark.parametrize("workers", [2, -1, map])
def test_results_equal_the_serial_run(workers):
    assert_same(run(workers=workers), run())
    assert_same(
        run(lambda x, c: c * x @ x, args=(2,), workers=workers, noise=True),
        run(lambda x: 2 * x @ x, noise=True),
    )


def test_a_numba_objective_gets_threads(monkeypatch):
    monkeypatch.delattr("nbcma._workers.processes.Processes")
    assert_same(run(workers=2), run())


def test_the_users_pools_stay_open():
    with ThreadPoolExecutor(2) as threads, multiprocessing.get_context("spawn").Pool(2) as pool:
        for workers in threads, threads, pool, pool.map:
            assert_same(run(np.linalg.norm, workers=workers), run(np.linalg.norm))


def test_no_process_is_left(tmp_path):
    run(lambda x: (tmp_path / str(os.getpid())).touch() or 1.0, workers=2)
    assert not alive(tmp_path)


class Crash(Exception):
    def __init__(self, code, where):
        super().__init__(f"code {code} in {where}")
        self.code = code


@pytest.mark.parametrize(
    "make", [lambda: Crash(3, "solver"), lambda: StopIteration("done"), lambda: KeyError("k")]
)
def test_an_exception_reaches_the_caller(make, tmp_path):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        if x.any():
            raise make()
        return 0.0

    with pytest.raises(type(make())) as caught:
        run(fun, workers=2)
    assert vars(caught.value).pop("nbcma_result").nfev == 1
    vars(caught.value).pop("__notes__", None)
    assert (str(caught.value), vars(caught.value)) == (str(make()), vars(make()))
    assert "in fun" in str(caught.value.__cause__)
    assert not alive(tmp_path)


def test_a_dying_worker_is_an_error(tmp_path):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        return os._exit(1) if x.any() else 0.0

    with pytest.raises(BrokenExecutor, match="exited with code 1 during an evaluation"):
        run(fun, workers=2)
    assert not alive(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the GIL must be free")
def test_workers_and_their_programs_end_when_the_caller_is_killed(tmp_path):
    code = f"""
        import itertools, os, pathlib, subprocess, nbcma
        def fun(x):
            for pid in os.getpid(), subprocess.Popen(["sleep", "600"]).pid:
                pathlib.Path({str(tmp_path)!r}, str(pid)).touch()
            os.kill(os.getppid(), 9)
            return sum(itertools.repeat(0))  # never lets go of the GIL
        nbcma.minimize(fun, [1, 1], workers=2)
    """
    # They all inherit the pipes, so this returns only when they have ended too.
    done = subprocess.run(command(code), env=environment(), capture_output=True, timeout=120)
    assert done.returncode == -signal.SIGKILL
    assert not alive(tmp_path)


def test_what_workers_print_and_buffer_arrives_in_a_slim_image(tmp_path):
    code = """
        import atexit, os, sys, nbcma
        sys.modules["psutil"] = None
        def fun(x, files=[]):
            if not files:
                files.append(open(f"{os.getpid()}.log", "w"))
                atexit.register(files[0].close)
            print("evaluated")
            files[0].write(".")
            return x @ x
        print(nbcma.minimize(fun, [1, 1], 1, workers=2, maxiter=10).nfev)
    """
    lines = python(code, tmp_path, PATH="", PYTHONUNBUFFERED="").split()
    assert lines == ["evaluated"] * 62 + ["62"]
    assert sum(len(log.read_text()) for log in tmp_path.glob("*.log")) == 62


def test_an_objective_that_cannot_travel_is_not_a_failed_evaluation():
    class Unloadable:
        def __reduce__(self):
            return int, ("no number",)

    with pytest.raises(ValueError, match="no number"):
        run(lambda x, data: 0.0, args=Unloadable(), workers=2, catch=Exception)
    with pytest.raises(TypeError, match="pickle"):
        run(lambda x, data: 0.0, args=threading.Lock(), workers=2, catch=Exception)


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize("style", ["executor", "immediate", "map"])
def test_an_executor_does_not_get_the_objective_with_every_point(spawned, style, tmp_path):
    workers = functools.partial(spawned.map, chunksize=99) if style == "map" else spawned
    updating = "immediate" if style == "immediate" else "deferred"
    # If copies cost nothing, one worker can take any number while the other waits for a core.
    heavy = Cargo(tmp_path, seconds=0.2)
    result = minimize(heavy, X0, 1, maxiter=30, workers=workers, updating=updating, rng=0)
    assert result.nfev > 200
    assert 1 <= loads(tmp_path) <= 6  # a delivery can reach a worker that has just had one
    if style != "immediate":
        assert_same(result, minimize(Cargo(tmp_path), X0, 1, maxiter=30, rng=0))


def test_a_pool_that_keeps_nothing_is_not_asked_twice_for_long(tmp_path):
    tasks = []

    class Forgetful(ThreadPoolExecutor):
        def submit(self, *task):
            tasks.append(pickle.dumps(task))
            return super().submit(self.afresh, tasks[-1])

        def afresh(self, task):
            parcel._known.clear()
            function, job = pickle.loads(task)
            return function(job)

    with Forgetful(1) as executor:
        result = minimize(Cargo(tmp_path), X0, 1, maxiter=30, workers=executor, rng=0)
    assert_same(result, minimize(Cargo(tmp_path), X0, 1, maxiter=30, rng=0))
    assert len(tasks) < 1.3 * result.nfev


@pytest.mark.parametrize("by_map", [False, True])
def test_a_dead_worker_of_a_multiprocessing_pool_is_an_error(by_map):
    with (
        multiprocessing.get_context("spawn").Pool(1) as pool,
        pytest.raises(BrokenExecutor, match="exit code 3"),
    ):
        run(simulations.die, workers=pool.map if by_map else pool)


def test_a_broken_executor_is_an_error_whatever_is_caught():
    with loky.ProcessPoolExecutor(1) as executor, pytest.raises(BrokenExecutor):
        run(simulations.die, workers=executor, catch=Exception)


def test_generators_give_every_evaluation_numbers_of_its_own(spawned, tmp_path):
    def held():
        return np.random.default_rng(0), np.random.RandomState(0), random.Random(0)

    results = []
    for i, workers in enumerate([2, spawned]):
        log = tmp_path / str(i)
        results.append(run(simulations.drawing, args=(log, *held()), workers=workers))
        numbers = draws(log)
        assert numbers.shape == (results[-1].nfev, 4)
        assert np.unique(numbers).size == numbers.size
    assert_same(*results)


def test_a_generator_that_is_only_copied_stays_as_it_is():
    def fun(x, common):
        return x @ x + copy.deepcopy(common).random()

    assert_same(*(run(fun, args=np.random.RandomState(0), workers=w) for w in (1, 2)))


def test_the_noise_models_are_independent_in_workers(spawned, tmp_path):
    models = additive_noise(sphere, 1, 0), multiplicative_noise(np.linalg.norm, 1, 0)
    results = []
    for i, workers in enumerate([2, spawned]):
        log = tmp_path / str(i)
        results.append(run(recording, args=(log, *models), workers=workers))
        assert np.unique(draws(log)).size == 2 * results[-1].nfev
    assert_same(*results)
    for model in models:  # in a pool that nbcma knows nothing of
        assert len(set(spawned.map(model, np.ones((20, 3))))) == 20


def test_parallel_numba_code_is_kept_from_sharing_the_workqueue():
    code = """
        from concurrent.futures import ThreadPoolExecutor
        import numba, numpy as np, nbcma
        @numba.njit(parallel=True, nogil=True)
        def inner(x):
            total = 0.0
            for i in numba.prange(300_000):
                total += np.sin(i * x[0]) ** 2
            return total
        outer = numba.njit(nogil=True)(lambda x: inner(x))
        with ThreadPoolExecutor(2) as threads:
            for fun, workers in (inner, 2), (outer, threads):
                print(nbcma.minimize(fun, [1, 1], 1, workers=workers, maxiter=5).nfev)
    """
    assert python(code, NUMBA_THREADING_LAYER="workqueue").split() == ["32", "32"]


def test_lq_cma_fills_the_workers():
    def sizes(count):
        seen = []

        class Mapper:
            max_workers = count

            def map(self, function, jobs):
                seen.append(len(jobs))
                return map(function, jobs)

        minimize(rosenbrock, X0, 0.5, "lq-cma", popsize=12, maxiter=20, workers=Mapper(), rng=0)
        return np.array(seen[1:-1])

    assert (sizes(1) % 4).any()
    assert not (sizes(4) % 4).any()


def test_a_map_that_drops_results():
    with pytest.raises(ValueError, match="workers gave 0 results"):
        run(workers=lambda f, xs: [])
