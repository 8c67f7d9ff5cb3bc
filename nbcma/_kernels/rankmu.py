"""The pure rank-mu update (Akimoto et al. 2010, eqs. 27 and 28), and MAP-IGO."""

from .covariance import add_term, learn, queue_terms
from .jit import Floats, kernel
from .linalg import solve_transposed
from .paths import move_mean, recombine
from .state import State


@kernel
def _add_whitened(s: State, count: int, c: float, v: Floats) -> int:
    """Queue c v vᵀ for a v in the units of x."""
    for j in range(s.n):
        s.t[j] = v[j] / (s.sigma * s.D[j])
    solve_transposed(s.U, s.t, s.n)
    return add_term(s, count, c, s.t)


@kernel
def update(s: State) -> None:
    decay = 1.0 - s.eta_cov * recombine(s)
    count = queue_terms(s, 0.0, s.eta_cov)
    if s.prior_mean.size:  # Hamano's eqs. 25 and 26, with Ψ = Σ root rootᵀ
        pull = s.z_w
        for j in range(s.n):
            pull[j] = s.prior_mean[j] - s.mean[j]
        count = _add_whitened(s, count, s.eta_cov * s.gamma, pull)
        for root in range(s.prior_root.shape[0]):
            count = _add_whitened(s, count, s.eta_cov, s.prior_root[root])
        decay -= s.eta_cov * (s.nu + s.n + 2)
        for j in range(s.n):
            s.mean[j] += s.eta_mean * s.gamma * pull[j]
    move_mean(s, s.eta_mean, s.y_w)
    learn(s, decay, count)
