"""BFGS with finite differences, in a box: the fastest way down where the objective is smooth."""

from math import inf

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats, Ints
from .._problem.settings import Settings
from .procedure import Procedure, along_axes, evaluate, reach, stencil

_DIFFERENCE = 1e-9  # of a variable's size, for a forward difference
_BOLD = 1e4  # first steps: the length of the first quasi-Newton step, before it is cut to size
_CLOSE = 0.1  # a line search ends once the parabola's vertex is this near, relatively
_TRIES = 12  # of a line search


def _value(x: Floats) -> Procedure[float]:
    return float((yield x[None]).values[0])


def _gradient(
    x: Floats,
    f: float,
    free: Ints,
    h: Floats,
    box: tuple[Floats, Floats],
    central: bool,
    popsize: int,
) -> Procedure[Floats]:
    """Over the free variables. It is not finite where a value was not."""
    ahead, behind = stencil(x, free, h, box, central)
    probes = np.concatenate([ahead, behind]) if central else ahead
    X = along_axes(x, np.resize(free, probes.size), probes)
    values = (yield from evaluate(X, popsize)).values
    at_behind = values[free.size :] if central else f
    with np.errstate(all="ignore"):
        return np.asarray((values[: free.size] - at_behind) / (ahead - behind))


def _line_search(
    x: Floats, f: float, step: Floats, slope: float, box: tuple[Floats, Floats]
) -> Procedure[tuple[Floats, float]]:
    """The best point found along `step`, by parabolas through f, the slope and the latest value."""
    t, best_t, best, best_f = 1.0, 0.0, x, f
    for _ in range(_TRIES):
        point = np.clip(x + t * step, *box)
        if (point == best).all():
            break
        value = yield from _value(point)
        if value < best_f:
            best_t, best, best_f = t, point, value
        elif best_t:
            break
        bend = value - f - slope * t
        vertex = -0.5 * slope * t * t / bend if bend > 0 else inf
        if best_t and abs(vertex - t) <= _CLOSE * t:
            break
        t = min(max(vertex, (0.1 if value == inf else 0.02) * t), 4 * t)
    return best, best_f


def descend(
    settings: Settings, x: Floats, f: float, steps: Floats, gradients: int
) -> Procedure[tuple[Floats, float]]:
    """Go down from x while that pays, for at most `gradients` times n evaluations. Returns the
    point reached and its value."""
    space, popsize = settings.space, settings.popsize
    free, n = space.free, space.n
    box, unit = reach(space, x), steps[free]
    H, last, central, radius = np.eye(n), None, False, n**0.5
    budget, fresh = gradients * n, True
    while budget > 0 and f < inf:
        size = np.maximum(abs(x[free]), 0.1 * unit)
        h = np.minimum((100 if central else 1) * _DIFFERENCE * size, 0.01 * unit + 1e3 * EPS * size)
        g = unit * (yield from _gradient(x, f, free, h, box, central, popsize))
        budget -= n * (1 + central) + 2
        with np.errstate(all="ignore"):
            if not 0 < g @ g < inf:
                break
            if fresh:  # A first guess that is too large costs a few steps back, one too small many.
                H, fresh = np.eye(n) * (_BOLD / np.linalg.norm(g)), False
            elif last and (curvature := last[0] @ (y := g - last[1])) > 0:
                # Updates mend an H that is too small only slowly (Al-Baali 1998).
                H *= max(1.0, float(curvature / (y @ H @ y)))
                s, Hy = last[0] / curvature, H @ y
                H += (curvature + y @ Hy) * np.outer(s, s) - np.outer(Hy, s) - np.outer(s, Hy)
            moves = ~(((x[free] <= box[0][free]) & (g > 0)) | ((x[free] >= box[1][free]) & (g < 0)))
            direction = -(H @ (g * moves)) * moves
            direction *= min(1.0, radius / np.linalg.norm(direction))
            slope, step = float(g @ direction), np.zeros(x.size)
            step[free] = direction * unit
        point, value = (
            (yield from _line_search(x, f, step, slope, box)) if -inf < slope < 0 else (x, f)
        )
        last = ((point - x)[free] / unit, g) if value < f else None
        x, f, gain = point, value, f - value
        if last:
            radius = max(0.1 * radius, 4 * float(np.linalg.norm(last[0])))
        # Where forward differences lead no further, central ones may.
        if gain <= 1e3 * EPS * abs(f) or (last and (abs(last[0] * unit) <= h).all()):
            if central:
                break
            central, last = True, None
    return x, f
