"""The Hessian at a point, and its principal axes, which lead off a saddle or along a valley."""

import numpy as np

from .._native.jit import Floats, Ints
from .probing import Procedure, Values

_STRETCHES = np.array([3.0, 30.0])


def hessian(values: Values, x: Floats, f: float, columns: Ints, h: Floats) -> Procedure[Floats]:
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


def newton_step(rises: Values, h: Floats) -> Procedure[Floats | None]:
    """From 0, by differences h. None unless the Hessian foretells the rises far out along its
    softest axis, where its errors, or the walls of a bent valley, would show."""
    k = h.size
    H = yield from hessian(lambda U: rises(U * h), np.zeros(k), 0.0, np.arange(k), np.ones(k))
    bends, axes = np.linalg.eigh(H / (unit := abs(H).max() or 1.0))
    if bends[0] <= 0:
        return None
    Y = np.vstack([_STRETCHES[:, None] * axes[:, 0], np.eye(k)]) * h
    ahead, behind = (yield from rises(np.vstack([Y, -Y]))).reshape(2, -1)
    with np.errstate(all="ignore"):
        ratios = (ahead + behind)[:-k] / unit / _STRETCHES**2 / bends[0]
        step = axes @ ((behind - ahead)[-k:] / unit / 2 @ axes / bends) * h
    return step if (abs(ratios - 1) < 0.3).all() and np.isfinite(step).all() else None


def principal_axes(H: Floats) -> Floats:
    """As rows, from the least curvature up. They are 0 if there is no curvature at all."""
    unit = abs(H).max()
    return np.linalg.eigh(H / unit)[1].T if unit else np.zeros(H.shape)
