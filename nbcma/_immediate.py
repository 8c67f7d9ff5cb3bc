"""The loop of `updating="immediate"`: a worker that is done gets a new point at once."""

import contextlib
from dataclasses import replace
from time import perf_counter
from typing import Any

from ._kernels.tally import OBJECTIVE, lap
from ._output.interrupts import Interrupts
from ._problem.failures import Failures
from ._problem.settings import Settings
from ._search.assembly import plan
from ._search.flight import Flight
from ._search.search import Search
from ._workers.pool import Pool
from ._workers.task import Raised

# A search that has run its course waits until a point has had this many times the longest time so
# far, and a second.
_PATIENCE = 3.0


def filling(settings: Settings) -> Settings:
    """With a population as large as the number of workers, as far as the variant allows it and
    `maxfev` leaves room for the generations that a run needs."""
    generations = 100 + 10 * settings.space.n
    for lam in range(min(settings.workers, settings.limits.maxfev // generations), 0, -1):
        if lam <= settings.popsize:
            break
        with contextlib.suppress(ValueError, MemoryError):
            plan(settings, settings.method, lam)
            return replace(settings, popsize=lam)
    return settings


class Immediate:
    def __init__(
        self, search: Search, flight: Flight, pool: Pool, interrupts: Interrupts, failures: Failures
    ) -> None:
        self._search, self._flight, self._pool = search, flight, pool
        self._interrupts, self._failures = interrupts, failures
        self._began: dict[int, float] = {}  # of the jobs in flight
        self._longest = 0.0

    def step(self) -> None:
        """Fill the free workers, and tell what comes back within a moment."""
        search, flight, pool = self._search, self._flight, self._pool
        tally, flying = search.run.tally, len(self._began)
        room = tally.maxfev - tally.nfev - flying
        free = int(min(pool.capacity, search.run.batch.lam)) - flying
        if search.sampling:
            count = min(free, room - 1 if flying or room > 1 else room)  # one is for the final mean
        else:  # samples would teach it nothing now, and would only spend the budget
            count = min(flight.unsent(), room)
        for x in flight.ask(max(0, count)):
            self._began[pool.submit(x)] = perf_counter()
        self._receive()

    def _receive(self) -> None:
        self._interrupts.release()
        ended = self._pool.collect()
        self._interrupts.hold()
        if self._search.run.tally.profiling:
            lap(self._search.run.tally, OBJECTIVE)
        # The values that came along with an error are kept.
        for job, outcome in sorted(ended, key=lambda pair: isinstance(pair[1], Raised)):
            self._longest = max(self._longest, perf_counter() - self._began.pop(job.number))
            value: Any = self._pool.value(job, outcome)
            if constraints := self._search.settings.constraints:
                value, row = constraints.complete(self._failures, job.x, value)
            self._flight.tell(job.x[None], [value], [row] if constraints else [])

    def lingering(self) -> bool:
        """Once the search has stopped: take a point in flight, if any is worth waiting for."""
        if not self._began or self._search.stop == "ftarget" or self._search.course.interrupted:
            return False
        if perf_counter() - max(self._began.values()) > 1.0 + _PATIENCE * self._longest:
            return False
        self._receive()
        return True

    def finish(self) -> None:
        """The evaluations that are given up have been paid for, so they count."""
        self._search.run.tally.nfev += self._pool.abandon()
