"""The course of a `minimize` call: x0, the runs and their restarts, the final mean, the result."""

import contextlib
from dataclasses import dataclass, field
from math import inf, isfinite
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from . import _report, _workers
from ._checks import UNLIMITED
from ._evaluate import Objective
from ._judge import Judge
from ._kernels import loop, native, stopping
from ._kernels.jit import Floats, compiled
from ._kernels.native import direct
from ._monitor import Bar, Callback, summary
from ._optimizer import Optimizer
from ._outcome import CONVERGED, outcome
from ._restarts import Schedule
from ._saving import Interrupts, Saver
from ._setup import plan

_SLICE = 0.02  # seconds between looks at Ctrl-C, the checkpoint and the progress bar


@dataclass
class Ends:
    """The evaluations outside the generations, and under noise the answer of the best run."""

    started: bool = False
    closed_at: int = -1  # nit when the final mean was evaluated
    final_x: Floats = field(default_factory=lambda: np.zeros(0))
    final_f: float = inf
    final_maxcv: float = 0.0
    best_run_x: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass
class Search:
    """One call of `minimize`, with its arguments checked."""

    opt: Optimizer
    objective: Objective
    schedule: Schedule
    judge: Judge | None
    workers: Any
    callback: Callback | None
    saver: Saver | None
    deadline: float
    disp: bool
    profiling: bool = False
    ends: Ends = field(default_factory=Ends)
    interrupts: Interrupts = field(default_factory=Interrupts)

    def run(self) -> OptimizeResult:
        wanted_history = self.opt.history
        if self.saver:
            self.saver.resume(self)
        self._attach()
        self.opt._state.tick = native.clock()
        with contextlib.ExitStack() as stack:
            if self.workers != 1:
                stack.enter_context(_workers.running(self.workers, self.objective))
            if self.saver:
                stack.enter_context(self.interrupts.guarding())
                stack.callback(self.saver.save, self)
                stack.callback(self.interrupts.hold)
            bar = None
            if self.disp:
                maxfev = self.opt._state.maxfev
                bar = Bar(maxfev if maxfev < UNLIMITED else None, self.opt._state.nfev)
                stack.callback(bar.close)
            stop = self._close(self._search(bar))
            self._show(bar)
        result = self._result(stop)
        if not wanted_history:
            result.pop("history", None)
        if self.disp:
            print(summary(result))
        return result

    def _attach(self) -> None:
        """Apply this call's settings to the state of the current run."""
        s = self.opt._state
        s.profiling = self.profiling
        self.schedule.hurry(s, self.opt._run_popsize)
        if self.judge:
            self.judge.attach(s)
        stopping.decide(s)

    def _show(self, bar: Bar | None) -> None:
        if bar:
            s = self.opt._state
            bar.show(s.nfev, s.best_f, self.opt.sigma, self.opt._nrestarts)

    def _search(self, bar: Bar | None) -> str:
        """Run until the call is over, and return the criterion."""
        opt = self.opt
        if not self.ends.started:
            self._open()
        target = self.objective.native()
        while True:
            s = opt._state
            if s.stop:
                if stop := self._restart():
                    return stop
                continue
            midway = s.asked and s.cursor  # its evaluations would go uncounted
            if not midway and perf_counter() >= self.deadline:
                return "maxtime"
            nit = s.nit
            s.pause = (
                nit + 1 if self.callback else opt._recorder.due(nit) if opt._recorder else UNLIMITED
            )
            until = min(self.deadline, perf_counter() + _SLICE)
            if self.judge:
                self._judged_generation(self.judge)
            elif target:
                compiled(loop.run)(s, *target, int(1e9 * (until - perf_counter())))
            else:
                self._python_generations(until)
                target = self.objective.native()  # a resumed call has only now compiled it
            if s.nit > nit:
                opt._record()
            self.interrupts.release()
            stopped = s.nit > nit and self.callback and self.callback.stops(self._x, self._so_far)
            self.interrupts.hold()
            if stopped:
                return "ftarget" if s.stop == stopping.FTARGET else "callback"
            self._show(bar)
            if self.saver:
                self.saver.save_if_due(self)

    def _python_generations(self, until: float) -> None:
        s, objective, advance = self.opt._state, self.objective, direct(loop.advance)
        release, hold = self.interrupts.release, self.interrupts.hold
        if not s.asked:
            direct(loop.ask)(s)
        lam, pause, profiling = 0, s.pause, s.profiling
        while True:
            if s.lam != lam:
                lam = s.lam
                X, values = s.X[:lam], s.values[:lam]
            release()
            values[:] = objective(X)
            hold()
            if profiling:
                native.lap(s, native.OBJECTIVE)
            advance(s)
            if s.stop or s.nit >= pause or perf_counter() >= until:
                return

    def _judged_generation(self, judge: Judge) -> None:
        s = self.opt._state
        if not s.asked:
            direct(loop.ask)(s)
        self.interrupts.release()
        batch = judge.evaluate(s, self.objective)
        self.interrupts.hold()
        native.lap(s, native.OBJECTIVE)
        judge.rank(s, batch)
        native.lap(s, native.RANKING)
        direct(loop.tell)(s)
        judge.review(s, batch)

    def _probe(self, x: Floats) -> tuple[float, float]:
        """Evaluate a single point and offer it as the best. Returns its value and violation."""
        s, X = self.opt._state, x[None]
        constraints = self.judge.constraints if self.judge else None
        native.lap(s, native.OTHER)
        self.interrupts.release()
        G = constraints(X) if constraints else None
        value = float(self.objective(X)[0])
        self.interrupts.hold()
        native.lap(s, native.OBJECTIVE)
        s.nfev += 1
        value = value if isfinite(value) else inf
        if self.judge and constraints and G is not None:
            self.judge.offer(s, X, np.array([value]), G)
            feasible = constraints.feasible(G)[0]
            return value if feasible else inf, float(constraints.violations(G).max(initial=0.0))
        if value < s.best_f:
            s.best_f, s.best_x[:] = value, x
        return value, 0.0

    def _open(self) -> None:
        s = self.opt._state
        value, _ = self._probe(self.opt._space.x0)
        if not (self.judge and self.judge.constraints):
            s.run_f = value
        self.ends.started = True
        stopping.decide(s)
        if self.saver:
            self.saver.save(self)

    def _best_run(self) -> tuple[float, str, bool]:
        """The best run's value and criterion, and whether that run is the current one.

        Among runs that found the same value, one that converged counts as the best.
        """
        s, judge, schedule = self.opt._state, self.judge, self.schedule
        value, stop = s.run_f, stopping.NAMES[s.verdict] or ""
        if judge and judge.constraints:
            value = judge.standing.run_f
        if judge and judge.noise and value < inf:
            value = judge.noise.level
        if not schedule.best_stop:
            return value, stop, True
        if (stop in CONVERGED) != (schedule.best_stop in CONVERGED) and max(
            value, schedule.best_f
        ) < inf:
            slack = 100 * max(s.ftol * min(1.0, s.f_unit or 1.0), 2.0**-52 * abs(value))
            current = (
                value <= schedule.best_f + slack
                if stop in CONVERGED
                else value < schedule.best_f - slack
            )
        else:
            current = value < schedule.best_f
        return (value, stop, True) if current else (schedule.best_f, schedule.best_stop, False)

    def _restart(self) -> str | None:
        """Begin the next run. If the call is over instead, return the criterion."""
        opt, schedule, s = self.opt, self.schedule, self.opt._state
        stop = stopping.NAMES[s.stop]
        final = s.stop in (stopping.FTARGET, stopping.FIXED, stopping.DIVERGED)
        if final or not s.verdict or (s.stop == stopping.NONFINITE and s.best_f == inf):
            return stop
        best_f, best_stop, current = self._best_run()
        run = schedule.propose(opt._space, opt._popsize0, s.nfev, s.rng)
        if run is None:  # a run's own limit on generations is not the caller's budget
            return "stagnation" if best_stop == "maxiter" and opt._budgeted else best_stop
        for lam in run.popsize, opt._run_popsize:  # a population that cannot grow stays
            with contextlib.suppress(ValueError, MemoryError):
                plan(opt._space, opt._variant, lam)
                break
        if s.nit >= s.maxiter:
            return "maxiter"
        if s.nfev + lam + (self.judge.extra(lam) if self.judge else 0) > s.maxfev:
            return "maxfev"
        if perf_counter() >= self.deadline:
            return "maxtime"
        if current and self.judge and self.judge.noise:
            self.ends.best_run_x = opt.mean
        schedule.best_f, schedule.best_stop = best_f, best_stop
        schedule.accept(run, s.nfev)
        opt._restart(lam, run.start, run.scale)
        opt._state.run_maxfev = run.maxfev
        if self.judge:
            self.judge.forget_run()
        self._attach()
        return None

    def _noisy_answer(self) -> Floats:
        return self.opt.mean if self._best_run()[2] else self.ends.best_run_x.copy()

    def _close(self, stop: str) -> str:
        """Evaluate the final mean where that is due, and return the call's criterion."""
        s, ends = self.opt._state, self.ends
        noisy = bool(self.judge and self.judge.noise)
        if (
            s.nit
            and stop not in ("ftarget", "callback")
            and s.nfev < s.maxfev
            and ends.closed_at != s.nit
        ):
            x = self._noisy_answer() if noisy else self.opt.mean
            best_f = s.best_f
            ends.final_f, ends.final_maxcv = self._probe(x)
            ends.final_x, ends.closed_at = x, s.nit
            if noisy and best_f < inf:
                s.best_f = best_f
            if s.best_f <= s.ftarget and s.best_f < inf:
                return "ftarget"
        return stop

    def _x(self) -> Floats:
        if self.judge and self.judge.noise and not self.judge.constraints and self.opt._state.nit:
            return self._noisy_answer()
        return self.opt._state.best_x.copy()

    def _so_far(self) -> OptimizeResult:
        return self._result(None)

    def _result(self, stop: str | None) -> OptimizeResult:
        s, ends, judge = self.opt._state, self.ends, self.judge
        standing = judge.standing if judge and judge.constraints else None
        if stop not in (None, "callback") and s.best_f == inf:
            stop = "infeasible" if standing and standing.any_finite else "nonfinite"
        converged = self._best_run()[1] in CONVERGED
        result = _report.result(
            self.opt, outcome(stop, s.ftarget, converged), full=stop is not None
        )
        result["x"] = self._x()
        if standing:
            result["maxcv"] = standing.maxcv
            if not standing.feasible:
                result["fun"] = standing.value
        if judge and judge.noise and ends.closed_at == s.nit and ends.final_f < inf:
            result.update(x=ends.final_x.copy(), fun=ends.final_f)
            if standing:
                result["maxcv"] = ends.final_maxcv
        return result
