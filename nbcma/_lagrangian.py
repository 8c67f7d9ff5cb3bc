"""An adaptive augmented Lagrangian, after Atamna, Auger and Hansen (2017)."""

from dataclasses import dataclass, field
from math import inf

import numpy as np
from numpy.typing import NDArray

from ._kernels.jit import Floats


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
    last_g: Floats = field(default_factory=_empty)
    last_f: float = inf

    def penalty(self, G: Floats, equal: NDArray[np.bool_]) -> Floats:
        with np.errstate(all="ignore"):
            floor = np.where(equal | (self.omega == 0), -inf, -self.gamma / self.omega)
            g = np.where(self.omega > 0, np.maximum(G, floor), 0.0)
            total = (g * (self.gamma + 0.5 * self.omega * g)).sum(axis=-1)
        return np.where(np.isfinite(total) & (G < inf).all(axis=-1), total, inf)

    def engage(self, f: Floats, G: Floats, equal: NDArray[np.bool_], n: int) -> None:
        """Start the coefficients of constraints that more than a tenth of the batch violates."""
        if not self.omega.size:
            self.gamma, self.omega, self.last_g = np.zeros((3, G.shape[1]))
        usable = np.isfinite(f) & (G < inf).all(axis=1)
        if self.omega.all() or not usable.any():
            return
        f, G = f[usable], np.maximum(G[usable], -1e150)
        new = (self.omega == 0) & (equal | ((G > 0).mean(axis=0) > 0.1))
        spread_f = float(_quartile_range(f)) or float(np.ptp(f)) or 1.0
        spread = _quartile_range(G)
        spread = np.where(spread > 0, spread, abs(G).max(axis=0))
        new &= spread > 0
        with np.errstate(all="ignore"):
            self.gamma = np.where(new & ~equal, spread_f / (n * spread), self.gamma)
            self.omega = np.where(new, spread_f / (n * spread**2), self.omega)

    def adapt(self, f: float, g: Floats, equal: NDArray[np.bool_], n: int) -> None:
        """Update the coefficients from the value and constraints at the batch's centre."""
        gamma, omega = self.gamma, self.omega
        with np.errstate(all="ignore"):
            if self.last_f < inf:
                change = abs(
                    f + self.penalty(g, equal) - self.last_f - self.penalty(self.last_g, equal)
                )
                weak = (omega * g * g < 3 * change / n) | (
                    5 * abs(g - self.last_g) < abs(self.last_g)
                )
                xi = 2 ** (1 / (5 * n))
                active = equal | (g * omega > -gamma)
                self.omega = np.minimum(
                    omega * np.where(active, np.where(weak, xi**0.25, 1 / xi), 1.0), 1e150
                )
            gamma = np.clip(np.where(omega > 0, gamma + omega * g / 5, 0.0), -1e150, 1e150)
        self.gamma = np.where(equal, gamma, np.maximum(gamma, 0.0))
        self.last_f, self.last_g = f, g
