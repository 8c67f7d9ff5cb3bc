"""Probes along the constraints that hold a point.

A probe of one variable leaves some constraint, and the price of that hides a descent. So do the
walls of a narrow valley that runs along the constraints.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._native.jit import Floats
from .curvature import hessian, principal_axes
from .probing import Procedure
from .projection import Projection

_RUNGS = np.logspace(-9, -1, 9)  # of the first steps
_PLAY = 0.03  # of the slack: more than a probe can gain by where its projection lands
_CLEAR = 100.0  # times the slack: a curvature that the projection's play cannot spoil


@dataclass(frozen=True)
class Face:
    x: Floats
    f: float
    slack: float
    box: tuple[Floats, Floats]
    popsize: int
    project: Projection
    values: Callable[[Floats], Procedure[Floats]]

    def _rises(self, Y: Floats) -> Procedure[Floats]:
        """After each step and its projection. NaN where that found nothing feasible."""
        rises = np.full(len(Y), np.nan)
        for k in range(0, len(Y), self.popsize):
            probes = map(self.project, np.clip(self.x + Y[k : k + self.popsize], *self.box))
            X, feasible = map(np.array, zip(*probes, strict=True))
            if feasible.any():
                rises[k + np.flatnonzero(feasible)] = (yield from self.values(X[feasible])) - self.f
        return rises

    def _slide(self, directions: Iterator[Floats]) -> Procedure[None]:
        """Go up a ladder in each direction until the values rise."""
        while (Y := np.array(list(islice(directions, self.popsize)))).size:
            lowest = np.zeros(len(Y))
            for h in _RUNGS:
                rise = yield from self._rises(h * Y)
                falling = ~(rise > lowest + self.slack)
                Y, lowest = Y[falling], np.fmin(lowest, rise)[falling]

    def _bend(self) -> Procedure[None]:
        """Slide along the principal axes of the curvature. Each valley follows one of them."""
        Z = self.project.tangents(self.x)
        if (k := len(Z)) < 2:
            return
        h, level, clear = np.zeros(k), np.arange(k), max(_CLEAR * self.slack, 1e-300)
        for rung in _RUNGS[1:-1]:
            rises = yield from self._rises(rung * np.r_[Z[level], -Z[level]])
            bends = abs(rises.reshape(2, -1).sum(axis=0))
            # Further out, the values may grow much faster than a parabola.
            over = np.fmin(np.fmax(bends, clear), 100 * clear) / clear
            h[level], level = rung / np.sqrt(over), level[~(bends > clear)]
        H = yield from hessian(lambda U: self._rises(U @ Z), np.zeros(k), 0.0, np.arange(k), h)
        if H.any():
            U = principal_axes(H) * h
            Y = U / abs(U).max(axis=1, keepdims=True) @ Z
            yield from self._slide(iter(np.r_[Y, -Y]))

    def explore(self, pairs: bool) -> Procedure[None]:
        yield from self._slide(self.project.edges(self.x))
        if pairs:
            yield from self._bend()

    def gains_by_growing(self, j: int) -> Procedure[bool]:
        """Whether a positive variable had better be over ten times as large. However little that
        gains, it may be the entrance to a valley."""
        Y = np.outer(_RUNGS, self.project.raising(self.x, j))
        for step in Y[Y[:, j] > 10 * self.x[j]]:
            if abs(rise := (yield from self._rises(step[None]))[0]) > _PLAY * self.slack:
                return bool(rise < 0)
        return False
