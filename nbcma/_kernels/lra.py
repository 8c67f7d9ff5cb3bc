"""LRA-CMA-ES (Nomura 2025, Algorithm 2)."""

from math import exp, sqrt

from .covariance import decay_rate, learn, queue_terms, track_change, unit_determinant
from .jit import kernel
from .linalg import TRANSPOSE_A, product
from .paths import move_mean, recombine, step_size_ratio, update_paths
from .simd import axpby, dot
from .state import State

ADAPT_MEAN, ADAPT_COV = 1, 2
SLOWEST_PACE = 1e-3  # so that a run on pure noise still ends


@kernel
def _next_rate(s: State, eta: float, beta: float, signal: float, moment: float) -> float:
    """Eqs. 4.22 and 4.23."""
    if not moment > signal:
        return eta
    snr = (signal - beta / (2.0 - beta) * moment) / (moment - signal)
    push = min(1.0, max(-1.0, snr / (s.alpha * eta) - 1.0))
    return min(1.0, eta * exp(min(s.gamma * eta, beta) * push))


@kernel
def update(s: State) -> None:
    decay = recombine(s)
    decay = decay_rate(s, update_paths(s), decay)
    growth = step_size_ratio(s, 1.0) ** 2
    old_eta = s.eta_mean
    if s.adaptive & ADAPT_MEAN:  # eq. 4.20; the mean's step in local coordinates is z_w
        axpby(s.beta, s.z_w, 1.0 - s.beta, s.path_mean)
        s.moment_mean += s.beta * (dot(s.z_w, s.z_w) - s.moment_mean)
        s.eta_mean = _next_rate(s, old_eta, s.beta, dot(s.path_mean, s.path_mean), s.moment_mean)
    if s.adaptive & ADAPT_COV:
        product(s.T, s.V, s.W, TRANSPOSE_A, s.n, s.n, queue_terms(s, s.c_1, s.c_mu), 0.0)
        change, signal = track_change(s, growth, decay, 1.0 - s.beta_cov, s.beta_cov)
        s.moment_cov += s.beta_cov * (0.5 * change - s.moment_cov)
        s.eta_cov = _next_rate(s, s.eta_cov, s.beta_cov, 0.5 * signal, s.moment_cov)
    move_mean(s, s.eta_mean, s.y_w)
    # Line 19 is Σ ← kept Σ + η growth · terms. Sigma takes a common factor at once, so that it
    # does not wait for the next factorization.
    kept = 1.0 - s.eta_cov + s.eta_cov * growth * decay
    common = 1.0 - s.eta_cov + s.eta_cov * growth
    rate = s.eta_cov * growth / common
    s.sigma *= sqrt(common) * old_eta / s.eta_mean  # with eq. 4.26
    learn(s, kept / common, queue_terms(s, rate * s.c_1, rate * s.c_mu))
    if s.stale == 0:
        unit_determinant(s)
    s.pace = max(SLOWEST_PACE, min(s.eta_mean, s.eta_cov))
