"""PSA-CMA-ES (Nishida and Akimoto 2018)."""

from math import erfc, exp, pi, sqrt

from .covariance import learn, queue_terms, track_change
from .jit import kernel
from .linalg import TRANSPOSE_A, product
from .paths import cumulate, move_mean, recombine, step_size_ratio
from .simd import axpby, dot
from .state import State
from .weights import chapter_rates


@kernel
def resize(s: State) -> None:
    """Set the constants for `lam`, and the optimal normalized step size that goes with them."""
    chapter_rates(s)
    c = x = 0.0
    for i in range(s.lam // 2 - 1, -1, -1):
        p = (i + 0.625) / (s.lam + 0.25)  # Blom's approximation of the order statistics
        for _ in range(50):  # Newton's method for Φ⁻¹(p), from the neighbouring quantile
            step = (0.5 * erfc(-x / sqrt(2.0)) - p) * sqrt(2.0 * pi) * exp(0.5 * x * x)
            x -= step
            if abs(step) < 1e-7:
                break
        c -= s.weights[i] * x
    s.sigma_star = c * s.mu_eff / (s.n - 1 + c * c * s.mu_eff)


@kernel
def _expected_change(s: State) -> float:
    """The squared length of a generation's change under random selection."""
    n, c_1, c_mu, gamma_c = s.n, s.c_1, s.c_mu, s.gamma_c
    cubes = 0.0
    for i in range(s.lam // 2):
        cubes += s.weights[i] ** 3
    A = 4.0 * s.gamma_sigma * (n / s.chi**2 - 1.0) * (s.c_sigma / s.d_sigma) ** 2
    K = c_mu**2 / s.mu_eff + s.c_c * (2.0 - s.c_c) * c_1 * c_mu * s.mu_eff * cubes
    K = n * (n + 1) * K + c_1**2 * n * (gamma_c**2 * (n + 2) + 1.0 - 2.0 * gamma_c)
    return n / s.mu_eff + 0.5 * (n * A + (1.0 + 2.0 * A) * K)


@kernel
def update(s: State) -> None:
    n, beta = s.n, s.beta
    total = recombine(s)
    cumulate(s, s.p_sigma, s.c_sigma, 1.0)
    s.gamma_sigma += s.c_sigma * (2.0 - s.c_sigma) * (1.0 - s.gamma_sigma)
    limit = (1.4 + 2.0 / (n + 1)) * s.chi * sqrt(s.gamma_sigma)
    h = 1.0 if sqrt(dot(s.p_sigma, s.p_sigma)) < limit else 0.0
    cumulate(s, s.p_c, s.c_c, h)
    s.gamma_c = (1.0 - s.c_c) ** 2 * s.gamma_c + h * s.c_c * (2.0 - s.c_c)
    ratio = step_size_ratio(s, sqrt(s.gamma_sigma))
    decay = 1.0 - s.c_1 * s.gamma_c - s.c_mu * total
    count = queue_terms(s, s.c_1, s.c_mu)

    gain = sqrt(beta * (2.0 - beta) / _expected_change(s))
    axpby(gain, s.z_w, 1.0 - beta, s.path_mean)
    product(s.T, s.V, s.W, TRANSPOSE_A, n, n, count, 0.0)
    length = 0.5 * track_change(s, ratio * ratio, decay, 1.0 - beta, gain)[1]
    length += dot(s.path_mean, s.path_mean)
    s.gamma_theta += beta * (2.0 - beta) * (1.0 - s.gamma_theta)
    wanted = s.lam_real * exp(beta * (s.gamma_theta - length / s.alpha))
    s.lam_real = min(max(wanted, s.lam_min), s.lam_max)

    move_mean(s, 1.0, s.y_w)
    s.sigma *= ratio
    learn(s, decay, count)
    if int(s.lam_real + 0.5) != s.lam:
        before = s.sigma_star
        s.lam = int(s.lam_real + 0.5)
        resize(s)
        s.sigma *= s.sigma_star / before
