"""From random numbers to points."""

from .jit import kernel
from .linalg import GENERAL, UPPER_B, product
from .random import fill_normal
from .state import State


@kernel
def sample(s: State) -> None:
    """y = z U for every point (Hansen and Auger, eq. 56)."""
    fill_normal(s.rng, s.Z, s.lam, s.n)
    product(s.Y, s.Z, s.U, UPPER_B if s.triangular else GENERAL, s.lam, s.n, s.n, 0.0)


@kernel
def place(s: State) -> None:
    """x = mean + sigma D y, in the first n columns of X."""
    mean, D, sigma = s.mean, s.D, s.sigma
    for i in range(s.lam):
        x, y = s.X[i], s.Y[i]
        for j in range(s.n):
            x[j] = mean[j] + sigma * D[j] * y[j]
