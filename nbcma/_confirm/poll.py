"""The poll: can a step of one variable improve the point?

A real variable goes both ways by growing steps until the value has risen, and then takes one long
step. An integer tries its neighbours, and a category its other choices. A side is one way along one
variable: 2 j goes down and 2 j + 1 up.
"""

from math import exp, inf, log, sqrt

from .._kernels.run import Run
from .._kernels.stopping import EPS, STAGNATION
from .._kernels.variables import TINY, Variables, copy, fill, inside
from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, saved, structure
from .claim import (
    OPEN,
    SMALL,
    Claim,
    at_zero,
    digits,
    find_sizes,
    first_step,
    negligible,
    tolerance,
)
from .constants import (
    DIVISIONS,
    FARTHEST,
    LONG,
    MARGIN,
    MOVED,
    ORIGIN,
    REACH,
    ROUNDINGS,
    SHRUNK,
    STRIDE,
)

DONE, CLIMBING, LAST = range(3)  # the stages of a side
NOTHING, REPEAT, ZEROS, COMBINED = range(4)  # a probe that may follow those of the sides


@structure
class Poll(Structure):
    sides: Ints = saved("poll.sides")  # of this round's probes
    places: Floats = saved("poll.places")  # and where they put their variables
    count: int = saved("poll.count")
    extra: int = saved("poll.extra")
    repeated: float = saved("poll.repeated")  # the values of those
    zeros: float = saved("poll.zeros")
    # By side.
    stage: Ints = saved("poll.stage")
    at: Floats = saved("poll.at")
    level: Floats = saved("poll.level")  # the longest step that has left the value as it was
    rise: Floats = saved("poll.rise")  # at the latest step
    # By variable.
    gain: Floats = saved("poll.gain")
    best: Floats = saved("poll.best")
    matters: Ints = saved("poll.matters")  # whether it has changed the value at all


@kernel
def _queue(poll: Poll, side: int, place: float) -> None:
    poll.sides[poll.count], poll.places[poll.count] = side, place
    poll.count += 1


@kernel
def begin(poll: Poll, claim: Claim, variables: Variables, run: Run) -> int:
    """Returns the number of probes in the first round."""
    poll.count, poll.zeros = 0, inf
    # Noise, which also keeps a value from settling or passes for rounding, does not repeat.
    doubtful = claim.quality == OPEN or (claim.quality == SMALL and claim.stop == STAGNATION)
    doubtful |= not variables.reals  # where known values are not asked for again
    poll.extra, poll.repeated = REPEAT if doubtful else NOTHING, claim.f
    # The run has sampled the shorter steps itself.
    deviations = 3 * sqrt(claim.slack / claim.resolution) if claim.resolution else MARGIN
    fill(claim.width, 0.0)
    find_sizes(claim, variables)
    for j in range(claim.x.size):
        x = poll.best[j] = claim.x[j]
        poll.gain[j], poll.matters[j], claim.undetermined[j] = 0.0, 0, 0
        step = digits(run.record) * claim.size[j]
        step = min(step, deviations * claim.stds[j]) if claim.quality else MOVED * step
        step = max(step, 16 * EPS * abs(x), TINY) if variables.real[j] else max(1.0, EPS * abs(x))
        if (
            claim.quality == SMALL
            and not doubtful
            and variables.real[j]
            and at_zero(claim, variables, j)
        ):
            poll.extra = ZEROS
        for side in range(2 * j, 2 * j + 2):
            at = poll.at[side] = inside(variables, j, x, x + step * (2 * (side % 2) - 1))
            poll.level[side] = poll.rise[side] = 0.0
            poll.stage[side] = CLIMBING if variables.real[j] else LAST
            if abs(at - x) < MOVED * step or variables.categorical[j]:  # x is on that bound
                poll.stage[side] = DONE
            else:
                _queue(poll, side, at)
        if variables.categorical[j]:
            for k in range(int(variables.high[j] - variables.low[j]) + 1):
                if variables.low[j] + k != x:
                    _queue(poll, 2 * j, variables.low[j] + k)
        claim.width[j] = inf if variables.real[j] else 0.0
    if not poll.count:  # a round cannot be empty
        poll.extra = REPEAT
    return poll.count + (poll.extra != NOTHING)


@kernel
def write(poll: Poll, claim: Claim, variables: Variables, k: int, x: Floats) -> None:
    """Probe k of the round."""
    copy(poll.best if k == poll.count and poll.extra == COMBINED else claim.x, x)
    if k < poll.count:
        x[poll.sides[k] // 2] = poll.places[k]
        return
    for j in range(x.size if poll.extra == ZEROS else 0):
        if variables.real[j] and at_zero(claim, variables, j):
            x[j] = min(max(ORIGIN * x[j], variables.low[j]), variables.high[j])


@kernel
def _further(claim: Claim, variables: Variables, j: int, at: float, changes: bool) -> float:
    """The place after `at`, or `at` itself if it is the last."""
    x = claim.x[j]
    size, step = abs(x), abs(at - x)
    extent = max(size, abs(variables.x0[j]), first_step(variables, j))
    # A variable without effect may have one at a smaller size, so it nears 0 by divisions.
    if size >= SHRUNK * extent and exp(-DIVISIONS * log(STRIDE)) < at / x < 1 - 0.9 / STRIDE:
        return inside(variables, j, x, at / STRIDE if at / x <= 2 / STRIDE else x / STRIDE)
    reach = max(REACH * extent, 1.0)  # a tiny start without any effect only stands for 0
    stride = 1 / SHRUNK if not changes and size < step < SHRUNK * SHRUNK * reach else STRIDE
    longer = min(stride * step, FARTHEST * reach if changes else reach)
    if longer < 1.01 * step:
        return at
    return inside(variables, j, x, x + longer if at > x else x - longer)


@kernel
def read(poll: Poll, claim: Claim, variables: Variables, k: int, f: float, feasible: bool) -> None:
    """Take the value of probe k, and choose the next step of its side."""
    if k >= poll.count:
        poll.repeated = f if poll.extra == REPEAT else poll.repeated
        poll.zeros = f if poll.extra == ZEROS else poll.zeros
        return
    side, at, rise, slack = poll.sides[k], poll.places[k], f - claim.f, claim.slack
    j, x = side // 2, claim.x[side // 2]
    if feasible and -rise > max(poll.gain[j], slack):
        poll.gain[j], poll.best[j] = -rise, at
    if poll.stage[side] != CLIMBING:
        poll.matters[j] |= feasible and -rise > 100 * EPS * abs(claim.f)
        poll.stage[side] = DONE
        return
    before, step = poll.rise[side], abs(at - x)
    poll.matters[j] |= abs(rise) > 100 * EPS * abs(claim.f)
    if abs(rise) > slack >= abs(before):  # between the two steps, as a parabola would have it
        claim.width[j] = min(claim.width[j], max(poll.level[side], step * sqrt(slack / abs(rise))))
    elif feasible and abs(rise) <= slack:
        poll.level[side] = step
    poll.rise[side] = rise
    if rise > min(before, 0.0) + slack or (abs(rise) > slack and not feasible):
        long = LONG * claim.size[j]
        further = inside(variables, j, x, x + long if at > x else x - long)
        poll.stage[side] = LAST if feasible and abs(further - x) > 3 * step else DONE
    else:
        further = _further(claim, variables, j, at, abs(rise - before) > claim.resolution)
        poll.stage[side] = CLIMBING if further != at else DONE
    poll.at[side] = further


@kernel
def next_round(poll: Poll) -> int:
    """Returns its number of probes. The last combines the gains of several variables."""
    combined, gains = poll.extra == COMBINED, 0
    poll.count, poll.extra = 0, NOTHING
    for side in range(poll.stage.size):
        gains += poll.gain[side // 2] > 0.0
        if poll.stage[side]:
            _queue(poll, side, poll.at[side])
    if not (poll.count or combined) and gains > 2:
        poll.extra = COMBINED
    return poll.count + (poll.extra != NOTHING)


@kernel
def note_undetermined(poll: Poll, claim: Claim, variables: Variables) -> None:
    """Mark the variables that have gone far one way without changing the value."""
    for j in range(claim.x.size):
        least = MOVED * max(abs(claim.x[j]), first_step(variables, j))
        for side in range(2 * j, 2 * j + 2):
            level = abs(poll.rise[side]) <= claim.slack and poll.level[side] >= least
            claim.undetermined[j] |= level and variables.real[j]


@kernel
def has_digits(poll: Poll, claim: Claim, variables: Variables, run: Run, final: bool) -> bool:
    """Whether x is known well enough to stand in for a value without digits. Variables at 0 have
    none either, so they need others that do, or a value that vanishes with them. If the run is
    `final`, rounding hides the rest."""
    sharp = vague = zero = 0
    tolerated = claim.resolution <= tolerance(run.record)  # if not, it must be the rounding of x
    share = digits(run.record) if tolerated else ROUNDINGS * EPS
    for j in range(claim.x.size):
        size, width = abs(claim.x[j]), claim.width[j]
        if not poll.matters[j]:
            continue
        if not variables.real[j]:  # another choice is lower, if only by a part of a small value
            vague += 1
        elif width <= share * size and not at_zero(claim, variables, j):
            sharp += 1
        elif width <= SHRUNK * first_step(variables, j) and negligible(claim, variables, j):
            zero += 1
        else:
            vague += 1
    vanishes = abs(poll.zeros) <= sqrt(ORIGIN) * abs(claim.f) or claim.f == 0.0
    return bool((final or not vague) and (sharp or vanishes or not (zero or vague)))
