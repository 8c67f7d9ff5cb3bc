"""A straight valley, as the coefficients of a polynomial in the calendar year make one.

Its floor can fall by less than the rounding over many times the size of x, and logarithms bend it.
So its corridor is followed without them, and anew in the coordinates that make it round so far. In
the end a run descends in those.
"""

from math import inf, sqrt

import numpy as np
from scipy.linalg import solve_triangular

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .corridor import HEIGHT, corridor, triangle
from .probing import Procedure
from .rerun import PATIENCE, Trial, rerun
from .rungs import CLEAR, RUNG
from .vicinity import Vicinity

_SHORTENINGS, _LENGTHENINGS = 8, 3
_ROUND = 10.0  # steps: a corridor that ends within them has no further valley
_FAINT = 1e-4  # of the value: a height that hides no dip worth a run
_AFAR, _BACK = 100.0, 0.3  # steps: those of a run from outside, and how near it must come back,
_RETURNS = 3  # so many times: in a bent valley, some 3% do by chance


class Trough:
    """A step along each of the `axes` is about as long as the corridor is wide."""

    def __init__(self, around: Vicinity, h: Floats, value: float) -> None:
        """The steps h raise the value clearly."""
        self.around, self.axes, self.rng = around, np.diag(h), np.random.default_rng(0)
        self.reach, self.lowest = np.full(h.size, inf), 0.0
        self.value = max(value, around.slack)

    def _steps(self, U: Floats) -> Floats:
        return self.around.reflected(U @ self.axes)

    def _rises(self, U: Floats) -> Procedure[Floats]:
        Y, rises = self._steps(U), np.full(len(U), inf)
        near = (abs(Y) / max(1.0, -self.lowest / self.around.slack) <= self.reach).all(axis=1)
        rises[near] = yield from self.around.rises(Y[near])
        self.lowest = min(self.lowest, float(rises.min()))
        return rises

    def _heights(self, lengths: Floats) -> Procedure[Floats]:
        """The lesser and the greater rise of so many steps along each axis, in slacks."""
        rises = yield from self._rises(np.vstack([np.diag(lengths), -np.diag(lengths)]))
        return np.asarray(np.sort(rises.reshape(2, -1), axis=0) / self.around.slack)

    def _size_up(self) -> Procedure[None]:
        """A run's last steps follow the valley, and so the first probes may be far up its walls.
        Next to a step of rounding they rise at once, and are far too short."""
        k, top = len(self.axes), self.value / self.around.slack
        for _ in range(_SHORTENINGS):
            low, high = np.nan_to_num((yield from self._heights(np.ones(k))), nan=1e6, posinf=1e6)
            if low.max() < HEIGHT and high.min() > RUNG:
                break
            self.axes /= np.sqrt(np.clip(CLEAR, low, np.maximum(high, 1.0)) / CLEAR)
        # The steps that double the value are as large as a fit's residuals. Beyond `reach`, the
        # rounding of these would pass for a gain.
        doubling = np.full(k, sqrt(top / CLEAR))
        for _ in range(_LENGTHENINGS):
            heights = (yield from self._heights(doubling))[0]
            doubling *= np.sqrt(np.fmax(top / np.maximum(heights, CLEAR * doubling), 1.0))
        self.reach = 0.1 / EPS / top * doubling * self.axes.diagonal()
        self.axes *= sqrt(HEIGHT / CLEAR)

    def _corridor(self, heading: Floats | None = None) -> Procedure[Floats]:
        """Points in it as rows, the farthest last."""
        k, around = len(self.axes), self.around
        trial = Trial(np.zeros(k), None, around.popsize, self.rng)
        U = yield from corridor(trial, k, self._rises, around.slack, heading=heading)
        U = np.vstack([np.zeros(k), U])
        return np.asarray(U[np.linalg.norm(U, axis=1).argsort()])

    def _descend(
        self, start: Floats, step: float, patience: float = inf
    ) -> Procedure[tuple[float, Floats]]:
        """How far above the point a run ends, and where."""
        k, around = start.size, self.around
        shaped = Vicinity(self._rises, np.full((2, k), inf), around.slack, around.popsize)
        end, place = yield from rerun(shaped, start, np.full(k, step), True, self.rng, patience)
        return end, self._steps(step * place) if end < inf else place

    def explore(self) -> Procedure[bool]:
        """Returns whether the corridor ends within reach."""
        yield from self._size_up()
        k, first, slack = len(self.axes), self.axes, self.around.slack
        for _ in range(k + 1):
            if np.linalg.norm((U := (yield from self._corridor()))[-1]) < _ROUND:
                # That run may have ended in a corner. A convex corridor goes on only the other way.
                U = yield from self._corridor(-U[-1])
            if closed := np.linalg.norm(U[-1]) < _ROUND:
                break
            self.axes = triangle(np.vstack([self._steps(U) / sqrt(len(U)), self.axes / 2]))
        closed &= (_ROUND * np.linalg.norm(self.axes, axis=0) < self.reach).all()
        # The points in a closed corridor show a dip of about its height.
        seen = closed and self.lowest > -slack and HEIGHT * slack < _FAINT * self.value
        if self.axes is not first and not seen:
            yield from self._descend(np.zeros(k), 1.0, PATIENCE * k)
        return bool(closed)

    def attracts(self, tolerance: float) -> Procedure[bool]:
        """Whether runs from far outside the corridor all come back to the point. On a level floor
        they come to rest anywhere, however it bends."""
        self.reach *= _AFAR
        for _ in range(_RETURNS):
            start = _AFAR * self.rng.normal(size=len(self.axes))
            end, place = yield from self._descend(start, _AFAR)
            if not abs(end) <= tolerance:
                return False
            if np.linalg.norm(solve_triangular(self.axes, place, trans="T")) > _BACK:
                return False
        return True
