"""nbcma's own worker processes.

loky starts them, so a script needs no main guard. Its executor is not used: that breaks as a whole
when one worker dies, and cannot end a single evaluation.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from math import inf
from multiprocessing.connection import wait
from typing import Any

from loky.backend import get_context, reduction
from loky.backend.utils import kill_process_tree
from loky.process_executor import TerminatedWorkerError

from .._problem.failures import EvaluationTimeout, Failures
from . import serving
from .pool import GLANCE, Pool
from .task import Job, Raised, Reply, Work

# Seconds until a worker is killed: one that is asked to leave, and one that is interrupted.
_TO_LEAVE, _TO_UNWIND = 30.0, 1.0
_PIPES = 60 if sys.platform == "win32" else sys.maxsize  # Windows waits on at most 63 handles
_STARTING = threading.Lock()


class _Sealed:
    """Arrives as the pickle of its content, so that the worker can report a failure to load it.
    That is made while the process starts, the one time when locks and queues can be sent."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return bytearray, (bytes(reduction.dumps(self._content)),)


def _descendants(pid: int) -> list[Any]:
    """For programs that leave their process group, as those of `mpirun` and `timeout` do."""
    with contextlib.suppress(Exception):  # it may have ended already
        import psutil

        return list(psutil.Process(pid).children(recursive=True))
    return []


@contextlib.contextmanager
def _as_a_parent() -> Iterator[None]:
    """A daemon, such as a worker of Dask or of a `Pool`, may start no process, lest it leave
    orphans. These end with their parent."""
    me = multiprocessing.current_process()
    with _STARTING:
        daemon, me.daemon = me.daemon, False
        try:
            yield
        finally:
            me.daemon = daemon


def _readable(pipes: list[Any], seconds: float) -> list[Any]:
    seconds = seconds if len(pipes) <= _PIPES else min(seconds, 0.001)  # the groups take turns
    groups = (pipes[i : i + _PIPES] for i in range(0, len(pipes), _PIPES))
    return [pipe for group in groups for pipe in wait(group, seconds)]


class _Worker:
    def __init__(self, work: Work) -> None:
        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        lifeline, self._lifeline = context.Pipe(duplex=False)
        arguments = theirs, lifeline, os.getpid(), _Sealed(work)
        with theirs, lifeline, _as_a_parent():
            self.process = context.Process(target=serving.serve, args=arguments)
            self.process.start()
        self.ready = False
        self.job: Job | None = None
        self.deadline = inf  # of its job, or once it is dismissed, of its life
        self._left = inf  # of the job's time, while Numba compiles
        self._programs: list[Any] = []

    def begin(self, job: Job, seconds: float) -> None:
        self.job, self.deadline = job, time.monotonic() + seconds
        with contextlib.suppress(OSError):  # its death is noticed soon
            self.connection.send(job)

    def listen(self) -> Reply | None:
        """Take what it has said, up to a reply. Raises EOFError if it can say no more."""
        while True:
            try:
                if not self.connection.poll():
                    return None
                data = self.connection.recv_bytes()
            except OSError:
                raise EOFError from None
            message = reduction.loads(data)
            if isinstance(message, Reply):
                self.deadline = inf
                return message
            self.ready = True
            # Each new worker compiles, so if that counted, one timeout would cause the next.
            if message == serving.COMPILING:
                self._left, self.deadline = self.deadline - time.monotonic(), inf
            elif message == serving.COMPILED:
                self.deadline = time.monotonic() + self._left

    def _signal(self, number: int) -> None:
        for program in self._programs:
            with contextlib.suppress(Exception):
                program.send_signal(number)
        try:
            os.killpg(self.process.pid, number)
        except OSError:  # the group has ended, or is not yet there
            if self.process.is_alive():
                os.kill(self.process.pid, number)

    def dismiss(self) -> None:
        """Have it end, with what it has started. An idle one exits as any program does."""
        alive, idle = self.process.is_alive(), self.ready and not self.job
        self._programs = _descendants(self.process.pid) if alive else []
        self.deadline = time.monotonic() + (_TO_LEAVE if idle else _TO_UNWIND if self.ready else 0)
        if idle:
            with contextlib.suppress(OSError):
                self.connection.send(None)
        elif self.ready and sys.platform != "win32":
            self._signal(signal.SIGTERM)

    def over(self) -> bool:
        """Whether a dismissed worker has had its time."""
        return not self.process.is_alive() or time.monotonic() >= self.deadline

    def kill(self) -> None:
        if sys.platform != "win32":
            self._signal(signal.SIGKILL)
        elif self.process.is_alive():
            kill_process_tree(self.process)
        self.process.join()
        self.connection.close()
        self._lifeline.close()

    def cause_of_death(self) -> str:
        self.process.join(_TO_UNWIND)  # its pipe closes before it has an exit code
        code = self.process.exitcode
        if code is not None and code < 0:
            return f"was killed by signal {-code} ({signal.strsignal(-code)})"
        return "closed its pipe" if code is None else f"exited with code {code}"


class Processes(Pool):
    """Each worker has one job at a time, so that it is known which point ended or stalled it."""

    def __init__(self, failures: Failures, work: Work, count: int, timeout: float) -> None:
        super().__init__(failures)
        self.capacity, self._work, self._timeout = count, work, timeout
        self._workers: list[_Worker] = []
        self._leaving: list[_Worker] = []
        self._next_sweep = 0.0

    def advance(self) -> list[tuple[Job, Reply]]:
        self._hand_out()
        while len(self._workers) < self.capacity:
            self._workers.append(_Worker(self._work))
        soonest = min(worker.deadline for worker in self._workers) - time.monotonic()
        heard = _readable([w.connection for w in self._workers], max(0.0, min(GLANCE, soonest)))
        ended, now = [], time.monotonic()
        if sweep := now >= self._next_sweep:  # a death closes no pipe that a program has inherited
            self._next_sweep = now + GLANCE
        for worker in self._workers.copy():
            if not (sweep or worker.connection in heard or now >= worker.deadline):
                continue
            job, reply = worker.job, self._examine(worker)
            if job and reply:
                ended.append((job, reply))
            elif reply and isinstance(reply.outcome, Raised):  # no point is to blame
                raise reply.outcome.error
        self._clear_up()
        return ended

    def _hand_out(self) -> None:
        for worker in self._workers:
            if self._waiting and worker.ready and not worker.job and worker.process.is_alive():
                worker.begin(self._waiting.popleft(), self._timeout)

    def _examine(self, worker: _Worker) -> Reply | None:
        """Its reply, or one in its place if it has died or is overdue."""
        alive = worker.process.is_alive()
        try:
            if reply := worker.listen():
                worker.job = None
                return reply
        except EOFError:
            alive = False
        error: Exception
        if not alive:
            doing = "an evaluation" if worker.job else "a pause" if worker.ready else "its start"
            error = TerminatedWorkerError(
                f"a worker process {worker.cause_of_death()} during {doing}"
            )
        elif worker.job and time.monotonic() >= worker.deadline:
            error = EvaluationTimeout(f"no value within eval_timeout = {self._timeout:g} s")
        else:
            return None
        self._dismiss(worker)
        if worker.ready and not worker.job and isinstance(error, self._failures.kinds):
            return None
        return Reply(Raised(error))

    def _dismiss(self, worker: _Worker) -> None:
        self._leaving.append(worker)
        self._workers.remove(worker)
        worker.dismiss()

    def _clear_up(self) -> None:
        for worker in [worker for worker in self._leaving if worker.over()]:
            worker.kill()
            self._leaving.remove(worker)

    def abandon(self) -> int:
        self._waiting.clear()
        busy = [worker for worker in self._workers if worker.job]
        for worker in busy:
            self._dismiss(worker)
        return len(busy)

    def close(self) -> None:
        try:
            for worker in self._workers.copy():
                self._dismiss(worker)
            while self._leaving:
                time.sleep(0.002)
                self._clear_up()
        finally:  # a second Ctrl-C ends the waiting
            for worker in self._workers + self._leaving:
                worker.kill()
