"""The Hessian at a point, and its principal axes, which lead off a saddle or along a valley."""

import numpy as np

from .._native.jit import Floats, Ints
from .probing import Procedure, Values
from .vicinity import Vicinity

_HESSIANS = 4
_NEARER = 0.1  # of the steps: the walls of a bent valley rise faster than a parabola
FAINT = 1e-8  # of the largest curvature: the least that one Hessian can measure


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


def principal_axes(H: Floats) -> Floats:
    """As rows, from the least curvature up. They are 0 if there is no curvature at all."""
    unit = abs(H).max()
    return np.linalg.eigh(H / unit)[1].T if unit else np.zeros(H.shape)


def newton_step(around: Vicinity, h: Floats) -> Procedure[Floats | None]:
    """By differences h at first. A Hessian counts only if the next, along its axes with steps of
    equal effect, is round, and holds nearer in too. In a level or bent valley none does."""
    axes, k, level = np.diag(h), h.size, 0.0

    def rises(U: Floats) -> Procedure[Floats]:
        if not around.holds(Y := U @ axes).all():  # a bound would pass for a wall
            return np.full(len(U), np.nan)
        return (yield from around.rises(Y))

    for _ in range(_HESSIANS):
        H = yield from hessian(rises, np.zeros(k), 0.0, np.arange(k), np.ones(k))
        if not (unit := abs(H).max()):
            break
        bends, turn = np.linalg.eigh(H / unit)
        level = level or unit
        bends, axes = bends * (unit / level), turn.T @ axes
        if bends[0] > 0.5 and bends[-1] < 2:
            nearer = _NEARER * np.eye(k)
            ahead, behind = (yield from rises(np.vstack([nearer, -nearer]))).reshape(2, k) / level
            if not (abs((ahead + behind) / _NEARER**2 - bends) < bends / 2).all():
                break
            return np.asarray((behind - ahead) / (2 * _NEARER) / bends @ axes)
        axes /= np.sqrt(np.maximum(abs(bends), FAINT))[:, None]
    return None
