"""From random numbers to points."""

from .._native.jit import kernel
from .linalg import GENERAL, UPPER_B, orthogonalize, product
from .random import fill_normal
from .run import Run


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
