"""One call of `minimize`: a loop of ask, evaluate and tell, and what watches it."""

import contextlib
from dataclasses import replace
from functools import partial
from math import inf, nan
from time import perf_counter

import numpy as np
from scipy.optimize import OptimizeResult

from . import _checks
from ._immediate import Immediate, filling
from ._kernels.tally import OBJECTIVE, OTHER, lap
from ._native.calls import bind
from ._native.clock import clock
from ._native.compiler import VERBOSE
from ._native.jit import Floats
from ._output import aftermath
from ._output.checkpoint import Saver
from ._output.history import Recorder
from ._output.interrupts import Interrupts
from ._output.progress import Bar, Callback, summary
from ._output.result import active_mask, result
from ._problem.arguments import Arguments, parse
from ._problem.constraints import Row
from ._problem.objective import Objective
from ._search.course import CALLBACK, MAXTIME, START
from ._search.cycle import cycle
from ._search.flight import Flight
from ._search.hessian import Untrusted, inverse_hessian
from ._search.search import Loop, Search
from ._workers import Workers
from ._workers.pool import Pool

_SLICE = 0.02  # seconds between looks at Ctrl-C, the checkpoint and the progress bar


class Call:
    def __init__(self, given: Arguments) -> None:
        """Check every argument. Nothing is compiled before all of them have passed."""
        began, maxtime, rng, seed = perf_counter(), given["maxtime"], given["rng"], given["seed"]
        objective = Objective(given["fun"], given["args"], given["vectorized"], given["catch"])
        self._objective, failures = objective, objective.failures
        self._workers = Workers(
            given["workers"], given["eval_timeout"], given["updating"], objective
        )
        self._callback = None if given["callback"] is None else Callback(given["callback"])
        maxtime = inf if maxtime is None else _checks.real("maxtime", maxtime, 0.0)
        self._deadline, self._disp = began + maxtime, bool(given["disp"])
        VERBOSE.set(self._disp)
        number, settings = _checks.generator_seed(rng, seed), parse(given, True)
        self._history = settings.history
        self._saver: Saver | None = None
        if given["checkpoint"] is not None:
            seed = seed if rng is None else rng
            self._saver = Saver(given["checkpoint"], seed, settings.popsize, failures)
        if self._workers.size > 1:
            settings = replace(settings, workers=self._workers.size)
            if self._workers.immediate and given["popsize"] is None:
                settings = filling(settings)
        self.search = search = Search(settings, number)
        failures.nfev, failures.far = lambda: search.run.tally.nfev, search.far
        self._recorder: Recorder | None = None
        self._hessian: tuple[Floats, str] | None = None
        self._interrupts = Interrupts()
        if constraints := settings.constraints:
            objective.outputs, constraints.guard = constraints.outputs, self._interrupts.released

    def run(self, profiling: bool = False) -> OptimizeResult:
        search, saver = self.search, self._saver
        # A call that does not ask for the history must not lose the one in its checkpoint.
        self._recorder = saver.resume(search, self._workers.immediate) if saver else None
        if self._history and not self._recorder:
            self._recorder = Recorder(search)
        if self._recorder or self._callback:
            search.observer = self._observe
        if profiling:
            search.run.tally.profiling, search.run.tally.tick = True, clock()
        try:
            search.decide()
            self._search()
            out = self._result(search.stop)
        except BaseException as error:
            aftermath.attach(error, self._result, self._objective.failures.culprit)
            raise
        if self._disp:
            print(summary(out))
        return out

    def _result(self, stop: str | None = None, full: bool = True) -> OptimizeResult:
        out = result(self.search, stop, full)
        aftermath.report(out, self._objective.failures)
        if self._hessian and stop:
            out["hess_inv"], remark = self._hessian
            out["message"] += remark
        if self._history and self._recorder:
            out["history"] = self._recorder.history()
        return out

    def _search(self) -> None:
        """The loop, within all that must be wound up after it. The last save comes first."""
        search, saver, interrupts, pool = self.search, self._saver, self._interrupts, None
        if not (saver or self._workers.needed or self._disp):
            self._loop(None)
            return self._measure_hessian()
        with contextlib.ExitStack() as stack:
            if saver or self._workers.needed:
                stack.enter_context(interrupts.guarding())
            if self._workers.needed:
                pool = self._objective.spread = self._workers.open()
                stack.callback(pool.close)
                stack.callback(interrupts.relax)
            with contextlib.ExitStack() as searching:
                if saver:
                    self._check_objective(saver)
                    searching.callback(saver.save, search, self._recorder, last=True)
                    searching.callback(interrupts.hold)
                bar = Bar(search) if self._disp else None
                if bar:
                    searching.callback(bar.close)
                if pool and self._workers.immediate:
                    self._loop_immediately(pool, bar)
                else:
                    self._loop(bar)
            self._measure_hessian()  # it is not saved, so neither are its evaluations

    def _check_objective(self, saver: Saver) -> None:
        """Refuse a checkpoint whose best point has another value by now."""

        def measure(x: Floats) -> Floats:
            values, rows = self._evaluate(x[None])
            return np.append(values, self.search.tabulate(rows) if rows else [])

        failures = self._objective.failures
        counted = failures.count, failures.first
        failures.restore(0, "")
        with self._interrupts.released():
            saver.check(self.search, measure)
        failures.restore(*counted)

    def _measure_hessian(self) -> None:
        search, failures = self.search, self._objective.failures
        if not search.settings.hessian:
            return

        def evaluate(probes: Search) -> None:
            failures.far = probes.far
            probes.tell(*self._evaluate(probes.ask()))

        self._interrupts.release()
        x = search.best()[0]
        try:
            self._hessian = inverse_hessian(search, active_mask(search, x) != 0, evaluate), ""
        except Untrusted as reason:
            remark = f" There is no hess_inv: {reason}."
            if search.stop == "maxfev":
                remark += f" {search.run.tally.reserve} evaluations were kept back for it."
            self._hessian = np.full((x.size, x.size), nan), remark

    def _loop(self, bar: Bar | None) -> None:
        search, step, looked = self.search, None, False
        while not search.stop:
            batch, now = search.run.batch, perf_counter()
            midway = batch.end and batch.cursor > batch.start  # its evaluations would go uncounted
            if not midway and self._times_out(now):
                continue
            until = min(self._deadline, now + _SLICE)
            if search.course.phase != START and not looked:
                step, looked = self._compiled_loop(), True
            if step:
                self._compiled(step, until - now)
            else:
                self._through_python(until)
            self._attend(bar)

    def _loop_immediately(self, pool: Pool, bar: Bar | None) -> None:
        search, saver = self.search, self._saver
        search.withdraw()
        flight = (saver and saver.flight) or Flight(search)
        flight.recall()
        if saver:
            saver.flight = flight
        loop = Immediate(search, flight, pool, self._interrupts, self._objective.failures)
        while True:
            self._times_out(perf_counter())
            if not search.stop:
                loop.step()
            elif not loop.lingering():
                return loop.finish()
            if search.run.tally.profiling:
                lap(search.run.tally, OTHER)
            self._attend(bar)

    def _times_out(self, now: float) -> bool:
        """Interrupt the search if `maxtime` has passed. Returns whether this call did so."""
        if now < self._deadline or self.search.course.interrupted:
            return False
        self.search.course.interrupted = MAXTIME
        self.search.decide()
        return True

    def _attend(self, bar: Bar | None) -> None:
        """See to signals, the progress bar and the checkpoint."""
        self._interrupts.release()
        self._interrupts.hold()
        if bar:
            bar.show()
        if self._saver and self._saver.due(self.search.run.tally.nit):
            self._saver.save(self.search, self._recorder)

    def _compiled_loop(self) -> Loop | None:
        """None if something in each generation needs Python. Signals wait in compiled code, so a
        Python objective is called from there only if no checkpoint holds them back."""
        settings, target = self.search.settings, self._objective.native()
        if not (target or self._saver):
            target = self._objective.interpreted(settings.space.x0.size)
        constraints = settings.constraints.native() if settings.constraints else ()
        self._target = target  # it keeps alive what the loop has the addresses of
        return bind(cycle, target, constraints) if target and constraints is not None else None

    def _compiled(self, step: Loop, seconds: float) -> None:
        """An exception of the objective leaves the loop at its row. It can go on from the next."""
        try:
            self.search.cycle(step, seconds, self._pause)
        except Exception as error:
            batch, failures = self.search.run.batch, self._objective.failures
            if batch.cursor >= batch.end:  # the callback's, or that of a constraint alone
                raise
            batch.values[batch.cursor] = failures.value(error, batch.X[batch.cursor])
            self.search.run.penalty.C[batch.cursor : batch.cursor + 1] = nan
            batch.cursor += 1

    def _evaluate(self, X: Floats) -> tuple[list[float], list[Row]]:
        """The values and the constraints of some points."""
        objective, constraints = self._objective, self.search.settings.constraints
        if not (constraints and len(X)):
            return objective(X) if len(X) else [], []
        pairs = objective(X, partial(constraints.complete, objective.failures))
        return [value for value, _ in pairs], [row for _, row in pairs]

    def _through_python(self, until: float) -> None:
        """Ask, evaluate and tell at least once. x0 goes alone, as it may compile the objective."""
        search, interrupts = self.search, self._interrupts
        started, profiling = search.course.phase != START, search.run.tally.profiling
        while True:
            X = search.unknown()
            if profiling:
                lap(search.run.tally, OTHER)
            interrupts.release()
            values, rows = self._evaluate(X)
            interrupts.hold()
            if profiling:
                lap(search.run.tally, OBJECTIVE)
            search.tell(values, rows)
            if search.stop or not started or perf_counter() >= until:
                return

    def _pause(self) -> int:
        """The next generation that the observer must see."""
        if self._callback:
            return 0
        return self._recorder.due() if self._recorder else _checks.UNLIMITED

    def _observe(self) -> None:
        if self._recorder:
            self._recorder.record()
        if self._callback:
            self._interrupts.release()
            if self._callback.stops(self.search):
                self.search.course.interrupted = CALLBACK
            self._interrupts.hold()
