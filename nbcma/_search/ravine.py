"""A valley without a Hessian: its floor is sharp, its values are rounded, or it has constraints.

The points in its corridor show the way, and the shape for the short runs that find the floor after
each stride.
"""

from collections.abc import Generator
from math import inf, sqrt

import numpy as np
from scipy.linalg import solve_triangular

from .._native.jit import Floats, Ints
from .corridor import GENERATIONS, HEIGHT, corridor, triangle
from .floor import LEVEL, Floor
from .probing import Procedure, Values
from .rerun import Trial
from .rungs import CLEAR

_STRIDE = 0.1  # the first, and the longest steps of a run
_FAR = 0.3  # a way that shows the corridor's direction,
_IDLE = 0.03  # and one that a variable makes alone only if it hardly matters
_STRAIGHT = 0.01  # times the width: if the way's square is less, no bend has ended the corridor
_SETTLED = 0.01  # of the way down to the goal: a run whose values differ by less will not get there
_PATIENCE = 5  # such generations


def _widths(root: Floats) -> Floats:
    """The deviation of each variable if all others are held."""
    stds, identity = np.linalg.norm(root, axis=0), np.eye(root.shape[1])
    inverse = solve_triangular(triangle(np.vstack([root / stds, 1e-15 * identity])), identity)
    return np.asarray(stds / np.linalg.norm(inverse, axis=1))


class Ravine(Floor):
    def _trial(self, k: int) -> Trial:
        return Trial(np.zeros(k), None, self.popsize, self.rng)

    def _corridor(self, values: Values, rest: Ints) -> Procedure[Floats]:
        """Points in it as rows, if only these variables move."""
        steps, k = np.minimum(sqrt(HEIGHT / CLEAR) * self.h[rest], _STRIDE), rest.size

        def rises(U: Floats) -> Procedure[Floats]:
            V = np.zeros((len(U), self.x.size))
            V[:, rest] = steps * U
            return (yield from values(self._points(V))) - self.f

        def far(U: Floats) -> bool:
            return bool((abs(steps * U) > _FAR).any())

        U = yield from corridor(self._trial(k), k, rises, self.slack, far)
        return np.asarray(np.vstack([0.1 * np.eye(k), U]) * steps)

    def _correct(self, v: Floats, walls: Ints, goal: float) -> Generator[Floats, Floats, float]:
        lowest, start, rested = float((yield v[None])[0]), v.copy(), 0
        if goal < lowest < inf:
            longest = _STRIDE / np.linalg.norm(self.across, axis=1, keepdims=True)
            widths = max(1.0, (lowest - goal) / (CLEAR * self.slack))  # to the floor, at a kink
            steps, trial = np.minimum(widths, longest) * self.across, self._trial(walls.size)
            for _ in range(GENERATIONS * walls.size):
                V = np.tile(start, (trial.lam, 1))
                V[:, walls] += trial.ask() @ steps
                found = yield V
                if found.min() < lowest:
                    lowest, v[:] = float(found.min()), V[found.argmin()]
                typical = np.sort(found)[trial.lam // 2]
                rested = (rested + 1) * (typical - lowest < _SETTLED * (lowest - goal))
                trial.tell((found - goal) / self.slack)
                if lowest <= goal or rested >= _PATIENCE or trial.ended:
                    break
        self.level |= lowest <= goal
        return lowest

    def explore(self, values: Values, popsize: int) -> Procedure[bool]:
        """The variable that goes farthest walks first. It is then held, and the next has its turn
        if that one's floor was level. Returns whether the corridor ends close by on all sides."""
        self.popsize, self.rng = popsize, np.random.default_rng(0)
        rest, self.level = np.arange(self.x.size), True
        sized = self.scaled | self.logs
        while rest.size > 1 and self.level:
            V = yield from self._corridor(values, rest)
            stds = np.linalg.norm(V, axis=0)
            order = np.argsort(-stds, kind="stable")
            j, rest, root = rest[order[0]], rest[order[1:]], triangle(V[:, order])
            way, width = abs(V).max(), _widths(root)[0] / sqrt(len(V))
            alone = len(V) * width**2 > LEVEL * root[0, 0] ** 2  # no others make up for it
            vague = way > _FAR and sized[j]  # though they may further out
            if (alone and not vague) or way**2 < _STRAIGHT * width:
                self.level = way > _IDLE
                continue
            tangent, across = np.zeros(self.x.size), root[1:, 1:]
            tangent[j], tangent[rest] = 1.0, root[0, 1:] / root[0, 0]
            self.across = across * np.exp(np.log(self.h[rest] / _widths(across)).mean())
            self.level = False
            walks = [self._walk(j, rest, way, _STRIDE) for way in (tangent, -tangent)]
            yield from self._follow(walks, values)
        return bool(sized.all() and rest.size == self.x.size - 1 and way < _IDLE and not self.level)
