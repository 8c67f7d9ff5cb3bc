"""How a run has ended, and the point that is to be confirmed."""

from math import inf, sqrt

from .._kernels import stopping
from .._kernels.batch import argsort
from .._kernels.run import Run
from .._kernels.stopping import EPS, RECENT, TOLERANCE, Record
from .._kernels.variables import TINY, Variables
from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, saved, structure
from .constants import AT_ZERO, COARSE, DEAREST, DIGITS, GAP, MARGIN, RELATIVE, SHRUNK, VANISHED

# How far a run has resolved its value. A small one may have no digits, so x must have them.
OPEN, SMALL, SETTLED = range(3)


@structure
class Ending(Structure):
    level: float = saved("end.level")  # the value at which the run ended
    resolution: float  # how closely its last values agree
    slack: float  # the least difference from `level` that counts
    quality: int = saved("end.quality")
    healthy: int  # whether it met a tolerance, and so could meet a finer one
    order: Ints


@structure
class Claim(Structure):
    x: Floats = saved("claim.x")
    f: float = saved("claim.f")
    maxcv: float = saved("claim.maxcv")
    slack: float = saved("claim.slack")
    resolution: float = saved("claim.resolution")
    quality: int = saved("claim.quality")  # OPEN unless a run has converged at x
    stop: int = saved("claim.stop")  # that run's report
    healthy: int = saved("claim.healthy")
    stds: Floats = saved("claim.stds")  # and its deviations, in the user's units
    width: Floats = saved("claim.width")  # the step at which each variable first matters
    size: Floats = saved("claim.size")
    undetermined: Ints = saved("claim.undetermined")


@kernel
def tolerance(record: Record) -> float:
    """The user's: the looser of ftol and xtol."""
    return max(record.ftol, record.xtol) or EPS


@kernel
def digits(record: Record) -> float:
    """The share of a variable within which a smooth minimum meets the tolerance."""
    return sqrt(MARGIN * tolerance(record))


@kernel
def least_slack(record: Record, value: float) -> float:
    """What the user's tolerance and the floats allow around a value."""
    tol, size = tolerance(record), abs(value)
    absolute = MARGIN * tol * min(1.0, record.f_unit or 1.0)
    return max(min(absolute, min(RELATIVE * tol, SHRUNK) * size), 100 * EPS * size)


@kernel
def _constraint_slack(run: Run, size: float, unit: float) -> float:
    """A feasible value may be bought with violations, and a Lagrangian only bounds it. Multipliers
    grow without end where a run is stuck, and must not excuse that."""
    penalty, bought, active, most = run.penalty, 0.0, False, DEAREST * max(size, unit)
    for k in range(penalty.gamma.size):
        price = min(abs(penalty.gamma[k]), most / max(penalty.reach[k], TINY))
        bought += price * penalty.standing.ctol[k]
        active |= price != 0.0
    return float(
        3 * bought + active * GAP * max(min(size, unit), SHRUNK * min(penalty.terms, most))
    )


@kernel
def assess(end: Ending, run: Run) -> None:
    """Read a run's end off the best values of its last generations."""
    record, recent, report = run.record, run.record.recent, run.record.report
    argsort(recent, end.order, RECENT)
    level, rank = recent[end.order[0]], RECENT // 2
    while rank and recent[end.order[rank]] == inf:
        rank -= 1
    end.level, end.quality, end.slack, end.healthy = level, OPEN, 0.0, 0
    if level == inf or record.f_unit == 0.0:
        return
    size, tol, unit = abs(level), tolerance(record), max(record.f_unit, record.max_unit)
    absolute, bound = tol * min(1.0, record.f_unit), _constraint_slack(run, size, unit)
    wobble, step = recent[end.order[rank]] - level, record.spread
    rounding = max(MARGIN * record.error, 4 * EPS * size)
    # Values that have become equal did so by rounding, if their last step was small.
    small = max(3 * DIGITS * size, absolute, tol * unit * (size <= VANISHED * step))
    if (record.flat or not wobble) and not record.discrete and step <= small:
        rounding = max(rounding, step / 3)
    resolution = end.resolution = max(wobble, rounding)
    end.slack = max(least_slack(record, level), MARGIN * resolution, bound)
    if report == stopping.XTOL and (record.xtol > TOLERANCE or record.ftol == 0.0):
        end.quality = SETTLED  # as the user has asked
        return
    if report == stopping.MAXITER or resolution > max(absolute, COARSE * unit):
        return
    exhausted = wobble <= rounding or report == stopping.PRECISION or report == stopping.STAGNATION
    end.healthy = int((report == stopping.FTOL or report == stopping.XTOL) and not exhausted)
    if resolution <= max(min(RELATIVE * tol, SHRUNK) * size, DIGITS * size * exhausted, bound):
        end.quality = SETTLED
    elif resolution <= absolute or (size <= VANISHED * resolution and exhausted):
        end.quality, end.slack = SMALL, max(end.slack, min(2 * size, MARGIN * absolute))


@kernel
def first_step(variables: Variables, j: int) -> float:
    """In the user's units."""
    step = variables.steps[j]
    return float(min(step, 1.0) * variables.x0[j] if variables.log[j] else step)


@kernel
def at_zero(claim: Claim, variables: Variables, j: int) -> bool:
    """Whether the run has closed in on a variable without telling it from 0."""
    std = claim.stds[j]
    return bool(abs(claim.x[j]) <= AT_ZERO * std and std <= SHRUNK * first_step(variables, j))


@kernel
def negligible(claim: Claim, variables: Variables, j: int) -> bool:
    """Whether a variable may as well be 0."""
    return bool(abs(claim.x[j]) <= MARGIN * claim.width[j] or at_zero(claim, variables, j))


@kernel
def find_sizes(claim: Claim, variables: Variables) -> None:
    """A variable's size is |x|, unless it takes more to matter as much as the others do. Its first
    step is the most that this may be, or 1 if that step is too short to matter."""
    widths = 0.0
    for j in range(claim.x.size):
        if variables.real[j] and claim.width[j] and not negligible(claim, variables, j):
            widths = max(widths, abs(claim.x[j]) / claim.width[j])
    for j in range(claim.x.size):
        equal = widths * claim.width[j] if widths and claim.width[j] else 0.0
        equal = equal or (inf if negligible(claim, variables, j) else 0.0)
        most = first_step(variables, j)
        most = max(most, 1.0) if most < claim.width[j] < inf else most
        claim.size[j] = max(abs(claim.x[j]), min(equal, most))


@kernel
def improved(claim: Claim, run: Run) -> bool:
    return run.tally.best_f < claim.f - claim.slack


@kernel
def stands(claim: Claim, run: Run) -> bool:
    """Whether the claim's point is the answer, and not the best one. A value that is lower only
    within the slack is no reason to move far."""
    if claim.f == inf or improved(claim, run):
        return False
    far = False
    for j in range(claim.x.size):
        far |= abs(run.tally.best_x[j] - claim.x[j]) > SHRUNK * claim.size[j]
    return far or claim.f < run.tally.best_f
