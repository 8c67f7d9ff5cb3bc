"""xNES and its learning rate adaptation (Nomura 2025, Algorithm 1). U is the transpose of B."""

from math import exp, sqrt

from .covariance import measure, queue_terms, track_change
from .jit import Floats, kernel
from .linalg import GENERAL, TRANSPOSE_A, clear, gram, product, set_identity
from .paths import move_mean, recombine
from .simd import axpby, dot
from .state import State

_TERMS = 10  # of the Taylor series: exact to rounding for a norm of 1/4


@kernel
def _multiply(C: Floats, A: Floats, B: Floats, r: int, beta: float) -> None:
    product(C, A, B, GENERAL, r, r, r, beta)


@kernel
def _square(s: State, r: int) -> None:
    """(I + Vᵀ F V)² is I + Vᵀ (2F + F K F) V, where K = V Vᵀ."""
    _multiply(s.G, s.F, s.K, r, 0.0)
    _multiply(s.H, s.G, s.F, r, 0.0)
    for i in range(r):
        axpby(1.0, s.H[i], 2.0, s.F[i])


@kernel
def _exponential(s: State, r: int, norm: float) -> None:
    """Find F with exp(Vᵀ E V) = I + Vᵀ F V, by scaling and squaring."""
    halvings, scale = 0, 1.0
    while norm * scale > 0.25:
        halvings, scale = halvings + 1, scale / 2
    _multiply(s.G, s.E, s.K, r, 0.0)
    for i in range(r):
        clear(s.F[i])
    for k in range(_TERMS, 0, -1):  # Horner: F ← (E + E K F) scale / k
        _multiply(s.H, s.G, s.F, r, 0.0)
        for i in range(r):
            axpby(1.0, s.E[i], 1.0, s.H[i])
            axpby(scale / k, s.H[i], 0.0, s.F[i])
    for _ in range(halvings):
        _square(s, r)


@kernel
def _adapt_rate(s: State, scale: float) -> None:
    """Lines 16 to 21, with the whitened new covariance scale (I + T)."""
    n, eta, beta = s.n, s.eta_cov, s.beta
    shape = 0.5 * eta * eta * (1.0 + 4.0 * eta * eta / (n * s.mu_eff)) * (n * n + n - 2)
    gain = sqrt(beta * (2.0 - beta) * s.mu_eff / (shape + eta * eta))  # eq. 3.16
    length = 0.5 * track_change(s, scale, 1.0, 1.0 - beta, gain)[1]
    s.gamma_theta += beta * (2.0 - beta) * (1.0 - s.gamma_theta)
    eta *= exp(min(50.0, beta * (length / s.alpha - s.gamma_theta)))
    s.eta_cov = min(s.eta_max, max(s.eta_min, eta))


@kernel
def update(s: State) -> None:
    n, lam, c = s.n, s.lam, 0.5 * s.eta_cov
    total = recombine(s)  # zero, unless a point was injected
    move_mean(s, s.eta_mean, s.y_w)
    trace = norm = 0.0
    for i in range(lam):
        term = c * s.w_cov[i] * dot(s.Z[i], s.Z[i])
        trace += term
        norm += abs(term)
    s.sigma *= exp(trace / n - c * total)

    # Σ w z zᵀ has rank lam at most. Its exponential is taken with V = Z if that is the smaller
    # problem, and with V = I otherwise.
    r = min(lam, n)
    if lam < n:
        gram(s.K, s.Z, s.Z, lam, lam)
        for i in range(lam):
            s.E[i, i] = c * s.w_cov[i]
    else:
        set_identity(s.K, n)
        product(s.E, s.V, s.W, TRANSPOSE_A, n, n, queue_terms(s, 0.0, c), 0.0)
    _exponential(s, r, norm)
    product(s.W, s.F, s.Y if lam < n else s.U, GENERAL, r, n, r, 0.0)
    product(s.U, s.Z if lam < n else s.K, s.W, TRANSPOSE_A, n, n, r, 1.0)
    shrink = exp(-trace / n)
    for i in range(n):
        axpby(shrink, s.U[i], 0.0, s.U[i])
    measure(s)

    if s.adaptive:
        _square(s, r)
        V = s.Z if lam < n else s.K
        product(s.W, s.F, V, GENERAL, r, n, r, 0.0)
        product(s.T, V, s.W, TRANSPOSE_A, n, n, r, 0.0)
        _adapt_rate(s, exp(-2.0 * c * total))
