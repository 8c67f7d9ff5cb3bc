"""A Dask cluster as the workers."""

import contextlib
import pickle
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, wait
from typing import Any, cast

import cloudpickle
import distributed

from .._problem.failures import Failures
from .executors import Futures
from .parcel import loudly
from .pool import GLANCE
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


def _require(client: Any) -> None:
    if client.status != "running":
        raise BrokenExecutor("the Dask client or its cluster was closed, or the connection is lost")


def _ask(client: Any, request: Callable[[], Any]) -> Any:
    """From a thread, since a client that closes meanwhile leaves its caller waiting for ever."""
    answer: Future[Any] = Future()

    def run() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    _require(client)
    threading.Thread(target=run, daemon=True).start()
    while not wait([answer], GLANCE).done:
        _require(client)
    return answer.result()


def client_of(workers: Any) -> Any:
    """For a client or its executor, which has no public way to it."""
    client = getattr(workers, "_client", workers)
    if client.asynchronous:
        raise ValueError("workers cannot be an asynchronous Dask client: minimize blocks")
    return client


def size(workers: Any) -> int:
    client, chosen = client_of(workers), getattr(workers, "_kwargs", {}).get("workers")
    chosen = [chosen] if isinstance(chosen, str | int) else chosen
    with contextlib.suppress(KeyError, ValueError):  # a name that is not yet there
        return sum(_ask(client, lambda: client.nthreads(chosen)).values())
    return 0


class Cluster(Futures):
    def __init__(self, failures: Failures, work: Work, workers: Any) -> None:
        super().__init__(failures)
        self._client = client = client_of(workers)
        self._executor = client.get_executor() if workers is client else workers
        futures_of: Any = distributed.futures_of
        self._scattered = {i: arg for i, arg in enumerate(work.args) if futures_of(arg)}
        args = tuple(None if i in self._scattered else arg for i, arg in enumerate(work.args))
        self._plugin: _Objective | None = _Objective(Work(work.fun, args, work.outputs))
        self._survives = issubclass(KilledWorker, failures.kinds)

    def _start(self, job: Job) -> None:
        if self._plugin:
            client, name = self._client, _name(self._tag)
            _ask(client, lambda: client.register_plugin(self._plugin, name=name))
            self._plugin = None
        task = _Task(job, list(self._scattered), self._survives)
        self._track(job, self._executor.submit(task, *self._scattered.values(), pure=False))

    def reply(self, job: Job, future: Any) -> Reply | None:
        try:
            return super().reply(job, future)
        except distributed.KilledWorker as killed:
            # Dask also blames the tasks that only waited at those workers, or had just ended.
            if self._survives and not _ask(
                self._client, lambda: self._client.get_metadata(_signature(job), False)
            ):
                self._waiting.append(job)
                return None
            return Reply(Raised(KilledWorker(*killed.args)))
        except ValueError as error:
            # If a worker is lost just as its reply is fetched, Dask's executor takes the reply
            # for an exception and fails to unpack it.
            origin = traceback.extract_tb(error.__traceback__)[-1].name
            if origin != "_cascade_future" or "unpack" not in str(error):
                raise
            self._waiting.append(job)
            return None

    def advance(self) -> list[tuple[Job, Reply]]:
        try:
            return super().advance()
        finally:  # a closed client fails in many ways, or leaves its futures pending
            _require(self._client)

    def abandon(self) -> int:
        running = len(self._running)  # these futures do not tell whether they have begun
        with contextlib.suppress(Exception):  # a cluster that is gone must not cost the result
            _ask(self._client, super().abandon)
        return running

    def close(self) -> None:
        client, name = self._client, _name(self._tag)
        self.abandon()
        with contextlib.suppress(Exception):
            if self._survives:
                _ask(client, lambda: client.set_metadata(name, {}))
            _ask(client, lambda: client.unregister_worker_plugin(name))
