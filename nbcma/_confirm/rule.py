"""The one rule that decides whether a finished run has found a minimum.

1. The run must have converged at the best point. If not, a run goes on from there.
2. A poll of single variables must find nothing better.
3. The values around it must be those of a bowl, or a return must confirm it.

A return is a fresh run from near the point. A run that has stalled, for whatever reason, does not
repeat: the next one stalls elsewhere, at another value. Returns to the same value elsewhere show a
level valley. A model's limit is one, and ends at smaller sizes, so the last return starts there.
"""

from math import inf, log1p, sqrt

from .._kernels import stopping
from .._kernels.penalty import lagrangian
from .._kernels.run import Run
from .._kernels.stopping import NOISE
from .._kernels.variables import LARGEST, Round, Variables, capped, copy, fill
from .._kernels.watching import locate
from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, saved, structure
from . import bowl, poll
from .bowl import BOTTOM, Bowl
from .claim import (
    OPEN,
    SETTLED,
    SMALL,
    Claim,
    Ending,
    assess,
    find_sizes,
    improved,
    least_slack,
    stands,
)
from .constants import (
    CHANCE,
    DEPTHS,
    INWARD,
    LONG,
    LONGER,
    MARGIN,
    MOVED,
    RUNS,
    SHARE,
    SHORTEST,
    SHRUNK,
    TRIES,
    VANISHED,
)
from .poll import Poll

# What is to follow: probes, the same run with finer tolerances, a new run from the point, or none.
POLL, BOWL, DEEPEN, FOLLOW_UP, RETURN, CLOSE = range(6)
# What is known of the claim. The first four confirm it.
BY_POLL, BY_BOWL, BY_RETURN, BY_RELEASE, NO_CLAIM, PENDING, HOPELESS, NOISY = range(8)


@structure
class Confirmation(Structure):
    claim: Claim
    end: Ending
    poll: Poll
    bowl: Bowl
    verdict: int = saved("confirm.verdict")
    action: int = saved("confirm.action")  # the latest
    measured: float = saved("confirm.measured")  # the bowl's gain, or the latest return's excess
    allowed: float = saved("confirm.allowed")  # and the most that it may be
    own_run: int = saved("confirm.own_run")  # whether the current run has found the point
    share: float = saved("confirm.share")  # of each variable's size: the next run's steps
    agreed: int = saved("confirm.agreed")  # returns to the same value elsewhere
    moved: Ints = saved("confirm.moved")  # the variables in which those differed
    furthest: float = saved("confirm.furthest")  # and by how much of their size
    chance: float = saved("confirm.chance")  # that stalled runs would have ended so near
    inward: float = saved("confirm.inward")  # of those variables: where a return starts
    tries: int = saved("confirm.tries")
    runs: int = saved("confirm.runs")
    depth: int = saved("confirm.depth")
    last: int = saved("confirm.last")  # whether no restart, a better bet than more tries, follows
    as_it_is: int  # whether a run that fails is to be shown, and not helped
    mean: Floats = saved("confirm.mean")  # of the run that has ended last
    stds: Floats


@kernel
def _take_best(own: Confirmation, variables: Variables, run: Run) -> None:
    claim = own.claim
    if own.verdict == NO_CLAIM or not stands(claim, run):
        copy(run.tally.best_x, claim.x)
        claim.f, claim.maxcv = run.tally.best_f, run.penalty.standing.maxcv
    claim.quality, claim.resolution = OPEN, 0.0
    claim.slack = least_slack(run.record, claim.f) if claim.f < inf else 0.0
    own.verdict, own.agreed, own.measured, own.allowed = PENDING, 0, inf, claim.slack
    find_sizes(claim, variables)


@kernel
def _try_again(own: Confirmation, variables: Variables) -> int:
    most = RUNS + 2 * (variables.x0.size - variables.reals)
    if own.verdict != PENDING or own.tries >= (TRIES if own.last else 1) or own.runs >= most:
        return CLOSE
    own.tries += 1
    own.runs += 1
    return RETURN if own.claim.quality else FOLLOW_UP


@kernel
def _claim(own: Confirmation, variables: Variables, run: Run, probes: Round) -> int:
    """The run has found a better point than any before, or has come to the best one."""
    claim, end, report = own.claim, own.end, run.record.report
    copy(own.stds, claim.stds)
    fill(claim.width, 0.0)
    _take_best(own, variables, run)
    claim.stop, claim.healthy, own.own_run, own.share = report, end.healthy, 1, MOVED
    above = end.level > claim.f + end.slack
    if report == stopping.FIXED:
        own.verdict = BY_POLL
        return CLOSE
    lost = report == stopping.NONFINITE or report == stopping.DIVERGED
    if (
        lost
        or report == stopping.NOEFFECT
        or (run.record.f_unit == 0.0 and not above and claim.f < inf)
    ):
        own.verdict = HOPELESS
        return CLOSE
    if end.healthy and not (end.quality or above) and own.depth < DEPTHS:
        return DEEPEN
    if end.quality and abs(end.level - claim.f) <= end.slack:
        claim.quality, claim.slack, claim.resolution = end.quality, end.slack, end.resolution
        own.share, own.tries = SHARE, 0
    elif run.on_compare or (
        own.as_it_is and report > stopping.PRECISION and not (end.quality or above)
    ):
        own.verdict = HOPELESS  # under noise, single values prove nothing
        return CLOSE
    elif not (end.quality or above or own.last) and variables.reals:
        own.tries = 1
        return CLOSE
    if claim.f == inf:
        own.share = SHARE
        return _try_again(own, variables)
    probes.count = poll.begin(own.poll, claim, variables, run)
    return POLL


@kernel
def _came_back(own: Confirmation, variables: Variables, again: bool) -> bool:
    """A second run has ended at the claim's value. Returns whether that settles it."""
    claim, moved = own.claim, 0.0
    for j in range(claim.x.size):
        share = variables.real[j] * abs(own.mean[j] - claim.x[j]) / claim.size[j]
        moved = max(moved, share - MARGIN * min(claim.width[j], claim.stds[j]) / claim.size[j])
        own.moved[j] = (own.agreed and own.moved[j]) or (again and share > MOVED)
    # Elsewhere it may be a valley with a faint slope, which longer steps would show.
    own.agreed += 1
    own.furthest = max(own.furthest * (own.agreed > 1), moved)
    own.chance = (own.chance if own.agreed > 1 else 1.0) * min(1.0, moved / own.share)
    back = own.chance <= CHANCE or (own.agreed > 1 and own.furthest >= SHARE)
    for j in range(claim.x.size if back else 0):
        claim.undetermined[j] |= own.moved[j]
    own.share = min(LONGER * own.share, LONGER * SHARE)
    return back


@kernel
def review(own: Confirmation, variables: Variables, run: Run, probes: Round, again: bool) -> int:
    """What follows a run's report. `again` is whether that run began at the claim."""
    claim, end, deepened = own.claim, own.end, own.action == DEEPEN
    assess(end, run)
    locate(run, own.mean, own.stds)
    if end.quality == SETTLED and end.level < claim.f - end.slack:  # the finer of the two judges
        claim.slack = min(claim.slack, end.slack)
    if own.verdict == NO_CLAIM or improved(claim, run) or (deepened and own.own_run):
        if not (again or deepened):
            own.tries = own.runs = own.depth = 0
        return _claim(own, variables, run, probes)
    slack = max(claim.slack, end.slack)
    near = abs(end.level - claim.f) <= slack
    if own.verdict == BY_RETURN and again and not near and own.inward < MOVED:
        own.inward = sqrt(own.inward)  # the valley ends somewhere between the two
        return RETURN
    if own.verdict < NO_CLAIM or own.own_run:
        return _try_again(own, variables)
    # A value that has digits needs a run that has found them too.
    vague = end.quality == SMALL < claim.quality and abs(claim.f) > VANISHED * end.resolution
    agrees = near and end.quality != OPEN and not vague
    if near and again and end.healthy and not agrees and own.depth < DEPTHS:
        return DEEPEN
    if agrees and not claim.quality:
        return _claim(own, variables, run, probes)
    if claim.quality and (again or near):
        own.measured, own.allowed = end.level - claim.f, slack if agrees else claim.slack
    if agrees and _came_back(own, variables, again):
        own.verdict, own.inward = BY_RETURN, INWARD
        vanished = claim.quality == SMALL and claim.healthy  # which leaves nothing to gain
        for j in range(claim.x.size):
            if claim.undetermined[j] and not vanished:
                return RETURN
    elif again and not agrees:
        own.share = max(own.share * SHARE, SHORTEST * (1.0 if claim.quality else SHRUNK))
    return _try_again(own, variables)


@kernel
def _go_on(own: Confirmation, variables: Variables, run: Run, probes: Round) -> int:
    """A probe has found a better point."""
    claim, best, converged = own.claim, run.tally.best_x, own.claim.quality
    own.share = MOVED
    for j in range(best.size):
        if variables.real[j] and abs(best[j] - claim.x[j]) > MOVED * abs(best[j]):
            own.share, claim.stds[j] = SHARE, 0.0
            if claim.width[j] > MOVED * abs(claim.x[j]):  # it has left a plateau, and its scale
                claim.width[j] = 0.0
    _take_best(own, variables, run)
    if not variables.reals:
        probes.count = poll.begin(own.poll, claim, variables, run)
        return POLL
    own.tries = 0 if converged else own.tries
    return _try_again(own, variables)


@kernel
def _after_poll(own: Confirmation, variables: Variables, run: Run, probes: Round) -> int:
    claim, record = own.claim, run.record
    healthy = claim.healthy
    if abs(own.poll.repeated - claim.f) > NOISE * abs(claim.f) and not run.on_compare:
        own.verdict, claim.quality = NOISY, OPEN
        return CLOSE
    if improved(claim, run):
        return _go_on(own, variables, run, probes)
    find_sizes(claim, variables)
    poll.note_undetermined(own.poll, claim, variables)
    if claim.quality == SMALL and not poll.has_digits(own.poll, claim, variables, run, not healthy):
        if healthy and own.depth < DEPTHS:
            return DEEPEN
        claim.quality, claim.slack = OPEN, least_slack(record, claim.f)
    # With at most one real variable, the poll has left no direction untried.
    if variables.reals <= (claim.quality != OPEN):
        own.verdict = BY_POLL
        return CLOSE
    bowl.hold(own.bowl, claim, variables, run)
    bowl.set_goal(own.bowl, claim, run)
    probes.count = bowl.begin(own.bowl, claim, variables, run)
    return BOWL if probes.count and claim.quality else _try_again(own, variables)


@kernel
def write(own: Confirmation, variables: Variables, run: Run, first: int) -> None:
    """Fill the waiting rows with the round's probes from number `first` on."""
    if own.action == BOWL:
        bowl.write(own.bowl, own.claim, run, first)
        return
    for row in range(run.batch.end):
        poll.write(own.poll, own.claim, variables, first + row, run.batch.X[row])


@kernel
def read(own: Confirmation, variables: Variables, run: Run, k: int, row: int) -> None:
    """Take the value of probe k from a row of the batch."""
    f = run.batch.values[row]
    if own.action == BOWL:
        bowl.read(own.bowl, k, f + lagrangian(run.penalty, row))
    else:
        feasible = not run.on_penalize or run.penalty.merits[row] < inf
        poll.read(own.poll, own.claim, variables, k, f, feasible)


@kernel
def conclude(own: Confirmation, variables: Variables, run: Run, probes: Round) -> int:
    """What follows a round of probes."""
    claim = own.claim
    if own.action == POLL:
        probes.count = poll.next_round(own.poll)
        return POLL if probes.count else _after_poll(own, variables, run, probes)
    probes.count = bowl.next_round(own.bowl, claim, variables, run)
    if probes.count:
        return BOWL
    if improved(claim, run):
        return _go_on(own, variables, run, probes)
    if own.bowl.stage == BOTTOM and own.bowl.gain <= claim.slack:
        own.verdict, own.measured, own.allowed = BY_BOWL, max(own.bowl.gain, 0.0), claim.slack
    return _try_again(own, variables)


@kernel
def propose(own: Confirmation, variables: Variables, x: Floats, steps: Floats) -> None:
    """Where the next run from the claim starts, and with which steps. A return takes no logarithms
    of real variables: those hide a variable that has gone to 0."""
    claim = own.claim
    copy(claim.x, x)
    for j in range(x.size):
        width = claim.width[j] if claim.width[j] < inf else 0.0
        # An integer seldom leaves its value.
        step = max(own.share * claim.size[j], width) if variables.real[j] else 0.25
        if own.verdict == BY_RETURN and claim.undetermined[j] and x[j]:
            x[j] = min(max(own.inward * x[j], variables.low[j]), variables.high[j])
            step = LONG * abs(x[j])
        if variables.log[j] and not (variables.real[j] and own.action == RETURN):
            x[j] = min(max(x[j], step), variables.high[j])
            steps[j] = capped(variables, j, log1p(step / x[j]))
        else:
            steps[j] = max(
                min(step, variables.high[j] / 3 - variables.low[j] / 3 or step), 1 / LARGEST
            )
