"""Checkpoints of a `minimize` call: what they add to the optimizer's, and when they are written."""

import contextlib
import dataclasses
import json
import signal
import threading
from collections.abc import Iterator
from math import inf
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checkpoint, _snapshot
from ._kernels import stopping
from ._snapshot import Snapshot, take

if TYPE_CHECKING:
    from ._search import Search

_SHARE = 0.025  # of the run time, for saving
_SLOW = 0.02  # seconds: a generation this long is saved even if that takes a larger share


class Interrupts:
    """Lets Ctrl-C through while the user's code runs, and delays it while the state changes."""

    def __init__(self) -> None:
        self._held, self._pending = True, False

    def _handle(self, number: int, frame: Any) -> None:
        if not self._held:
            raise KeyboardInterrupt
        self._pending = True

    def release(self) -> None:
        """From here on the state is consistent."""
        self._held = False
        if self._pending:
            self._pending = False
            raise KeyboardInterrupt

    def hold(self) -> None:
        self._held = True

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self.release()


def _setup(search: "Search") -> dict[str, Any]:
    judge = search.judge
    return _snapshot.setup(search.opt) | {
        "setup.restarts": search.schedule.strategy or "",
        "setup.noise": bool(judge and judge.noise),
        "setup.constraints": judge.constraints.digest() if judge and judge.constraints else "",
    }


def _seed(search: "Search") -> str:
    seed = search.opt.seed if search.opt.rng is None else search.opt.rng
    return str(seed) if isinstance(seed, int | np.integer) else ""


def _fields(search: "Search") -> Iterator[tuple[str, Any, str]]:
    """The name in the file, the owner and the attribute of each quantity of the call's own."""
    parts: dict[str, Any] = {"restarts": search.schedule, "ends": search.ends}
    if judge := search.judge:
        parts |= {"noise": judge.noise} if judge.noise else {}
        parts |= (
            {"lagrangian": judge.lagrangian, "feasible": judge.standing}
            if judge.constraints
            else {}
        )
    for prefix, part in parts.items():
        for field in dataclasses.fields(part):
            if field.name not in ("strategy", "max_restarts"):  # arguments, not state
                yield f"{prefix}.{field.name}", part, field.name


def _same(name: str, saved: Snapshot, value: Any) -> bool:
    if name == "setup.variant":  # by settings, so that a later release may add some
        kind, settings = json.loads(take(saved, name, "U"))
        now_kind, now = json.loads(value)
        return bool(kind == now_kind and all(now.get(key) == settings[key] for key in settings))
    return np.array_equal(take(saved, name, "biufU", None), value)


class Saver:
    """Keeps one call's checkpoint up to date."""

    def __init__(self, path: Any) -> None:
        self.path = _checkpoint.as_path(path)
        self._cost, self._saved_at, self._saved_nit = 0.0, perf_counter(), 0

    def resume(self, search: "Search") -> None:
        """Load the file if there is one, and make sure that it can be written."""
        if self.path.exists():
            with _checkpoint.reading(self.path) as saved:
                self._load(search, saved)
        _checkpoint.prepare(self.path)

    @staticmethod
    def _load(search: "Search", saved: Snapshot) -> None:
        if "setup.restarts" not in saved:
            raise ValueError("Optimizer.save wrote it, so it needs Optimizer.load")
        differ = [
            name[6:] for name, value in _setup(search).items() if not _same(name, saved, value)
        ]
        differ += ["rng"] * (len({take(saved, "setup.seed", "U"), _seed(search)} - {""}) > 1)
        if differ:
            raise ValueError(f"it belongs to a different set-up, with another {', '.join(differ)}")
        if "history_stride" in saved:  # a call that does not ask for the history must not lose it
            search.opt._keep_history()
        _snapshot.restore(search.opt, saved)
        for name, part, attribute in _fields(search):
            like = np.array(getattr(part, attribute))
            setattr(part, attribute, take(saved, name, like.dtype.kind, None if like.ndim else ()))
        s = search.opt._state
        tighter = s.ftol < take(saved, "limit.ftol", "f") or s.xtol < take(saved, "limit.xtol", "f")
        if tighter and s.verdict in (stopping.FTOL, stopping.XTOL):
            s.verdict = s.streak = 0
        if s.verdict == stopping.MAXITER and s.max_age == inf and not search.schedule.strategy:
            s.verdict = 0

    def save(self, search: "Search") -> None:
        began = perf_counter()
        own = _setup(search) | {name: getattr(part, key) for name, part, key in _fields(search)}
        own["setup.seed"] = _seed(search)
        saved = _snapshot.capture(search.opt) | {
            name: np.array(value) for name, value in own.items()
        }
        _checkpoint.write(self.path, saved)
        self._saved_at, self._saved_nit = perf_counter(), search.opt._state.nit
        self._cost = self._saved_at - began

    def save_if_due(self, search: "Search") -> None:
        generations = search.opt._state.nit - self._saved_nit
        elapsed = perf_counter() - self._saved_at
        slow = elapsed > generations * max(_SLOW, 3 * self._cost)
        if generations and (slow or elapsed * _SHARE > self._cost):
            self.save(search)
