"""The search behind `Optimizer` and `minimize`: it hands out points and takes their values.

The kernels in `phases.py` lead it. This driver adds what they cannot do: it supplies blank runs,
and runs the phases that are written in Python.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from .._confirm.rule import NO_CLAIM, NOISY
from .._kernels import loop
from .._kernels.distribution import measure
from .._kernels.run import Run
from .._kernels.variables import is_far
from .._native.calls import direct
from .._native.clock import clock
from .._native.jit import Floats, compiled
from .._native.structure import tail_of, transfer
from .._problem.constraints import Row
from .._problem.settings import Settings
from .._variants import Method, for_runs
from . import assembly, feasibility, mapping, memo, phases, restarts, runs
from .course import (
    BEGIN,
    EXPLORE,
    FTARGET,
    PROJECT,
    RESTART,
    REVIEW,
    RUN,
    STOPS,
    Course,
    standard_error,
)
from .found import Finder, Minima
from .injection import inject, match_rows
from .portfolio import Portfolio, can_descend, descend_again, has_local_stage
from .procedure import Log, Probed, Probing, Procedure, widened
from .projection import outset, project
from .restarts import FIRST, plain_start
from .seeding import seed
from .sqp import Solution

Loop = Callable[[Course, Run, int], bool]


class Search:
    def __init__(self, settings: Settings, seed: int) -> None:
        self.given = self.settings = settings  # they differ once "auto" has noticed noise
        self.method: Method[Any] = for_runs(settings.method, settings.noise)
        self.run = run = assembly.blank_run(settings, self.method, settings.popsize)
        self.course = course = assembly.blank_course(settings)
        self.adapted = tuple(self.method.adapted(run))  # the variant's columns of the history
        self.portfolio, self.log, self.minima = Portfolio(), Log(), Minima()
        self.gauge = feasibility.Gauge()
        self.finder: Finder | None = None
        self.observer: Callable[[], None] | None = None  # called after each generation
        self.epoch = 0  # counts the runs
        self._probing: Probing | None = None
        self._tell, self._decide = direct(phases.tell), direct(phases.decide)
        course.seed = self.log.seed = seed
        direct(phases.prepare)(course, run)
        if course.warm:
            assembly.connect_survey(course)
            self._start_shape()
        if settings.constraints:
            if course.on_survey:
                course.survey.usable[:] = feasibility.usable(settings, course.variables.steps)
            self.rescale_constraints()

    def resize(self) -> None:
        """Move into a run and a course that fit the constraints, whose number was a guess."""
        settings, old, state, log = self.settings, self.run, self.method.state, self.log
        run = self.run = assembly.blank_run(settings, self.method, self.course.popsize)
        course, self.course = self.course, assembly.blank_course(settings)
        transfer(course, self.course)
        transfer(old, run)
        if state:
            transfer(tail_of(old, state), tail_of(run, state))
        assembly.set_limits(run, settings)
        run.penalty.G[:] = run.penalty.standing.g[:] = inf
        told = np.reshape(log.told, (-1, 1 + old.penalty.equal.size))
        log.told, self._probing = widened(told, run.penalty.equal.size).ravel().tolist(), None
        log.start, self.gauge = [], feasibility.Gauge()
        self.rescale_constraints()

    def tabulate(self, rows: Sequence[Row]) -> Floats:
        """g for what the constraints gave at some points."""
        constraints = self.settings.constraints
        assert constraints
        if constraints.learn(rows):
            self.resize()
            if self._in_python:
                self._procedure().points()
            g, steps = constraints.table(rows)[0], self.course.variables.steps
            self.course.survey.usable[:] = feasibility.usable(self.settings, steps, g)
        return constraints.table(rows)

    def give_back(self) -> None:
        assembly.give_back(self.run)
        assembly.give_back(self.course)

    # Asking and telling.

    @property
    def stop(self) -> str | None:
        return STOPS[self.course.stop]

    @property
    def sampling(self) -> bool:
        """Whether the next points are a generation of the run."""
        return phases.sampling(self.course)

    @property
    def _in_python(self) -> bool:
        return self.course.phase in (EXPLORE, PROJECT) and not self.course.final.due

    def _write(self) -> None:
        batch = self.run.batch
        if self._in_python and (points := self._procedure().points()) is not None:
            batch.X[: len(points)] = self.settings.space.unflatten(points, self.settings.space.x0)
            batch.start, batch.cursor, batch.end = 0, 0, len(points)
        else:
            direct(phases.ask)(self.course, self.run)

    def ask(self) -> Floats:
        """The points that wait for values, as a view. They are chosen if there are none."""
        batch, tally = self.run.batch, self.run.tally
        if not batch.end and self.course.filled and not self.sampling:
            # Samples fill the promised rows. They leave the search's own generator alone.
            words = tally.rng.copy()
            tally.rng[:] ^= np.random.default_rng(tally.nit).bit_generator.random_raw(4)
            self.draw()
            samples, tally.rng[:] = batch.X[: batch.lam].copy(), words
            self._write()
            batch.X[batch.end : batch.lam], batch.end = samples[batch.end :], batch.lam
        elif not batch.end:
            self._write()
        return batch.X[batch.start : batch.end]

    def unknown(self) -> Floats:
        """Those of the waiting points that must be evaluated. `tell` takes their values alone."""
        X, batch = self.ask(), self.run.batch
        if not self.course.on_recall:
            return X
        direct(memo.recall)(self.course, self.run)
        return X.compress(batch.known[batch.start : batch.end] == 0, axis=0)

    def required(self) -> Floats | None:
        """The particular points that the search waits for, unless it is `sampling`."""
        if self.sampling:
            return None
        self._write()
        end, self.run.batch.end = self.run.batch.end, 0
        return self.run.batch.X[:end].copy()

    def far(self, x: Floats) -> bool:
        """Whether x is a probe that lies far from the points around which it is taken."""
        return bool(compiled(is_far)(self.course.probes, np.array(x, float)))

    def draw(self) -> None:
        """Put a new generation into the batch, whatever is required."""
        direct(loop.ask)(self.run)

    def withdraw(self, forget: bool = False) -> None:
        """Take back a batch that waits. A generation will be drawn again, unless forgotten."""
        batch = self.run.batch
        if batch.end and not batch.start:
            if self.sampling and not forget:
                self.run.tally.rng[:] = batch.rng_before
            batch.end = 0

    def tell(
        self, values: Floats | list[float], told: Sequence[Row] = (), points: Floats | None = None
    ) -> None:
        """Take the values and constraints of the waiting points, or of `points` if those were
        changed."""
        rows: Any = slice(self.run.batch.start, self.run.batch.end)
        if self.course.on_recall:
            rows = [i for i in range(rows.start, rows.stop) if not self.run.batch.known[i]]
        if points is not None:
            rows, foreign = match_rows(self.run, self.settings.space, points)
        if told:  # the last thing that can fail, and it may replace the run
            G = self.tabulate(told)
            self.run.penalty.G[rows] = G
        run, batch = self.run, self.run.batch
        if points is not None and isinstance(rows, list):
            for i in foreign:
                inject(run, self.method, rows[i], points[i])
        batch.values[rows], nit = values, run.tally.nit
        self._tell(self.course, run)
        self._told(nit)

    def cycle(self, step: Loop, seconds: float, pause: Callable[[], int]) -> None:
        """Ask, evaluate and tell in compiled code, for so many seconds or until the search ends.
        The observer sees each generation that `pause` names."""
        course, until = self.course, clock() + int(1e9 * seconds)
        while True:
            run = self.run
            if course.phase in (EXPLORE, PROJECT):
                self.ask()
            if self.observer:
                run.pause = pause()
            nit = run.tally.nit
            if step(course, run, until):
                self._told(nit)
            elif course.stop in (0, FTARGET) and not run.batch.end:
                self.decide()
            if course.stop or clock() > until:
                return

    def _told(self, nit: int) -> None:
        course, run = self.course, self.run
        if self._probing and (rows := course.probed):
            self._probing.answer(Probed(run.batch.values[:rows], self._G(rows)))
        if self.observer and run.tally.nit != nit and not run.batch.end:
            self.observer()
        if (
            course.phase != RUN
            or run.halted
            or course.stop
            or course.interrupted
            or run.tally.nit == nit
        ):
            self.decide()

    def _G(self, rows: int) -> Floats:
        return self.run.penalty.G[:rows] if self.run.on_penalize else np.zeros((rows, 0))

    # Values that come one by one.

    def _load(self, X: Floats, probed: Probed) -> None:
        batch, rows = self.run.batch, len(X)
        batch.X[:rows], batch.values[:rows], self._G(rows)[:] = X, probed.values, probed.G
        batch.start, batch.end = 0, rows

    def enter(self, x: Floats, value: float, g: Floats) -> float:
        """Count a point, without learning from it. Returns its value, or inf if that is no use."""
        self._load(x[None], Probed(np.array([value]), g[None]))
        direct(phases.count)(self.course, self.run)
        self.run.batch.end = 0
        return float(self.run.batch.values[0])

    def answer(self, X: Floats, probed: Probed) -> None:
        """Take what the `required` points gave, once they have been entered."""
        run, nit = self.run, self.run.tally.nit
        self._load(X, probed)
        run.batch.counted = 1
        self._tell(self.course, run)
        run.batch.counted = 0
        self._told(nit)

    def learn(self, X: Floats, probed: Probed, Z: Floats, Y: Floats, foreign: list[bool]) -> None:
        """Update from a generation of entered points, which have these steps."""
        batch, (lam, n) = self.run.batch, Z.shape
        batch.Z[:lam, :n], batch.Y[:lam, :n], batch.injected[:lam] = Z, Y, foreign
        self.answer(X, probed)

    # Deciding.

    def decide(self) -> None:
        """Work out what comes next, and set `stop` if nothing does."""
        course = self.course
        while True:
            if self._in_python and not self._next_points():
                continue
            if self.gauge.stale:
                self.rescale_constraints()
            self._decide(course, self.run)
            if course.auto and course.confirmation.verdict == NOISY and not self.settings.noise:
                self.portfolio.noisy, course.confirmation.verdict = True, NO_CLAIM
                course.confirmation.claim.f, course.final.due = inf, 0
                self._explored()
            elif course.stop == FTARGET and self.rescale_constraints():
                continue
            elif course.stop or course.final.due:
                return
            elif course.phase == BEGIN and self._strayed():
                course.phase, self.portfolio.retried = EXPLORE, True
                self.log.start = self.settings.space.flatten(self.run.tally.best_x).tolist()
            elif course.phase == BEGIN:
                if (
                    course.auto
                    and course.start.role == FIRST
                    and course.confirmation.verdict == NO_CLAIM
                ):
                    self._aim_at_best()  # the first steps may have been chosen since
                self._begin()
            elif course.probes.count or not self._in_python:
                return

    def _strayed(self) -> bool:
        """Whether a run from the best feasible point has failed to converge there or at a better
        one. The Lagrangian may then have its minimum outside, and SQP is the better way down."""
        course, claim = self.course, self.course.confirmation.claim
        again = course.role == course.start.role == restarts.FOLLOW_UP
        stuck = again and course.confirmation.tries > 1 and claim.f < inf
        return stuck and not self.portfolio.retried and can_descend(self.settings)

    def _procedure(self) -> Probing:
        if not self._probing:
            if self.course.phase == PROJECT and not self.log.start:
                self.rescale_constraints()
                self.log.start = outset(self.run)
            self._probing = Probing(self.log, self.run.penalty.equal.size, self._make_procedure)
        return self._probing

    def _make_procedure(self) -> Procedure[Any]:
        variables = self.course.variables
        if self.course.phase == PROJECT:
            return project(self.settings, self.run, variables.steps, self.log.start, self.gauge)
        given = self.settings.flat, self.log, variables.steps, variables.wide
        if self.log.start:
            return descend_again(*given[:3], self.gauge)
        if has_local_stage(self.settings):
            return self.portfolio.descend(*given, self.gauge)
        return self.portfolio.explore(*given)

    def _next_points(self) -> bool:
        """Whether the Python phase waits for more points. If not, the next phase is set."""
        course, points = self.course, self._procedure().points()
        course.probes.count, course.probes.cursor = 0 if points is None else len(points), 0
        if points is not None:
            return True
        found, after_run = self._procedure().result, bool(self.log.start)
        self._probing, self.log = None, Log(self.log.seed)
        if after_run:
            course.phase, self.gauge.stale = REVIEW, True
        else:
            self._explored(found)
        return False

    def _explored(self, found: Solution | None = None) -> None:
        """Have the first run begin at the best point, or take over where SQP has converged."""
        course, schedule, tally = self.course, self.course.schedule, self.run.tally
        if self.portfolio.noisy:
            self.settings = replace(self.given, noise=True)
            if not course.given_steps:  # the probes may have taken noise for a slope
                np.maximum(
                    course.variables.steps, course.variables.wide, out=course.variables.steps
                )
        if "bfgs" in self.portfolio.used:
            schedule.level = tally.best_f
        self._aim_at_best()
        if found:
            space = self.settings.space
            course.start.x[:] = space.unflatten(found.x)
            self._begin()
            if seed(self.run, found, course.variables.steps[space.free]):
                course.phase, course.box_due = REVIEW, 0
        elif course.warm and not course.given_steps:
            direct(phases.survey)(course, self.run)

    def _aim_at_best(self) -> None:
        course, schedule = self.course, self.course.schedule
        head_start = self.portfolio.head_start(self.settings.space.n)
        schedule.doublings, course.phase = 0 if self.settings.noise else head_start, BEGIN
        popsize = schedule.base << schedule.doublings
        plain_start(course.start, FIRST, popsize, self.run.tally.best_x, course.variables.steps)

    def _begin(self) -> None:
        """Make the run that `course.start` describes the current one."""
        settings, course, start, old = self.settings, self.course, self.course.start, self.run
        method = self.portfolio.method(settings) if settings.auto else settings.method
        method = assembly.method_for(settings, for_runs(method, settings.noise), start.role)
        try:
            run = assembly.blank_run(settings, method, start.popsize)
        except (ValueError, MemoryError):  # a population that cannot grow stays
            if start.popsize <= settings.popsize:
                raise
            start.popsize = course.schedule.largest = start.popsize // 2
            return self._begin()
        if start.role == restarts.RESTART:
            self.minima.table = self.minima.after(course, True)
        if course.confirmation.own_run:
            self.finder = Finder.of(old)
        direct(runs.carry_over)(old, run)
        self.adopt(run, method)
        direct(runs.begin)(course, run)
        if course.warm and start.role == FIRST:
            self._start_shape()
        self.gauge.stale |= start.role == FIRST

    def adopt(self, run: Run, method: Method[Any]) -> None:
        self.run, self.method, self.epoch = run, method, self.epoch + 1

    def _start_shape(self) -> None:
        dist, n, space = self.run.dist, self.run.dist.n, self.settings.space
        root = space.widened[1] if space.widened else space.correlation
        if root is not None and dist.U.size and self.course.given_steps:
            scale = 1.0 if dist.triangular else float(np.exp(np.log(root.diagonal()).mean()))
            dist.U[:n, :n], dist.sigma = root / scale, dist.sigma * scale
            compiled(measure)(dist)

    def rescale_constraints(self) -> bool:
        """Take the tolerances anew at the best point. Returns whether it is feasible no longer."""
        settings, course, value = self.settings, self.course, self.run.tally.best_f
        own = course.confirmation
        kept = not settings.constraints or feasibility.still_feasible(
            settings, self.run, course.variables.steps, self.gauge
        )
        self.gauge.stale = False
        if kept:
            return False
        if own.claim.f <= value + own.claim.slack:
            own.verdict, own.claim.f = NO_CLAIM, inf
            course.phase = RUN if course.phase == RESTART else course.phase
        return True

    # The answer.

    @property
    def mean(self) -> Floats:
        return mapping.mean_and_stds(self.run)[0]

    def found(self) -> Finder:
        """The run that has found the claim."""
        return (
            self.finder
            if self.finder and not self.course.confirmation.own_run
            else Finder.of(self.run)
        )

    def best(self) -> tuple[Floats, float, float]:
        """The point to return, its value and its largest violation."""
        course, tally, standing = self.course, self.run.tally, self.run.penalty.standing
        final, claim = course.final, course.confirmation.claim
        direct(phases.answer)(course, self.run)
        if self.settings.noise and final.nit == tally.nit and final.count and final.f < inf:
            if final.repeats and final.at_x0 < final.f - 3 * standard_error(final):
                return self.settings.space.x0.copy(), final.at_x0, 0.0
            return final.x.copy(), final.f, final.maxcv
        x, value = course.best_x.copy(), course.best_f
        if not self.settings.constraints:
            return x, value, 0.0
        if value == claim.f < inf and (x == claim.x).all():
            return x, value, claim.maxcv
        return tally.best_x.copy(), standing.value, standing.maxcv
