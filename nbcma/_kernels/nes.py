"""The natural gradient on the Cholesky factor (Akimoto et al. 2010, eqs. 17 and 18)."""

from .covariance import measure, queue_terms
from .jit import kernel
from .linalg import clear
from .paths import move_mean, recombine
from .simd import LANES, axpby
from .state import State


@kernel
def update(s: State) -> None:
    total = recombine(s)
    move_mean(s, s.eta_mean, s.y_w)
    # Row i of triu(Σ w z zᵀ) U is Σ w z_i S, where S sums z_j U_j over j ≥ i. Going up from the
    # last row and keeping those sums makes the product quadratic in n.
    count = queue_terms(s, 0.0, s.eta_cov)
    for k in range(count):
        clear(s.T[k])
    for i in range(s.n - 1, -1, -1):
        start = i - i % LANES
        row, above = s.U[i, start:], s.t[start:]
        clear(above)
        diagonal = 0.0
        for k in range(count):
            partial = s.T[k, start:]
            axpby(s.W[k, i], partial, 1.0, above)
            axpby(s.V[k, i], row, 1.0, partial)
            diagonal += s.W[k, i] * s.V[k, i]
        axpby(1.0, above, 1.0 + 0.5 * (diagonal - s.eta_cov * total), row)
    measure(s)
