"""Getting the objective once to each worker of a pool that has no way to address its workers.

A job names the objective. A worker that lacks it says so, and the job is sent again with it.
"""

import uuid
from typing import Any

from .task import Job, Raised, Reply, Work

_KEPT = 2  # objectives in a worker, which outlives the call and may serve another at the same time
_known: dict[str, Work] = {}


class EvaluationFailed(Exception):
    """Carries a reply whose outcome is an error, for pools that repeat the tasks that raise."""

    def __str__(self) -> str:  # Dask replaces the content of an exception whose text is long
        return "the objective raised an exception"


def loudly(reply: Reply) -> Reply:
    if isinstance(reply.outcome, Raised):
        raise EvaluationFailed(reply)
    return reply


class Parcel:
    """Evaluates a job, or returns None in a worker that lacks the objective."""

    def __init__(self, name: str, work: Work | None, full: bool, loud: bool) -> None:
        self._name, self._work, self._full, self._loud = name, work, full, loud
        self._copy = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_work": self._work if self._full else None, "_copy": True}

    def __call__(self, job: Job) -> Reply | None:
        work = self._work
        if self._copy:
            work = _known.setdefault(self._name, work) if work else _known.get(self._name)
            for name in list(_known)[:-_KEPT]:
                _known.pop(name, None)
        if not work:
            return None
        return loudly(work(job)) if self._loud else work(job)


class Courier:
    """Decides which jobs take the objective along."""

    def __init__(self, work: Work, workers: int, loud: bool) -> None:
        name = uuid.uuid4().hex
        self.full, self._bare = (Parcel(name, work, full, loud) for full in (True, False))
        self._sent = self._answered = 0
        self._allowance = 2 * workers or 64

    def parcel(self, missed: bool = False) -> Parcel:
        """For a new job, or for one that a worker could not evaluate."""
        # Some pools start a process for each task, and asking first only doubles their work.
        forgetful = self._sent > self._allowance + self._answered // 2
        if missed or forgetful or not self._sent:
            self._sent += 1
            return self.full
        return self._bare

    def answered(self) -> None:
        self._answered += 1
