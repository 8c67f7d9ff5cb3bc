"""A valley without a Hessian: its floor is sharp, its values are rounded, or it has constraints.

A run that seeks lower values shrinks onto such a floor, and stalls. So one seeks the far end of the
region whose values are only a little higher, which is a corridor with room for its steps. The
points in it show the way, and the shape for the short runs that find the floor after each stride.
"""

from collections.abc import Generator
from math import inf, sqrt

import numpy as np
from scipy.linalg import solve_triangular

from .._native.jit import Floats, Ints
from .floor import LEVEL, Floor
from .probing import Procedure, Values
from .rerun import Trial
from .rungs import CLEAR

_HEIGHT = 1e3  # of the corridor, in slacks
_FURTHER = 1.5  # times a variable's longest way so far: progress
_STRIDE = 0.1  # the first, and the longest steps of a run
_SETTLED = 0.01  # of the way down to the goal: a run whose values differ by less will not get there
_PATIENCE = 5  # such generations
_GENERATIONS = 200  # of a run, for each variable


def _triangle(root: Floats) -> Floats:
    """Another root of the same covariance. Its later rows are the steps that hold the first
    variables."""
    return np.asarray(np.linalg.qr(root, mode="r"))


def _widths(root: Floats) -> Floats:
    """The deviation of each variable if all others are held."""
    stds, identity = np.linalg.norm(root, axis=0), np.eye(root.shape[1])
    inverse = solve_triangular(_triangle(np.vstack([root / stds, 1e-15 * identity])), identity)
    return np.asarray(stds / np.linalg.norm(inverse, axis=1))


class Ravine(Floor):
    def _trial(self, k: int) -> Trial:
        return Trial(np.zeros(k), None, self.popsize, self.rng)

    def _corridor(self, values: Values) -> Procedure[Floats]:
        """Points in it, as rows."""
        steps, k = np.minimum(sqrt(_HEIGHT / CLEAR) * self.h, _STRIDE), self.h.size
        trial, found, ways, rested = self._trial(k), [np.diag(0.1 * steps)], steps.copy(), 0
        for age in range(_GENERATIONS * k):
            V = steps * trial.ask()
            rises = (yield from values(self._points(V.clip(-2, 2)))) - self.f
            way, inside = np.minimum(abs(V), 2 - abs(V)), rises < _HEIGHT * self.slack
            found.append(V[inside].clip(-2, 2))
            longest = way[inside].max(axis=0, initial=0.0)
            further = longest > _FURTHER * ways
            ways[further], rested = longest[further], (rested + 1) * (not further.any())
            # Every variable is to go far. Beyond a wall, only the way back counts.
            scores = np.arcsinh(way / steps).sum(axis=1)
            order = np.lexsort((scores, np.where(inside, -scores, rises), ~inside))
            trial.tell(order.argsort() - age * trial.lam)  # ranks that keep falling end no run
            if trial.ended or rested > 10 + 5 * k:
                break
        return np.vstack(found)

    def _correct(self, v: Floats, walls: Ints, goal: float) -> Generator[Floats, Floats, float]:
        lowest, start, rested = float((yield v[None])[0]), v.copy(), 0
        if goal < lowest < inf:
            longest = _STRIDE / np.linalg.norm(self.across, axis=0).max()
            steps = min(max(1.0, (lowest - goal) / (CLEAR * self.slack)), longest) * self.across
            trial = self._trial(walls.size)
            for _ in range(_GENERATIONS * walls.size):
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

    def explore(self, values: Values, popsize: int) -> Procedure[None]:
        """The variable with the fewest digits walks first, and the next only if that one's floor
        was level."""
        self.popsize, self.rng, self.level = popsize, np.random.default_rng(0), True
        root, rest = _triangle((yield from self._corridor(values))), np.arange(self.x.size)
        while rest.size > 1 and self.level:
            stds = np.linalg.norm(root, axis=0)
            if not (loose := _widths(root) ** 2 < LEVEL * stds**2).any():
                return
            order = np.argsort(-stds * loose, kind="stable")
            j, rest, root = rest[order[0]], rest[order[1:]], _triangle(root[:, order])
            tangent = np.zeros(self.x.size)
            tangent[j], tangent[rest], root = 1.0, root[0, 1:] / root[0, 0], root[1:, 1:]
            self.across = root * np.exp(np.log(self.h[rest] / _widths(root)).mean())
            self.level = False
            walks = [self._walk(j, rest, way, _STRIDE) for way in (tangent, -tangent)]
            yield from self._follow(walks, values)
