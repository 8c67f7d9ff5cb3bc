"""Workers that the user owns, and threads."""

import contextlib
import os
import pickle
import queue
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any

from .._problem.failures import Failures
from .parcel import Courier, EvaluationFailed, Parcel
from .pool import GLANCE, Pool
from .task import Job, Raised, Reply, Work


class Futures(Pool):
    """Anything that returns a future for a job."""

    def __init__(self, failures: Failures) -> None:
        super().__init__(failures)
        self._running: dict[int, Any] = {}
        self._done: queue.SimpleQueue[Job] = queue.SimpleQueue()

    def _start(self, job: Job) -> None:
        """Submit a job, and `_track` it."""
        raise NotImplementedError

    def _track(self, job: Job, future: Any) -> None:
        self._running[job.number] = future
        future.add_done_callback(lambda _: self._done.put(job))

    def reply(self, job: Job, future: Any) -> Reply | None:
        """None if the job has been sent again."""
        try:
            reply: Reply | None = future.result()
        except EvaluationFailed as failed:
            reply = failed.args[0]
        except CancelledError as error:
            raise BrokenExecutor(
                "an evaluation was cancelled: the workers' pool or cluster was closed or restarted"
            ) from error
        return reply

    def advance(self) -> list[tuple[Job, Reply]]:
        while self._waiting:
            self._start(self._waiting.popleft())
        done = []
        with contextlib.suppress(queue.Empty):
            done.append(self._done.get(timeout=GLANCE))
            while True:
                done.append(self._done.get_nowait())
        futures = [(job, self._running.pop(job.number)) for job in done]
        return [(job, reply) for job, future in futures if (reply := self.reply(job, future))]

    def abandon(self) -> int:
        running, self._running, self._done = self._running, {}, queue.SimpleQueue()
        self._waiting.clear()
        return sum(not future.cancel() for future in reversed(running.values()))


class Executor(Futures):
    _loud = True  # an executor may repeat the tasks that raise

    def __init__(self, failures: Failures, work: Work, executor: Any, size: int) -> None:
        super().__init__(failures)
        self._executor, self._size = executor, size
        self._courier = Courier(work, size, self._loud)
        self._delivering: set[int] = set()
        self._held: list[Job] = []

    def send(self, parcel: Callable[[Job], Reply | None], job: Job) -> Any:
        return self._executor.submit(parcel, job)

    def _start(self, job: Job, missed: bool = False) -> None:
        parcel = self._courier.parcel(missed)
        if parcel is self._courier.full:
            self._delivering.add(job.number)
        self._track(job, self.send(parcel, job))

    def reply(self, job: Job, future: Any) -> Reply | None:
        self._delivering.discard(job.number)
        if reply := super().reply(job, future):
            self._courier.answered()
            self._waiting.extend(self._held)
            self._held.clear()
        elif len(self._delivering) < self._size or not self._size:
            self._start(job, missed=True)
        else:  # a worker without the objective turns down a whole batch in no time
            self._held.append(job)
        return reply

    def abandon(self) -> int:
        self._held.clear()
        return super().abandon()


class Threads(Executor):
    def __init__(self, failures: Failures, work: Work, count: int) -> None:
        super().__init__(failures, work, ThreadPoolExecutor(count), count)
        self.capacity = count

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)


def applied(pool: Any, task: Callable[[Any], Any], job: Any) -> "Future[Any]":
    """For a pool with the `apply_async` of `multiprocessing`, as Ray's and mpi4py's have."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()  # its tasks cannot be cancelled
    pool.apply_async(task, (job,), callback=future.set_result, error_callback=future.set_exception)
    return future


class Applier(Executor):
    _loud = False

    def send(self, parcel: Callable[[Job], Reply | None], job: Job) -> Any:
        return applied(self._executor, parcel, job)


class _Signed:
    """A parcel whose worker process has a file under its id in `folder` while it is busy."""

    def __init__(self, parcel: Any, folder: str) -> None:
        self._parcel, self._folder = parcel, folder

    def __reduce__(self) -> tuple[Any, ...]:  # loaded in the task, since that may be fatal too
        return _Signed, (bytes(ForkingPickler.dumps(self._parcel)), self._folder)

    def __call__(self, job: Any) -> Any:
        if not isinstance(self._parcel, bytes):  # in a thread
            return self._parcel(job)
        (signature := Path(self._folder, str(os.getpid()))).touch()
        try:
            return pickle.loads(self._parcel)(job)
        finally:
            signature.unlink()


class Watch:
    """A `multiprocessing` pool replaces a worker that dies, never answers for its task, and has no
    way to tell of it."""

    def __init__(self, advice: str = "") -> None:
        self._folder, self._advice = tempfile.mkdtemp(prefix="nbcma-"), advice

    def over(self, task: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return _Signed(task, self._folder)

    def check(self) -> None:
        from psutil import pid_exists

        for signature in Path(self._folder).glob("[0-9]*"):
            # In this order, since a worker may finish and retire in between.
            if not pid_exists(int(signature.name)) and signature.exists():
                raise BrokenExecutor(
                    "a worker of the multiprocessing pool died during an evaluation." + self._advice
                )

    def close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


class MultiprocessingPool(Applier):
    def __init__(self, failures: Failures, work: Work, pool: Any, size: int) -> None:
        super().__init__(failures, work, pool, size)
        self._watch = Watch(" To go on after that, give workers a count and catch=BrokenExecutor.")

    def send(self, parcel: Callable[[Job], Reply | None], job: Job) -> Any:
        return super().send(self._watch.over(parcel), job)

    def advance(self) -> list[tuple[Job, Reply]]:
        self._watch.check()
        return super().advance()

    def close(self) -> None:
        super().close()
        self._watch.close()


class Mapper(Pool):
    """A map-like callable, which gives a whole batch back at once."""

    def __init__(self, failures: Failures, work: Work, mapper: Callable[..., Any]) -> None:
        super().__init__(failures)
        self._mapper, self._courier = mapper, Courier(work, 0, loud=False)
        self._missed = False

    def _map(self, parcel: Parcel, jobs: list[Job]) -> list[tuple[Job, Reply | None]]:
        replies: list[Reply | None] = []
        for reply in self._mapper(parcel, jobs):
            if not (
                isinstance(reply, Reply) or (reply is None and parcel is not self._courier.full)
            ):
                raise TypeError(f"workers must map to results, but gave {type(reply).__name__}")
            replies.append(reply)
            job = jobs[min(len(replies), len(jobs)) - 1]
            if reply and isinstance(reply.outcome, Raised) and self._fatal(job, reply.outcome):
                return [(job, reply)]  # a lazy map need not go on
        if len(replies) != len(jobs):
            raise ValueError(f"workers gave {len(replies)} results for {len(jobs)} points")
        return list(zip(jobs, replies, strict=True))

    def advance(self) -> list[tuple[Job, Reply]]:
        jobs = list(self._waiting)
        self._waiting.clear()
        replies = self._map(self._courier.parcel(self._missed), jobs)
        missed = [job for job, reply in replies if not reply]
        # Workers often take turns, so the one that missed is as likely to get the next batch.
        self._missed = bool(missed)
        if missed:
            replies += self._map(self._courier.parcel(missed=True), missed)
        self._courier.answered()
        return [(job, reply) for job, reply in replies if reply]

    def abandon(self) -> int:
        self._waiting.clear()
        return 0
