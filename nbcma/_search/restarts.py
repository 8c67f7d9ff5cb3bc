"""IPOP and BIPOP (Hansen 2009): which run comes next."""

from math import exp, inf

from .._checks import UNLIMITED
from .._kernels.random import uniform
from .._kernels.run import Run
from .._kernels.variables import Variables, copy
from .._native.jit import Floats, kernel
from .._native.structure import Structure, saved, structure

# What a run is for. The last two begin at the best point: to go on from it, or to come back to it.
FIRST, RESTART, FOLLOW_UP, RETURN = range(4)


@structure
class Start(Structure):
    """How a run begins."""

    role: int = saved("start.role")
    popsize: int = saved("start.popsize")
    x: Floats = saved("start.x")
    steps: Floats = saved("start.steps")
    scale: float = saved("start.scale")  # on the steps
    max_nfev: int = saved("start.max_nfev")


@structure
class Schedule(Structure):
    """The account of one search's restarts."""

    bipop: int
    most: int  # doublings; 0 without restarts
    base: int  # the first population
    largest: int = saved("restarts.largest")  # that the variant and the memory allow, if known
    doublings: int = saved("restarts.doublings")
    in_large: int = saved("restarts.in_large")
    began: int = saved("restarts.began")  # nfev at the latest restart
    spent_large: int = saved("restarts.spent_large")
    spent_small: int = saved("restarts.spent_small")
    # The lowest median at which a run ended: one lucky value cannot set it.
    level: float = saved("restarts.level")


@kernel
def plain_start(start: Start, role: int, popsize: int, x: Floats, steps: Floats) -> None:
    start.role, start.popsize, start.scale, start.max_nfev = role, popsize, 1.0, UNLIMITED
    copy(x, start.x)
    copy(steps, start.steps)


@kernel
def propose(own: Schedule, variables: Variables, run: Run, start: Start, given: int) -> None:
    """The run after the current one. `given` is whether the steps are the user's."""
    rng, nfev = run.tally.rng, run.tally.nfev
    plain_start(
        start, RESTART, own.base << min(own.doublings + 1, 40), variables.x0, variables.wide
    )
    for j in range(start.x.size):
        left, width = variables.left[j], variables.right[j] - variables.left[j]
        # Default steps far below the width say that the bounds only stand for "any size".
        if width < (inf if given else 5 * variables.wide[j]):
            x = left + uniform(rng) * width
            x = variables.x0[j] * exp(x) if variables.log[j] else x
            start.x[j] = min(max(x, variables.low[j]), variables.high[j])
    used = nfev - own.began
    large = own.spent_large + used * own.in_large
    small = own.spent_small + used * (1 - own.in_large)
    if own.bipop and own.doublings and small < large:
        # The population is rounded to one of IPOP's, so that the two share their blank runs.
        u = uniform(rng)
        start.popsize = own.base << int(min(own.doublings, 40) * u * u + 0.5)
        start.scale, start.max_nfev = exp(-4.605170185988092 * uniform(rng)), nfev + large // 2
    start.popsize = min(start.popsize, own.largest or UNLIMITED)


@kernel
def accept(own: Schedule, start: Start, nfev: int) -> None:
    own.spent_large += (nfev - own.began) * own.in_large
    own.spent_small += (nfev - own.began) * (1 - own.in_large)
    own.began, own.in_large = nfev, int(start.max_nfev == UNLIMITED)
    own.doublings += own.in_large
