"""A Dask cluster as the workers."""

import contextlib
import pickle
import threading
from concurrent.futures import BrokenExecutor
from typing import Any, cast

import cloudpickle
import distributed

from .._problem.failures import Failures
from .executors import Futures
from .parcel import loudly
from .task import Job, Raised, Reply, Work

_LOADING = threading.Lock()


class KilledWorker(distributed.KilledWorker, BrokenExecutor):
    """Dask has given up on a point. As with any worker that dies, that is a `BrokenExecutor`."""


class _Objective(distributed.WorkerPlugin):
    """Dask sends a plugin once to each worker, to those that join later too. Scattered data would
    be lost with its workers, and would draw all tasks to the few that hold it."""

    def __init__(self, work: Work) -> None:
        self._content: Any = cloudpickle.dumps(work)

    def work(self) -> Work:
        """Loaded in a task, where that cannot stall the worker and an error reaches the caller."""
        with _LOADING:
            if isinstance(self._content, bytes):
                self._content = pickle.loads(self._content)
        work: Work = self._content
        return work


class _Task:
    """A job in a wrapper that Dask does not search for keys."""

    __name__ = "nbcma"  # for the dashboard

    def __init__(self, job: Job, places: list[int], signs: bool) -> None:
        self._job, self._places, self._signs = job, places, signs

    def _sign(self, running: bool) -> None:
        if self._signs:
            client: Any = distributed.get_client()
            client.set_metadata(_signature(self._job), running)

    def __call__(self, *scattered: Any) -> Reply:
        job, plugins = self._job, distributed.get_worker().plugins
        self._sign(True)  # first, or an objective that is fatal to load would be sent for ever
        work = cast(_Objective, plugins[_name(job.tag)]).work()
        args = dict(enumerate(work.args)) | dict(zip(self._places, scattered, strict=True))
        reply = work(job, tuple(args.values()))
        self._sign(False)  # the next task may kill the worker before Dask hears of this one's end
        return loudly(reply)


def _name(tag: str) -> str:
    return f"nbcma-{tag}"


def _signature(job: Job) -> list[str]:
    return [_name(job.tag), str(job.number)]


def client_of(workers: Any) -> Any:
    """For a client or its executor, which has no public way to it."""
    client = getattr(workers, "_client", workers)
    if client.asynchronous:
        raise ValueError("workers cannot be an asynchronous Dask client: minimize blocks")
    return client


def size(workers: Any) -> int:
    chosen = getattr(workers, "_kwargs", {}).get("workers")
    chosen = [chosen] if isinstance(chosen, str | int) else chosen
    with contextlib.suppress(KeyError, ValueError):  # a name that is not yet there
        return sum(client_of(workers).nthreads(chosen).values())
    return 0


class Cluster(Futures):
    def __init__(self, failures: Failures, work: Work, workers: Any) -> None:
        super().__init__(failures)
        self._client = client = client_of(workers)
        self._executor = client.get_executor() if workers is client else workers
        futures_of: Any = distributed.futures_of
        self._scattered = {i: arg for i, arg in enumerate(work.args) if futures_of(arg)}
        args = tuple(None if i in self._scattered else arg for i, arg in enumerate(work.args))
        self._plugin: _Objective | None = _Objective(Work(work.fun, args))
        self._survives = issubclass(KilledWorker, failures.kinds)

    def _start(self, job: Job) -> None:
        if self._plugin:
            # Before release 2023.9.2 it had another name.
            register = getattr(self._client, "register_plugin", None)
            (register or self._client.register_worker_plugin)(self._plugin, name=_name(self._tag))
            self._plugin = None
        task = _Task(job, list(self._scattered), self._survives)
        self._track(job, self._executor.submit(task, *self._scattered.values(), pure=False))

    def reply(self, job: Job, future: Any) -> Reply | None:
        try:
            return super().reply(job, future)
        except distributed.KilledWorker as killed:
            # Dask also blames the tasks that only waited at those workers, or had just ended.
            if self._survives and not self._client.get_metadata(_signature(job), False):
                self._waiting.append(job)
                return None
            return Reply(Raised(KilledWorker(*killed.args)))

    def abandon(self) -> int:
        running = len(self._running)  # these futures do not tell whether they have begun
        super().abandon()
        return running

    def close(self) -> None:
        with contextlib.suppress(Exception):  # a cluster that is gone must not cost the result
            self.abandon()
            if self._survives:
                self._client.set_metadata(_name(self._tag), {})
            self._client.unregister_worker_plugin(_name(self._tag))
