"""Workers that the user owns, and threads."""

import contextlib
import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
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
    def __init__(self, failures: Failures, work: Work, executor: Any, size: int) -> None:
        super().__init__(failures)
        self._executor, self._size = executor, size
        self._courier = Courier(work, size, loud=True)
        self._delivering: set[int] = set()
        self._held: list[Job] = []

    def _submit(self, parcel: Parcel, job: Job) -> Any:
        return self._executor.submit(parcel, job)

    def _start(self, job: Job, missed: bool = False) -> None:
        parcel = self._courier.parcel(missed)
        if parcel is self._courier.full:
            self._delivering.add(job.number)
        self._track(job, self._submit(parcel, job))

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


class MultiprocessingPool(Executor):
    """It replaces a worker that dies and never answers for its task, so its workers are watched."""

    def __init__(self, failures: Failures, work: Work, pool: Any, size: int) -> None:
        super().__init__(failures, work, pool, size)
        self._processes = {process for process in self._members() if process.exitcode is None}
        self._gone: set[Any] = set(self._members()) - self._processes

    def _members(self) -> list[Any]:
        return list(getattr(self._executor, "_pool", ()))  # there is no public way

    def _submit(self, parcel: Parcel, job: Job) -> Any:
        future: Future[Reply | None] = Future()
        future.set_running_or_notify_cancel()  # its tasks cannot be cancelled
        self._executor.apply_async(parcel, (job,), {}, future.set_result, future.set_exception)
        return future

    def advance(self) -> list[tuple[Job, Reply]]:
        self._processes.update(set(self._members()) - self._gone)
        retiring = getattr(self._executor, "_maxtasksperchild", None)
        for process in self._processes.copy():
            if (code := process.exitcode) == 0 and retiring:
                self._processes.remove(process)
            elif code is not None:
                raise BrokenExecutor(
                    f"a worker of the multiprocessing pool died with exit code {code}. To go on"
                    " after that, give workers a count and pass catch=BrokenExecutor."
                )
        return super().advance()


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
            if reply and isinstance(reply.outcome, Raised) and self._fatal(reply.outcome):
                return [(jobs[len(replies) - 1], reply)]  # a lazy map need not go on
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
