"""A walk along the floor of a level valley, which may fall further on.

Where some variables can make up for another, the point is no isolated minimum: a narrow peak that
meets one datum does so at any width. Such a valley is too narrow and too curved for a straight
probe. So the other variable is moved by growing strides, and Newton's method takes the first ones
back to the floor. The coordinates v are logarithmic away from 0, so that products are straight.
"""

from collections.abc import Callable, Generator
from contextlib import suppress
from math import inf, log

import numpy as np

from .._native.jit import Floats, Ints
from .probing import Procedure

_LEVEL = 0.01  # of a variable's curvature: if the others leave less of it, there is a valley
_LINEAR = 5.0  # steps h: a variable that is nearer to 0 may cross it
_GROWTH = 4.0  # the ratio of successive strides
_FARTHEST = log(1e3)  # unless the floor still falls
_STRIDES = 40
_STUMBLES = 3  # strides that may end above the floor
_CORRECTIONS = 3


class Valley:
    """At the point x with the value f, H is the Hessian in units of the steps h."""

    def __init__(self, x: Floats, f: float, h: Floats, H: Floats, slack: float) -> None:
        self.x, self.f, self.slack = x, f, slack
        self.logs, self.unit = abs(x) > _LINEAR * h, _LINEAR * h
        self.h = h / np.where(self.logs, abs(x), self.unit)
        self.roots = np.sqrt(H.diagonal())
        self.R = H / self.roots / self.roots[:, None]

    def _points(self, V: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(self.logs, self.x * np.exp(np.sign(self.x) * V), self.x + self.unit * V)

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
            v -= z / roots @ steps
            value = float((yield v[None])[0])
        return value

    def _walk(self, j: int, walls: Ints, tangent: Floats) -> Generator[Floats, Floats, None]:
        v, stride, lowest, stumbles = np.zeros(self.x.size), _GROWTH * self.h[j], self.f, 0
        for _ in range(_STRIDES):
            trial = v + stride * tangent
            value = yield from self._correct(trial, walls, lowest + self.slack)
            if value <= lowest + self.slack:
                v, tangent, stride = trial, (trial - v) / stride, min(_GROWTH * stride, 1.0)
            else:
                stride, stumbles = stride / _GROWTH, stumbles + 1
            if not v[j] or stumbles > _STUMBLES or (abs(v[j]) > _FARTHEST and value >= lowest):
                return
            lowest = min(lowest, value)

    def _walks(self) -> list[Generator[Floats, Floats, None]]:
        """The variables that are fixed to the most digits form the walls. The others walk."""
        walls, walks, widths = np.zeros(0, int), [], self.h / self.roots
        for j in np.argsort(self.h, kind="stable"):
            shares = np.linalg.solve(self.R[np.ix_(walls, walls)], self.R[walls, j])
            if 1 - shares @ self.R[walls, j] > _LEVEL:
                walls = np.append(walls, j)
                continue
            tangent = np.zeros(self.x.size)
            tangent[j], tangent[walls] = 1.0, -shares * widths[walls] / widths[j]
            walks += [self._walk(j, walls, tangent), self._walk(j, walls, -tangent)]
        return walks

    def explore(self, values: Callable[[Floats], Procedure[Floats]]) -> Procedure[None]:
        """The walks keep step, so that their points share batches."""
        waiting = {walk: next(walk) for walk in self._walks()}
        while waiting:
            found = yield from values(self._points(np.concatenate(list(waiting.values()))))
            asked, waiting = waiting, {}
            for walk, V in asked.items():
                with suppress(StopIteration):
                    waiting[walk] = walk.send(found[: len(V)])
                found = found[len(V) :]
