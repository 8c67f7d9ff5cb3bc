"""A start from the evaluations of a similar task (WS-CMA-ES, Nomura et al. 2021)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._native.jit import Floats
from ._problem import parsing

_BEST = 0.1  # the share of the points that is used: the paper's γ
_BLUR = 0.1  # of each range, around each of them: its α


def warm_start(
    X: ArrayLike, values: ArrayLike, bounds: Any, *, log: ArrayLike | None = None
) -> tuple[Floats, Floats]:
    """`x0` and `cov0` for a task that resembles the one which gave `values` at the rows of X.

    They describe the best tenth of the points, blurred by a tenth of each range. `log` is the
    mask that `minimize` will get. Values that are not finite are left out.

    >>> x0, cov0 = warm_start([[1.0, 2.0], [3.0, 4.0]], [5.0, 0.0], [(0, 10)])
    >>> x0.tolist(), cov0.tolist()
    ([3.0, 4.0], [[1.0, 0.0], [0.0, 1.0]])
    """
    points, scores = _checks.floats("X", X), _checks.floats("values", values)
    if points.ndim != 2 or not points.size or scores.shape != points.shape[:1]:
        raise ValueError(
            f"X needs a row for each of the values, got shapes {points.shape} and {scores.shape}"
        )
    n = points.shape[1]
    (low, high), logs = parsing.limits(bounds, n), parsing.mask("log", log, n)
    if not (np.isfinite([low, high]).all() and (low[logs] > 0).all()):
        raise ValueError("warm_start needs finite bounds, and positive ones where log is set")
    usable = np.flatnonzero(np.isfinite(scores) & np.isfinite(points).all(axis=1))
    if not usable.size:
        raise ValueError("warm_start needs a finite value at a finite point")
    best = usable[np.argsort(scores[usable], kind="stable")[: max(1, int(_BEST * usable.size))]]
    table = np.vstack([low, high, np.clip(points[best], low, high)])
    table[:, logs] = np.log(table[:, logs])
    x0 = table[2:].mean(axis=0)
    offsets = table[2:] - x0
    cov0 = offsets.T @ offsets / best.size + np.diag((_BLUR * (table[1] - table[0])) ** 2)
    x0[logs] = np.exp(x0[logs])
    units = np.where(logs, x0, 1.0)
    return np.clip(x0, low, high), cov0 * np.outer(units, units)
