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
# Times the slack: the rise at the distance where the gradients are taken. Rounding hides a gentle
# slope nearby, and a short valley has ended further out.
_RISES = 1e5, 1e2, 1e8
_ASIDE = 3e-3  # of that distance: a valley's floor has no gradient
_DIFFERENCE = 1e-4  # of that distance
_LEVEL = 1e-7  # of the walls' slope
_BENT = 1e-3  # of the slopes: how far the differences of one gradient may disagree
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

    def _growth(self, h: Floats) -> Procedure[tuple[Floats, Floats] | None]:
        """Steps that raise the value by the slack, and the powers of a step with which the rise
        grows. None if the values are smooth."""
        k, axes, slack = h.size, np.diag(h * self._inward), self.slack
        free = _FAR * h < np.minimum(self.down, self.up)
        Y = np.vstack([axes, -axes[free]])
        both = (yield from self._rises(np.vstack([Y, _FAR * Y]))).reshape(2, -1)
        with np.errstate(all="ignore"):
            both[:, np.flatnonzero(free)] += both[:, k:]
            near, far = abs(both[:, :k])
            powers = np.fmax(1.0, np.fmin(np.log(far / near) / np.log(_FAR), 2.0))
            sizes = _FAR * h * (slack / far) ** (1 / powers)
        sizes = np.where((far > slack) & (sizes < np.inf), sizes, 0.0)
        straight = (powers < 1.5) & (near > slack) & (sizes > 0)
        if (straight & free).any():
            return sizes, powers
        # Slopes away from bounds are straight anyway, but they add up unless there is a kink.
        if straight.sum() > 1:
            together = yield from self._rises((_FAR * straight @ axes)[None])
            if together[0] < 0.99 * far[straight].sum():
                return sizes, powers
        return None

    def _way_down(
        self, sizes: Floats, rise: float, rng: np.random.Generator
    ) -> Procedure[Floats | None]:
        """Each of the steps `sizes` adds `rise` to the value."""
        k, inward = sizes.size, self._inward
        axes = np.diag(inward)
        held = np.minimum(self.down, self.up) < sizes
        G, d, misses = np.zeros((0, k)), inward * k**-0.5, 0
        for _ in range(5 * k + 8):
            u = d + _ASIDE * rng.standard_normal(k)
            u = np.where(held, (abs(u) + _DIFFERENCE) * inward, u)
            around = u + _DIFFERENCE * np.vstack([axes, -inward])
            found = yield from self._rises(sizes * np.vstack([d, u, around]))
            if found[0] < -min(self.slack, _DIFFERENCE * rise):
                return np.asarray(sizes * d)
            if not (abs(found) / 1e100 < rise).all():
                break
            slopes = (found[2:] - found[1]) / rise / _DIFFERENCE
            if abs(slopes.sum()) > _BENT * abs(slopes).sum():  # a kink lay between these points
                if (misses := misses + 1) > k + 4:
                    break
                continue
            G = np.vstack([G, inward * slopes[:-1]])
            g = _shortest_mean(G, -axes[held])
            if (length := np.linalg.norm(g)) < _LEVEL:
                break
            d = -g / length
        return None

    def _slide(self, step: Floats) -> Procedure[float]:
        """Go up a ladder until the values rise. Returns the gain."""
        lowest = 0.0
        for rung in np.logspace(0, _RUNGS, _RUNGS + 1):
            if not (rise := float((yield from self._rises(rung * step[None]))[0])) < lowest:
                break
            lowest = rise
        return -lowest

    def explore(self, h: Floats) -> Procedure[None]:
        """Go down any valley. The steps h change the values by more than the slack."""
        if h.size < 2 or not self.slack or not (growth := (yield from self._growth(h))):
            return
        (sizes, powers), rng = growth, np.random.default_rng(0)
        for times in _RISES:
            step = yield from self._way_down(sizes * times ** (1 / powers), times * self.slack, rng)
            if step is not None and (yield from self._slide(step)) > self.slack:
                return
