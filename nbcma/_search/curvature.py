"""The Hessian at a point, and its principal axes, which lead off a saddle or along a valley."""

from collections.abc import Callable

import numpy as np

from .._native.jit import Floats, Ints
from .probing import Procedure


def hessian(
    values: Callable[[Floats], Procedure[Floats]], x: Floats, f: float, columns: Ints, h: Floats
) -> Procedure[Floats]:
    """In these variables and in units of their steps h, by central differences.

    It is 0 if a value was not finite.
    """
    i, j = np.triu_indices(columns.size)
    Y = np.zeros((i.size, x.size))
    Y[np.arange(i.size), columns[i]], Y[np.arange(i.size), columns[j]] = h[i], h[j]
    rises = (yield from values(np.concatenate([x + Y, x - Y]))) - f
    bends = np.zeros((columns.size, columns.size))
    if not (abs(rises) < 1e300).all():
        return bends
    bends[j, i] = bends[i, j] = rises[: i.size] + rises[i.size :]
    own = bends.diagonal().copy()
    H = (bends - own - own[:, None]) / 2
    np.fill_diagonal(H, own)
    return H


def principal_axes(H: Floats) -> Floats:
    """As rows, from the least curvature up. They are 0 if there is no curvature at all."""
    unit = abs(H).max()
    return np.linalg.eigh(H / unit)[1].T if unit else np.zeros(H.shape)
