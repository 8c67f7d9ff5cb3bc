"""Evaluation on a real local Dask cluster."""

import functools
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future

import dask
import distributed
import numpy as np
import pytest

from nbcma import OutputConstraint, minimize, minimize_many
from tests.helpers import Spy, assert_same, check
from tests.problem import simulations
from tests.problem.simulations import Cargo, alive, append, draws, loads, luck

X0 = np.zeros(3)


def run(fun, **options):
    return minimize(fun, X0, 0.5, maxiter=6, rng=0, **options)


def kill():
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


@pytest.fixture(scope="module")
def cluster():
    settings = {
        "distributed.scheduler.allowed-failures": 1,
        # That long after a death, Dask closes the worker for good if it is just restarting again.
        "distributed.deploy.lost-worker-timeout": "1 day",
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def client(cluster):
    cluster.cluster.scale(2)
    cluster.wait_for_workers(2)
    yield cluster
    assert not [name for name in cluster.cluster.scheduler.worker_plugins if "nbcma" in name]


def test_every_point_is_evaluated(client, tmp_path):
    def fun(x):
        append(tmp_path / "calls", ".")
        return x @ x

    options = {"integrality": True, "bounds": [(0, 1)]}  # so that many points are equal
    result = run(fun, workers=client.get_executor(), **options)
    assert len((tmp_path / "calls").read_text()) == result.nfev
    assert_same(result, run(fun, **options))
    with pytest.raises(ZeroDivisionError):
        run(lambda x: 1 / 0, workers=client.get_executor())


def test_the_objective_travels_once_and_scattered_args_are_resolved(client, tmp_path):
    data = np.arange(5.0)
    args = client.scatter(data), 2.0, [client.scatter(-data, hash=False)]
    assert_same(run(Cargo(tmp_path), args=args, workers=client), run(Cargo(tmp_path), args=2.0))
    assert loads(tmp_path) <= 2


def test_outputs_come_back_from_the_cluster(client):
    def fun(x):
        return x @ x, [x[0], x[1] > 0]

    limits = OutputConstraint([0.1, 0])
    assert_same(run(fun, constraints=limits, workers=client), run(fun, constraints=limits))


def test_retries_work(client, tmp_path):
    def fun(x):
        if not (tried := tmp_path / str(luck(x))).exists():
            tried.touch()
            raise OSError("the first attempt fails")
        return x @ x

    assert_same(run(fun, workers=client.get_executor(retries=1)), run(lambda x: x @ x))


@pytest.mark.parametrize("how", simulations.AWKWARD)
def test_an_error_that_is_hard_to_send(client, how):
    short = functools.partial(minimize, x0=X0, sigma0=1, popsize=16, maxiter=1, rng=0)
    simulations.check_awkward(functools.partial(short, workers=client), how)


def test_a_task_can_have_workers_of_its_own(client):
    assert_same(client.submit(simulations.nested, {"workers": 2}).result(), simulations.nested({}))


@pytest.mark.parametrize("moment", ["callback", "pending", "request"])
def test_a_client_that_closes_ends_the_call(client, moment, monkeypatch):
    """A client that closes at the wrong moment never answers a task, or a request."""
    other = distributed.Client(client.scheduler.address, set_as_default=False)
    executor, over = other.get_executor(), threading.Event()
    if moment == "pending":
        monkeypatch.setattr(executor, "submit", lambda *_, **__: other.close() or Future())
    if moment == "request":
        monkeypatch.setattr(other, "register_plugin", lambda *_, **__: other.close() or over.wait())
    try:
        with pytest.raises(BrokenExecutor, match="was closed") as caught:
            run(
                lambda x: x @ x, workers=executor, catch=Exception, callback=lambda x: other.close()
            )
        assert caught.value.nbcma_result.nit == (moment == "callback")
        with pytest.raises(BrokenExecutor, match="was closed"):
            run(lambda x: x @ x, workers=other)
    finally:
        over.set()
        for name in [name for name in client.cluster.scheduler.worker_plugins if "nbcma" in name]:
            client.unregister_worker_plugin(name)


def test_a_generator_does_not_repeat(client, tmp_path):
    result = run(
        simulations.drawing, args=(tmp_path / "log", np.random.default_rng(0)), workers=client
    )
    assert np.unique(draws(tmp_path / "log")).size == 2 * result.nfev


@pytest.mark.skipif(os.name == "nt", reason="needs a shell")
@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_a_program_that_crashes_or_hangs_at_one_point_in_ten(client, updating, tmp_path):
    def fun(x):
        if (chance := luck(x)) < 0.1:
            script = f"touch {tmp_path}/$$; " + ("exec sleep 600" if chance < 0.05 else "exit 1")
            subprocess.run(["sh", "-c", script], timeout=0.2, check=True)
        return (x - 1) @ (x - 1)

    options = {"catch": subprocess.SubprocessError, "updating": updating}
    options |= {"tol": 1e-6} if updating == "immediate" else {"ftarget": 1e-4}
    result = minimize(fun, [3, 3], 1, workers=client, rng=0, **options)
    check(result, [1, 1], atol=0.01)
    assert result.nfailed > 0.03 * result.nfev
    assert not alive(tmp_path)


def test_a_lost_worker_costs_nothing(client, tmp_path):
    def fun(x):
        if x.any() and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            kill()
        return (x - 1) @ (x - 1)

    result = run(fun, workers=client.get_executor())
    assert (tmp_path / "killed").exists()
    assert_same(result, run(fun))


def test_a_worker_that_is_lost_while_its_reply_is_fetched(client, monkeypatch):
    status, lost = distributed.Future.status.fget, ["lost"]

    def once(future):
        fetched = sys._getframe(1).f_code.co_name == "_cascade_future"
        return lost.pop() if lost and fetched else status(future)

    monkeypatch.setattr(distributed.Future, "status", property(once))
    assert_same(run(np.linalg.norm, workers=client), run(np.linalg.norm))
    assert not lost


def test_only_the_point_that_kills_workers_fails(client):
    spy = Spy(lambda x: np.nan if len(spy.points) == 2 else x @ x)
    expected = run(spy)
    expected["nfailed"], fatal = 1, spy.points[1]

    def fun(x):
        return kill() if (x == fatal).all() else x @ x

    # On one worker, the whole generation waits behind that point each time.
    client.cluster.scale(1)
    while len(client.nthreads()) > 1:
        time.sleep(0.05)
    assert_same(run(fun, workers=client, catch=BrokenExecutor), expected)


def test_a_point_that_has_been_evaluated_cannot_be_blamed_for_a_death(client):
    signatures = []

    def look(intermediate_result):
        for name, jobs in client.cluster.scheduler.task_metadata.items():
            signatures.extend(jobs.values() if name.startswith("nbcma") else ())

    run(lambda x: x @ x, workers=client, catch=BrokenExecutor, callback=look)
    assert len(signatures) > 40
    assert not any(signatures)


def test_many_problems_in_chunks(client):
    def misfit(x, centre):
        return np.sum((x - centre) ** 2)

    given = {"each": (np.arange(12.0).reshape(6, 2),), "rng": 0}
    result = minimize_many(misfit, [1, 1], workers=client, **given)
    assert_same(result, minimize_many(misfit, [1, 1], workers=1, **given))
    assert np.allclose(result.x, given["each"][0], atol=1e-5)
