"""What all kinds of workers have in common."""

import uuid
from collections import deque
from math import inf, nan

from .._native.jit import Floats
from .._problem.failures import FAILED, EvaluationTimeout, Failures
from .._problem.objective import Outcome
from .task import Job, Raised, Reply

GLANCE = 0.05  # seconds between looks for deaths that nothing reports


class Pool:
    """Takes points, and gives their outcomes back in any order."""

    capacity: float = inf  # how many points it can start at once, if that is certain

    def __init__(self, failures: Failures) -> None:
        self._failures, self._tag, self._count = failures, uuid.uuid4().hex, 0
        self._drawing: frozenset[int] = frozenset()
        self._waiting: deque[Job] = deque()

    def advance(self) -> list[tuple[Job, Reply]]:
        """Start waiting jobs, and return those that have ended. Waits only briefly for one."""
        raise NotImplementedError

    def abandon(self) -> int:
        """Give up on all jobs. Returns how many of them may have begun."""
        raise NotImplementedError

    def close(self) -> None:
        """End what was started here."""
        self.abandon()

    def submit(self, x: Floats) -> int:
        """Returns the number of the job."""
        self._count += 1
        self._waiting.append(Job(self._tag, self._count, x.copy(), self._drawing))
        return self._count

    def collect(self) -> list[tuple[Job, Outcome | Raised]]:
        ended = self.advance()
        self._drawing = self._drawing.union(*(reply.drawing for _, reply in ended))
        return [(job, reply.outcome) for job, reply in ended]

    def value(self, job: Job, outcome: Outcome | Raised) -> Outcome:
        """What an outcome counts as. An error that may not be caught is raised."""
        if not isinstance(outcome, Raised):
            return outcome
        if self._excused(job, outcome):
            return FAILED
        if self._fatal(job, outcome):
            self._failures.culprit = job.x
            raise outcome.error
        return self._failures.absorb(outcome.error)

    def _excused(self, job: Job, raised: Raised) -> bool:
        return raised.catchable and self._failures.excuses(raised.error, job.x)

    def _fatal(self, job: Job, raised: Raised) -> bool:
        if self._excused(job, raised):
            return False
        kinds: tuple[type[Exception], ...] = EvaluationTimeout, *self._failures.kinds
        return not (raised.catchable and raised.among(kinds))

    def __call__(self, X: Floats) -> list[Outcome]:
        """The outcomes of a whole batch."""
        rows = {self.submit(x): row for row, x in enumerate(X)}
        values: list[Outcome] = [nan] * len(X)
        while rows:
            for job, outcome in self.collect():
                values[rows.pop(job.number)] = self.value(job, outcome)
        return values
