"""The covariance, learnt in the coordinates of z.

With C = Uᵀ M U, an update C ← a C + Σ c y yᵀ is exactly M ← a M + Σ c z zᵀ. Now and then M is
factored into U. M stays near the identity, so C's condition number never enters the arithmetic.
"""

from math import exp, log, sqrt

from .jit import Floats, kernel
from .linalg import (
    TRANSPOSE_A,
    UPPER_A,
    UPPER_B,
    UPPER_C,
    cholesky,
    clear,
    product,
    set_identity,
    solve_transposed,
)
from .native import FACTORIZATION, UPDATE, invoke, lap
from .simd import axpby, dot
from .state import State


@kernel
def add_term(s: State, count: int, c: float, v: Floats) -> int:
    """Queue c v vᵀ after `count` other terms, and return the new count."""
    if c == 0.0:
        return count
    axpby(1.0, v, 0.0, s.V[count])
    axpby(c, v, 0.0, s.W[count])
    return count + 1


@kernel
def queue_terms(s: State, c_1: float, c_mu: float) -> int:
    """Queue the rank-one and rank-mu terms of eq. 60 (Hansen and Auger)."""
    count = 0
    for i in range(s.lam):
        count = add_term(s, count, c_mu * s.w_cov[i], s.Z[i])
    return add_term(s, count, c_1, s.p_c)


@kernel
def decay_rate(s: State, h: float, total: float) -> float:
    """The factor on the old C in eq. 60, for weights that sum to `total`."""
    return 1.0 - s.c_1 * (1.0 - (1.0 - h) * s.c_c * (2.0 - s.c_c)) - s.c_mu * total


@kernel
def shorten_negative(s: State) -> None:
    """Give every step with a negative weight the length √n, which bounds what it removes."""
    for i in range(s.lam):
        if s.w_cov[i] < 0.0:
            s.w_cov[i] *= s.n / max(dot(s.Z[i], s.Z[i]), 1e-100)


@kernel
def measure(s: State) -> None:
    """The coordinates' lengths under U, and how near U is to singular."""
    norms, U = s.norms, s.U
    clear(norms)
    for i in range(s.n):
        row = U[i]
        for j in range(norms.size):
            norms[j] += row[j] * row[j]
    longest = condition = 0.0
    for j in range(s.n):
        norm = norms[j] = sqrt(norms[j])
        longest = max(longest, norm)
        # xNES's full factor has determinant one.
        condition = max(condition, norm / abs(U[j, j]) if s.triangular else norm)
    s.condition = condition
    if longest > 1e30 or 0.0 < longest < 1e-30:  # keep the squares above in range
        shift_scale(s, longest)


@kernel
def shift_scale(s: State, factor: float) -> None:
    """Move a factor from U to sigma. The distribution stays the same."""
    for i in range(s.n):
        axpby(1.0 / factor, s.U[i], 0.0, s.U[i])
    axpby(1.0 / factor, s.norms, 0.0, s.norms)
    s.sigma *= factor


@kernel
def refactor(s: State) -> None:
    """Fold M = RᵀR into the factor: U ← R U."""
    lap(s, UPDATE)
    n = s.n
    cholesky(s.M, n)
    solve_transposed(s.M, s.p_c, n)
    product(s.U, s.M, s.U, UPPER_A | UPPER_B | UPPER_C, n, n, n, 0.0)
    set_identity(s.M, n)
    measure(s)
    s.stale = 0
    lap(s, FACTORIZATION)


@kernel
def learn(s: State, decay: float, count: int) -> None:
    """M ← decay M + the queued terms, and refactor when it is due."""
    product(s.M, s.V, s.W, TRANSPOSE_A | UPPER_C, s.n, s.n, count, decay)
    s.stale += 1
    if s.stale >= s.gap:
        invoke(s.on_refactor, s)


@kernel
def write_covariance(s: State, scale: Floats, work: Floats, out: Floats) -> None:
    """out ← diag(scale) UᵀU diag(scale), with `work` shaped like U."""
    n = s.n
    form = TRANSPOSE_A | UPPER_C | (UPPER_A | UPPER_B if s.triangular else 0)
    product(work, s.U, s.U, form, n, n, n, 0.0)
    for top in range(0, n, 32):  # in bands, so that the mirrored writes stay in cache
        for j in range(top, n):
            for i in range(top, min(top + 32, j + 1)):
                out[i, j] = out[j, i] = scale[i] * work[i, j] * scale[j]


@kernel
def unit_determinant(s: State) -> None:
    """Nomura's eq. 4.25, which leaves the path p_c U as it is."""
    total = 0.0
    for j in range(s.n):
        total += log(s.U[j, j])
    factor = exp(total / s.n)
    if factor > 0.0:
        shift_scale(s, factor)
        axpby(factor, s.p_c, 0.0, s.p_c)


@kernel
def track_change(
    s: State, scale: float, decay: float, keep: float, gain: float
) -> tuple[float, float]:
    """Feed the whitened change Δ = scale (decay I + T) - I to path_cov ← keep path_cov + gain Δ.

    Returns the squared Frobenius norms of Δ and of the path.
    """
    change = length = 0.0
    for i in range(s.n):
        row, path = s.T[i], s.path_cov[i]
        row[i] += decay - 1.0 / scale
        axpby(gain * scale, row, keep, path)
        change += dot(row, row)
        length += dot(path, path)
    return scale * scale * change, length
