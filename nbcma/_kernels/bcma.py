"""Bayesian CMA-ES (Benhamou et al. 2019, Algorithms 1 to 3). `nu` holds the paper's ν - n - 1."""

from math import exp, inf, sqrt

import numpy as np

from .covariance import add_term, learn, measure
from .jit import allocating, kernel
from .linalg import clear, set_identity
from .paths import move_mean, weighted_steps
from .ranking import argsort, distribute
from .simd import axpby, dot
from .state import State
from .stopping import STAGNATION

EIGENVALUE_FLOOR = 0.05
L1, L2, L3, L4, L5 = 5, 20, 30, 40, 50
K1, K2, K3, K4 = 1.5, 0.9, 0.7, 0.5


@allocating
def _weigh(s: State) -> None:
    """Each point's density into `w_d`, and the same weights, best point first, into `w_cov`."""
    lam, density = s.lam, s.w_d
    for i in range(lam):
        density[i] = 0.5 * dot(s.Z[i], s.Z[i])
    densest = np.empty(lam, np.int64)
    argsort(density, densest, lam)
    shift, total = density[densest[0]], 0.0
    for i in range(lam):
        density[i] = exp(shift - density[i])
        total += density[i]
    for rank in range(lam):
        density[densest[rank]] /= total
        s.weights[rank] = density[densest[rank]]
    distribute(s, s.weights, s.w_cov)


@allocating
def _queue_scatter(s: State, rate: float) -> int:
    """Queue rate (Σ̄ - I), with Σ̄ from eq. 10 and its eigenvalues floored."""
    n, lam = s.n, s.lam
    Q, R = np.linalg.qr(s.Z[:lam, :n].T)  # Σ̄ differs from I only within the samples' span
    r = R.shape[0]
    change, moved, plain = np.zeros((r, r)), np.zeros(r), np.zeros(r)
    for i in range(lam):
        for a in range(r):
            moved[a] += s.w_cov[i] * R[a, i]
            plain[a] += s.w_d[i] * R[a, i]
            for b in range(r):
                change[a, b] += (s.w_cov[i] - s.w_d[i]) * R[a, i] * R[b, i]
    for a in range(r):
        for b in range(r):
            change[a, b] += plain[a] * plain[b] - moved[a] * moved[b]
    values, vectors = np.linalg.eigh(change)
    count = 0
    for k in range(r):
        clear(s.t)
        for a in range(r):
            for j in range(n):
                s.t[j] += Q[j, a] * vectors[a, k]
        count = add_term(s, count, rate * max(values[k], EIGENVALUE_FLOOR - 1.0), s.t)
    return count


@kernel
def _dilate_or_contract(s: State) -> None:
    """The rest of Algorithm 3, after a generation without a new best."""
    s.retrial += 1
    if s.retrial == L2:
        axpby(1.0, s.saved_mean, 0.0, s.mean)
        for i in range(s.n):
            axpby(1.0, s.saved_U[i], 0.0, s.U[i])
        set_identity(s.M, s.n)
        s.sigma, s.stale = s.saved_sigma, 0
        measure(s)
    if s.retrial >= L5 and s.memory < inf:  # the record may have been luck: forget it too
        s.saved_f = inf
    elif s.retrial >= L5:
        s.verdict = STAGNATION
    elif s.retrial > L1:
        k = K1 if s.retrial < L2 else K2 if s.retrial < L3 else K3 if s.retrial < L4 else K4
        s.sigma *= sqrt(k)


@allocating
def update(s: State) -> None:
    lam, best = s.lam, s.order[0]
    improved = s.values[best] <= s.saved_f
    if improved:
        s.saved_f, s.saved_sigma, s.retrial = s.values[best], s.sigma, 0
        for j in range(s.n):
            s.saved_mean[j] = s.mean[j] + s.sigma * s.D[j] * s.Y[best, j]
            axpby(1.0, s.U[j], 0.0, s.saved_U[j])
    _weigh(s)
    for i in range(lam):  # eq. 8 or eq. 9
        s.w[i] = s.w_cov[i] - s.w_d[i] if s.strategy == 1 else 1.0 * (i == best)
    weighted_steps(s)
    rate = lam / (s.nu + lam)  # eq. 11, divided by the new ν - n - 1
    count = add_term(s, _queue_scatter(s, rate), rate * s.kappa / (s.kappa + lam), s.z_w)
    move_mean(s, lam / (s.kappa + lam), s.y_w)
    learn(s, 1.0, count)
    s.nu = min(s.nu + lam, s.memory * lam)
    s.kappa = min(s.kappa + lam, lam / 6 if s.memory < inf else inf)
    if not improved:
        _dilate_or_contract(s)
