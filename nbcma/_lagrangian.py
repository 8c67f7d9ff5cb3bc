"""An adaptive augmented Lagrangian, after Atamna, Auger and Hansen (2017)."""

from dataclasses import dataclass, field
from math import inf

import numpy as np
from numpy.typing import NDArray

from ._kernels.jit import Floats

_LARGEST = 1e150


def _empty() -> Floats:
    return np.zeros(0)


def _quartile_range(values: Floats) -> Floats:
    ordered, quarter = np.sort(values, axis=0), len(values) // 4
    return np.asarray(ordered[-1 - quarter] - ordered[quarter])


@dataclass
class Lagrangian:
    """One multiplier and one penalty factor per constraint; both are zero until it is violated."""

    gamma: Floats = field(default_factory=_empty)
    omega: Floats = field(default_factory=_empty)
    margin: Floats = field(default_factory=_empty)  # by which the inequalities are tightened
    last_g: Floats = field(default_factory=_empty)
    last_f: float = inf

    def penalty(self, G: Floats, equal: NDArray[np.bool_]) -> Floats:
        with np.errstate(all="ignore"):
            floor = np.where(equal | (self.omega == 0), -inf, -self.gamma / self.omega)
            g = np.where(self.omega > 0, np.maximum(G + self.margin, floor), 0.0)
            total = (g * (self.gamma + 0.5 * self.omega * g)).sum(axis=-1)
        return np.where(np.isfinite(total) & (inf > G).all(axis=-1), total, inf)

    def engage(self, f: Floats, G: Floats, equal: NDArray[np.bool_], n: int) -> None:
        """Start the coefficients of constraints that more than a tenth of the batch violates."""
        if not self.omega.size:
            self.gamma, self.omega, self.margin, self.last_g = np.zeros((4, G.shape[1]))
        usable = np.isfinite(f) & (inf > G).all(axis=1)
        if self.omega.all() or not usable.any():
            return
        f, G = f[usable], np.maximum(G[usable], -_LARGEST)
        new = (self.omega == 0) & (equal | ((G > 0).mean(axis=0) > 0.1))
        spread_f = float(_quartile_range(f)) or float(np.ptp(f)) or 1.0
        spread = _quartile_range(G)
        spread = np.where(spread > 0, spread, abs(G).max(axis=0))
        new &= spread > 0
        with np.errstate(all="ignore"):
            self.gamma = np.where(new & ~equal, spread_f / (n * spread), self.gamma)
            self.omega = np.where(new, spread_f / (n * spread**2), self.omega)

    def tighten(self, G: Floats, equal: NDArray[np.bool_]) -> None:
        """Aim just inside the boundary: where k constraints meet, 1 sample in 2^k is feasible."""
        G = G[(inf > G).all(axis=1)]
        if len(G):
            with np.errstate(all="ignore"):
                extra = np.nan_to_num(10 * G.std(axis=0))
            self.margin = self.margin + np.where(equal | (self.gamma == 0), 0.0, extra)

    def adapt(self, F: Floats, G: Floats, equal: NDArray[np.bool_], n: int) -> None:
        """Update the coefficients from a batch's finite values. Its means stand for the centre."""
        gamma, omega = self.gamma, self.omega
        with np.errstate(all="ignore"):
            f, centre = float(F.mean()), G.mean(axis=0)
            g = centre + self.margin
            if self.last_f < inf:
                now, before = self.penalty(np.array([centre, self.last_g - self.margin]), equal)
                change = abs(f + now - self.last_f - before)
                weak = omega * g * g < 3 * change / n
                weak |= 5 * abs(g - self.last_g) < abs(self.last_g)
                doublings = np.where(weak, 0.05, -0.2) / n
                # The published rule is too slow once a whole batch has settled off the boundary.
                doublings[abs(g) > G.std(axis=0)] = 0.25 / n
                active = equal | (g * omega > -gamma)
                self.omega = np.minimum(omega * 2 ** (doublings * active), _LARGEST)
            gamma = np.clip(np.where(omega > 0, gamma + omega * g / 10, 0.0), -_LARGEST, _LARGEST)
        self.gamma = np.where(equal, gamma, np.maximum(gamma, 0.0))
        self.last_f, self.last_g = f, g
