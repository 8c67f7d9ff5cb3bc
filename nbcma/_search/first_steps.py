"""The first steps, where the user gives no sigma0.

x0 and the box give a guess. Then each variable is moved alone, by that guess and by powers of ten
of it, until its step has the size of the way down along it.
"""

from math import exp, inf, log

from .._kernels.random import uniform
from .._kernels.run import Run
from .._kernels.stopping import EPS, NOISE
from .._kernels.variables import HUGE, LARGEST, TINY, Round, Variables, capped, copy, inside
from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, saved, structure

_SHARE = 0.3  # of |x0|, or of 1 where x0 is 0
_NEAR = 0.1  # of |x0|, for the probes: on NIST's regressions longer steps end in more side minima
_HARM = 3.0  # times the largest gain, for a step that gains nothing
_SENSIBLE = 30  # a box up to this many times as wide as the scale of x0 is the range to search
_NO_BOUND = 1e4  # one this many times as wide as the step only stands for "any size"
_DECADES = 24  # by which a step may differ from its guess, or twice as many while one gains
_BLIND = 8  # decades without an effect, after which the start is taken for 0
_REACH = 1e3  # times |x0| or 1: the longest step that has no effect at all
_ROUNDING = 1e-13  # of the guess: a shorter step counts only if it gains
_MATERIAL = 1e-3  # this share of the value
_MOST = 100  # variables: above, the probes would cost as much as a hundred generations
_REPEATS = 3  # of x0, which show noise

# What a variable's step is doing. One that stands without having grown is checked against a tenth.
CHECKING, DONE, STANDS, SHRINKING, NEW, GROWING = range(6)


@structure
class Survey(Structure):
    """If x0 violates constraints, the probes compare violations first. The variables that do not
    change those then compare values."""

    usable: Ints = saved("survey.usable")  # by constraint: whether it can tell how far to go
    g: Floats = saved("survey.g")  # at x0
    at_x0: Floats = saved("survey.at_x0")
    by_violation: int = saved("survey.by_violation")
    decade: int = saved("survey.decade")
    active: Ints = saved("survey.active")  # the variables of this round
    count: int = saved("survey.count")
    merits: Floats = saved("survey.merits")  # below and above, for each variable
    start: Floats = saved("survey.start")
    trial: Floats = saved("survey.trial")
    direction: Ints = saved("survey.direction")
    gain: Floats = saved("survey.gain")  # of the step that stands
    effect: Floats = saved("survey.effect")
    seen: Ints = saved("survey.seen")  # whether it has had an effect


@kernel
def _size(variables: Variables, j: int) -> float:
    """Of x0, in the units of the steps."""
    bent = variables.log[j] and not variables.integer[j]
    return 0.0 if bent else float(min(abs(variables.x0[j]), LARGEST))


@kernel
def _boxed(variables: Variables, j: int) -> bool:
    """Whether the box is clearly the range to search."""
    size = _size(variables, j)
    most = _NO_BOUND * max(size, 1.0) if variables.integer[j] else _SENSIBLE * size
    return bool(variables.right[j] - variables.left[j] <= most)


@kernel
def _guess(variables: Variables, j: int) -> float:
    """A step from x0 and the bounds alone."""
    size, width = _size(variables, j), variables.right[j] - variables.left[j]
    step = _SHARE * (size or 1.0)
    if variables.integer[j]:
        step = 1.0 if variables.log[j] else max(step, 1.0)
    if width > 0.0 and (_boxed(variables, j) or (size == 0.0 and width < _NO_BOUND)):
        step = width / 4
    return capped(variables, j, step)


@kernel
def guess(variables: Variables, n: int) -> bool:
    """Set the steps to the guess. Returns whether probes should improve on it."""
    unclear = False
    for j in range(variables.x0.size):
        variables.steps[j] = variables.wide[j] = _guess(variables, j)
        unclear |= variables.real[j] != 0 and not _boxed(variables, j)
    return unclear and n <= _MOST


@kernel
def revive(variables: Variables, learnt: bool) -> bool:
    """The user's steps may come from an earlier run's end, and be too small to change x, above all
    on a bound. Raise those until they do, and return whether there were any."""
    raised = False
    for j in range(variables.x0.size):
        x, step = variables.x0[j], variables.steps[j]
        low, high = variables.low[j], variables.high[j]
        least = 1e3 * EPS * (1.0 if variables.log[j] else abs(x) or _guess(variables, j))
        on_bound = min(x / 2 - low / 2, high / 2 - x / 2) <= 1e-12 * abs(x)
        vanished = step < least and (x != 0.0 or step <= 1 / LARGEST)  # at 0 any other step counts
        if vanished and low < high and (on_bound or learnt or variables.integer[j]):
            variables.steps[j] = variables.wide[j] = capped(variables, j, least)
            raised = True
    return raised


@kernel
def _place(variables: Variables, j: int, step: float) -> float:
    x = variables.x0[j]
    moved = min(max(x * exp(min(step, 709.0)), TINY), HUGE) if variables.log[j] else x + step
    return inside(variables, j, x, moved)


@kernel
def _begin_scan(own: Survey, variables: Variables) -> int:
    own.decade = own.count = 0
    for j in range(variables.x0.size):
        own.gain[j] = own.effect[j] = 0.0
        if variables.real[j] and not own.seen[j]:
            own.active[own.count], own.trial[j], own.direction[j] = j, own.start[j], NEW
            own.count += 1
    return 2 * own.count


@kernel
def begin(own: Survey, variables: Variables, run: Run, probes: Round) -> None:
    copy(variables.x0, probes.centre)
    for j in range(variables.x0.size):
        step = capped(variables, j, _NEAR * _size(variables, j) or _SHARE)
        own.start[j] = step * (0.8 + 0.2 * uniform(run.tally.rng))  # never in step with a period
        own.seen[j], probes.near[j] = 0, 2 * step * (variables.x0[j] if variables.log[j] else 1.0)
    own.by_violation = 0
    probes.count, own.decade = _REPEATS + _begin_scan(own, variables), -1


@kernel
def write(own: Survey, variables: Variables, k: int, x: Floats) -> None:
    """Probe k of the round. The very first are x0 itself."""
    copy(variables.x0, x)
    k -= _REPEATS * (own.decade < 0)
    if k >= 0:
        j = own.active[k // 2]
        x[j] = _place(variables, j, own.trial[j] if k % 2 else -own.trial[j])


@kernel
def _merit(own: Survey, run: Run, f: float, g: Floats) -> float:
    violations = 0.0
    for k in range(g.size):
        equal = run.penalty.equal[k]
        first, now = abs(own.g[k]) if equal else own.g[k], abs(g[k]) if equal else g[k]
        if own.usable[k] and 0.0 < first < inf:
            violations += max(now, 0.0) / first
        elif own.usable[k] and first < 0.0 < now:
            f = inf
    return violations if own.by_violation else f


@kernel
def read(own: Survey, run: Run, k: int, row: int) -> None:
    f, g = run.batch.values[row], run.penalty.G[row] if run.on_penalize else own.g
    k -= _REPEATS * (own.decade < 0)
    if k >= 0:
        own.merits[2 * own.active[k // 2] + k % 2] = _merit(own, run, f, g)
        return
    own.at_x0[k + _REPEATS], own.by_violation = f, 1
    copy(g, own.g)
    own.by_violation = int(_merit(own, run, f, g) > 0.0)


@kernel
def _check(own: Survey, steps: Floats, j: int, effect: float, visible: float) -> None:
    """On a slope, in a bowl or at a kink, a tenth of a step does about a tenth as much or less. If
    it does more, the step is longer than the variable's scale, as for a narrow peak's position."""
    h = own.trial[j]
    if effect > max(visible, own.effect[j] / 8):
        steps[j], own.gain[j], own.trial[j] = h / 10, 0.0, h / 10
        return
    own.direction[j] = DONE
    if effect <= visible and steps[j] == h:  # a jump gives no scale
        steps[j] = own.start[j]


@kernel
def _adapt(own: Survey, variables: Variables, f0: float, visible: float, noisy: bool) -> bool:
    """Choose each active variable's next step. Returns whether one grows because it gains."""
    steps, count, gaining, most = variables.steps, 0, False, 0.0
    for k in range(own.count):
        j = own.active[k]
        h, below, above = own.trial[j], own.merits[2 * j] - f0, own.merits[2 * j + 1] - f0
        gain, effect, before = -min(below, above), max(abs(below), abs(above)), own.effect[j]
        if own.direction[j] == CHECKING:
            _check(own, steps, j, effect, visible)
            continue
        # On the floor of a steep valley, the shortest steps gain what x0's rounding has cost.
        if gain <= visible or (h < _ROUNDING * own.start[j] and gain < _MATERIAL * abs(f0)):
            gain = 0.0
        if own.direction[j] == GROWING and effect == inf and not gain:  # it has left the domain
            own.direction[j] = STANDS
            continue
        own.seen[j] |= effect > visible
        # A longer step stands if it gains three times as much, or if nothing was seen before.
        taken = own.direction[j] != GROWING or before <= visible or gain >= 3 * own.gain[j]
        if taken:
            steps[j], own.gain[j], own.effect[j] = h, gain, effect
        x0, widest = variables.x0[j], min((variables.right[j] - variables.left[j]) / 4, LARGEST)
        # The parabola through the three values, at 10 h.
        further = below + above <= 0.15 * gain or x0 == variables.low[j] or x0 == variables.high[j]
        reach = log(_REACH / min(x0, 1.0)) if variables.log[j] else _REACH * max(abs(x0), 1.0)
        # Noise hides any effect on a bounded objective, however long the step.
        blind = effect <= visible and not noisy and (effect > 2 * before or 10 * h <= reach)
        if own.direction[j] >= NEW and taken and h < widest and (blind or (gain > 0.0 and further)):
            # A start that has shown no effect for so long may only stand for 0.
            longer = max(10 * h, _ROUNDING * (blind and own.decade >= _BLIND))
            own.direction[j], own.trial[j] = GROWING, min(longer, widest)
            gaining |= gain > 0.0
        else:
            own.direction[j] = STANDS if own.direction[j] == GROWING or gain > 0.0 else SHRINKING
    for j in range(steps.size):
        most = max(most, own.gain[j])
    for k in range(own.count):
        j = own.active[k]
        h, shrinks = own.trial[j], own.direction[j] == SHRINKING
        if shrinks and own.effect[j] <= visible:
            # Walls on both sides of x0, as where constraints meet, give no scale.
            useful = most > 0.0 and h > _ROUNDING * _size(variables, j)
            steps[j], shrinks = 10 * h if useful else own.start[j], False
        # Without a gain, a step shrinks until it does no more harm than the others do good.
        if shrinks and own.effect[j] > _HARM * most:
            own.trial[j] = h / 10
        elif own.direction[j] == DONE:
            continue
        elif own.direction[j] == STANDS or own.direction[j] == SHRINKING:
            # Under noise any step seems to do as much as a longer one.
            if noisy or steps[j] > own.start[j] or not visible < own.effect[j] < inf:
                continue
            own.direction[j], own.trial[j] = CHECKING, steps[j] / 10
        own.active[count] = j
        count += 1
    own.count = count
    return gaining


@kernel
def _fit_to_box(variables: Variables) -> None:
    """A box that fits the local steps is the range to search. Otherwise both get a run."""
    steps, both = variables.steps, False
    for j in range(steps.size):
        quarter, boxed = (variables.right[j] - variables.left[j]) / 4, _boxed(variables, j)
        steps[j] = capped(variables, j, steps[j])
        variables.wide[j] = max(steps[j], capped(variables, j, _SHARE * _size(variables, j)))
        if quarter > 0.0 and (boxed or quarter <= _NO_BOUND * steps[j]):
            variables.wide[j] = quarter
            both |= not boxed and quarter > _SENSIBLE * steps[j]
    for j in range(0 if both else steps.size):
        if variables.wide[j] == (variables.right[j] - variables.left[j]) / 4:
            steps[j] = variables.wide[j]


@kernel
def next_round(own: Survey, variables: Variables, run: Run) -> int:
    """Returns its number of probes. After the last, the steps are set."""
    one, two, three = own.at_x0[0], own.at_x0[1], own.at_x0[2]
    least, most = min(one, two, three), max(one, two, three)
    f0 = _merit(own, run, max(min(one, two), min(max(one, two), three)), own.g)
    if own.by_violation:
        least = most = f0
    own.decade = max(own.decade, 0)
    if f0 < inf:
        # A difference is real if it stands out from rounding and from noise.
        visible = max(1e3 * EPS * abs(f0), 10 * min(f0 - least, most - f0))
        noisy = run.on_compare != 0 or most - least > NOISE * abs(f0)
        gaining = _adapt(own, variables, f0, visible, noisy)
        own.decade += 1
        if own.count and own.decade < _DECADES * (1 + gaining):
            return 2 * own.count
        for k in range(own.count):  # no scale was found
            variables.steps[own.active[k]] = own.start[own.active[k]]
        for j in range(variables.x0.size):
            if variables.real[j] and not own.seen[j]:
                variables.steps[j] = own.start[j]
    if own.by_violation:
        own.by_violation = 0
        if _begin_scan(own, variables):
            return 2 * own.count
    _fit_to_box(variables)
    return 0
