"""The Hessian at a point, and its principal axes, which lead off a saddle or along a valley."""

import numpy as np

from .._native.jit import Floats, Ints
from .probing import Procedure, Values

_HESSIANS = 4
_NEARER = 0.1  # of the steps: the walls of a bent valley rise faster than a parabola
_FAINT = 1e-8  # of the largest curvature: the least that one Hessian can measure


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


def newton_step(rises: Values, h: Floats) -> Procedure[Floats | None]:
    """From 0, by differences h at first. A Hessian counts only if the next, along its axes with
    steps of equal effect, is round, and holds nearer in too. In a level or bent valley none is,
    and there is no step."""
    axes, k, level = np.diag(h), h.size, 0.0
    for _ in range(_HESSIANS):
        H = yield from hessian(
            lambda U, A=axes: rises(U @ A), np.zeros(k), 0, np.arange(k), np.ones(k)
        )
        if not (unit := abs(H).max()):
            break
        bends, turn = np.linalg.eigh(H / unit)
        level = level or unit
        bends, axes = bends * (unit / level), turn.T @ axes
        if bends[0] > 0.5 and bends[-1] < 2:
            ahead, behind = (yield from rises(_NEARER * np.vstack([axes, -axes]))).reshape(2, k)
            if not (abs((ahead + behind) / (_NEARER**2 * level) - bends) < bends / 2).all():
                break
            return np.asarray((behind - ahead) / (2 * _NEARER * level) / bends @ axes)
        axes /= np.sqrt(np.maximum(abs(bends), _FAINT))[:, None]
    return None
