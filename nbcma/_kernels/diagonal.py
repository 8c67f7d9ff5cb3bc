"""Learning the scaling D: alone (sep-CMA), or beside C (dd-CMA, Akimoto and Hansen 2020)."""

from math import exp, log, sqrt

from .cma import update
from .jit import Floats, kernel
from .linalg import combine, solve, solve_transposed
from .paths import cumulate, move_mean, recombine, step_size_ratio, update_paths
from .random import fill_normal
from .ranking import distribute
from .simd import axpby, dot
from .state import State


@kernel
def _rescale(s: State, path: Floats, w: Floats, total: float, rate: float) -> None:
    """D ← D exp(rate [c1 (path² - 1) + c_mu Σ w (z² - 1)]), element by element."""
    change, D = s.t, s.D
    for j in range(s.n):
        change[j] = s.c_1_d * (path[j] * path[j] - 1.0) - s.c_mu_d * total
    for i in range(s.lam):
        z, c = s.Z[i], s.c_mu_d * w[i]
        for j in range(change.size):
            change[j] += c * z[j] * z[j]
    for j in range(s.n):
        D[j] *= exp(rate * change[j])


@kernel
def sample_separable(s: State) -> None:
    """Y is Z."""
    fill_normal(s.rng, s.Z, s.lam, s.n)


@kernel
def update_separable(s: State) -> None:
    total = recombine(s)
    update_paths(s)
    move_mean(s, 1.0, s.y_w)
    s.sigma *= step_size_ratio(s, 1.0)
    _rescale(s, s.p_c, s.w_cov, total, 0.5 * log(2.0))


@kernel
def _axis_ratio(s: State) -> float:
    """√cond of the correlation matrix, by power iterations that go on from call to call."""
    n, longest, shortest = s.n, s.probes[0], s.probes[1]
    largest = inverse = 1.0
    for _ in range(2):
        for j in range(n):
            longest[j] /= s.norms[j]
            shortest[j] *= s.norms[j]
        for i in range(n):
            s.t[i] = dot(s.U[i], longest)
        combine(longest, s.t, s.U, n)
        solve_transposed(s.U, shortest, n)
        solve(s.U, shortest, n)
        for j in range(n):
            longest[j] /= s.norms[j]
            shortest[j] *= s.norms[j]
        largest, inverse = sqrt(dot(longest, longest)), sqrt(dot(shortest, shortest))
        if not largest * inverse < 1e100:
            longest[:n] = shortest[:n] = 1.0 / sqrt(n)
            return 1e50
        axpby(1.0 / largest, longest, 0.0, longest)
        axpby(1.0 / inverse, shortest, 0.0, shortest)
    return sqrt(largest * inverse)


@kernel
def update_decoding(s: State) -> None:
    update(s)
    cumulate(s, s.p_d, s.c_c_d, s.h_sigma)
    _rescale(s, s.p_d, s.w_d, distribute(s, s.weights_d, s.w_d), 0.5 / s.damping)
    if s.stale == 0:
        s.damping = max(1.0, _axis_ratio(s) - 1.0)
