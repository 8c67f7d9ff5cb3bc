"""The search behind `Optimizer` and `minimize`: it hands out points and takes their values.

Points come from one of three sources: a single point (x0 or the final mean), a procedure that
probes, or a generation of the current run. After each batch `decide` works out which is next.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from .._kernels import features, loop
from .._kernels.run import Run
from .._kernels.tally import LIMITS, limit_met
from .._native.calls import direct
from .._native.clock import clock
from .._native.jit import Floats, Words
from .._problem.settings import Settings
from . import first_steps, mapping
from .check import check
from .course import Course, Ends
from .findings import Brief, Finding
from .injection import inject, match_rows
from .outcomes import CONVERGED
from .portfolio import Portfolio
from .probing import Log, Probed, Probing, Procedure
from .restarts import Schedule
from .runs import (
    Start,
    carry_over,
    deepen,
    extend,
    feasible_by_itself,
    keep_units,
    limit_units,
    new_run,
    still_feasible,
    widen,
)
from .verdict import (
    Action,
    Ending,
    Verdict,
    assumed_unit,
    finest_slack,
    near_zero,
    unsettled,
    worth_pairs,
)


class Search:
    def __init__(self, settings: Settings, words: Words) -> None:
        space = settings.space
        self.given = self.settings = settings  # they differ once "auto" has noticed noise
        self.method, self.portfolio = settings.method, Portfolio()
        chosen = space.sigma0 is None
        steps, warm = (first_steps.guess(space.flat), False) if chosen else first_steps.given(space)
        self.course, self.ends = Course(steps, steps, warm), Ends(started=not settings.ends)
        self.schedule, self.verdict = Schedule(), Verdict()
        self.log = Log("survey" if chosen and first_steps.needs_survey(space.flat) else "")
        if settings.auto and not space.fixed and not self.log.name:
            self.log = Log("explore", space.x0)
        self.log.seed = int(words[0]) >> 1
        self.stop: str | None = None
        self.interrupted: str | None = None  # a criterion of the caller's: maxtime or callback
        self.observer: Callable[[], None] | None = None  # called after each generation
        self.epoch = 0  # counts the changes of the distribution that are not updates
        self._probing: Probing | None = None
        self._single: Floats | None = None
        self.probed: Floats | None = None  # for the observer: the values, if they are of probes
        self.run: Run
        start = Start(self.method, settings.popsize, space.x0, steps, correlation=space.correlation)
        self.begin(start, first=True)
        self.run.tally.rng[:], self.run.tally.best_x[:] = words, space.x0
        if settings.constraints:
            self.log.g = np.zeros(settings.constraints.equal.size)
            self._rescale_constraints()

    # Asking and telling.

    @property
    def sampling(self) -> bool:
        """Whether the next points are a generation of the run."""
        return self._single is None and not self.log.name

    @property
    def _whole(self) -> bool:
        """Whether every batch has `popsize` rows."""
        return self.method.whole_batches and not self.settings.auto

    @property
    def drawn(self) -> bool:
        """Whether points from the generator wait for their values."""
        return bool(self.run.batch.end) and self._single is None

    def required(self) -> Floats | None:
        """The particular points that the search waits for, unless it is `sampling`."""
        if self._single is not None:
            return self._single[None]
        points = self._procedure().points() if self.log.name else None
        return None if points is None else self.settings.space.unflatten(points, self.log.x)

    def ask(self) -> Floats:
        """The points that wait for values, as a view. They are drawn if there are none."""
        batch = self.run.batch
        if not batch.end:
            required = self.required()
            if self._single is None:
                self._draw(self.run)
            if required is not None:  # the batch is filled up, if its size is promised
                filled = self._whole and self._single is None
                batch.X[: len(required)], batch.start, batch.cursor = required, 0, 0
                batch.end = batch.lam if filled else len(required)
                # A sample could become the best point by luck, far along a valley and unchecked.
                if filled and self.log.name == "check":
                    batch.X[len(required) : batch.end] = required[-1]
        return batch.X[batch.start : batch.end]

    def draw(self) -> None:
        """Put a new generation into the batch, whatever is required."""
        self._draw(self.run)

    def withdraw(self, forget: bool = False) -> None:
        """Take back a generation that waits. It will be drawn again, unless it is forgotten."""
        batch = self.run.batch
        if batch.end and not batch.start:
            if self._single is None and not forget:
                self.run.tally.rng[:] = batch.rng_before
            batch.end = 0

    def tell(self, values: Floats | list[float], points: Floats | None = None) -> None:
        """Take the values of the waiting points, or of `points` if those were changed."""
        run, batch, constraints = self.run, self.run.batch, self.settings.constraints
        rows: slice | list[int] = slice(batch.start, batch.end)
        if points is not None:
            rows, foreign = match_rows(run, self.settings.space, points)
        if constraints:  # the last thing that can fail
            run.penalty.G[rows] = constraints(batch.X[rows] if points is None else points)
        if points is not None and isinstance(rows, list):
            for i in foreign:
                inject(run, self.method, rows[i], points[i])
        batch.values[rows] = values
        if self._single is None and not self.log.name:
            self._learn(run)
            self._after_generations()
        else:
            self.answer(self.count())

    def cycle(
        self, compiled_loop: Callable[[Run, int], None], seconds: float, pause: Callable[[], int]
    ) -> None:
        """Ask, evaluate and tell in compiled code, for so many seconds or until the run halts.

        The observer sees each generation that `pause` names. Points that are not a generation of
        the run are only evaluated there.
        """
        run, batch, tally = self.run, self.run.batch, self.run.tally
        deadline = clock() + int(1e9 * seconds)
        if not self.sampling:
            self.ask()
            run.pause = loop.NO_TELL
            compiled_loop(run, deadline)
            if batch.cursor == batch.end:
                self.tell(batch.values[: batch.end])
            return
        while True:
            before, run.pause = tally.nfev, pause()
            compiled_loop(run, deadline)
            if tally.nfev == before or self._after_generations() or clock() > deadline:
                return

    def _after_generations(self) -> bool:
        """Returns whether there was something to decide."""
        run = self.run
        if self.observer and not run.batch.end:
            self.observer()
        if run.halted or self.stop or self.interrupted:
            self.verdict.closed = False
            self.decide()
            return True
        return False

    def learn(self) -> None:
        """Update from a generation that the caller has put into the batch, and has counted."""
        self.run.tally.nfev -= self.run.batch.end
        self._learn(self.run)
        self._after_generations()

    def count(self) -> Probed:
        """Enter the batch's values into the tally, without learning from them."""
        run, batch, before = self.run, self.run.batch, self.run.tally.best_f
        kept = self.settings.noise and before < inf
        if aside := kept and self.log.name == "check":  # the newest point wins, but not a probe
            standing = run.penalty.standing
            point = run.tally.best_x.copy(), standing.g.copy(), standing.maxcv
        direct(features.count_feasible if run.on_penalize else loop.count)(run)
        if kept:
            run.tally.best_f = before  # a lucky value must not reach ftarget
        if aside:
            run.tally.best_x[:], standing.g[:], standing.maxcv = point
        end, batch.end = batch.end, 0
        return Probed(
            batch.values[:end], run.penalty.G[:end] if run.on_penalize else np.zeros((end, 0))
        )

    def answer(self, probed: Probed) -> None:
        """Take what the `required` points gave, once they are counted."""
        if self._single is not None:
            self._answer_single(self._single, float(probed.values[0]), probed.G[0])
        else:
            self._procedure().answer(probed)
            self.run.tally.nit += 1
            if self.observer:
                self.probed = probed.values
                try:
                    self.observer()
                finally:
                    self.probed = None
        self.decide()

    def _answer_single(self, x: Floats, value: float, g: Floats) -> None:
        run, ends, constraints = self.run, self.ends, self.settings.constraints
        self._single = None
        if not ends.started:
            ends.started, run.record.best_f = True, value
            return
        ends.closed_at, ends.final_x, ends.final_f = run.tally.nit, x.copy(), value
        if constraints:
            violations = constraints.violations(g)
            ends.final_maxcv = float(violations.max(initial=0.0))
            ends.final_f = value if (violations <= run.penalty.standing.ctol).all() else inf

    # Deciding.

    def decide(self) -> None:
        """Work out what comes next, and set `stop` if nothing does."""
        run, ends = self.run, self.ends
        if not ends.started:
            self._single, self.stop = self.settings.space.x0, None
            return
        self.stop = stop = self._next()
        run = self.run
        tally = run.tally
        if not stop:
            return
        if stop != "ftarget" and stop != "callback" and tally.best_f == inf and tally.nfev:
            self.stop = "infeasible" if run.penalty.standing.any_finite else "nonfinite"
        due = self.settings.ends and tally.nit and ends.closed_at != tally.nit
        if due and stop not in ("ftarget", "callback") and tally.nfev < tally.maxfev:
            self.withdraw()
            if not run.batch.end:
                self._single, self.stop = (
                    self.noisy_answer() if self.settings.noise else self.mean,
                    None,
                )

    def _limit(self, needed: int) -> str | None:
        return LIMITS[limit_met(self.run.tally, needed)] or self.interrupted

    def _next(self) -> str | None:
        while True:
            run, finding = self.run, None
            if self._limit(0) == "ftarget" and not self._rescale_constraints():
                return "ftarget"
            if self.interrupted == "callback":
                return "callback"
            if self.log.name:
                probing = self._procedure()
                if (points := probing.points()) is not None:
                    rows = run.batch.lam if self._whole else len(points)
                    return self._limit(rows + self.settings.noise)
                name, self._probing, self.log = (
                    self.log.name,
                    None,
                    Log(g=self.log.g, seed=self.log.seed),
                )
                if name == "survey":
                    self._begin_surveyed(*probing.finding)
                    continue
                if name == "explore" or (self.settings.auto and not probing.finding.repeatable):
                    self._begin_explored(noisy=name != "explore")
                    continue
                finding = probing.finding
            if not run.record.report:
                return self._limit(run.needed)
            if not (
                self.verdict.closed and (self.settings.noise or self.verdict.covers(run.tally))
            ):
                self._review(finding)
            elif stop := self._restart():
                return stop

    def _review(self, finding: Finding | None) -> None:
        settings, run, verdict, steps = self.settings, self.run, self.verdict, self.course.steps
        if not (finding or verdict.converged(run.tally)):
            self._rescale_constraints()
        elif finding and settings.constraints and not feasible_by_itself(settings, run, steps):
            verdict.stop = ""
        if settings.noise:
            x = self.mean if not finding else settings.space.unflatten(finding.x).copy()
            action = verdict.review_noisy(settings, run, steps, self.method.collapses, x, finding)
        else:
            x = run.tally.best_x.copy()
            last = not (self.schedule.remain(settings) or self.course.box_due or self.course.warm)
            # The restarts of "auto" never end, so the best point gets a try after each large run.
            last |= settings.auto and self.schedule.in_large and not self.course.follow_up
            action = verdict.review(settings, run, steps, self.method.collapses, last, finding)
        tally = run.tally
        if action is Action.CHECK and settings.noise:
            self.log = Log("check", self.mean, inf, run.penalty.standing.g.copy())
        elif action is Action.CHECK:
            self.log = Log(
                "check", tally.best_x.copy(), tally.best_f, run.penalty.standing.g.copy()
            )
        elif action is Action.RETEST:
            self.epoch += 1
            widen(run, self.method, steps[settings.space.free])
        elif action is Action.DEEPEN:
            deepen(run, settings.space)
        elif action is Action.EXTEND:
            extend(run)
        elif action is Action.RESCALE:
            assert finding
            assert finding.gauge
            steps = self.course.steps = finding.gauge.steps
            start = Start(self.method, settings.popsize, x, steps, settled=True)
            self.begin(start, follow_up=True)
            self.run.record.f_unit = self.run.record.max_unit = finding.gauge.unit
        elif action is Action.FOLLOW_UP:
            assert finding
            if settings.noise and finding.lowest:
                x = settings.space.unflatten(finding.lowest[1]).copy()
            steps, free = finding.steps.copy(), settings.space.free
            if run.on_penalize and self.course.follow_up and run.penalty.run_f == inf:
                # The last try has left the feasible set for good.
                shorter = np.minimum(steps[free], 0.1 * run.dist.sigma0[: free.size])
                steps[free] = np.where(settings.space.integer[free], steps[free], shorter)
            steps = np.maximum(steps, 1e-12 * np.where(settings.space.log, 1.0, abs(x)))
            if finding.vanished is not None:
                x[finding.vanished], steps = settings.space.x0[finding.vanished], self.course.steps
            self.begin(Start(self.method, settings.popsize, x, steps, settled=True), follow_up=True)

    def _restart(self) -> str | None:
        """Begin the next run. If the search is over instead, return the criterion."""
        settings, run, course, stop = self.settings, self.run, self.course, self.verdict.stop
        hopeless = stop in ("fixed", "diverged") or (
            stop == "nonfinite" and run.tally.best_f == inf
        )
        restart = self.schedule.remain(settings)
        if course.warm and not hopeless and (restart or stop not in CONVERGED):
            self.log.name = "survey"  # begin again, as if no steps were given
            return None
        if hopeless or not (restart or course.box_due):
            # A run's own limit on generations is not the caller's budget.
            return "stagnation" if stop == "maxiter" and settings.limits.given else stop
        start = Start(settings.method, settings.popsize, settings.space.x0, course.wide)
        if restart:
            method = self.portfolio.method(settings) if settings.auto else settings.method
            start = self.schedule.propose(settings, run, course.wide, method)
        if limit := self._limit(loop.cost(start.popsize, settings.noise)):
            return limit
        self.schedule.level = min(self.schedule.level, run.batch.median)
        if restart:
            self.schedule.accept(start, run.tally.nfev)
        course.nrestarts, course.box_due = course.nrestarts + restart, False
        self.begin(start)
        return None

    # Beginning runs and procedures.

    def begin(self, start: Start, follow_up: bool = False, first: bool = False) -> None:
        """Make a new run the current one."""
        settings, space = self.settings, self.settings.space
        run = new_run(settings, start)
        record = run.record
        if not first:
            carry_over(self.run, run)
            if not self.course.warm:
                record.max_unit = self.run.record.max_unit or self.run.record.f_unit
        if follow_up:
            keep_units(self.run, run)
        else:
            limit_units(run, space, start.steps)
            if not (settings.noise or settings.constraints):
                record.earlier, record.max_gap = self.schedule.level, self.schedule.gap(space.n)
        if settings.restarts:  # the first run of "auto" is patient: fits need long in their valleys
            self.schedule.limit(run, start.popsize, settings.auto and not self.course.nrestarts)
        if settings.noise and settings.limits.given and (settings.auto or not settings.restarts):
            record.endurance = record.max_age = inf  # the average still improves
            record.max_creep = record.max_crawl = inf
        self.run, self.method, self.epoch = run, start.method, self.epoch + 1
        self._draw, self._learn = direct(loop.ask), direct(loop.tell)
        self.course.popsize, self.course.follow_up = start.popsize, follow_up
        self.verdict.begin_run(run.tally.best_f, follow_up)

    def resume(self, drawn: bool, complete: bool) -> None:
        """Go on from restored fields. Unless those are `complete`, they are of format 1."""
        run, constraints = self.run, self.settings.constraints
        looking = self.log.name == "explore" and not self.settings.auto
        if looking or (not constraints and self.log.g.size):  # opened without what it needs
            self.log = Log()
        if not complete:
            run.margin.cell[:] = self.mean[run.box.free[run.box.integers]]
            if constraints:
                run.penalty.standing.g[:] = constraints(run.tally.best_x[None])[0]
        if constraints and (constraints.ctol is not None or not complete):
            self._rescale_constraints()
        self.ends.started |= not self.settings.ends
        if drawn and not self.settings.space.fixed:
            self.ask()

    def _begin_surveyed(self, steps: Floats, wide: Floats) -> None:
        settings, course, known = self.settings, self.course, self.run.record.best_f
        course.steps, course.wide = steps, wide
        course.box_due = not settings.restarts and bool(
            (wide == settings.space.width / 4)[wide > steps].any()
        )
        self.begin(Start(self.method, settings.popsize, settings.space.x0, steps))
        self.run.record.best_f, course.warm = known, False
        self._rescale_constraints()
        if settings.auto:
            self.log.name, self.log.x = "explore", settings.space.x0

    def _begin_explored(self, noisy: bool) -> None:
        self.portfolio.noisy |= noisy
        if self.portfolio.noisy:
            self.settings, self.verdict = replace(self.given, noise=True), Verdict()
        settings, tally = self.settings, self.run.tally
        if "bfgs" in self.portfolio.used:
            self.schedule.level = tally.best_f
        method, shape = self.portfolio.method(settings), settings.space.correlation
        doublings = 0 if settings.noise else self.portfolio.head_start(settings.space.n)
        self.schedule.doublings, lam = doublings, settings.popsize * 2**doublings
        start = Start(method, lam, tally.best_x, self.course.steps)
        self.begin(replace(start, correlation=shape) if self.course.warm else start)

    def _procedure(self) -> Probing:
        if not self._probing:
            self._probing = Probing(self.log, self._make_procedure)
        return self._probing

    @property
    def _turns(self) -> bool:
        """Whether the run can follow any valley that is straight in the user's variables."""
        bent = self.settings.space.logs or self.settings.constraints
        return bool(self.run.dist.U.size and not (bent or self.method.collapses))

    def _make_procedure(self) -> Procedure[object]:
        run, log, space, flat = self.run, self.log, self.settings.space, self.settings.flat
        if log.name == "survey":
            return first_steps.survey(flat, log.seed, space.log & ~space.integer)
        log = replace(log, x=space.flatten(log.x))
        if log.name == "explore":
            return self.portfolio.explore(flat, log, self.course.steps, self.course.wide)
        end = Ending.of(run, noisy=False)
        elsewhere = end.misses(log.f)
        settled = end.stop in CONVERGED and not elsewhere
        slack = min(end.fine, end.limit) if settled else finest_slack(run, log.f)
        mean, spread = mapping.mean_and_stds(run)
        # Steps that have settled a Lagrangian may be too coarse for the objective.
        coarse = run.on_penalize and (end.limit < end.fine or log.f > end.level + end.above)
        stds = spread / np.where(space.log, mean, 1.0) if settled and not coarse else None
        small = settled and near_zero(self.settings, run, end)
        basin = end.stop == "flat"  # which may be confirmed too
        brief = Brief(
            mean=space.flatten(mean),
            stds=stds,
            steps=self.course.steps,
            slack=slack,
            ctol=run.penalty.standing.ctol.copy(),
            shape=mapping.shape(run, space) if small else None,
            pairs=worth_pairs(self.settings, run, end, self.course.follow_up),
            multipliers=run.penalty.gamma.copy(),
            logs=space.log & ~space.integer,
            smooth=settled and end.sure,
            unit=assumed_unit(self.settings, run, end),
            turns=settled and self._turns,
            decisive=end.decisive if settled else slack * basin,
            vague=unsettled(self.settings, run, end),
            deeper=self.verdict.may_deepen(end.stop),
            restart=self.schedule.remain(self.settings) and not self.settings.noise,
        )
        return check(flat, brief, log)

    def _rescale_constraints(self) -> bool:
        """Take the tolerances anew at the best point. Returns whether it is feasible no longer."""
        if not self.settings.constraints or still_feasible(
            self.settings, self.run, self.course.steps
        ):
            return False
        self.verdict.stop = ""
        return True

    # The answer.

    @property
    def mean(self) -> Floats:
        return mapping.mean_and_stds(self.run)[0]

    @property
    def _earlier(self) -> bool:
        """Under noise: whether the answer is that of a run which has ended."""
        return self.verdict.closed or not self.verdict.prefers(self.run)

    def noisy_answer(self) -> Floats:
        return self.verdict.mean.copy() if self._earlier else self.mean

    def best(self) -> tuple[Floats, float, float]:
        """The point to return, its value and its largest violation."""
        settings, ends, tally, standing = (
            self.settings,
            self.ends,
            self.run.tally,
            self.run.penalty.standing,
        )
        if settings.noise and ends.closed_at == tally.nit and ends.final_f < inf:
            return ends.final_x.copy(), ends.final_f, ends.final_maxcv
        if settings.noise and settings.constraints and self.converged():
            x, constraints = self.verdict.mean.copy(), settings.constraints
            violations = constraints.violations(constraints(x[None])[0])
            return x, self.verdict.median, float(violations.max(initial=0.0))
        if settings.constraints:
            return (
                tally.best_x.copy(),
                tally.best_f if tally.best_f < inf else standing.value,
                standing.maxcv,
            )
        if settings.noise and tally.nit:
            return self.noisy_answer(), self.verdict.median if self._earlier else tally.best_f, 0.0
        return tally.best_x.copy(), tally.best_f, 0.0

    def converged(self) -> bool:
        """Whether the answer is a confirmed minimum."""
        verdict = self.verdict
        if self.settings.noise:
            return verdict.stop in CONVERGED and self._earlier
        return verdict.converged(self.run.tally)
