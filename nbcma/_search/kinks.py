"""A way down from a kink, such as a sum of absolute residuals has wherever some of them are 0.

Each variable alone goes up there, and no Hessian shows the valley. But the gradients around the
point do: the shortest vector in their convex hull is 0 at a minimum, and elsewhere points straight
uphill (Wolfe 1975).
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from .._native.jit import Floats
from .probing import Procedure

_FAR = 100.0  # steps over which a parabola rises 1e4 times, and a kink 100 times
_RISE = 1e5  # times the slack: at the distance where the gradients are taken
_ASIDE = 3e-3  # of that distance: a valley's floor has no gradient
_DIFFERENCE = 1e-4  # of that distance
_LEVEL = 1e-4  # of the walls' slope


def _shortest_mean(G: Floats) -> Floats:
    """The shortest convex combination of the rows."""
    goal = np.r_[np.zeros(G.shape[1]), 1.0]
    try:
        weights = nnls(np.vstack([G.T, np.ones(len(G))]), goal, maxiter=30 * len(G))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(G.shape[1])
    return np.asarray(weights @ G / (weights.sum() or 1.0))


def way_down(
    rises: Callable[[Floats], Procedure[Floats]], bends: Floats, slack: float
) -> Procedure[Floats]:
    """A step that leads down, or 0 if there is no kink or no such step.

    `rises` gives the values above the point's after some steps. `bends` is their sum for a step of
    1 and of -1 in each variable.
    """
    k, rng, rise = bends.size, np.random.default_rng(0), _RISE * slack
    axes, none = np.eye(k), np.zeros(k)
    far = (yield from rises(_FAR * np.r_[axes, -axes])).reshape(2, k).sum(axis=0)
    with np.errstate(all="ignore"):
        powers = np.log(far / bends) / np.log(_FAR)
        if not ((powers < 1.5) & (bends > slack)).any() or not rise:
            return none
        sizes = _FAR * (rise / far) ** (1 / np.fmax(1.0, np.fmin(powers, 2.0)))
    sizes = np.where((far > slack) & (sizes < np.inf), sizes, 0.0)
    G, d = np.zeros((0, k)), np.full(k, k**-0.5)
    for _ in range(4 * k + 4):
        u = d + _ASIDE * rng.standard_normal(k)
        found = (yield from rises(sizes * np.vstack([d, u, u + _DIFFERENCE * axes]))) / rise
        if found[0] < -1 / _RISE:
            return np.asarray(sizes * d)
        if not (abs(found) < 1e100).all():
            break
        G = np.vstack([G, (found[2:] - found[1]) / _DIFFERENCE])
        g = _shortest_mean(G)
        if (length := np.linalg.norm(g)) < _LEVEL:
            break
        d = -g / length
    return none
