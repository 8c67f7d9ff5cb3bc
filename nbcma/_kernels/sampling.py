"""From random numbers to points."""

from math import sqrt

from .jit import Floats, kernel
from .linalg import GENERAL, UPPER_B, product
from .random import fill_normal
from .simd import axpby, dot
from .state import State


@kernel
def orthogonalize(Z: Floats, squares: Floats, rows: int, n: int) -> None:
    """Gram-Schmidt on each n rows in turn. Rows keep their lengths, so each stays normal."""
    for first in range(0, rows, n):
        end = min(first + n, rows)
        for i in range(first, end):
            squares[i] = dot(Z[i], Z[i])
        for i in range(first, end):
            z = Z[i]
            inverse = 1.0 / max(dot(z, z), 1e-300)
            for k in range(i + 1, end):  # independent of each other, so they overlap
                axpby(-dot(z, Z[k]) * inverse, z, 1.0, Z[k])
            axpby(sqrt(squares[i] * inverse), z, 0.0, z)


@kernel
def sample(s: State) -> None:
    """y = z U for every point (Hansen and Auger, eq. 56)."""
    fill_normal(s.rng, s.Z, s.lam, s.n)
    if s.orthogonal:
        orthogonalize(s.Z, s.w, s.lam, s.n)
    product(s.Y, s.Z, s.U, UPPER_B if s.triangular else GENERAL, s.lam, s.n, s.n, 0.0)


@kernel
def place(s: State) -> None:
    """x = mean + sigma D y, in the first n columns of X."""
    mean, D, sigma = s.mean, s.D, s.sigma
    for i in range(s.lam):
        x, y = s.X[i], s.Y[i]
        for j in range(s.n):
            x[j] = mean[j] + sigma * D[j] * y[j]
