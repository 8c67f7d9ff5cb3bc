"""A walk along the floor of a level valley, which may fall further on.

Where some variables can make up for another, the point is no isolated minimum: a narrow peak that
meets one datum does so at any width. Such a valley is too narrow and too curved for a straight
probe. So the other variable is moved by growing strides, and the first ones, the walls, are taken
back to the floor. The coordinates v are logarithmic away from 0, so that products are straight.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import suppress
from math import log

import numpy as np

from .._native.jit import Floats, Ints
from .._problem.parsing import Mask
from .probing import Procedure, Values

LEVEL = 0.01  # of a variable's curvature: if the others leave less of it, there is a valley
GROWTH = 4.0  # the ratio of successive strides,
_LONGEST = 8.0  # and their limit: the dip that ends a level stretch is twice as wide
_REACH = log(1e20)
_LINEAR = 5.0  # steps h: a variable that is nearer to 0 may cross it
_STRIDES = 40
_STUMBLES = 3  # short strides that may end above the floor

Walk = Generator[Floats, Floats, None]  # yields rows of v, and receives their values


class Floor(ABC):
    """The point x has the value f, which the steps h raise clearly. Its entries `logs` are
    logarithms already."""

    def __init__(self, x: Floats, f: float, h: Floats, slack: float, logs: Mask) -> None:
        self.x, self.f, self.slack, self.logs = x, f, slack, logs
        self.scaled = (abs(x) > _LINEAR * h) & ~logs
        self.unit = np.where(logs, 1.0, np.where(self.scaled, abs(x), _LINEAR * h))
        self.h = h / self.unit
        self.ample = max(0.01 * abs(f), 1e3 * slack)  # a gain from which a run can go on

    def _points(self, V: Floats) -> Floats:
        V = np.clip(V, -_REACH - 2 * _LONGEST, _REACH + 2 * _LONGEST)  # lest the objective overflow
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self.x + np.where(self.logs, V, self.unit * np.sinh(V))
            return np.where(self.scaled, self.x * np.exp(np.sign(self.x) * V), moved)

    @abstractmethod
    def _correct(self, v: Floats, walls: Ints, goal: float) -> Generator[Floats, Floats, float]:
        """Move v towards the floor, until its value is below `goal`. Returns that value."""

    def _walk(self, j: int, walls: Ints, tangent: Floats, stride: float) -> Walk:
        v, longest, lowest, stumbles = np.zeros(self.h.size), _LONGEST, self.f, 0
        for _ in range(_STRIDES):
            trial = v + stride * tangent
            value = yield from self._correct(trial, walls, lowest + self.slack)
            if value <= lowest + self.slack:
                v, tangent, stride = trial, (trial - v) / stride, min(GROWTH * stride, longest)
            else:
                self._rims.append(trial)
                stumbles += stride <= 1
                stride /= GROWTH
                longest = max(stride, 1.0)
            self._endless |= (far := abs(v).max() > _REACH)
            if not v[j] or stumbles > _STUMBLES or far:
                return
            if (lowest := min(lowest, value)) < self.f - self.ample:
                return

    def _keep_step(self, walks: list[Walk], values: Values) -> Procedure[None]:
        """Their points share batches."""
        waiting = {walk: next(walk) for walk in walks}
        while waiting:
            found = yield from values(self._points(np.concatenate(list(waiting.values()))))
            asked, waiting = waiting, {}
            for walk, V in asked.items():
                with suppress(StopIteration):
                    waiting[walk] = walk.send(found[: len(V)])
                found = found[len(V) :]

    def _follow(self, walks: list[Walk], values: Values) -> Procedure[None]:
        """A valley that leads to infinity may come back with other signs, and then falls where it
        rises on this side."""
        self._rims: list[Floats] = []
        self._endless = False
        yield from self._keep_step(walks, values)
        if self._endless and self._rims:
            V = np.array(self._rims)
            flipped = self.scaled & (abs(V) > abs(V).max(axis=1, keepdims=True) / 4)
            yield from values(np.where(flipped, -1.0, 1.0) * self._points(V))
