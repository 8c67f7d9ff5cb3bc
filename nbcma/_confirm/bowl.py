"""The bowl: are the values around a run's mean those of a parabola whose bottom it has reached?

This is Minuit's test (James and Roos 1975), along the axes that the run has learnt and in its own
coordinates, in which a minimum on a bound is smooth too. Under constraints the values are those of
the Lagrangian, whose minimum is a lower bound of the feasible ones.
"""

from math import inf, sqrt

from .._kernels.linalg import clear
from .._kernels.run import Run
from .._kernels.stopping import EPS, TOLERANCE
from .._kernels.variables import Variables
from .._kernels.watching import column, logarithmic
from .._native.calls import invoke
from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby
from .._native.structure import Matrix, Structure, Table, Vector, saved, structure
from .claim import Claim, first_step, tolerance
from .constants import (
    HESSIANS,
    MARGIN,
    MOVED,
    PAIRS,
    PAIRS_SHARE,
    PARABOLA,
    PIVOT,
    RESCALINGS,
    RISE,
    ROUNDINGS,
)

AXES, CROSS, BOTTOM, ROUGH = range(4)  # the stages; it ends in one of the last two


@structure
class Bowl(Structure):
    stage: int = saved("bowl.stage")
    rounds: int = saved("bowl.rounds")  # along these axes
    hessians: int = saved("bowl.hessians")
    whole: int  # whether all pairs of axes are wanted, whatever they cost
    held: Ints = saved("bowl.held")  # by variable
    moving: Ints = saved("bowl.moving")  # the axes in use
    count: int = saved("bowl.count")
    pending: Ints = saved("bowl.pending")  # those of them that this round measures
    waiting: int = saved("bowl.waiting")
    axes: Matrix = saved("bowl.axes")  # rows like those of U; without it, the variables
    length: Floats = saved("bowl.length")
    goal: float = saved("bowl.goal")  # the rise that each axis is scaled to
    centre: float = saved("bowl.centre")
    rises: Floats = saved("bowl.rises")  # behind and ahead, for each axis
    bend: Floats = saved("bowl.bend")  # per length: a step t rises by slope t + bend t²
    slope: Floats = saved("bowl.slope")
    H: Table = saved("bowl.cross")  # the bends of pairs, in the upper triangle
    step: Vector = saved("bowl.step")  # Newton's
    gain: float = saved("bowl.gain")  # of that step over the claim


@kernel
def measure_axes(bowl: Bowl) -> int:
    """Begin a round along all axes. Returns its number of probes; the last is the centre."""
    bowl.stage, bowl.rounds, bowl.waiting = AXES, 0, bowl.count
    for k in range(bowl.count):
        i = bowl.pending[k] = bowl.moving[k]
        bowl.bend[i] = 0.0
    return 2 * bowl.count + 1


@kernel
def hold(bowl: Bowl, claim: Claim, variables: Variables, run: Run) -> None:
    """Variables without effect are held, unless they may have one through constraints."""
    for j in range(claim.x.size):
        idle = claim.undetermined[j] and claim.width[j] >= MOVED * abs(claim.x[j])
        bowl.held[j] = not variables.real[j] or (idle and not run.on_penalize)


@kernel
def _rise(claim: Claim, run: Run) -> float:
    """In units of the resolution. One that a loose tolerance has left is no error of the values."""
    looseness = max(tolerance(run.record) / TOLERANCE, 1.0) if claim.healthy else 1.0
    return max(RISE / looseness, MARGIN)


@kernel
def set_goal(bowl: Bowl, claim: Claim, run: Run) -> None:
    bowl.goal = _rise(claim, run) * claim.resolution
    for j in range(claim.x.size):
        if claim.x[j] and not bowl.held[j]:
            widths = ROUNDINGS * EPS * claim.x[j] / claim.width[j]
            bowl.goal = max(bowl.goal, claim.slack * widths * widths)


@kernel
def _add_axis(bowl: Bowl, i: int, share: float, y: Floats) -> None:
    if bowl.axes.size:
        axpby(share * bowl.length[i], bowl.axes[i], 1.0, y)
    else:
        y[i] += share * bowl.length[i]


@kernel
def _longest(claim: Claim, variables: Variables, run: Run, y: Floats) -> float:
    """The multiple of a step that changes no variable by more than its size."""
    dist, share = run.dist, 0.0
    for i in range(dist.n):
        j = column(run, i)
        size = 1.0 if logarithmic(run, i) else max(claim.size[j], first_step(variables, j))
        share = max(share, abs(dist.sigma * dist.D[i] * y[i]) / size)
    return 1 / share if share else inf


@kernel
def _room(bowl: Bowl, claim: Claim, variables: Variables, run: Run, i: int) -> float:
    """The same for an axis at its length."""
    clear(bowl.step)
    _add_axis(bowl, i, 1.0, bowl.step)
    return _longest(claim, variables, run, bowl.step)


@kernel
def begin(bowl: Bowl, claim: Claim, variables: Variables, run: Run) -> int:
    """Returns the number of probes in the first round."""
    dist, axes = run.dist, bowl.axes
    bowl.count, bowl.hessians, bowl.gain, bowl.stage = 0, 0, inf, ROUGH
    for i in range(dist.n):
        if not bowl.held[column(run, i)]:
            bowl.moving[bowl.count], bowl.length[i] = i, sqrt(_rise(claim, run) * dist.n)
            bowl.count += 1
        for k in range(dist.n if axes.size else 0):
            learnt = dist.U[i, k] if dist.U.size else 1.0 * (i == k)
            axes[i, k] = 0.0 if bowl.held[column(run, k)] else learnt
        bowl.length[i] *= min(1.0, _room(bowl, claim, variables, run, i))
    return measure_axes(bowl) if bowl.count and 0.0 < bowl.goal < inf else 0


@kernel
def _pair(bowl: Bowl, k: int) -> tuple[int, int]:
    second = int(0.5 + sqrt(0.25 + 2 * k))
    return bowl.moving[k - second * (second - 1) // 2], bowl.moving[second]


@kernel
def write(bowl: Bowl, claim: Claim, run: Run, first: int) -> None:
    """The waiting rows: probes from number `first` on. Even ones go back, and odd ones ahead."""
    batch = run.batch
    for row in range(batch.end):
        y, k, sign = batch.Y[row], (first + row) // 2, 2.0 * ((first + row) % 2) - 1.0
        clear(y)
        if bowl.stage == BOTTOM:
            axpby(1.0, bowl.step, 0.0, y)
        elif bowl.stage == CROSS:
            one, other = _pair(bowl, k)
            _add_axis(bowl, one, sign, y)
            _add_axis(bowl, other, sign, y)
        elif k < bowl.waiting:
            _add_axis(bowl, bowl.pending[k], sign, y)
    invoke(run.on_place, run)
    for row in range(batch.end):
        for j in range(claim.x.size):
            if bowl.held[j]:
                batch.X[row, j] = claim.x[j]


@kernel
def read(bowl: Bowl, k: int, f: float) -> None:
    if bowl.stage == CROSS:
        i, j = _pair(bowl, k // 2)
        own = bowl.H[i, j] if k % 2 else -0.5 * (bowl.bend[i] + bowl.bend[j])
        bowl.H[i, j] = own + 0.25 * (f - bowl.centre)
    elif bowl.stage == AXES and k < 2 * bowl.waiting:
        bowl.rises[2 * bowl.pending[k // 2] + k % 2] = f
    elif bowl.stage == AXES:
        bowl.centre = f


@kernel
def _rescale(bowl: Bowl, claim: Claim, variables: Variables, run: Run) -> bool:
    """An axis is done once two lengths have obeyed a square law, and the others get a length at
    which they should rise by a set amount. Returns whether all of those are within reach."""
    count, goal, reachable = 0, bowl.goal, True
    for k in range(bowl.waiting):
        i = bowl.pending[k]
        behind, ahead = bowl.rises[2 * i] - bowl.centre, bowl.rises[2 * i + 1] - bowl.centre
        bend, expected, slope = (ahead + behind) / 2, bowl.bend[i], (ahead - behind) / 2
        bowl.bend[i], bowl.slope[i] = bend, slope
        if expected and abs(bend - expected) <= PARABOLA * expected:
            continue
        clear_of_noise = MOVED * goal < bend < inf
        factor = sqrt(goal / bend) if clear_of_noise else 1 / MOVED if bend < inf else MOVED
        factor = max(factor, 3.0) if factor > 1.0 else min(factor, 1 / 3)
        bowl.bend[i] = bend * factor * factor if clear_of_noise else 0.0
        reachable &= factor < _room(bowl, claim, variables, run, i)
        bowl.length[i] *= factor
        bowl.pending[count] = i
        count += 1
    bowl.waiting = count
    return reachable


@kernel
def _conjugate(bowl: Bowl) -> bool:
    """Eliminate the cross terms by turning the axes. Returns whether each keeps a clear bend."""
    H, bend, moving, regular = bowl.H, bowl.bend, bowl.moving, True
    for k in range(bowl.count):
        i = moving[k]
        H[i, i] = bend[i]
        axpby(bowl.length[i], bowl.axes[i], 0.0, bowl.axes[i])
        bowl.length[i] = 1.0
    for k in range(bowl.count):
        i = moving[k]
        distinct = H[i, i] > PIVOT * bend[i]
        regular &= distinct
        bend[i] = H[i, i]
        for later in range(k + 1, bowl.count if distinct else 0):
            j = moving[later]
            share = H[i, j] / H[i, i]
            if abs(share) < inf:
                axpby(-share, bowl.axes[i], 1.0, bowl.axes[j])
                bowl.slope[j] -= share * bowl.slope[i]
            for other in range(later, bowl.count):
                H[j, moving[other]] -= share * H[i, moving[other]]
    return regular


@kernel
def next_round(bowl: Bowl, claim: Claim, variables: Variables, run: Run) -> int:
    """Returns its number of probes. The last round is the bottom of the parabola."""
    pairs = bowl.count * (bowl.count - 1)
    if bowl.stage == BOTTOM:
        return 0
    if bowl.stage == AXES:
        bowl.rounds += 1
        reachable = bowl.centre < inf and _rescale(bowl, claim, variables, run)
        if not reachable or (bowl.waiting and bowl.rounds > RESCALINGS):
            bowl.stage = ROUGH
            return 0
        if bowl.waiting:
            return 2 * bowl.waiting
        # Axes that no generation has learnt are not taken on trust.
        needed = bowl.whole or not run.record.age
        if (
            bowl.axes.size
            and pairs
            and (needed or pairs <= max(PAIRS, PAIRS_SHARE * run.tally.nfev))
        ):
            bowl.stage = CROSS
            return pairs
    elif not _conjugate(bowl):
        bowl.hessians, bowl.stage = bowl.hessians + 1, ROUGH
        return measure_axes(bowl) - 1 if bowl.hessians < HESSIANS else 0
    clear(bowl.step)
    bowl.stage, bowl.gain = BOTTOM, claim.f - bowl.centre
    for k in range(bowl.count):
        i = bowl.moving[k]
        share = -0.5 * bowl.slope[i] / bowl.bend[i]
        _add_axis(bowl, i, share, bowl.step)
        bowl.gain += share * share * bowl.bend[i]
    axpby(min(1.0, _longest(claim, variables, run, bowl.step)), bowl.step, 0.0, bowl.step)
    return 1
