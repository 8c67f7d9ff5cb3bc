"""The phases of a search, each an ask and a tell, and what leads from one to the next.

start → first steps → (explore) → begin → run → (project) → review → confirm → restart

A review leads to probes, to a further run or to "restart", where a search without one ends.
"""

from math import inf, sqrt

from .._checks import UNLIMITED
from .._confirm import rule
from .._confirm.claim import improved, stands
from .._confirm.constants import MARGIN, MOVED
from .._kernels import stopping, tally
from .._kernels.loop import cost
from .._kernels.noise import AUDIBLE, share
from .._kernels.random import seed_words
from .._kernels.run import Run
from .._kernels.tally import CONFIRMATION, OTHER, lap, limit_met
from .._kernels.variables import copy, fill, find_ends
from .._kernels.watching import locate
from .._native.calls import invoke, invoke_on
from .._native.jit import kernel
from . import first_steps, restarts, runs
from .course import (
    BEGIN,
    CALLBACK,
    CONFIRM,
    EXPLORE,
    FIRST_STEPS,
    FTARGET,
    INFEASIBLE,
    MAXFEV,
    MAXTIME,
    PROJECT,
    RESTART,
    REVIEW,
    RUN,
    START,
    UNCONFIRMED,
    Course,
)
from .restarts import FIRST, FOLLOW_UP, RETURN, plain_start


@kernel
def prepare(course: Course, run: Run) -> None:
    """Begin a search at `variables.x0`, in a blank run that holds the limits."""
    variables = course.variables
    seed_words(course.seed, run.tally.rng)
    find_ends(variables)
    copy(variables.x0, run.tally.best_x)
    if course.given_steps:
        copy(variables.steps, variables.wide)
        raised = first_steps.revive(variables, course.learnt_shape != 0)
        course.warm = raised or course.learnt_shape
    else:
        first_steps.guess(variables, run.dist.n)
    plain_start(course.start, FIRST, course.schedule.base, variables.x0, variables.steps)
    invoke_on(course.on_begin, course, run)
    course.phase = START
    if not course.ends:
        _after_start(course, run)


@kernel
def _after_start(course: Course, run: Run) -> None:
    course.phase = EXPLORE if course.explores and not run.record.report else RUN
    if not (course.given_steps or course.warm):
        invoke_on(course.on_survey, course, run)


@kernel
def survey(course: Course, run: Run) -> None:
    """Enter "first steps" if the guess needs them, or take the rows of their batch."""
    own, variables, probes = course.survey, course.variables, course.probes
    if course.phase != FIRST_STEPS:
        if first_steps.guess(variables, run.dist.n):
            course.phase, probes.cursor = FIRST_STEPS, 0
            first_steps.begin(own, variables, run, probes)
            return
        if not course.warm:
            return
    else:
        for row in range(_rows(course, run)):
            first_steps.read(own, run, probes.cursor + row, row)
        if not _round_over(course, run):
            return
        probes.count = first_steps.next_round(own, variables, run)
        if probes.count:
            return
    for j in range(variables.x0.size if not course.schedule.most else 0):
        quarter = (variables.right[j] - variables.left[j]) / 4
        course.box_due |= variables.steps[j] < variables.wide[j] == quarter
    plain_start(course.start, FIRST, course.schedule.base, variables.x0, variables.steps)
    if course.warm:  # the runs so far say nothing about the units
        course.phase, course.warm, run.record.f_unit, run.record.max_unit = BEGIN, 0, 0.0, 0.0
    else:  # the first run has not been used yet
        invoke_on(course.on_begin, course, run)
        course.phase = EXPLORE if course.explores else RUN


@kernel
def write_survey(course: Course, run: Run) -> None:
    for row in range(run.batch.end):
        k = course.probes.cursor + row
        first_steps.write(course.survey, course.variables, k, run.batch.X[row])


@kernel
def _rows(course: Course, run: Run) -> int:
    """The probes in the next batch."""
    return min(run.batch.lam, course.probes.count - course.probes.cursor)


@kernel
def _round_over(course: Course, run: Run) -> bool:
    probes = course.probes
    probes.cursor = (probes.cursor + _rows(course, run)) % max(probes.count, 1)
    return probes.cursor == 0


@kernel
def sampling(course: Course) -> bool:
    """Whether the next points are a generation. A search that has ended can go on with more."""
    phase = course.phase
    return not course.final.due and (
        phase == RUN or phase == BEGIN or phase == REVIEW or phase == RESTART
    )


@kernel
def answer(course: Course, run: Run) -> None:
    """Set the point to return, and its value."""
    own, best = course.confirmation, run.tally
    # Single values are luck under noise: a run stands for its mean, by the level of its values.
    running = run.on_compare and course.phase == RUN and course.role != RETURN and best.nit
    claim, sure = own.claim, own.verdict < rule.NO_CLAIM
    course.claimed = not improved(claim, run)
    kept = stands(claim, run)
    if running:  # under constraints the level is that of infeasible points too
        lower = claim.f <= run.noise.level + claim.slack or (sure and run.on_penalize != 0)
        course.claimed = kept = lower and claim.f < inf
    stop = course.stop
    budget = stop == MAXFEV or stop == MAXTIME or stop == stopping.MAXITER
    course.confirmed = (
        sure and course.claimed and (budget or stopping.FTOL <= stop <= stopping.FIXED)
    )
    course.success = stop == FTARGET or (course.confirmed and best.ftarget == -inf)
    kept &= best.best_f > best.ftarget
    course.best_f = claim.f if kept else best.best_f
    copy(claim.x if kept else best.best_x, course.best_x)
    if running and not kept:
        locate(run, course.best_x, own.stds)


@kernel
def ask(course: Course, run: Run) -> None:
    """Put the next points into the batch. In "explore" and "project" Python does."""
    batch = run.batch
    if sampling(course):
        invoke(run.on_ask, run)
        return
    batch.start, batch.cursor, batch.end = 0, 0, 1
    if course.final.due:
        batch.end = min(course.final.due, batch.lam)
        at_x = course.final.count < course.final.wanted
        for row in range(batch.end):
            copy(course.final.x if at_x else course.variables.x0, batch.X[row])
    elif course.phase == START:
        copy(course.variables.x0, batch.X[0])
    elif course.phase == FIRST_STEPS:
        batch.end = _rows(course, run)
        invoke_on(course.on_write, course, run)
    else:
        batch.end = _rows(course, run)
        rule.write(course.confirmation, course.variables, run, course.probes.cursor)
        lap(run.tally, CONFIRMATION)


@kernel
def count(course: Course, run: Run) -> None:
    """Enter the waiting rows' values into the tally, without learning from them."""
    before = run.tally.best_f
    invoke(run.on_count, run)
    if run.on_compare and before < inf and course.phase != CONFIRM and course.phase != PROJECT:
        run.tally.best_f = before  # a lucky value must not reach ftarget


@kernel
def take(course: Course, run: Run) -> None:
    """Take the counted values of the points that `ask` has chosen."""
    batch, final, probes, own = run.batch, course.final, course.probes, course.confirmation
    course.probed = 0 if final.due or course.phase == START else batch.end
    if final.due and final.count >= final.wanted:
        for row in range(batch.end):
            final.repeats += 1
            final.at_x0 += (batch.values[row] - final.at_x0) / (final.repeats + 1)
        final.due = 0
    elif final.due:
        for row in range(batch.end):  # Welford's method
            f = run.penalty.merits[row] if run.on_penalize else batch.values[row]
            final.count, change = final.count + 1, f - final.f
            final.f = final.f + change / final.count if abs(change) < inf else inf
            final.squares += change * (f - final.f)
        final.due, final.maxcv = 0, run.penalty.column[0] if run.on_penalize else 0.0
    elif course.phase == START:
        run.record.best_f = final.at_x0 = batch.values[0]
        _after_start(course, run)
    else:
        run.tally.nit += 1
        if course.phase == FIRST_STEPS:
            invoke_on(course.on_survey, course, run)
        elif course.phase == CONFIRM:
            for row in range(_rows(course, run)):
                rule.read(own, course.variables, run, probes.cursor + row, row)
            if _round_over(course, run):
                _follow(course, run, rule.conclude(own, course.variables, run, probes))
            lap(run.tally, CONFIRMATION)
    batch.end = 0


@kernel
def tell(course: Course, run: Run) -> None:
    """Take the values of the waiting rows."""
    if course.on_remember and not run.batch.counted:
        invoke_on(course.on_remember, course, run)
    if sampling(course):
        course.phase, course.probed = RUN, 0
        invoke(run.on_tell, run)
    else:
        count(course, run)
        take(course, run)


@kernel
def _follow(course: Course, run: Run, action: int) -> None:
    """Do what the confirmation asks for."""
    own, start, probes = course.confirmation, course.start, course.probes
    own.action, probes.cursor = action, 0
    run.penalty.newest_wins = run.on_compare and action > rule.BOWL
    for j in range(probes.near.size if action == rule.POLL or action == rule.RETURN else 0):
        probes.centre[j] = own.claim.x[j]
        probes.near[j] = max(MOVED * abs(own.claim.x[j]), MARGIN * own.claim.stds[j])
    if action <= rule.BOWL:
        course.phase = CONFIRM
    elif action == rule.DEEPEN:
        course.phase, own.depth = RUN, own.depth + 1
        fill(probes.near, inf)
        runs.deepen(run)
    elif action == rule.CLOSE:
        course.phase = RESTART
    else:
        course.phase, start.role = BEGIN, RETURN if action == rule.RETURN else FOLLOW_UP
        start.popsize, start.scale, start.max_nfev = course.schedule.base, 1.0, UNLIMITED
        rule.propose(own, course.variables, start.x, start.steps)


@kernel
def _restarts_remain(course: Course, run: Run) -> bool:
    """None do once a whole run has met only discrete points that were known."""
    schedule = course.schedule
    idle = course.on_recall and schedule.doublings and run.tally.nfev == schedule.began
    return schedule.doublings < schedule.most and not idle


@kernel
def _review(course: Course, run: Run) -> None:
    own, schedule, best = course.confirmation, course.schedule, run.tally
    remain = _restarts_remain(course, run) and best.nfev < runs.deadline(run)
    own.last = not (remain or course.box_due)
    if run.on_compare and (best.best_f < inf or not run.on_penalize):
        # Where the noise has faded the latest values hold, and elsewhere only their level does.
        if run.record.report > stopping.PRECISION:
            best.best_f = run.noise.level
            locate(run, own.mean if run.on_penalize else best.best_x, own.stds)
        elif not run.on_penalize:
            best.best_f = run.batch.low
            if course.role == FOLLOW_UP and share(run.noise) > AUDIBLE:
                own.verdict = rule.NO_CLAIM  # it began at a probe whose value may have been luck
    if course.role < FOLLOW_UP:
        schedule.level = min(schedule.level, run.batch.median)
    again = course.role >= FOLLOW_UP
    _follow(course, run, rule.review(own, course.variables, run, course.probes, again))


@kernel
def restart(course: Course, run: Run) -> None:
    restarts.propose(course.schedule, course.variables, run, course.start, course.given_steps)


@kernel
def _restart(course: Course, run: Run) -> int:
    """Propose the next run. If the search is over instead, return why."""
    own, schedule, variables = course.confirmation, course.schedule, course.variables
    stop, success = own.claim.stop, own.verdict < rule.NO_CLAIM
    remain = _restarts_remain(course, run)
    blank = stop == stopping.NONFINITE and run.tally.best_f == inf
    if not (blank or stop == stopping.FIXED or stop == stopping.DIVERGED):
        if course.warm and (remain or not success):  # begin again, as if no steps were given
            invoke_on(course.on_survey, course, run)
            return 0
        if remain:
            invoke_on(course.on_restart, course, run)
        elif course.box_due:
            plain_start(course.start, FIRST, schedule.base, variables.x0, variables.wide)
        if remain or course.box_due:
            course.phase, course.box_due = BEGIN, 0
            return 0
    converged = stopping.FTOL <= stop <= stopping.FIXED
    if success:
        return stop if converged else stopping.PRECISION
    if own.claim.quality:
        return UNCONFIRMED
    # A run's own limit on generations is not the caller's budget.
    aged = stop == stopping.MAXITER and course.budgeted
    return stopping.STAGNATION if converged or aged or stop == stopping.ABANDONED else stop


@kernel
def _limit(course: Course, run: Run, needed: int) -> int:
    met = limit_met(run.tally, needed)
    if met == tally.FTARGET:
        return FTARGET
    if met and course.interrupted != CALLBACK:
        return MAXFEV if met == tally.MAXFEV else stopping.MAXITER
    return course.interrupted


@kernel
def _advance(course: Course, run: Run) -> int:
    """Go through the phases that need no points. Returns why the search ends, if it does."""
    noisy, stop = run.on_compare != 0, _limit(course, run, 0)
    while stop != FTARGET and stop != CALLBACK:
        phase = course.phase
        if phase == RUN and run.record.report:
            course.phase, course.probes.count = PROJECT if run.on_penalize else REVIEW, 0
        elif phase == RUN:
            return _limit(course, run, run.needed)
        elif phase == REVIEW or (phase == RESTART and improved(course.confirmation.claim, run)):
            _review(course, run)
        elif phase == RESTART:
            over = _restart(course, run)
            if over:
                return over
        elif phase == BEGIN:
            return _limit(course, run, cost(course.start.popsize, noisy))
        elif course.probes.count:
            rows = run.batch.lam if course.filled else _rows(course, run)
            return _limit(course, run, rows + noisy)
        else:
            return 0
    return stop


@kernel
def averaged(nfev: int) -> int:
    """The evaluations at the answer of a noisy search: about a hundredth of all."""
    return min(4 + nfev // 100, 100)


@kernel
def decide(course: Course, run: Run) -> None:
    """Work out what comes next, and set `stop` if nothing does."""
    best, final, batch = run.tally, course.final, run.batch
    if course.phase == START or final.due:
        course.stop = 0
        return
    lap(best, OTHER)
    stop = course.stop = _advance(course, run)
    if not stop or stop == FTARGET or stop == CALLBACK:
        return
    if best.best_f == inf and best.nfev and course.confirmation.claim.f == inf:
        course.stop = INFEASIBLE if run.penalty.standing.any_finite else stopping.NONFINITE
    unfinished = course.phase == RUN and course.role != RETURN and run.record.age > 0
    if not (course.ends and best.nit and (unfinished or run.on_compare)) or batch.start:
        return
    own = course.confirmation
    if final.nit != best.nit and best.nfev < best.maxfev:
        final.nit, final.count, final.f, final.squares = best.nit, 0, 0.0, 0.0
        invoke_on(course.on_answer, course, run)
        copy(course.best_x, final.x)
        stays = run.on_compare and not (course.claimed and own.claim.quality)
        final.wanted = averaged(best.nfev) if stays else 1
        if not run.on_compare:
            locate(run, final.x, own.stds)
    left = final.wanted - final.count
    if not left and final.count > 1 and not run.on_penalize:
        doubt = final.at_x0 < final.f + 2 * sqrt(final.squares / final.count)
        left = (final.wanted - final.repeats) * (doubt or final.repeats > 0)
    final.due = max(0, min(left, best.maxfev - best.nfev)) * (final.nit == best.nit)
    if final.due:
        for k in range(4 if batch.end and course.phase == RUN else 0):
            best.rng[k] = batch.rng_before[k]
        course.stop, batch.end = 0, 0
