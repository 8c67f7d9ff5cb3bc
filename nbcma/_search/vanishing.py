"""Whether values that fall towards 0 arrive there, and whether they do so at one place only.

A run cannot tell from a value of 1e-15 whether the minimum is 0 or 1e-20, nor whether the problem
only begins at that size. But it has learnt a shape in which conjugate gradients gain about a digit
for every n evaluations, ten times its own rate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .._problem.settings import Settings
from .probing import Procedure, reach

GONE = 1e-15  # of a run's last value: what is left of it counts as 0
_ULPS = 32  # by which x is moved to see what its rounding is worth
_ITERATIONS = 40
_SLOW = 0.7  # two iterations that leave more of the value are the last
_AWAY = 1e4, 1e-7  # the least distance of a second descent: in the run's steps, and of the sizes
_CLEAR = 5.0  # such distances: a variable that is nearer to a bound stays where it is
_FURTHER = 100.0  # such distances: the length of its first step, if the bounds leave room
# Of one such distance: within it the descent has returned. Only 1 of 12,000 random steps has so
# small a part along a level direction.
_BACK = 0.01


@dataclass(frozen=True)
class Shape:
    """A run's steps are z U times `scales` in the variables `free`, for standard normal z."""

    free: np.ndarray
    scales: Floats
    U: Floats | None  # None for the identity

    @property
    def stds(self) -> Floats:
        return abs(self.scales) * (1.0 if self.U is None else np.linalg.norm(self.U, axis=0))

    def turned(self, z: Floats) -> Floats:
        return z if self.U is None else z @ self.U


class Descent:
    """The lowest point so far is `x`, with the value `f`."""

    def __init__(self, settings: Settings, shape: Shape, x: Floats, f: float) -> None:
        self.shape, self.popsize, self.box = shape, settings.popsize, reach(settings.space, x)
        self.x, self.f = x, f

    def _points(self, Y: Floats) -> Floats:
        X = np.tile(self.x, (len(Y), 1))
        X[:, self.shape.free] += Y * self.shape.scales
        return np.clip(X, *self.box)

    def _rises(self, h: float) -> Procedure[Floats]:
        """At the distance h along each of the run's axes."""
        n, U = self.shape.free.size, self.shape.U
        rises = np.empty(n)
        for k in range(0, n, self.popsize):
            rows = min(self.popsize, n - k)
            axes = np.eye(rows, n, k) if U is None else U[k : k + rows]
            rises[k : k + rows] = (yield self._points(h * axes)).values - self.f
        return rises

    def _line(self, z: Floats, slope: float) -> Procedure[None]:
        """Go to the vertex of the parabola along z."""
        y = self.shape.turned(z)[None]
        bend = float((yield self._points(y)).values[0]) - self.f - slope
        if -0.5e-6 * slope < bend < inf:
            point = self._points(-0.5 * slope / bend * y)
            if (value := float((yield point).values[0])) < self.f:
                self.x, self.f = point[0], value

    def _descend(self, arrived: Callable[[], bool]) -> Procedure[None]:
        """Polak-Ribière. With the curvatures known, forward differences are as good as central."""
        ahead, behind = (yield from self._rises(1.0)), (yield from self._rises(-1.0))
        past, z, g_old = [inf, self.f], np.zeros(ahead.size), None
        if not np.isfinite([ahead, behind]).all() or (ahead + behind).max(initial=0) <= 0:
            return
        unit, g = float((ahead + behind).max()), (ahead - behind) / 2
        bends = np.maximum((ahead + behind) / unit, EPS)
        for _ in range(_ITERATIONS):
            with np.errstate(all="ignore"):
                g = g / unit
                beta = (
                    0.0 if g_old is None else (g - g_old) @ (g / bends) / (g_old @ (g_old / bends))
                )
                z = max(beta, 0.0) * z - g / bends
                slope = unit * float(g @ z)
            if not -inf < slope < 0:
                return
            yield from self._line(z, slope)
            past.append(self.f)
            if arrived() or not 0 < self.f < min(past[-2], _SLOW * past[-3]):
                return
            h = max(sqrt(self.f / past[1]), 1e-4)
            g_old, g = g, (yield from self._rises(h)) / h - 0.5 * h * unit * bends

    def vanishes(self) -> Procedure[bool]:
        """Whether the value falls to nothing, or to what the rounding of x leaves."""
        first, free = self.f, self.shape.free
        if first > 0:
            yield from self._descend(lambda: self.f <= GONE * first)
        if abs(self.f) <= GONE * abs(first):
            return True
        # Two patterns of signs, since the effects of two variables may cancel.
        signs = np.array([np.ones(free.size), (-1.0) ** np.arange(free.size)])
        X = np.tile(self.x, (2, 1))
        X[:, free] *= 1 + _ULPS * EPS * signs * (self.shape.scales != 0)
        values = (yield np.clip(X, *self.box)).values
        return bool((abs(values[values < inf] - self.f) >= abs(self.f)).any())

    def returns(self, sizes: Floats) -> Procedure[bool]:
        """Whether a descent from a random step leads back here, and not just into a level valley.
        It stands in for a Hessian, at some 10 n evaluations."""
        home, free, stds = self.x, self.shape.free, self.shape.stds
        if not (shares := stds / sizes[free]).any():
            return False
        least = max(_AWAY[0], _AWAY[1] / shares.max())
        with np.errstate(all="ignore"):
            room = np.minimum(home - self.box[0], self.box[1] - home)[free] / (_CLEAR * stds)
        longer = room.min(initial=_FURTHER * least, where=(clear := room > least))
        self.shape = replace(self.shape, scales=longer * clear * self.shape.scales)
        z = np.random.default_rng(0).standard_normal(free.size)
        start = self._points(self.shape.turned(z)[None])
        self.x, self.f = start[0], float((yield start).values[0])

        def arrived() -> bool:
            way = (self.x - home)[free][stds > 0] / stds[stds > 0]
            return bool(np.linalg.norm(way / least) < _BACK)

        if 0 < self.f < inf:
            yield from self._descend(arrived)
        return arrived()
