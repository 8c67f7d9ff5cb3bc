"""A way down from a kink, such as a sum of absolute residuals has wherever some of them are 0.

Each variable alone goes up there, and no Hessian shows the valley. But the gradients around the
point do: the shortest vector in their convex hull is 0 at a minimum, and elsewhere points straight
uphill (Wolfe 1975). A bound takes up any part of that vector which would lead across it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .._native.jit import Floats
from .probing import Procedure, Values

_FAR = 100.0  # steps over which a parabola rises 1e4 times, and a kink 100 times
_RISE = 1e5  # times the slack: at the distance where the gradients are taken
_ASIDE = 3e-3  # of that distance: a valley's floor has no gradient
_DIFFERENCE = 1e-4  # of that distance
_LEVEL = 1e-4  # of the walls' slope
_RUNGS = 20  # of the ladder down the valley


def _shortest_mean(G: Floats, normals: Floats) -> Floats:
    """The shortest convex combination of the rows of G, plus any positive one of the normals."""
    rows, goal = np.vstack([G, normals]), np.r_[np.zeros(G.shape[1]), 1.0]
    counted = np.arange(len(rows)) < len(G)
    try:
        weights = nnls(np.vstack([rows.T, counted]), goal, maxiter=30 * len(rows))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(G.shape[1])
    return np.asarray(weights @ rows / (weights[counted].sum() or 1.0))


@dataclass(frozen=True)
class Kink:
    """A point that may lie on one. Steps from it may go `down` and `up` so far."""

    rises: Values  # above the point's value, after some steps
    down: Floats
    up: Floats
    slack: float

    def _rises(self, Y: Floats) -> Procedure[Floats]:
        return (yield from self.rises(np.clip(Y, -self.down, self.up)))

    @property
    def _inward(self) -> Floats:
        return np.where(self.up >= self.down, 1.0, -1.0)

    def _sizes(self, h: Floats) -> Procedure[Floats | None]:
        """Steps that all raise the value alike, or None if the values are smooth."""
        k, axes = h.size, np.diag(h * self._inward)
        free = _FAR * h < np.minimum(self.down, self.up)
        Y = np.vstack([axes, -axes[free]])
        near, far = both = (yield from self._rises(np.vstack([Y, _FAR * Y]))).reshape(2, -1)
        with np.errstate(all="ignore"):
            both[:, np.flatnonzero(free)] += both[:, k:]
            near, far = abs(both[:, :k])
            powers = np.log(far / near) / np.log(_FAR)
            sizes = _FAR * h * (_RISE * self.slack / far) ** (1 / np.fmax(1, np.fmin(powers, 2)))
        sizes = np.where((far > self.slack) & (sizes < np.inf), sizes, 0.0)
        if (free & (powers < 1.5) & (near > self.slack)).any():
            return sizes
        # Each slope away from a bound is straight. A kink between them makes their sum too large.
        if (held := ~free & (powers < 1.5) & (sizes > 0)).sum() > 1:
            together = yield from self._rises((sizes * held * self._inward)[None])
            return sizes if together[0] < (held.sum() - 0.1) * _RISE * self.slack else None
        return None

    def _way_down(self, sizes: Floats) -> Procedure[Floats | None]:
        k, rng, inward = sizes.size, np.random.default_rng(0), self._inward
        axes = np.diag(inward)
        held = np.minimum(self.down, self.up) < sizes
        G, d = np.zeros((0, k)), inward * k**-0.5
        for _ in range(4 * k + 4):
            u = d + _ASIDE * rng.standard_normal(k)
            u = np.where(held, abs(u) * inward, u)
            found = yield from self._rises(sizes * np.vstack([d, u, u + _DIFFERENCE * axes]))
            if found[0] < -self.slack:
                return np.asarray(sizes * d)
            if not (abs(found := found / (_RISE * self.slack)) < 1e100).all():
                break
            G = np.vstack([G, inward * (found[2:] - found[1]) / _DIFFERENCE])
            g = _shortest_mean(G, -axes[held])
            if (length := np.linalg.norm(g)) < _LEVEL:
                break
            d = -g / length
        return None

    def explore(self, h: Floats) -> Procedure[None]:
        """Go down any valley until the values rise. The steps h change them by over the slack."""
        if h.size < 2 or not self.slack or (sizes := (yield from self._sizes(h))) is None:
            return
        if (step := (yield from self._way_down(sizes))) is None:
            return
        lowest = 0.0
        for rung in np.logspace(0, _RUNGS, _RUNGS + 1):
            if not (rise := (yield from self._rises(rung * step[None]))[0]) < lowest:
                return
            lowest = rise
