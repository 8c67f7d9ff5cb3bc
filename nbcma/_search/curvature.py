"""The Hessian at a point, and its softest direction, which leads off a saddle or along a valley."""

import numpy as np

from .._native.jit import Floats, Ints
from .probing import Procedure, evaluate


def hessian(x: Floats, f: float, columns: Ints, h: Floats, popsize: int) -> Procedure[Floats]:
    """In these variables and in units of their steps h, by central differences.

    It is 0 if a value was not finite.
    """
    i, j = np.triu_indices(columns.size)
    Y = np.zeros((i.size, x.size))
    Y[np.arange(i.size), columns[i]], Y[np.arange(i.size), columns[j]] = h[i], h[j]
    rises = (yield from evaluate(np.concatenate([x + Y, x - Y]), popsize)).values - f
    bends = np.zeros((columns.size, columns.size))
    if not (abs(rises) < 1e300).all():
        return bends
    bends[j, i] = bends[i, j] = rises[: i.size] + rises[i.size :]
    own = bends.diagonal().copy()
    H = (bends - own - own[:, None]) / 2
    np.fill_diagonal(H, own)
    return H


def softest(H: Floats) -> Floats:
    """The direction of least curvature, or 0 if there is no curvature at all."""
    unit = abs(H).max()
    return np.linalg.eigh(H / unit)[1][:, 0] if unit else np.zeros(len(H))
