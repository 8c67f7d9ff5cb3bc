"""The compiled loop: ask, evaluate, tell and decide."""

from typing import Any

from .._checks import UNLIMITED
from .._kernels.run import Run
from .._kernels.tally import OBJECTIVE, lap
from .._native.calls import evaluate, evaluate_all, fresh, invoke, invoke_on, references
from .._native.clock import clock
from .._native.jit import allocating
from .course import BEGIN, EXPLORE, PROJECT, RUN, Course

# Nanoseconds a batch, above which the clock is read at every point and not every fourth.
_SLOW = 1_000_000


@allocating
def cycle(
    objective: tuple[Any, ...], constraints: tuple[Any, ...], course: Course, run: Run, until: int
) -> bool:
    """Go on until the search ends or needs its driver, or until the time is up. That can be in
    mid-batch; the next call goes on from there.

    Returns whether an observer must see the latest batch before the search decides.
    """
    batch, last, slow = run.batch, clock(), True
    n = batch.X.shape[1]
    x = fresh(n)
    while True:
        plain = course.phase == RUN and not course.final.due
        if not batch.end:
            invoke_on(course.on_ask, course, run)
        if course.on_recall and batch.cursor == batch.start:
            invoke_on(course.on_recall, course, run)
        while batch.cursor < batch.end:
            i = batch.cursor
            if course.on_recall and batch.known[i]:
                batch.cursor = i + 1
                continue
            point = batch.X[i]
            for j in range(n):  # the objective may edit its argument
                x[j] = point[j]
            owners = references(x)
            batch.values[i] = evaluate(objective, x)
            if references(x) > owners:  # or keep it
                x = fresh(n)
            if run.on_constrain and not evaluate_all(constraints, point, x, run.penalty.C[i]):
                raise ValueError("constraints must return the same number of values at every point")
            batch.cursor = i + 1
            if (slow or i % 4 == 3) and clock() > until:
                lap(run.tally, OBJECTIVE)
                return False
        lap(run.tally, OBJECTIVE)
        if run.on_constrain:
            invoke(run.on_constrain, run)
        python = course.phase == EXPLORE or course.phase == PROJECT
        invoke_on(course.on_tell, course, run)
        if plain and run.on_trace and not batch.end and run.tally.nit % run.trace_stride == 0:
            invoke(run.on_trace, run)
        routine = plain and not run.halted
        if python or run.tally.nit >= run.pause or (run.pause < UNLIMITED and not routine):
            return True
        if not routine or course.interrupted:
            invoke_on(course.on_decide, course, run)
            phase = course.phase
            if course.stop or phase == BEGIN or phase == EXPLORE or phase == PROJECT:
                return False
        now = clock()
        if now > until:
            return False
        last, slow = now, now - last > _SLOW
