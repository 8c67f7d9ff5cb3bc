"""A smooth valley. Its Hessian shows the way, and Newton's method finds the floor."""

from collections.abc import Generator
from math import inf, sqrt

import numpy as np

from .._native.jit import Floats, Ints
from .floor import GROWTH, LEVEL, Floor, Walk
from .probing import Procedure, Values

_CORRECTIONS = 3
_ABOVE = 0.25  # of the slack: a walk that far above a level floor leaves x the best point


class Valley(Floor):
    def _correct(self, v: Floats, walls: Ints, goal: float) -> Generator[Floats, Floats, float]:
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
            short = sqrt(2 * _ABOVE * self.slack / max(float(slopes @ z), self.slack))
            v -= (1 - short) * z / roots @ steps
            value = float((yield v[None])[0])
        return value

    def _walks(self) -> list[Walk]:
        """The variables that are fixed to the most digits form the walls. The others walk."""
        walls, walks, widths = np.zeros(0, int), [], self.h / self.roots
        for j in np.argsort(self.h, kind="stable"):
            shares = np.linalg.solve(self.R[np.ix_(walls, walls)], self.R[walls, j])
            if 1 - shares @ self.R[walls, j] > LEVEL:
                walls = np.append(walls, j)
                continue
            tangent = np.zeros(self.h.size)
            tangent[j], tangent[walls] = 1.0, -shares * widths[walls] / widths[j]
            walks += [self._walk(j, walls, way, GROWTH * self.h[j]) for way in (tangent, -tangent)]
        return walks

    def explore(self, values: Values, H: Floats) -> Procedure[None]:
        """H is the Hessian in units of the steps h."""
        self.roots = np.sqrt(H.diagonal())
        self.R = H / self.roots / self.roots[:, None]
        yield from self._follow(self._walks(), values)
