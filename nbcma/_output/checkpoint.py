"""The checkpoint of a `minimize` call: which call may resume it, and when it is written."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf, sqrt
from time import perf_counter
from typing import Any

import numpy as np

from .. import _checks
from .._confirm.rule import NO_CLAIM
from .._kernels import stopping
from .._native.jit import Floats
from .._problem.failures import Failures
from .._search.course import RUN
from .._search.flight import Flight
from .._search.procedure import Log
from .._search.restarts import FOLLOW_UP
from .._search.search import Search
from . import archive, migration, snapshot
from .archive import Snapshot, take
from .history import Recorder

_ROUNDING = 1e-6  # of a value: single precision and other hardware change it by less
_REPEATS = 3  # of a value that differs, to tell a change from noise
_SHARE = 0.025  # of the run time, for saving
_SLOW = 0.02  # seconds: a generation this long is saved even if that takes a larger share


def _same(name: str, saved: Snapshot, value: Any) -> bool:
    if name == "setup.variant":  # by settings, so that a later release may add some
        texts = take(saved, name, "U"), value
        then, now = ((json.loads(text)[0], snapshot.decode(text)) for text in texts)
        return then == now
    return np.array_equal(take(saved, name, "biufU", None), value)


def _loosen(search: Search, saved: Snapshot) -> None:
    """Take back an end that this call's limits would not have come to."""
    limits, record, course = search.settings.limits, search.run.record, search.course
    tighter = limits.ftol < take(saved, "limit.ftol", "f") or limits.xtol < take(
        saved, "limit.xtol", "f"
    )
    unlimited = record.max_age == inf and record.report == stopping.MAXITER
    if (tighter and record.report in (stopping.FTOL, stopping.XTOL)) or (
        unlimited and not search.settings.restarts
    ):
        search.withdraw()
        record.report = record.streak = record.close = 0
        course.phase, course.confirmation.verdict, course.confirmation.claim.f = RUN, NO_CLAIM, inf
        course.role, search.log = min(course.role, FOLLOW_UP), Log(search.log.seed)


class Saver:
    """Keeps one call's checkpoint up to date."""

    def __init__(self, path: Any, seed: Any, popsize: int, failures: Failures) -> None:
        """`popsize` is the one that was asked for. What the workers make of it may change."""
        self.path, self._popsize, self._failures = archive.as_path(path), popsize, failures
        self.flight: Flight | None = None
        self._failing = False
        self._seed = str(seed) if isinstance(seed, int | np.integer) else ""
        self._cost, self._saved_at, self._saved_nit = 0.0, perf_counter(), -1

    def resume(self, search: Search, immediate: bool) -> Recorder | None:
        """Load the file if there is one, and make sure that it can be written."""
        recorder = None
        if self.path.exists():
            with archive.reading(self.path) as saved:
                self._compare(search, saved)
                recorder = snapshot.restore(search, saved)
                _loosen(search, saved)
                if "call.nfailed" in saved:
                    self._failures.restore(
                        take(saved, "call.nfailed", "i"), take(saved, "call.first_error", "U")
                    )
                if immediate:
                    own = {name[5:]: saved[name] for name in saved if name.startswith("call.")}
                    self.flight = snapshot.restore_flight(search, own)
            self._saved_nit = search.run.tally.nit
        archive.prepare(self.path)
        return recorder

    def _compare(self, search: Search, saved: Snapshot) -> None:
        if "setup.seed" not in saved:
            raise ValueError("Optimizer.save wrote it, so it needs Optimizer.load")
        if earlier := migration.earlier_popsize(search.settings, self._popsize, saved):
            self._popsize = earlier
            search.given = search.settings = replace(search.settings, popsize=earlier)
            search.course.schedule.base = earlier
        setup = snapshot.setup(search.settings) | {"setup.popsize": self._popsize}
        if archive.version(saved) == 1:
            setup |= migration.format_1_defaults(search.settings, saved)
        migration.upgrade(saved)
        differ = [name[6:] for name, value in setup.items() if not _same(name, saved, value)]
        differ += ["rng"] * (len({take(saved, "setup.seed", "U"), self._seed} - {""}) > 1)
        if differ:
            raise ValueError(f"it belongs to a different set-up, with another {', '.join(differ)}")

    def check(self, search: Search, measure: Callable[[Floats], Floats]) -> None:
        """`measure` gives the value and the constraints at a point."""
        tally, standing = search.run.tally, search.run.penalty.standing
        if search.settings.noise or tally.best_f == inf:
            return
        x, saved = tally.best_x.copy(), np.append(tally.best_f, standing.g)
        # An exact fit is a square of roundings, and an active constraint is about 0.
        floor = 1e3 * stopping.EPS * sqrt(abs(tally.best_f)) * sqrt(search.run.record.f_unit)
        same = partial(np.isclose, rtol=_ROUNDING, atol=np.append(floor, standing.ctol))
        differ = ~same(now := measure(x), saved) & (saved < inf)
        for _ in range(_REPEATS):
            if differ.any():
                differ &= same(measure(x), now, equal_nan=True)
        if differ[0] and not abs(now[0]) < inf:
            raise ValueError(
                f"the objective now fails at the best point of {self.path}, with"
                f" {self._failures.first or now[0]}. The file is untouched, and resumes once that"
                " is mended"
            )
        if differ.any():
            what = "objective" if differ[0] else "constraint"
            raise ValueError(
                f"{self.path} was written for another {what}: its best point had the value"
                f" {saved[differ][0]:.9g} and now has {now[differ][0]:.9g}. Remove the file or"
                " choose another path. Optimizer.load(path).result.x gives that point"
            )

    def save(self, search: Search, recorder: Recorder | None, last: bool = False) -> None:
        began = perf_counter()
        own = {
            "setup.seed": self._seed, "setup.popsize": self._popsize,
            "call.nfailed": self._failures.count, "call.first_error": self._failures.first,
        }  # fmt: skip
        saved = snapshot.capture(search, recorder) | {k: np.array(v) for k, v in own.items()}
        if self.flight:  # under a name that `Optimizer.load` passes over
            saved |= {f"call.{k}": v for k, v in snapshot.capture_flight(self.flight).items()}
        try:
            archive.write(self.path, saved)
            self._failing = False
        except OSError as error:
            # The run is worth more than its checkpoint, and the next attempt may succeed.
            if not self._failing or last:
                then = "It lacks the last evaluations." if last else "The run goes on."
                _checks.warn(f"{error}. {then}")
            self._failing = True
        self._saved_at, self._saved_nit = perf_counter(), search.run.tally.nit
        self._cost = self._saved_at - began

    def due(self, nit: int) -> bool:
        generations, elapsed = nit - self._saved_nit, perf_counter() - self._saved_at
        slow = elapsed > generations * max(_SLOW, 3 * self._cost)
        return generations > 0 and (slow or elapsed * _SHARE > self._cost)
