"""A whole search in compiled code. It is `Search` without Python: its blank runs are copies."""

from math import inf, nan
from typing import Any

import numpy as np

from .._kernels.run import Run
from .._kernels.variables import is_far
from .._native.calls import fresh, hook, invoke_on, references
from .._native.clock import clock
from .._native.embedding import GO_ON, attempting, handle, placed
from .._native.jit import Floats, Ints, allocating, kernel
from .._native.structure import LINE, Structure, address_of, allocate, size_of, structure
from .._problem.settings import Settings
from . import assembly, phases, runs
from .course import BEGIN, STOPS, Course
from .cycle import cycle
from .outcomes import OUTCOMES
from .restarts import FIRST, FOLLOW_UP, RETURN

UNSOLVED, RAISED = -1, 7  # as a status
_STATUS = np.array([OUTCOMES[stop][0] if stop in OUTCOMES else UNSOLVED for stop in STOPS])
_NONFINITE = OUTCOMES["nonfinite"][0]
_SLICE = 20_000_000  # nanoseconds between looks at `Plan.cancelled`
_DOUBLINGS = 12  # of the population, at most
_attempt = attempting(cycle)


@structure
class Plan(Structure):
    """Blocks 0 to 2 are the blank course, follow-up and return. Each further one is a blank run
    with twice the population of the one before."""

    blocks: Ints
    sizes: Ints
    size: int  # of x
    handler: int  # see `embedding.handle`
    cancelled: int
    on_prepare: int
    on_carry: int


def make_plan(settings: Settings) -> Plan:
    course, method = assembly.blank_course(settings), settings.method
    assembly.connect_survey(course)
    kept: list[Structure] = [course]
    for role in FOLLOW_UP, RETURN, FIRST:
        chosen = assembly.method_for(settings, method, role)
        kept.append(assembly.blank_run(settings, chosen, settings.popsize))
    for doublings in range(1, 1 + min(course.schedule.most, _DOUBLINGS)):
        try:
            kept.append(assembly.blank_run(settings, method, settings.popsize << doublings))
        except (ValueError, MemoryError):  # a population that cannot grow stays
            break
    course.schedule.largest = settings.popsize << len(kept) - 4
    plan = allocate(Plan, {"blocks": (len(kept),), "sizes": (len(kept),)})
    plan.blocks[:], plan.sizes[:] = list(map(address_of, kept)), list(map(size_of, kept))
    plan.on_prepare, plan.on_carry = hook(phases.prepare), hook(runs.carry_over)
    plan.size, vars(plan)["kept"] = settings.space.x0.size, kept
    return plan


@kernel
def _block_for(course: Course) -> int:
    start, block = course.start, 3
    if start.role >= FOLLOW_UP:
        return 1 + start.role - FOLLOW_UP
    while course.schedule.base << block - 3 < start.popsize:
        block += 1
    return block


@kernel
def _set_start(course: Course, x0: Floats) -> bool:
    """As `Space` does it. Returns whether there is a start."""
    variables, usable = course.variables, True
    for j in range(x0.size):
        x = np.rint(x0[j]) if variables.integer[j] else x0[j]
        variables.x0[j] = min(max(x, variables.low[j]), variables.high[j])
        usable &= abs(x) < inf and (variables.x0[j] > 0.0 or not variables.log[j])
    return usable


@allocating
def solve(
    plan: Plan, objective: tuple[Any, ...], x: Floats, seed: int, number: int
) -> tuple[float, bool, int, int]:
    """Replace the start x by the answer. Returns its value, success, status and nfev. `number`
    names the problem to the handler of exceptions."""
    own, memory = fresh((plan.sizes[0] + LINE) // 8), fresh((plan.sizes[3] + LINE) // 8)
    course = placed(own, plan.blocks[0], plan.sizes[0], Course)
    run, status = placed(memory, plan.blocks[3], plan.sizes[3], Run), UNSOLVED
    if not _set_start(course, x):
        return nan, False, _NONFINITE, references(own) * references(memory) * 0
    course.seed = seed
    invoke_on(plan.on_prepare, course, run)
    while not (course.stop or plan.cancelled):
        if course.phase == BEGIN:
            block = _block_for(course)
            spare = fresh((plan.sizes[block] + LINE) // 8)
            blank = placed(spare, plan.blocks[block], plan.sizes[block], Run)
            invoke_on(plan.on_carry, run, blank)
            references(memory)  # Numba frees an array after its last use
            memory, run = spare, blank
            invoke_on(course.on_begin, course, run)
            invoke_on(course.on_decide, course, run)
            continue
        error, batch = _attempt(objective, (), course, run, clock() + _SLICE), run.batch
        if error:
            far = is_far(course.probes, batch.X[batch.cursor])
            if handle(plan.handler, error, far, number) != GO_ON:
                status = RAISED
                break
            batch.values[batch.cursor] = nan
            batch.cursor += 1
    invoke_on(course.on_answer, course, run)
    for j in range(x.size):
        x[j] = course.best_x[j] if status != RAISED else nan
    value, nfev = course.best_f if status != RAISED else nan, run.tally.nfev
    success, status = course.success != 0, _STATUS[course.stop] if status != RAISED else RAISED
    return value, success, status, nfev + references(own) * references(memory) * 0
