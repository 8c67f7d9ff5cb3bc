"""A walk along the floor of a smooth, level valley, which may fall further on.

Where some variables can make up for another, the point is no isolated minimum: a narrow peak that
meets one datum does so at any width. Such a valley is too narrow and too curved for a straight
probe. So the other variable is moved by growing strides, and Newton's method takes the first ones
back to the floor.
"""

from collections.abc import Generator
from contextlib import suppress
from math import inf, sqrt

import numpy as np

from .._native.jit import Floats, Ints
from .chart import REACH, Chart
from .probing import Procedure, Values

_LEVEL = 0.01  # of a variable's curvature: if the others leave less of it, there is a valley
_GROWTH = 4.0  # the ratio of successive strides,
_LONGEST = 8.0  # and their limit: the dip that ends a level stretch is twice as wide
_STRIDES = 40
_STUMBLES = 3  # short strides that may end above the floor
_CORRECTIONS = 3
_ABOVE = 0.25  # of the slack: a walk that far above a level floor leaves x the best point

_Walk = Generator[Floats, Floats, None]  # yields rows of v, and receives their values


class Valley:
    """The chart's point has the value f, and H is the Hessian in units of its steps h."""

    def __init__(self, chart: Chart, f: float, H: Floats, slack: float) -> None:
        self.chart, self.h, self.f, self.slack = chart, chart.h, f, slack
        self.roots = np.sqrt(H.diagonal())
        self.R = H / self.roots / self.roots[:, None]

    def _correct(self, v: Floats, walls: Ints, goal: float) -> Generator[Floats, Floats, float]:
        """Move v towards the floor, until its value is below `goal`. Returns that value."""
        value, R = float((yield v[None])[0]), self.R[np.ix_(walls, walls)]
        steps = np.eye(v.size)[walls] * self.h
        for _ in range(_CORRECTIONS):
            if not goal < value < inf:
                break
            ahead, behind = ((yield np.concatenate([v + steps, v - steps])) - value).reshape(2, -1)
            if not (abs(np.r_[ahead, behind]) < 1e300).all() or (ahead + behind).min() <= 0:
                break
            roots = np.sqrt(ahead + behind)  # the walls may steepen, but are taken not to turn
            slopes = (ahead - behind) / 2 / roots
            z = np.linalg.solve(R, slopes)
            if slopes @ z < value - goal:  # even twice the predicted gain would not do
                break
            v -= (
                (1 - sqrt(2 * _ABOVE * self.slack / max(slopes @ z, self.slack)))
                * z
                / roots
                @ steps
            )
            value = float((yield v[None])[0])
        return value

    def _walk(self, j: int, walls: Ints, tangent: Floats) -> _Walk:
        v, stride, longest = np.zeros(self.h.size), _GROWTH * self.h[j], _LONGEST
        lowest, stumbles = self.f, 0
        for _ in range(_STRIDES):
            trial = v + stride * tangent
            value = yield from self._correct(trial, walls, lowest + self.slack)
            if value <= lowest + self.slack:
                v, tangent, stride = trial, (trial - v) / stride, min(_GROWTH * stride, longest)
            else:
                stumbles += stride <= 1
                stride /= _GROWTH
                longest = max(stride, 1.0)
            if not v[j] or stumbles > _STUMBLES or (abs(v[j]) > REACH and value >= lowest):
                return
            lowest = min(lowest, value)

    def _walks(self) -> list[_Walk]:
        """The variables that are fixed to the most digits form the walls. The others walk."""
        walls, walks, widths = np.zeros(0, int), [], self.h / self.roots
        for j in np.argsort(self.h, kind="stable"):
            shares = np.linalg.solve(self.R[np.ix_(walls, walls)], self.R[walls, j])
            if 1 - shares @ self.R[walls, j] > _LEVEL:
                walls = np.append(walls, j)
                continue
            tangent = np.zeros(self.h.size)
            tangent[j], tangent[walls] = 1.0, -shares * widths[walls] / widths[j]
            walks += [self._walk(j, walls, way) for way in (tangent, -tangent)]
        return walks

    def explore(self, values: Values) -> Procedure[None]:
        """The walks keep step, so that their points share batches."""
        waiting = {walk: next(walk) for walk in self._walks()}
        while waiting:
            found = yield from values(self.chart(np.concatenate(list(waiting.values()))))
            asked, waiting = waiting, {}
            for walk, V in asked.items():
                with suppress(StopIteration):
                    waiting[walk] = walk.send(found[: len(V)])
                found = found[len(V) :]
