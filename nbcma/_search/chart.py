"""Coordinates v around a point that are logarithmic away from 0, so that products are straight."""

from math import log

import numpy as np

from .._native.jit import Floats
from .._problem.parsing import Mask

REACH = log(1e20)  # how far a level valley is followed
_LINEAR = 5.0  # steps h: a variable that is nearer to 0 may cross it


class Chart:
    """The steps h raise the value at x clearly. The entries `logs` are logarithms already."""

    def __init__(self, x: Floats, h: Floats, logs: Mask) -> None:
        self._x, self._logs, self._scaled = x, logs, (abs(x) > _LINEAR * h) & ~logs
        self._unit = np.where(logs, 1.0, np.where(self._scaled, abs(x), _LINEAR * h))
        self.h = h / self._unit

    def __call__(self, V: Floats) -> Floats:
        """The point for each row."""
        x = self._x
        with np.errstate(over="ignore", invalid="ignore"):
            moved = x + np.where(self._logs, V, self._unit * np.sinh(V))
            return np.where(self._scaled, x * np.exp(np.sign(x) * V), moved)
