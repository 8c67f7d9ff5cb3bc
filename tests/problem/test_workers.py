"""Parallel evaluation on threads, processes and a Dask cluster."""

import multiprocessing
import os
import signal
import subprocess
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import distributed
import numpy as np
import psutil
import pytest

from nbcma import minimize
from nbcma.functions import rosenbrock
from tests.helpers import assert_same, command, environment

X0 = np.zeros(3)


def run(fun=rosenbrock, **options):
    return minimize(fun, X0, 0.5, maxiter=6, rng=0, **options)


def alive(folder):
    """Which of the processes that signed in `folder` still run."""
    pids = [int(path.name) for path in folder.iterdir()]
    assert pids
    assert os.getpid() not in pids
    return [pid for pid in pids if psutil.pid_exists(pid)]


@pytest.mark.parametrize("workers", [2, -1, map])
def test_results_equal_the_serial_run(workers):
    assert_same(run(workers=workers), run())
    assert_same(
        run(lambda x, c: c * x @ x, args=(2,), workers=workers, noise=True),
        run(lambda x: 2 * x @ x, noise=True),
    )


def test_a_numba_objective_gets_threads(monkeypatch):
    monkeypatch.delattr("loky.ProcessPoolExecutor")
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

    with pytest.raises(BrokenExecutor):
        run(fun, workers=2)
    assert not alive(tmp_path)


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_workers_end_when_the_caller_is_killed(tmp_path):
    code = f"""
        import os, pathlib, signal, nbcma
        def fun(x):
            pathlib.Path({str(tmp_path)!r}, str(os.getpid())).touch()
            return x @ x
        nbcma.minimize(fun, [1, 1], workers=2, callback=lambda x: signal.raise_signal(9))
    """
    # The workers inherit the pipes, so this returns only when they have ended too.
    done = subprocess.run(command(code), env=environment(), capture_output=True, timeout=120)
    assert done.returncode == -signal.SIGKILL
    assert list(tmp_path.iterdir())


def test_a_map_that_drops_results():
    with pytest.raises(ValueError, match="workers gave 0 results"):
        run(workers=lambda f, xs: [])


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_evaluates_every_point(client, tmp_path):
    def fun(x):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        return x @ x

    options = {"integrality": True, "bounds": [(0, 1)]}  # so that many points are equal
    result = run(fun, workers=client.get_executor(), **options)
    assert len((tmp_path / "calls").read_text()) == result.nfev
    assert_same(result, run(fun, **options))
    with pytest.raises(ZeroDivisionError):
        run(lambda x: 1 / 0, workers=client.get_executor())


def test_dask_survives_a_killed_worker(client, tmp_path):
    def fun(x):
        if x.any() and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return (x - 1) @ (x - 1)

    result = run(fun, workers=client.get_executor())
    assert (tmp_path / "killed").exists()
    assert_same(result, run(fun))
