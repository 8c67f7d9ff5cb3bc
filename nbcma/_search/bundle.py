"""The gradients around a kink.

The shortest vector in their convex hull is 0 at a minimum, and elsewhere points straight uphill
(Wolfe 1975). A bound takes up any part of that vector which would lead across it.
"""

from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .probing import Procedure
from .vicinity import Vicinity, moved

_ASIDE = 3e-3  # of the distance at which the gradients are taken: a valley's floor has none
_DIFFERENCE = 1e-4  # of that distance, for a few variables
LEVEL = 1e-7  # of the walls' slope
_BENT = 1e-3  # of the slopes: how far the differences of one gradient may disagree
_GRADIENTS = 500


class Found(NamedTuple):
    """A step that gains, and an almost level plane below the values, if there are such."""

    step: Floats | None = None
    error: float = inf  # how far below the point the plane lies
    slope: float = inf  # at most, as a share of the walls'


def _shortest_mean(G: Floats, held: NDArray[np.bool_]) -> tuple[Floats, Floats] | None:
    """The shortest convex combination of the rows of G, and its weights. What is positive in a
    `held` column counts as 0."""
    open_, g = ~(held & (G > 0).all(axis=0)), np.zeros(held.size)
    normals = np.zeros(((held & open_).sum(), open_.sum()))
    normals[range(len(normals)), np.flatnonzero(held[open_])] = -1.0
    rows, goal = np.vstack([G[:, open_], normals]), np.r_[np.zeros(open_.sum()), 1.0]
    counted = np.arange(len(rows)) < len(G)
    try:
        weights = nnls(np.vstack([rows.T, counted]), goal, maxiter=30 * len(rows))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    weights /= weights[counted].sum() or 1.0
    g[open_] = weights @ rows
    return g, weights[counted]


def way_down(
    around: Vicinity, sizes: Floats, rise: float, rounding: float, rng: np.random.Generator
) -> Procedure[Found]:
    """Each of the steps `sizes` adds `rise` to the value, which is known to within `rounding`."""
    k, held = sizes.size, around.room.min(axis=0) < sizes
    sizes, difference = sizes * around.inward, _DIFFERENCE * min(1.0, 6 / k)
    least = min(around.slack / rise, _DIFFERENCE)  # the gentlest slope that gains enough
    blur = min(rounding / rise + EPS, 1.0) / difference
    G, d, misses = np.zeros((0, k)), np.full(k, k**-0.5), 0
    best, length = Found(), inf
    errors: list[tuple[float, float]] = []  # of each gradient: at the point, and of its slopes
    for _ in range(min(5 * k + 8, _GRADIENTS)):
        u = d + _ASIDE * rng.standard_normal(k)
        u = np.where(held, abs(u) + difference, u)
        ahead = moved(sizes * u, np.arange(k), sizes * (u + difference))
        found = yield from around.rises(chain(sizes * [d, u, u - difference], ahead))
        if found[0] < -min(least, length / 2) * rise:
            return Found(sizes * d, *best[1:])
        if not (abs(found) / 1e100 < rise).all():
            break
        slopes = (found[2:] - found[1]) / rise / difference
        if abs(slopes.sum()) >= _BENT * abs(slopes).sum():  # a kink or rounding lay between these
            if (misses := misses + 1) > len(G) + 8:
                break
            continue
        G = np.vstack([G, slopes[1:]])
        errors.append((abs(rise * slopes[1:] @ u - found[1]), abs(slopes.sum()) / k))
        if not (mean := _shortest_mean(G, held)):
            break
        g, weights = mean
        length, (error, noise) = float(np.linalg.norm(g)), weights @ errors
        if length < max(least, LEVEL):
            best = Found(None, error, max(length, noise, blur))
            if length < best.slope:
                break
        d = -g / length
    return best
