"""A global search along each variable, which pays only if the objective is a sum over them."""

from math import inf

import numpy as np

from .._native.jit import Floats
from .._problem.settings import Settings
from .procedure import Procedure, along_axes, evaluate, reach

_SPLITS = 3  # of the variables into two halves, to look for an interaction
_ROUNDS = 150  # points along each variable
_COMBINE = 10  # rounds after which the best of all variables are tried together


def separable(settings: Settings, x: Floats, f: float, steps: Floats, seed: int) -> Procedure[bool]:
    """Whether the effects of moving two halves of the variables add up, to within rounding."""
    space, rng = settings.space, np.random.default_rng(seed)
    for _ in range(_SPLITS):
        moved = np.clip(x + steps * rng.uniform(-1, 1, x.size), *reach(space, x))
        half = np.isin(np.arange(x.size), rng.permutation(space.free)[: space.n // 2])
        X = np.array([np.where(half, moved, x), np.where(half, x, moved), moved])
        one, other, both = (yield from evaluate(X, settings.popsize)).values.tolist()
        if not abs(both - one - other + f) <= 1e-12 * max(abs(f), abs(both), abs(one)) < inf:
            return False
    return True


def _next(t: Floats, v: Floats, refine: bool) -> float:
    """Where to look next, given sorted places and their values.

    That is the vertex of the parabola around a local minimum that promises most, or else the middle
    of the interval that needs the least curvature to hold a better point (Swarzberg et al. 1994).
    """
    v = np.minimum(v, v[v < inf].max())
    widths, best = np.diff(t), v.min()
    with np.errstate(all="ignore"):
        slopes = np.diff(v) / widths
        bends = np.diff(slopes) / (t[2:] - t[:-2])
        vertices = (t[:-2] + t[1:-1] - slopes[:-1] / bends) / 2
        gains = best - v[1:-1] + bends * (vertices - t[1:-1]) ** 2
        gains[~((slopes[:-1] < 0) & (slopes[1:] > 0) & (vertices != t[1:-1]))] = -inf
        if refine and gains.max() > 1e-14 * abs(best):
            return float(vertices[gains.argmax()])
        roots = np.sqrt(v - best + 1e-4 * (np.median(v) - best))
        k = np.argmin(np.where(widths > 0, (roots[:-1] + roots[1:]) / widths, inf))
    return float(t[k] + widths[k] / 2)


def sweep(
    settings: Settings, x: Floats, f: float, steps: Floats
) -> Procedure[tuple[Floats, float]]:
    """Search the box, or five steps either way, along all variables in turn. Returns the best
    combination and its value."""
    space, free = settings.space, settings.space.free
    low, high = reach(space, x)
    T = np.array([x, np.maximum(low, x - 5 * steps), np.minimum(high, x + 5 * steps)])[:, free]
    V, best = np.full((1, free.size), f), (x, f)
    for count in range(1, _ROUNDS + 1):
        if len(T) == len(V):
            order = T.argsort(axis=0)
            places, values = (np.take_along_axis(table, order, 0).T for table in (T, V))
            T = np.vstack(
                [T, [_next(t, v, count % 3 > 0) for t, v in zip(places, values, strict=True)]]
            )
        probed = yield from evaluate(along_axes(x, free, T[len(V)]), settings.popsize)
        V = np.vstack([V, probed.values])
        if count % _COMBINE == 0:
            point = x.copy()
            point[free] = T[V.argmin(axis=0), np.arange(free.size)]
            if (value := float((yield point[None]).values[0])) < best[1]:
                best = point, value
    return best
