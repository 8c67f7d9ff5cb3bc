"""From random numbers to points."""

from math import sqrt

from .._native.jit import Floats, kernel
from .._native.simd import axpby, dot
from .linalg import GENERAL, UPPER_B, product
from .random import fill_normal
from .run import Run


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
def sample(run: Run) -> None:
    """y = z U for every point (Hansen and Auger, eq. 56)."""
    dist, batch = run.dist, run.batch
    n, lam = dist.n, batch.lam
    fill_normal(run.tally.rng, batch.Z, lam, n)
    if run.rates.orthogonal:
        orthogonalize(batch.Z, batch.keys, lam, n)
    product(batch.Y, batch.Z, dist.U, UPPER_B if dist.triangular else GENERAL, lam, n, n, 0.0)


@kernel
def place(run: Run) -> None:
    """x = mean + sigma D y, in the first n columns of X."""
    dist, batch = run.dist, run.batch
    mean, D, sigma = dist.mean, dist.D, dist.sigma
    for i in range(batch.end):
        x, y = batch.X[i], batch.Y[i]
        for j in range(dist.n):
            x[j] = mean[j] + sigma * D[j] * y[j]
