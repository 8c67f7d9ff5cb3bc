"""The violation that counts as feasible, from the scale of each constraint."""

from math import inf

import numpy as np

from .._native.jit import Floats
from .constraints import Constraints, directions
from .parsing import Mask
from .space import Space

EQUALITY_TOLERANCE = 1e-6
# The scales of a constraint for which that tolerance holds as it is. Below them it is 1e-6 of
# the scale, and above them 1e-9.
_SMALL, _LARGE = 0.1, 1e3
_LEAST = 2e-6  # of a variable: 1e-9 of this is some 10 roundings
_SLOPE = 1e-3  # of a variable: a step over which even an exponential has about its slope
_NEAR_ZERO = 1e4  # deviations of a run: within them a variable may be on its way to 0


def _changes(constraints: Constraints, space: Space, x: Floats, steps: Floats) -> Floats:
    """For each of the two ways, each step and each g."""
    G = constraints(np.clip(np.vstack([x, x + steps, x - steps]), space.low, space.high))
    with np.errstate(invalid="ignore"):
        changes = abs(G[1:] - G[0])
    return np.asarray(np.where(changes < inf, changes, 0.0).reshape(2, len(steps), -1))


def scale_of(
    constraints: Constraints, space: Space, x: Floats, sizes: Floats, share: float = 0.1
) -> Floats:
    """How much each g changes near x when the variables change by their sizes, as this share
    of them shows. The jump of an integer hardly counts if real variables can make up the
    difference."""
    pattern = directions(x.size)
    steps = np.where(space.integer, 0.0, share * sizes * pattern)
    both = _changes(constraints, space, x, steps)
    real = both.max(axis=(0, 1))
    gentle = np.where(both, both, both[::-1]).min(axis=0).max(axis=0)
    if (steep := real > 2 * gentle).any():  # one way an exponential outgrows its slope by far
        slope = 100 * _changes(constraints, space, x, steps / 100).max(axis=(0, 1))
        real = np.where(steep, slope.clip(gentle, real), real)
    real /= share
    if not space.integer.any():
        return np.asarray(real)
    jumps = 10 * _changes(constraints, space, x, np.rint(pattern) * space.integer).max(axis=(0, 1))
    return np.asarray(np.where(real > 0, np.maximum(real, 1e-4 * jumps), jumps))


def homogeneous(constraints: Constraints, space: Space, x: Floats, logs: Mask) -> Mask:
    """Which g grow as a power along the ray through x, and so have no constant term."""
    doublings = np.arange(3.0)[:, None] * ~space.integer
    X = np.where(logs, x + np.log(2) * doublings, x * 2**doublings)
    one, two, four = constraints(np.clip(X, space.low, space.high))
    with np.errstate(all="ignore"):
        return np.asarray((two / one > 1.1) & (abs(four / two * one / two - 1) < 1e-6))


def _plateau_scale(constraints: Constraints, space: Space, x: Floats, logs: Mask) -> Floats:
    """For a g without a slope at x: what is left of it, if real variables have vanished from
    it or saturated, and else its limit or its change between x, x0 and points far off."""
    grown = x + np.outer([30.0, 300.0, 1500.0] * bool(logs.any()), logs)
    far = np.clip(1e3 * np.minimum(abs(x), 1e300), 1.0, None) * ~(logs | space.integer)
    X = np.vstack([x, space.x0, x - far, x + far, x + 1e15 * np.minimum(far, 1e200), grown])
    with np.errstate(all="ignore"):  # the user's function may overflow that far off
        G = constraints(np.clip(X, space.low, space.high))
        changes = abs(G[1:4] - G[0])
    other = np.maximum(abs(constraints.limit), np.where(changes < inf, changes, 0.0).max(axis=0))
    return np.asarray(np.where((G[2:] != G[0]).any(axis=0) & (G[0] != 0), abs(G[0]), other))


def tolerances(
    constraints: Constraints,
    space: Space,
    x: Floats,
    steps: Floats,
    stds: Floats,
    logs: Mask,
    paid: Floats,
    going: bool,
) -> Floats:
    """The violation of each g that counts as feasible near x.

    A variable at zero has no size of its own, and one far from its origin has too much. So a
    scale is large only by x, and small only if it is so by x0 and the first steps too, or by x
    and the constant term of g. Once a run's `stds` show that a variable is not at zero, or how
    near it is, x0 and the steps no longer count. The variables in `logs` stand for logarithms.
    Outputs cannot be probed, so they take the scales that are known from `paid` points.
    """
    if constraints.ctol is not None:
        return np.asarray(constraints.ctol[constraints.source])
    if not constraints.equal.any():
        return np.zeros(constraints.equal.size)
    # No more of a variable counts than the way to it: the rest may be the offset of a clock.
    way = np.maximum(abs(x - space.x0), _NEAR_ZERO * stds)
    most = np.maximum(np.minimum(10 * steps, way), _LEAST * abs(x))
    start = np.where(space.x0, abs(space.x0), np.minimum(steps, 1.0))
    typical = np.maximum(abs(x), np.minimum(start, _NEAR_ZERO * stds))
    # While a run goes on, a probe of a step's size must be able to meet the tolerance.
    typical = np.maximum(typical, 1e-8 * steps * going)
    near = np.maximum(10 * steps, _LEAST * abs(x))
    scale, own, large = (
        scale_of(constraints, space, x, np.where(logs, 1.0, np.minimum(size, limit)), share)
        for size, limit, share in (
            (typical, near, 0.1),
            (abs(x), near, 0.1),
            (abs(x), most, _SLOPE),
        )
    )
    if (shrunk := constraints.equal & (own < 0.1 * scale)).any():
        origin = np.where(logs, x - 50.0, np.where(space.integer, x, 1e-20 * x))
        origin = np.clip(origin, space.low, space.high)  # so the rest of the way is extrapolated
        twice = np.clip(np.where(logs | space.integer, origin, 2 * origin), space.low, space.high)
        at, beyond = constraints(np.array([origin, twice]))
        with np.errstate(all="ignore"):
            constant = np.fmin(abs(at), abs(2 * at - beyond))
        known = shrunk & (constant > 1e-15 * scale)
        scale = np.where(known, np.minimum(scale, np.maximum(own, constant)), scale)
    if (level := constraints.equal & ~constraints.paid & (scale == 0)).any():
        scale = np.where(level, _plateau_scale(constraints, space, x, logs), scale)
    scale, large = (np.where(constraints.paid, paid, own) for own in (scale, large))
    factor = np.where((scale > 0) & (scale < _SMALL), scale, np.maximum(1.0, large / _LARGE))
    return np.asarray(EQUALITY_TOLERANCE * factor * constraints.equal)
