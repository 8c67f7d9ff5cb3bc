"""Recombination weights and the learning rates that follow from them.

These run once, as plain Python, when a run starts, and compiled whenever PSA resizes.
"""

from math import inf, log, sqrt

from .jit import Floats, kernel
from .state import State


@kernel
def positive_weights(weights: Floats, lam: int, middle: float) -> float:
    """Weights proportional to max(0, ln middle - ln i) that sum to one. Returns mu_eff."""
    total = squares = 0.0
    for i in range(lam):
        raw = max(0.0, log(middle / (i + 1)))
        weights[i] = raw
        total += raw
        squares += raw * raw
    for i in range(lam):
        weights[i] /= total
    return total * total / squares


def active_weights(s: State, out: Floats, c_1: float, c_mu: float, definite: bool) -> float:
    """The positive weights followed by negative ones. Returns minus the sum of those."""
    raw = [log((s.lam + 1) / 2 / (i + 1)) for i in range(s.lam // 2, s.lam)]
    total = sum(raw)
    mu_negative = total * total / sum(value * value for value in raw)
    size = min(
        1 + c_1 / c_mu,
        1 + 2 * mu_negative / (s.mu_eff + 2),
        (1 - c_1 - c_mu) / (s.n * c_mu) if definite else inf,
    )
    out[: s.lam] = s.weights[: s.lam]
    out[s.lam // 2 : s.lam] = [-size * value / total for value in raw]
    return size


@kernel
def refactor_gap(n: int, rate: float) -> int:
    """Generations per factorization for a covariance that learns at `rate`, as is customary."""
    return max(1, int(min(0.1 / (n * rate), 1e6))) if rate > 0.0 else 1


@kernel
def chapter_rates(s: State) -> None:
    """Hansen and Auger's Table 2."""
    n, lam = s.n, s.lam
    mu_eff = s.mu_eff = positive_weights(s.weights, lam, (lam + 1) / 2)
    for i in range(lam):
        s.weights_cov[i] = s.weights[i]
    s.chi = sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    s.c_m = 1.0
    s.c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    s.d_sigma = 1 + s.c_sigma + 2 * max(0.0, sqrt(max(0.0, mu_eff - 1) / (n + 1)) - 1)
    s.c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    alpha = min(2.0, lam / 3)
    s.c_1 = alpha / ((n + 1.3) * (n + 1.3) + mu_eff)
    rank_mu = max(0.0, mu_eff - 2 + 1 / mu_eff) / ((n + 2) * (n + 2) + alpha * mu_eff / 2)
    s.c_mu = min(1 - s.c_1, alpha * rank_mu)
    s.stalls = 1
    s.gap = refactor_gap(n, s.c_1 + s.c_mu)


def active_rates(s: State) -> None:
    """Today's rates, with negative weights for the worse half."""
    chapter_rates(s)
    n, mu_eff = s.n, s.mu_eff
    s.c_1 = min(1, s.lam / 6) * 2 / ((n + 1.3) ** 2 + mu_eff)
    s.c_mu = min(1 - s.c_1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
    s.c_sigma = min(0.5, (mu_eff + 2) / (n + mu_eff + 3))
    kappa = max(1, 3 * (1 - 2 ** (-n / 9)))
    s.d_sigma = 1 + s.c_sigma + 2 * max(0, kappa * sqrt(max(0, mu_eff - 1) / (n + 1)) - 1)
    negative = active_weights(s, s.weights_cov, s.c_1, s.c_mu, definite=True)
    # A generation's negative terms have trace n c_mu Σ|w⁻|. Even if those of a whole gap share
    # one direction, they must leave M positive definite.
    decay = max(0, s.c_1 + s.c_mu * (1 - negative))
    s.gap = max(1, int(min(1 / (n * (s.c_1 + s.c_mu)), 0.95 / (n * s.c_mu * negative + decay))))


def orthogonal_sampling(s: State) -> None:
    """Turn it on. Orthogonal steps make ‖p_sigma‖² vary less, which raises the mean of its root:
    chi follows, to first order, so that sigma does not drift under random selection."""
    n, lam, c = s.n, s.lam, s.c_sigma
    blocks, rest = divmod(lam, n)
    same_block = (blocks * n * (n - 1) + rest * (rest - 1)) / (lam * (lam - 1))
    pairs = 1 - s.mu_eff**2 * sum(w**4 for w in s.weights[: lam // 2].tolist())
    same_generation = c * (2 - c) / (2 - 2 * c + c * c)
    s.chi *= 1 + same_block * pairs * same_generation / (4 * n)
    s.orthogonal = 1
