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
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from multiprocessing.process import BaseProcess

import loky
import numpy as np
import pytest

from nbcma import minimize
from nbcma._workers import parcel, processes
from nbcma.functions import additive_noise, multiplicative_noise, rosenbrock, sphere
from tests.helpers import assert_same, command, environment, python
from tests.problem import simulations
from tests.problem.simulations import Cargo, alive, draws, loads, recording

X0 = np.zeros(3)


def run(fun=rosenbrock, **options):
    return minimize(fun, X0, 0.5, maxiter=6, rng=0, **options)


@pytest.mark.parametrize("workers", [2, -1, map, None])
def test_results_equal_the_serial_run(workers):
    assert_same(run(workers=workers), run())
    assert_same(
        run(lambda x, c: c * x @ x, args=(2,), workers=workers, noise=True),
        run(lambda x: 2 * x @ x, noise=True),
    )


def test_a_numba_objective_gets_threads(monkeypatch):
    monkeypatch.delattr("nbcma._workers.processes.Processes")
    assert_same(run(workers=2), run())


@pytest.fixture(scope="module")
def context():
    """Where there is a fork server, it spares each process the imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["nbcma", "pytest", "psutil"])
    return context


@pytest.fixture(scope="module")
def pool(context):
    with context.Pool(2) as pool:
        yield pool


def test_the_users_pools_stay_open(pool):
    with ThreadPoolExecutor(2) as threads, ThreadPool(2) as older:
        for workers in threads, threads, older, pool, pool.map:
            assert_same(run(np.linalg.norm, workers=workers), run(np.linalg.norm))


def test_a_pool_that_renews_its_workers(context, monkeypatch):
    """Only the pool may read their exit status: a fork server tells it once."""
    readers, exitcode = set(), BaseProcess.exitcode.fget
    spy = property(lambda process: readers.add(threading.current_thread()) or exitcode(process))
    with context.Pool(2, maxtasksperchild=1) as pool, monkeypatch.context() as patch:
        patch.setattr(BaseProcess, "exitcode", spy)
        options = {"fun": np.linalg.norm, "x0": X0, "sigma0": 1, "maxiter": 2, "rng": 0}
        assert_same(minimize(workers=pool, **options), minimize(**options))
    assert readers
    assert threading.current_thread() not in readers


def test_a_worker_of_a_pool_can_have_workers_of_its_own(pool):
    assert_same(pool.apply(simulations.nested, [{"eval_timeout": 600}]), simulations.nested({}))


@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_a_pool_of_another_library_gets_single_points(updating, pool):
    class Foreign:
        def map(self, function, jobs):
            pytest.fail("taken for a plain map")

        def apply_async(self, func, args=None, kwargs=None, callback=None, error_callback=None):
            return pool.apply_async(func, args, {}, callback, error_callback)

    workers = Foreign()
    assert run(np.linalg.norm, workers=workers, updating=updating).nit == 6
    simulations.check_awkward(functools.partial(run, workers=workers, updating=updating), "long")


def test_another_kind_of_apply_async_is_left_alone():
    class View:
        map = staticmethod(map)

        def apply_async(self, function, *args, **keywords):
            pytest.fail("taken for multiprocessing's")

    assert_same(run(workers=View()), run())


def test_more_workers_than_can_be_waited_on_at_once(monkeypatch, tmp_path):
    sizes, wait = set(), processes.wait
    monkeypatch.setattr(processes, "_PIPES", 1)
    monkeypatch.setattr(processes, "wait", lambda some, t: sizes.add(len(some)) or wait(some, t))

    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        while x.any() and len(os.listdir(tmp_path)) < 2:  # until the other has been heard too
            time.sleep(0.01)
        return x @ x

    assert_same(run(fun, workers=2), run(lambda x: x @ x))
    assert sizes == {1}
    assert not alive(tmp_path)  # no process is left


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
def spawned(context):
    with ProcessPoolExecutor(2, context) as executor:
        yield executor


@pytest.mark.parametrize("how", simulations.AWKWARD)
def test_an_error_that_is_hard_to_send(how, spawned, pool):
    for workers in spawned, pool, functools.partial(spawned.map):
        simulations.check_awkward(functools.partial(run, workers=workers), how)


def test_an_executor_that_cancels_is_named_as_the_cause():
    class Closing(ThreadPoolExecutor):
        def submit(self, *task):
            (future := Future()).cancel()
            return future

    with pytest.raises(BrokenExecutor, match="was closed"):
        run(workers=Closing(), catch=Exception)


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


class FatalToLoad:
    def __reduce__(self):
        return os._exit, (3,)


@pytest.mark.parametrize("tasks", [None, 1])
def test_a_dead_worker_of_a_multiprocessing_pool_is_an_error(tasks, context):
    with context.Pool(1, maxtasksperchild=tasks) as pool:
        for workers, args in (pool, ()), (pool.map, ()), (pool, FatalToLoad()):
            with pytest.raises(BrokenExecutor, match="died during an evaluation"):
                run(simulations.die, args=args, workers=workers)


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
