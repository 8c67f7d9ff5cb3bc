"""The covariance, learnt in the coordinates of z.

With C = Uᵀ M U, an update C ← a C + Σ c y yᵀ is exactly M ← a M + Σ c z zᵀ. Now and then M is
factored into U. M stays near the identity, so C's condition number never enters the arithmetic.
"""

from .._native.calls import invoke
from .._native.jit import Floats, kernel
from .._native.simd import axpby, dot
from .distribution import Distribution, measure
from .linalg import (
    TRANSPOSE_A,
    UPPER_A,
    UPPER_B,
    UPPER_C,
    cholesky,
    product,
    set_identity,
    solve_transposed,
)
from .run import Run
from .tally import FACTORIZATION, UPDATE, lap
from .weights import Rates


@kernel
def add_term(dist: Distribution, count: int, c: float, v: Floats) -> int:
    """Queue c v vᵀ after `count` other terms, and return the new count."""
    if c == 0.0:
        return count
    axpby(1.0, v, 0.0, dist.V[count])
    axpby(c, v, 0.0, dist.W[count])
    return count + 1


@kernel
def queue_terms(run: Run, c_1: float, c_mu: float) -> int:
    """Queue the rank-one and rank-mu terms of eq. 60 (Hansen and Auger)."""
    dist, batch, count = run.dist, run.batch, 0
    for i in range(batch.lam):
        count = add_term(dist, count, c_mu * batch.w_cov[i], batch.Z[i])
    return add_term(dist, count, c_1, dist.p_c)


@kernel
def decay_rate(rates: Rates, h: float, total: float) -> float:
    """The factor on the old C in eq. 60, for weights that sum to `total`."""
    lost = (1.0 - h) * rates.c_c * (2.0 - rates.c_c)
    return 1.0 - rates.c_1 * (1.0 - lost) - rates.c_mu * total


@kernel
def refactor(run: Run) -> None:
    """Fold M = RᵀR into the factor: U ← R U."""
    lap(run.tally, UPDATE)
    dist = run.dist
    n = dist.n
    cholesky(dist.M, n)
    solve_transposed(dist.M, dist.p_c, n)
    product(dist.U, dist.M, dist.U, UPPER_A | UPPER_B | UPPER_C, n, n, n, 0.0)
    set_identity(dist.M, n)
    measure(dist)
    dist.stale = 0
    lap(run.tally, FACTORIZATION)


@kernel
def learn(run: Run, decay: float, count: int) -> None:
    """M ← decay M + the queued terms, and refactor when it is due."""
    dist = run.dist
    if run.on_learn:
        dist.decay, dist.terms = decay, count
        invoke(run.on_learn, run)
    else:
        product(dist.M, dist.V, dist.W, TRANSPOSE_A | UPPER_C, dist.n, dist.n, count, decay)
    dist.stale += 1
    if dist.stale >= dist.gap:
        invoke(run.on_refactor, run)


@kernel
def adapt_covariance(run: Run, h: float, total: float) -> None:
    """Eq. 60. A step with a negative weight gets the length √n, which bounds what it removes."""
    batch, rates = run.batch, run.rates
    for i in range(batch.lam):
        if batch.w_cov[i] < 0.0:
            batch.w_cov[i] *= run.dist.n / max(dot(batch.Z[i], batch.Z[i]), 1e-100)
    learn(run, decay_rate(rates, h, total), queue_terms(run, rates.c_1, rates.c_mu))


@kernel
def write_covariance(dist: Distribution, scale: Floats, work: Floats, out: Floats) -> None:
    """out ← diag(scale) UᵀU diag(scale), with `work` shaped like U."""
    n = dist.n
    form = TRANSPOSE_A | UPPER_C | (UPPER_A | UPPER_B if dist.triangular else 0)
    product(work, dist.U, dist.U, form, n, n, n, 0.0)
    for top in range(0, n, 32):  # in bands, so that the mirrored writes stay in cache
        for j in range(top, n):
            for i in range(top, min(top + 32, j + 1)):
                out[i, j] = out[j, i] = scale[i] * work[i, j] * scale[j]


@kernel
def track_change(
    T: Floats, path: Floats, n: int, scale: float, decay: float, keep: float, gain: float
) -> tuple[float, float]:
    """Feed the whitened change Δ = scale (decay I + T) - I to path ← keep path + gain Δ.

    Returns the squared Frobenius norms of Δ and of the path.
    """
    change = length = 0.0
    for i in range(n):
        row = T[i]
        row[i] += decay - 1.0 / scale
        axpby(gain * scale, row, keep, path[i])
        change += dot(row, row)
        length += dot(path[i], path[i])
    return scale * scale * change, length
