"""One call of `minimize`: a loop of ask, evaluate and tell, and what watches it."""

import contextlib
from math import inf
from time import perf_counter
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from . import _checks
from ._kernels.tally import OBJECTIVE, OTHER, lap
from ._native.clock import clock
from ._output.checkpoint import Saver
from ._output.history import Recorder
from ._output.interrupts import Interrupts
from ._output.progress import Bar, Callback, summary
from ._output.result import result
from ._problem import workers
from ._problem.arguments import Arguments
from ._problem.objective import Objective
from ._search.search import Search

_SLICE = 0.02  # seconds between looks at Ctrl-C, the checkpoint and the progress bar


class Call:
    def __init__(self, fun: Any, x0: ArrayLike, given: Arguments) -> None:
        """Check every argument. Nothing is compiled before all of them have passed."""
        began = perf_counter()
        self._objective = Objective(fun, given.args, given.vectorized)
        self._workers = workers.parse(given.workers, self._objective)
        self._callback = None if given.callback is None else Callback(given.callback)
        seed = given.seed if given.rng is None else given.rng
        self._saver = None if given.checkpoint is None else Saver(given.checkpoint, seed)
        maxtime = inf if given.maxtime is None else _checks.real("maxtime", given.maxtime, 0.0)
        self._deadline, self._disp = began + maxtime, bool(given.disp)
        self._history = _checks.flag("history", given.history)
        words = _checks.generator_state(given.rng, given.seed)
        self.search = Search(given.settings(x0), words)
        self._recorder: Recorder | None = None
        self._interrupts = Interrupts()

    def run(self, profiling: bool = False) -> OptimizeResult:
        search, saver = self.search, self._saver
        # A call that does not ask for the history must not lose the one in its checkpoint.
        self._recorder = saver.resume(search) if saver else None
        if self._history and not self._recorder:
            self._recorder = Recorder(search)
        if self._recorder or self._callback:
            search.observer = self._observe
        if profiling:
            search.run.tally.profiling, search.run.tally.tick = True, clock()
        search.decide()
        with contextlib.ExitStack() as stack:
            if self._workers != 1:
                stack.enter_context(workers.running(self._workers, self._objective))
            if saver:
                stack.enter_context(self._interrupts.guarding())
                stack.callback(saver.save, search, self._recorder)
                stack.callback(self._interrupts.hold)
            bar = stack.enter_context(contextlib.closing(Bar(search))) if self._disp else None
            self._loop(bar)
        out = result(search, search.stop)
        if self._history and self._recorder:
            out["history"] = self._recorder.history()
        if self._disp:
            print(summary(out))
        return out

    def _loop(self, bar: Bar | None) -> None:
        search, target = self.search, None
        while not search.stop:
            batch, now = search.run.batch, perf_counter()
            midway = batch.end and batch.cursor > batch.start  # its evaluations would go uncounted
            if now >= self._deadline and not (midway or search.interrupted):
                search.interrupted = "maxtime"
                search.decide()
                continue
            until = min(self._deadline, now + _SLICE)
            compilable = search.ends.started and not search.settings.constraints
            if compilable and (target := target or self._objective.native()):
                search.cycle(target, until - now, self._pause())
            else:
                self._through_python(until)
            self._interrupts.release()
            self._interrupts.hold()
            if bar:
                bar.show()
            if self._saver and self._saver.due(search.run.tally.nit):
                self._saver.save(search, self._recorder)

    def _through_python(self, until: float) -> None:
        """Ask, evaluate and tell at least once. x0 goes alone, as it may compile the objective."""
        search, objective, interrupts = self.search, self._objective, self._interrupts
        started, profiling = search.ends.started, search.run.tally.profiling
        while True:
            X = search.ask()
            if profiling:
                lap(search.run.tally, OTHER)
            interrupts.release()
            values = objective(X)
            interrupts.hold()
            if profiling:
                lap(search.run.tally, OBJECTIVE)
            search.tell(values)
            if search.stop or not started or perf_counter() >= until:
                return

    def _pause(self) -> int:
        """The next generation that the observer must see."""
        nit = self.search.run.tally.nit
        if self._callback:
            return nit + 1
        return self._recorder.due(nit) if self._recorder else _checks.UNLIMITED

    def _observe(self) -> None:
        if self._recorder:
            self._recorder.record()
        if self._callback:
            self._interrupts.release()
            if self._callback.stops(self.search):
                self.search.interrupted = "callback"
            self._interrupts.hold()
