"""Learning the scaling D, variable by variable (Akimoto and Hansen 2020)."""

from math import exp

from .._native.jit import Floats, kernel
from .._native.structure import Structure, Vector, structure
from .run import Run
from .weights import active_weights


@structure
class Diagonal(Structure):
    c_1: float
    c_mu: float
    change: Vector


def diagonal_rates(run: Run, own: Diagonal, c_1: float, c_mu: float, weights: Floats) -> None:
    """Set the two rates, and the weights by rank that go with them."""
    lam = run.batch.lam
    small = min(1, lam / 6) ** 2  # tiny populations make the scales drift apart
    own.c_1, own.c_mu = small * c_1, small * min(1 - c_1, c_mu)
    active_weights(run.rates, run.dist.n, lam, weights, own.c_1, own.c_mu, definite=False)


@kernel
def rescale(run: Run, own: Diagonal, path: Floats, w: Floats, total: float, rate: float) -> None:
    """D ← D exp(rate [c1 (path² - 1) + c_mu Σ w (z² - 1)]), element by element."""
    change, D, n = own.change, run.dist.D, run.dist.n
    for j in range(n):
        change[j] = own.c_1 * (path[j] * path[j] - 1.0) - own.c_mu * total
    for i in range(run.batch.lam):
        z, c = run.batch.Z[i], own.c_mu * w[i]
        for j in range(change.size):
            change[j] += c * z[j] * z[j]
    for j in range(n):
        D[j] *= exp(rate * change[j])
