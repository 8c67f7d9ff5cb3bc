"""LRA-CMA-ES (Nomura 2025, Algorithm 2)."""

from dataclasses import dataclass
from math import exp, log, sqrt
from typing import ClassVar

from .._kernels.covariance import decay_rate, learn, queue_terms, track_change
from .._kernels.distribution import Distribution, move_mean, shift_scale
from .._kernels.linalg import TRANSPOSE_A, product
from .._kernels.paths import recombine, step_size_ratio, update_paths
from .._kernels.run import Run
from .._native.jit import Ints, kernel
from .._native.simd import axpby, dot
from .._native.structure import Matrix, Shapes, Structure, Vector, saved, structure, tail_of
from .base import POSITIVE, RATE, Method, Variant, number

_SLOWEST_PACE = 1e-3  # so that a run on pure noise still ends


@dataclass(frozen=True)
class LRACMA(Variant):
    """CMA-ES with learning rate adaptation (Nomura 2025). A rate that is given stays fixed."""

    alpha: float = number(1.4, POSITIVE)
    beta_mean: float = number(0.1, (0.0, 1.0, "()"))
    beta_cov: float = number(0.03, (0.0, 1.0, "()"))
    gamma: float = number(0.1, POSITIVE)
    eta_mean: float | None = number(None, RATE)
    eta_cov: float | None = number(None, RATE)


@structure
class State(Structure):
    alpha: float
    beta_mean: float  # 0 for a fixed rate
    beta_cov: float
    gamma: float
    eta_mean: float = saved("eta_mean")
    eta_cov: float = saved("eta_cov")
    path_mean: Vector = saved("path_mean")
    path_cov: Matrix = saved("path_cov")
    moment_mean: float = saved("moment_mean")
    moment_cov: float = saved("moment_cov")
    change: Matrix


@kernel
def _next_rate(own: State, eta: float, beta: float, signal: float, moment: float) -> float:
    """Eqs. 4.22 and 4.23."""
    if not moment > signal:
        return eta
    snr = (signal - beta / (2.0 - beta) * moment) / (moment - signal)
    push = min(1.0, max(-1.0, snr / (own.alpha * eta) - 1.0))
    return min(1.0, eta * exp(min(own.gamma * eta, beta) * push))


@kernel
def _unit_determinant(dist: Distribution) -> None:
    """Eq. 4.25, which leaves the path p_c U as it is."""
    total = 0.0
    for j in range(dist.n):
        total += log(dist.U[j, j])
    factor = exp(total / dist.n)
    if factor > 0.0:
        shift_scale(dist, factor)
        axpby(factor, dist.p_c, 0.0, dist.p_c)


@kernel
def update(run: Run) -> None:
    dist, rates, own = run.dist, run.rates, tail_of(run, State)
    n, z_w, old_eta = dist.n, run.batch.z_w, own.eta_mean
    total = recombine(run)
    decay = decay_rate(rates, update_paths(run), total)
    growth = step_size_ratio(run, 1.0) ** 2
    if own.beta_mean:  # eq. 4.20; the mean's step in local coordinates is z_w
        beta = own.beta_mean
        axpby(beta, z_w, 1.0 - beta, own.path_mean)
        own.moment_mean += beta * (dot(z_w, z_w) - own.moment_mean)
        signal = dot(own.path_mean, own.path_mean)
        own.eta_mean = _next_rate(own, old_eta, beta, signal, own.moment_mean)
    if own.beta_cov:
        beta, count = own.beta_cov, queue_terms(run, rates.c_1, rates.c_mu)
        product(own.change, dist.V, dist.W, TRANSPOSE_A, n, n, count, 0.0)
        change, signal = track_change(own.change, own.path_cov, n, growth, decay, 1.0 - beta, beta)
        own.moment_cov += beta * (0.5 * change - own.moment_cov)
        own.eta_cov = _next_rate(own, own.eta_cov, beta, 0.5 * signal, own.moment_cov)
    move_mean(dist, own.eta_mean, run.batch.y_w)
    # Line 19 is Σ ← kept Σ + η growth · terms. Sigma takes a common factor at once, so that it
    # does not wait for the next factorization.
    eta = own.eta_cov
    kept = 1.0 - eta + eta * growth * decay
    common = 1.0 - eta + eta * growth
    rate = eta * growth / common
    dist.sigma *= sqrt(common) * old_eta / own.eta_mean  # with eq. 4.26
    learn(run, kept / common, queue_terms(run, rate * rates.c_1, rate * rates.c_mu))
    if dist.stale == 0:
        _unit_determinant(dist)
    rates.pace = max(_SLOWEST_PACE, min(own.eta_mean, eta))
    run.noise.measure = 0.0  # its rates answer noise; longer steps would lose it before they fall


class LraMethod(Method[LRACMA], of=LRACMA):
    kernels: ClassVar = {"on_update": update}
    state = State

    def own_shapes(self, n: int, lam: int) -> Shapes:
        return {"change": (n, n), "path_cov": (n, n), "path_mean": (n,)}

    def start(self, run: Run, free: Ints) -> None:
        super().start(run, free)
        given, own = self.settings, tail_of(run, State)
        own.alpha, own.gamma = given.alpha, given.gamma
        own.eta_mean, own.eta_cov = given.eta_mean or 1.0, given.eta_cov or 1.0
        own.beta_mean = 0.0 if given.eta_mean else given.beta_mean
        own.beta_cov = 0.0 if given.eta_cov else given.beta_cov

    def adapted(self, run: Run) -> dict[str, float]:
        own = tail_of(run, State)
        return {"eta_mean": own.eta_mean, "eta_cov": own.eta_cov}
