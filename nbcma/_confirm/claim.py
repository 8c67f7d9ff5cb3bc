"""How a run has ended, and the point that is to be confirmed."""

from math import inf, sqrt

from .._kernels import stopping
from .._kernels.batch import argsort
from .._kernels.run import Run
from .._kernels.stopping import EPS, RECENT, TOLERANCE, Record, tolerances
from .._kernels.variables import Variables
from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, saved, structure
from .constants import AT_ZERO, COARSE, DIGITS, GAP, MARGIN, RELATIVE, SHRUNK, VANISHED

# How far a run has resolved its value. A small one may have no digits, so x must have them.
OPEN, SMALL, SETTLED = range(3)


@structure
class Ending(Structure):
    level: float  # the value at which the run ended
    resolution: float  # how closely its last values agree
    slack: float  # the least difference from `level` that counts
    quality: int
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
    stds: Floats = saved("claim.stds")  # and its deviations, in the user's units
    width: Floats = saved("claim.width")  # the step at which each variable first matters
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
def _constraint_slack(run: Run, level: float) -> float:
    """A feasible value may be bought with violations, and a Lagrangian only bounds it."""
    penalty, bought, active = run.penalty, 0.0, False
    for k in range(penalty.gamma.size):
        bought += abs(penalty.gamma[k]) * penalty.standing.ctol[k]
        active |= penalty.gamma[k] != 0.0
    return float(3 * bought + active * GAP * max(abs(level), COARSE * penalty.terms))


@kernel
def assess(end: Ending, run: Run) -> None:
    record, recent, report = run.record, run.record.recent, run.record.report
    argsort(recent, end.order, RECENT)
    level, rank = recent[end.order[0]], RECENT // 2
    while rank and recent[end.order[rank]] == inf:
        rank -= 1
    end.level, end.quality, end.slack = level, OPEN, 0.0
    end.healthy = int(report == stopping.FTOL or report == stopping.XTOL)
    if level == inf or record.f_unit == 0.0:
        return
    size, absolute = abs(level), tolerances(record, level)[0]
    absolute = max(absolute, tolerance(record) * min(1.0, record.f_unit))
    resolution = recent[end.order[rank]] - level
    # Values that have become equal did so by rounding, if their last step was small.
    if record.flat and not record.discrete and record.spread <= max(3 * DIGITS * size, absolute):
        resolution = max(resolution, record.spread / 3)
    end.resolution = resolution = max(resolution, MARGIN * record.error, 4 * EPS * size)
    bound = _constraint_slack(run, level)
    end.slack = max(least_slack(record, level), MARGIN * resolution, bound)
    unit = max(record.f_unit, record.max_unit)
    # A run that could not meet the tolerances has come as far as the rounding allows.
    share = min(RELATIVE * tolerance(record), SHRUNK) if end.healthy else DIGITS
    asked = report == stopping.XTOL and (record.xtol > TOLERANCE or record.ftol == 0.0)
    if report == stopping.MAXITER or end.slack > max(MARGIN * absolute, COARSE * unit):
        end.quality = SETTLED if asked else OPEN
    elif resolution <= max(share * size, MARGIN * record.error * (size > VANISHED * resolution)):
        end.quality = SETTLED
    elif asked or resolution <= absolute or (size <= VANISHED * resolution and not end.healthy):
        end.quality = SETTLED if asked else SMALL
        end.slack = max(end.slack, min(2 * size, MARGIN * absolute))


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
def size_of(claim: Claim, variables: Variables, j: int) -> float:
    """A variable's own size. One that may as well be 0 has that of its first step."""
    size = abs(claim.x[j])
    if size <= MARGIN * claim.width[j] or at_zero(claim, variables, j):
        return float(max(size, first_step(variables, j)))
    return float(size)


@kernel
def improved(claim: Claim, run: Run) -> bool:
    return run.tally.best_f < claim.f - claim.slack


@kernel
def stands(claim: Claim, variables: Variables, run: Run) -> bool:
    """Whether the claim's point is the answer, and not the best one. A value that is lower only
    within the slack is no reason to move far."""
    if claim.f == inf or improved(claim, run):
        return False
    far = False
    for j in range(claim.x.size):
        far |= abs(run.tally.best_x[j] - claim.x[j]) > SHRUNK * size_of(claim, variables, j)
    return far or claim.f < run.tally.best_f
