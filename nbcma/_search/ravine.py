"""A level valley without a Hessian: its floor is sharp, its values are rounded, or it has constraints.

The steps of a converged run are far longer along such a valley than across it. They give the first
direction of a walk, and the shape of the short runs that take it back to the floor.
"""

from collections.abc import Generator
from math import inf

import numpy as np
from scipy.linalg import solve_triangular

from .._native.jit import Floats, Ints
from .._problem.parsing import Mask
from .probing import Procedure, Values
from .rerun import Trial
from .rungs import CLEAR
from .valley import LEVEL, Floor

_STRIDE = 0.1  # the first, and the longest steps of a run
_WIDE = 1e4  # steps h: those of a run that learns the shape
_SETTLED = 0.01  # of the way down to the goal: a run whose values differ by less will not get there
_PATIENCE = 5  # such generations
_GENERATIONS = 200  # of a run, for each variable


def given(root: Floats, known: int) -> Floats:
    """The triangular root of the steps z `root` in all but the first variables, if those are 0."""
    return np.asarray(np.linalg.qr(root, mode="r")[known:, known:])


def _widths(root: Floats) -> Floats:
    """The deviation of each variable if all others are held."""
    stds = np.linalg.norm(root, axis=0)
    triangle = given(root / stds, 0) + 1e-16 * np.eye(stds.size)
    return np.asarray(stds / np.linalg.norm(solve_triangular(triangle, np.eye(stds.size)), axis=1))


class Ravine(Floor):
    def __init__(
        self, x: Floats, f: float, h: Floats, slack: float, logs: Mask, popsize: int
    ) -> None:
        super().__init__(x, f, h, slack, logs)
        self.popsize, self.rng = popsize, np.random.default_rng(0)
        self.across = np.zeros((0, 0))  # a root of steps of the walls, each about as wide as h
        self.level = False  # whether a stride has found the floor no higher

    def _correct(self, v: Floats, walls: Ints, goal: float) -> Generator[Floats, Floats, float]:
        lowest, start, rested = float((yield v[None])[0]), v.copy(), 0
        if goal < lowest < inf:
            longest = _STRIDE / np.linalg.norm(self.across, axis=0).max()
            steps = min(max(1.0, (lowest - goal) / (CLEAR * self.slack)), longest) * self.across
            trial = Trial(np.zeros(walls.size), None, self.popsize, self.rng)
            for _ in range(_GENERATIONS * walls.size):
                V = np.tile(start, (trial.lam, 1))
                V[:, walls] += trial.ask() @ steps
                found = yield V
                if found.min() < lowest:
                    lowest, v[:] = float(found.min()), V[found.argmin()]
                typical = np.sort(found)[trial.lam // 2]
                rested = (rested + 1) * (typical - lowest < _SETTLED * (lowest - goal))
                trial.tell(found)
                if lowest <= goal or rested >= _PATIENCE or trial.ended:
                    break
        self.level |= lowest <= goal
        return lowest

    def _learn(self, values: Values) -> Procedure[Floats]:
        """The shape, where the search's own run had none."""
        steps = np.minimum(_WIDE * self.h, _STRIDE)
        trial = Trial(np.zeros(steps.size), None, self.popsize, self.rng)
        for _ in range(_GENERATIONS * steps.size):
            found = yield from values(self._points(steps * trial.ask()))
            trial.tell(found)
            if trial.ended or np.sort(found)[trial.lam // 2] < found.min() + self.slack:
                break
        return trial.root * steps

    def explore(self, values: Values, root: Floats | None) -> Procedure[None]:
        """The run's steps were z `root`. The variable with the fewest digits walks first, and the
        next only if that one's floor was level."""
        root = (yield from self._learn(values)) if root is None else root / self.unit
        rest, self.level = np.arange(self.x.size), True
        while rest.size > 1 and self.level and (stds := np.linalg.norm(root, axis=0)).all():
            if not (loose := self.sized[rest] & (_widths(root) ** 2 < LEVEL * stds**2)).any():
                return
            order = np.argsort(-stds * loose, kind="stable")
            j, rest, root = rest[order[0]], rest[order[1:]], given(root[:, order], 0)
            tangent = np.zeros(self.x.size)
            tangent[j], tangent[rest], root = 1.0, root[0, 1:] / root[0, 0], root[1:, 1:]
            if not root.diagonal().all():
                return
            self.across = root * np.exp(np.log(self.h[rest] / _widths(root)).mean())
            self.level = False
            walks = [self._walk(j, rest, way, _STRIDE) for way in (tangent, -tangent)]
            yield from self._follow(walks, values)
