"""A search space without its logarithms, which bend a valley and flatten any slope near 0."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._native.jit import Floats
from .._problem.space import TINY, Space

_LARGEST_LOG = 600.0


@dataclass(frozen=True)
class Plain:
    flat: Space  # in which the variables `logs` stand for logarithms
    logs: NDArray[np.bool_]
    origin: Floats  # the logarithms that become 1, so that nothing overflows where it matters

    def exp(self, X: Floats) -> Floats:
        return np.where(self.logs, np.exp(np.minimum(X - self.origin, _LARGEST_LOG)), X)

    def log(self, U: Floats) -> Floats:
        X = np.where(self.logs, np.log(np.maximum(U, TINY)) + self.origin, U)
        return np.clip(X, self.flat.low, self.flat.high)

    @property
    def space(self) -> Space:
        return replace(self.flat, low=self.exp(self.flat.low), high=self.exp(self.flat.high))
