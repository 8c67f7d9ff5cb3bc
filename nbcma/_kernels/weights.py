"""Recombination weights and the learning rates that follow from them.

These run once, as plain Python, when a run starts, and compiled when its population changes.
"""

from math import inf, log, sqrt

from .._native.jit import Floats, kernel
from .._native.structure import Structure, saved, structure


@structure
class Rates(Structure):
    weights: Floats  # by rank
    weights_cov: Floats
    mu_eff: float
    chi: float
    c_m: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float
    stalls: int  # whether h_sigma applies
    orthogonal: int  # whether the z of a generation are made orthogonal
    pace: float = saved("stop.pace")  # speed of learning beside CMA-ES's, for the stop tests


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


@kernel
def active_weights(
    rates: Rates, n: int, lam: int, out: Floats, c_1: float, c_mu: float, definite: bool
) -> float:
    """The positive weights followed by negative ones. Returns minus the sum of those."""
    first, total, squares = lam // 2, 0.0, 0.0
    for i in range(lam):
        out[i] = rates.weights[i]
        first = max(first, i + 1) if out[i] > 0 else first  # no parent gets a negative weight
    if first == lam or not c_mu:
        return 0.0
    for i in range(first, lam):
        out[i] = raw = log((lam + 1) / 2 / (i + 1))
        total, squares = total + raw, squares + raw * raw
    mu_negative = total * total / squares
    size = min(
        1 + c_1 / c_mu,
        1 + 2 * mu_negative / (rates.mu_eff + 2),
        (1 - c_1 - c_mu) / (n * c_mu) if definite else inf,
    )
    for i in range(first, lam):
        out[i] = -size * out[i] / total
    return size


@kernel
def refactor_gap(n: int, rate: float) -> int:
    """Generations per factorization for a covariance that learns at `rate`, as is customary."""
    return max(1, int(min(0.1 / (n * rate), 1e6))) if rate > 0.0 else 1


@kernel
def chapter_rates(rates: Rates, n: int, lam: int) -> None:
    """Hansen and Auger's Table 2."""
    rates.mu_eff = positive_weights(rates.weights, lam, (lam + 1) / 2)
    chapter_constants(rates, n, lam)
    rates.c_mu = min(1 - rates.c_1, rates.c_mu)


@kernel
def chapter_constants(rates: Rates, n: int, lam: int) -> None:
    """What follows there from the weights and mu_eff. c_mu is not yet capped."""
    mu_eff = rates.mu_eff
    for i in range(lam):
        rates.weights_cov[i] = rates.weights[i]
    rates.chi = sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    rates.c_m = 1.0
    rates.c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    rates.d_sigma = 1 + rates.c_sigma + 2 * max(0.0, sqrt(max(0.0, mu_eff - 1) / (n + 1)) - 1)
    rates.c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    alpha = min(2.0, lam / 3)
    rates.c_1 = alpha / ((n + 1.3) * (n + 1.3) + mu_eff)
    rank_mu = max(0.0, mu_eff - 2 + 1 / mu_eff) / ((n + 2) * (n + 2) + alpha * mu_eff / 2)
    rates.c_mu = alpha * rank_mu
    rates.stalls = 1


@kernel
def active_rates(rates: Rates, n: int, lam: int) -> int:
    """Today's rates, with negative weights for the worse half. Returns the refactoring gap."""
    chapter_rates(rates, n, lam)
    active_constants(rates, n, lam)
    rates.c_mu = min(1 - rates.c_1, rates.c_mu)
    return activate(rates, n, lam)


@kernel
def active_constants(rates: Rates, n: int, lam: int) -> None:
    """Those that differ from the chapter's. c_mu is not yet capped."""
    mu_eff = rates.mu_eff
    rates.c_1 = min(1, lam / 6) * 2 / ((n + 1.3) ** 2 + mu_eff)
    rates.c_mu = 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff)
    rates.c_sigma = min(0.5, (mu_eff + 2) / (n + mu_eff + 3))
    kappa = max(1, 3 * (1 - 2 ** (-n / 9)))
    rates.d_sigma = 1 + rates.c_sigma + 2 * max(0, kappa * sqrt(max(0, mu_eff - 1) / (n + 1)) - 1)


@kernel
def activate(rates: Rates, n: int, lam: int) -> int:
    """Add the negative weights that the rates allow. Returns the refactoring gap."""
    c_1, c_mu = rates.c_1, rates.c_mu
    negative = active_weights(rates, n, lam, rates.weights_cov, c_1, c_mu, True)
    # A generation's negative terms have trace n c_mu Σ|w⁻|. Even if those of a whole gap share
    # one direction, they must leave M positive definite.
    loss = n * c_mu * negative + max(0, c_1 + c_mu * (1 - negative))
    return max(1, int(min(1 / (n * (c_1 + c_mu)), 0.95 / loss, 1e6))) if loss else 1


@kernel
def orthogonal_sampling(rates: Rates, n: int, lam: int) -> None:
    """Turn it on. Orthogonal steps make ‖p_sigma‖² vary less, which raises the mean of its root:
    chi follows, to first order, so that sigma does not drift under random selection."""
    c, fourth = rates.c_sigma, 0.0
    for i in range(lam):
        fourth += float(rates.weights[i]) ** 4
    blocks, rest = divmod(lam, n)
    same_block = (blocks * n * (n - 1) + rest * (rest - 1)) / (lam * (lam - 1))
    pairs = 1 - rates.mu_eff**2 * fourth
    same_generation = c * (2 - c) / (2 - 2 * c + c * c)
    rates.chi *= 1 + same_block * pairs * same_generation / (4 * n)
    rates.orthogonal = 1


def slow_pace(rates: Rates, eta_mean: float, eta_cov: float) -> float:
    """The pace of a method without step-size control, whose scale shrinks only as C does."""
    return min(1.0, eta_mean, 0.2 * eta_cov / (rates.c_1 + rates.c_mu))


def plain_rates(rates: Rates, n: int) -> tuple[float, float]:
    """Rates for the mean and the covariance of a plain natural gradient step. They lie a little
    below those at which runs on a rotated ellipsoid begin to fail."""
    return 0.5, min(0.3, 2.5 * rates.mu_eff / ((n + 2) ** 2 + rates.mu_eff))
