"""The natural gradient on the Cholesky factor (Akimoto et al. 2010, eqs. 17 and 18)."""

from dataclasses import dataclass
from typing import ClassVar

from .._kernels.covariance import queue_terms
from .._kernels.distribution import measure, move_mean
from .._kernels.linalg import clear
from .._kernels.paths import recombine
from .._kernels.run import Run
from .._kernels.weights import plain_rates, slow_pace
from .._native.jit import Ints, kernel
from .._native.simd import LANES, axpby
from .._native.structure import Matrix, Shapes, Structure, Vector, structure, tail_of
from .base import RATE, Method, Variant, number


@dataclass(frozen=True)
class NES(Variant):
    """The natural gradient on the Cholesky factor (Akimoto et al. 2010, eqs. 17 and 18)."""

    eta_mean: float | None = number(None, RATE)
    eta_cov: float | None = number(None, RATE)


@structure
class State(Structure):
    eta_mean: float
    eta_cov: float
    sums: Matrix
    above: Vector


@kernel
def update(run: Run) -> None:
    dist, own = run.dist, tail_of(run, State)
    total = recombine(run)
    move_mean(dist, own.eta_mean, run.batch.y_w)
    # Row i of triu(Σ w z zᵀ) U is Σ w z_i S, where S sums z_j U_j over j ≥ i. Going up from the
    # last row and keeping those sums makes the product quadratic in n.
    count, V, W = queue_terms(run, 0.0, own.eta_cov), dist.V, dist.W
    for k in range(count):
        clear(own.sums[k])
    for i in range(dist.n - 1, -1, -1):
        start = i - i % LANES
        row, above = dist.U[i, start:], own.above[start:]
        clear(above)
        diagonal = 0.0
        for k in range(count):
            partial = own.sums[k, start:]
            axpby(W[k, i], partial, 1.0, above)
            axpby(V[k, i], row, 1.0, partial)
            diagonal += W[k, i] * V[k, i]
        axpby(1.0, above, 1.0 + 0.5 * (diagonal - own.eta_cov * total), row)
    measure(dist)


class NesMethod(Method[NES], of=NES):
    kernels: ClassVar = {"on_update": update}
    state = State
    collapses = True

    def shapes(self, n: int, lam: int) -> Shapes:
        shapes = super().shapes(n, lam)
        del shapes["dist.M"]
        return shapes

    def own_shapes(self, n: int, lam: int) -> Shapes:
        return {"sums": (lam + 1, n), "above": (n,)}

    def start(self, run: Run, free: Ints) -> None:
        super().start(run, free)
        own, (eta_mean, eta_cov) = tail_of(run, State), plain_rates(run.rates, run.dist.n)
        own.eta_mean, own.eta_cov = (
            self.settings.eta_mean or eta_mean,
            self.settings.eta_cov or eta_cov,
        )
        run.rates.pace = slow_pace(run.rates, own.eta_mean, own.eta_cov)
