"""Turning a blank run into the next one of a search, and letting a finished one go on."""

from math import inf, nan, sqrt

import numpy as np

from .._confirm.constants import COARSE
from .._kernels import bounds
from .._kernels.run import Run
from .._kernels.stopping import EPS, NONE
from .._kernels.variables import HUGE, LARGEST, TINY, Variables, copy, fill
from .._kernels.watching import column
from .._native.calls import invoke_on
from .._native.jit import kernel
from .course import RUN, Course
from .restarts import FOLLOW_UP, RESTART, RETURN, accept

_LOG_STEP = 5.0
_RESERVE = 0.2  # of the budget: the most that is kept to confirm the best point


@kernel
def age_limit(n: int, lam: int) -> float:
    """Generations after which a run at CMA-ES's pace is given up."""
    return 100 + 150 * (n + 3) * (n + 3) / sqrt(lam)


@kernel
def deadline(run: Run) -> int:
    """The evaluations after which the best point matters more than further restarts."""
    n, maxfev = run.dist.n, run.tally.maxfev - run.tally.reserve
    return maxfev - int(min(_RESERVE * maxfev, 500 * n + 50 * n * n))


@kernel
def _write_column(run: Run, variables: Variables, i: int, step: float, role: int) -> None:
    """Of `Box.table`. The bent margins follow the steps, so units do not matter."""
    table, j = run.box.table, run.box.free[i]
    low, high, logarithmic = variables.left[j], variables.right[j], variables.log[j]
    if role == RETURN and variables.real[j]:
        low, high, logarithmic = variables.low[j], variables.high[j], 0
    margin, widest = min((high - low) / 2, step / 8), max((high - low) / 3, 1 / LARGEST)
    table[bounds.LOW, i], table[bounds.HIGH, i] = low, high
    table[bounds.BEND, i] = 0.25 / max(margin, 1 / LARGEST)
    whole = variables.integer[j]  # integers are clipped, not mirrored or bent
    table[bounds.MIRROR_LOW, i] = -inf if whole else low - margin
    table[bounds.MIRROR_HIGH, i] = inf if whole else high + margin
    table[bounds.STRAIGHT_LOW, i] = -inf if whole else low + margin
    table[bounds.STRAIGHT_HIGH, i] = inf if whole else high - margin
    # Towards 0 a logarithm loses all effect, and nothing else would hold its steps.
    table[bounds.WIDEST, i] = min(widest, max(step, _LOG_STEP)) if logarithmic else widest
    table[bounds.ORIGIN, i] = variables.x0[j] * logarithmic
    table[bounds.FLOOR, i] = max(variables.low[j], TINY if variables.log[j] else -inf)
    table[bounds.CEILING, i] = min(variables.high[j], HUGE if variables.log[j] else inf)


@kernel
def map_start(course: Course, run: Run) -> None:
    """The part of `begin` for bounds and kinds of variable."""
    variables, start, box, own = course.variables, course.start, run.box, run.categories
    copy(variables.x0, box.template)
    for i in range(run.dist.n):
        _write_column(run, variables, i, start.steps[box.free[i]], start.role)
        run.dist.mean[i] = nan
    bounds.encode(box, start.x, run.dist.mean, run.dist.mean)
    for k in range(box.integers.size):
        run.margin.cell[k] = np.rint(start.x[box.free[box.integers[k]]])
    for k in range(own.columns.size):
        j, first, end = own.columns[k], own.starts[k], own.starts[k + 1]
        box.template[j], own.first[k] = np.rint(start.x[j]), variables.low[j]
        chosen = first + int(box.template[j] - own.first[k])
        for c in range(first, end):  # a run from the best point starts at its choices
            settled = 1 - own.alpha if c == chosen else own.alpha / (end - first - 1)
            own.q[c] = settled if start.role >= FOLLOW_UP else 1 / (end - first)


@kernel
def carry_over(old: Run, new: Run) -> None:
    """Hand what lasts over a whole search to its next run."""
    before, after, was, now = old.tally, new.tally, old.penalty.standing, new.penalty.standing
    after.nit, after.nfev, after.best_f = before.nit, before.nfev, before.best_f
    after.profiling, after.tick = before.profiling, before.tick
    new.record.f_unit, new.record.error = old.record.f_unit, old.record.error
    new.record.max_unit = old.record.max_unit or old.record.f_unit
    copy(old.record.x_unit, new.record.x_unit)
    copy(before.best_x, after.best_x)
    for k in range(after.rng.size):
        after.rng[k] = before.rng[k]
    for k in range(after.times.size):
        after.times[k] = before.times[k]
    now.maxcv, now.value = was.maxcv, was.value
    now.any_finite, now.usual = was.any_finite, was.usual
    for k in range(now.g.size):
        now.ctol[k], now.g[k] = was.ctol[k], was.g[k]
        now.amount[k], now.count[k] = was.amount[k], was.count[k]


@kernel
def set_patience(course: Course, run: Run) -> None:
    """When the run is given up. Among restarts that is sooner, as another is a better bet than one
    that crawls. Patience grows with each doubling."""
    record, n, schedule = run.record, run.dist.n, course.schedule
    record.ftol, record.xtol = course.ftol, course.xtol
    record.max_age = inf if course.budgeted else age_limit(n, course.popsize)
    # How many times its own progress it may stay above an earlier run. A large one must outlast a
    # long valley, where progress is slow but steady.
    record.max_gap = 20.0 * n * n if schedule.in_large else 20.0 + 2 * n
    if course.role >= FOLLOW_UP:
        record.max_gap = 1e3 * n * n
    elif schedule.most:
        record.max_crawl = inf if record.discrete else 1e6
    # The first run of "auto" is patient: fits need long in their valleys.
    if schedule.most and course.role < FOLLOW_UP and (course.nrestarts or not course.auto):
        patience = float(3 ** min(schedule.doublings, 10))
        record.max_condition, record.max_age = 1e6 * patience, age_limit(n, course.popsize)
        # With many points, C learns so fast that a healthy run shrinks it while sigma grows.
        # Nor does sigma say much where the steps of integers are held up.
        few = run.batch.keys.size <= 10 + 2 * n
        record.max_creep = 1e3 * patience if few and not record.discrete else inf
    if run.on_compare and course.budgeted and (course.auto or not schedule.most):
        record.endurance = record.max_age = inf  # the average still improves
        record.max_creep = record.max_crawl = inf


@kernel
def begin(course: Course, run: Run) -> None:
    """Make a blank or unused run the one that `course.start` describes."""
    variables, start, dist, record = course.variables, course.start, run.dist, run.record
    own, role, largest = course.confirmation, course.start.role, 0.0
    if role == RESTART:
        accept(course.schedule, start, run.tally.nfev)
        course.nrestarts += 1
    course.phase, course.role, course.popsize, own.own_run = RUN, role, start.popsize, 0
    if course.on_map:
        invoke_on(course.on_map, course, run)
    for j in range(variables.x0.size):
        largest = max(largest, 0.0 if variables.log[j] else abs(variables.x0[j]))
    dist.sigma, dist.widest, dist.unit = start.scale, start.scale, 0.0
    for i in range(dist.n):
        j = column(run, i)
        step = dist.D[i] = dist.sigma0[i] = start.steps[j]
        record.best[i] = dist.mean[i] = dist.mean[i] if course.on_map else start.x[j]
        dist.stds[i], dist.unit = start.scale * step, max(dist.unit, step)
        # A sigma0 of 1e12, or a box of ±1e20, says nothing about the accuracy that is wanted.
        size = (0.0 if variables.log[j] else abs(variables.x0[j])) or max(1.0, largest)
        # A run from the best point has small steps, but the tolerances of the one before.
        again = min(inf if variables.log[j] else record.x_unit[i], 1e3 * step)
        record.x_unit[i] = again if role >= FOLLOW_UP else min(step, 1e3 * size)
    record.max_nfev = start.max_nfev
    if role < FOLLOW_UP:
        record.f_unit = record.error = 0.0
    if role == FOLLOW_UP:
        record.best_f = own.claim.f
        if COARSE * max(record.f_unit, record.max_unit) <= 8 * EPS * abs(own.claim.f) < inf:
            record.f_unit = record.max_unit = 0.0  # the first steps had shown little but rounding
    if role != RETURN:
        fill(course.probes.near, inf)
    if not (run.on_compare or run.on_penalize):
        record.earlier = own.claim.f if role >= FOLLOW_UP else course.schedule.level
    if course.auto and role < FOLLOW_UP and run.tally.nfev < deadline(run) and not run.on_compare:
        record.max_nfev = min(record.max_nfev, deadline(run))
    set_patience(course, run)


@kernel
def deepen(run: Run) -> None:
    """Let a converged run go on, with the tolerances of one that begins where it stands."""
    record, batch = run.record, run.batch
    for i in range(run.dist.n):
        record.x_unit[i] = min(record.x_unit[i], 10 * run.dist.stds[i])
    record.max_unit = record.max_unit or record.f_unit
    unit = max(100 * (batch.median - batch.low) * (not record.discrete), abs(batch.low))
    record.f_unit = min(record.f_unit, unit or record.f_unit)
    record.report, record.best_age = NONE, record.age
    record.streak = record.close = record.flat = record.resting = record.trail_size = 0
    record.least_sigma = inf
    fill(record.recent, inf)
