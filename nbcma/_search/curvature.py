"""The direction of least curvature, which leads off a saddle or along a valley."""

import numpy as np

from .._native.jit import Floats, Ints
from .probing import Procedure, evaluate


def softest(x: Floats, f: float, columns: Ints, h: Floats, popsize: int) -> Procedure[Floats]:
    """A step in these variables, from their Hessian by central differences with the steps h.

    It is 0 if a value was not finite.
    """
    i, j = np.triu_indices(columns.size)
    Y = np.zeros((i.size, x.size))
    Y[np.arange(i.size), columns[i]], Y[np.arange(i.size), columns[j]] = h[i], h[j]
    rises = (yield from evaluate(np.concatenate([x + Y, x - Y]), popsize)).values - f
    bends, step = np.zeros((columns.size, columns.size)), np.zeros(x.size)
    if (abs(rises) < 1e300).all():
        bends[j, i] = rises[: i.size] + rises[i.size :]
        own = bends.diagonal().copy()
        hessian = (bends - own - own[:, None]) / 2
        np.fill_diagonal(hessian, own)
        step[columns] = h * np.linalg.eigh(hessian / (abs(own).max() or 1.0))[1][:, 0]
    return step
