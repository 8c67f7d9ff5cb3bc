"""The checkpoint of a `minimize` call: which call may resume it, and when it is written."""

import json
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from .._kernels import stopping
from .._search.search import Search
from . import archive, migration, snapshot
from .archive import Snapshot, take
from .history import Recorder

_SHARE = 0.025  # of the run time, for saving
_SLOW = 0.02  # seconds: a generation this long is saved even if that takes a larger share


def _same(name: str, saved: Snapshot, value: Any) -> bool:
    if name == "setup.variant":  # by settings, so that a later release may add some
        kind, settings = json.loads(take(saved, name, "U"))
        now_kind, now = json.loads(value)
        return bool(kind == now_kind and all(now.get(key) == settings[key] for key in settings))
    return np.array_equal(take(saved, name, "biufU", None), value)


def _loosen(search: Search, saved: Snapshot) -> None:
    """Take back an end that this call's limits would not have come to."""
    limits, record, verdict = search.settings.limits, search.run.record, search.verdict
    tighter = limits.ftol < take(saved, "limit.ftol", "f") or limits.xtol < take(
        saved, "limit.xtol", "f"
    )
    unlimited = record.max_age == inf and record.report == stopping.MAXITER
    if (tighter and record.report in (stopping.FTOL, stopping.XTOL)) or (
        unlimited and not search.settings.restarts
    ):
        search.withdraw()
        record.report = record.streak = record.close = 0
        verdict.stop, verdict.closed, search.log.name = "", False, ""


class Saver:
    """Keeps one call's checkpoint up to date."""

    def __init__(self, path: Any, seed: Any) -> None:
        self.path = archive.as_path(path)
        self._seed = str(seed) if isinstance(seed, int | np.integer) else ""
        self._cost, self._saved_at, self._saved_nit = 0.0, perf_counter(), -1

    def resume(self, search: Search) -> Recorder | None:
        """Load the file if there is one, and make sure that it can be written."""
        recorder = None
        if self.path.exists():
            with archive.reading(self.path) as saved:
                self._compare(search, saved)
                recorder = snapshot.restore(search, saved)
                _loosen(search, saved)
            self._saved_nit = search.run.tally.nit
        archive.prepare(self.path)
        return recorder

    def _compare(self, search: Search, saved: Snapshot) -> None:
        if "setup.seed" not in saved:
            raise ValueError("Optimizer.save wrote it, so it needs Optimizer.load")
        setup = snapshot.setup(search.settings)
        if archive.version(saved) == 1:
            setup |= migration.format_1_defaults(search.settings, saved)
        migration.upgrade(saved)
        differ = [name[6:] for name, value in setup.items() if not _same(name, saved, value)]
        differ += ["rng"] * (len({take(saved, "setup.seed", "U"), self._seed} - {""}) > 1)
        if differ:
            raise ValueError(f"it belongs to a different set-up, with another {', '.join(differ)}")

    def save(self, search: Search, recorder: Recorder | None) -> None:
        began = perf_counter()
        archive.write(
            self.path, snapshot.capture(search, recorder) | {"setup.seed": np.array(self._seed)}
        )
        self._saved_at, self._saved_nit = perf_counter(), search.run.tally.nit
        self._cost = self._saved_at - began

    def due(self, nit: int) -> bool:
        generations, elapsed = nit - self._saved_nit, perf_counter() - self._saved_at
        slow = elapsed > generations * max(_SLOW, 3 * self._cost)
        return generations > 0 and (slow or elapsed * _SHARE > self._cost)
