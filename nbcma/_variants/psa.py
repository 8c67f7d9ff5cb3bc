"""PSA-CMA-ES (Nishida and Akimoto 2018)."""

from dataclasses import dataclass
from math import erfc, exp, log, pi, sqrt
from typing import ClassVar

from .. import _checks
from .._kernels.covariance import learn, queue_terms, track_change
from .._kernels.distribution import move_mean
from .._kernels.linalg import TRANSPOSE_A, product
from .._kernels.paths import cumulate, recombine, step_size_ratio
from .._kernels.run import Run
from .._kernels.weights import chapter_rates, refactor_gap
from .._native.calls import direct
from .._native.jit import Ints, kernel
from .._native.simd import axpby, dot
from .._native.structure import Matrix, Shapes, Structure, Vector, saved, structure, tail_of
from .base import POSITIVE, RATE, Method, Variant, number


@dataclass(frozen=True)
class PSACMA(Variant):
    """CMA-ES with population size adaptation (Nishida and Akimoto 2018).

    The population stays between `popsize` and `max_popsize`, by default 512 (4 + ⌊3 ln n⌋).
    """

    alpha: float = number(1.4, POSITIVE)
    beta: float = number(0.4, RATE)
    max_popsize: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_popsize is not None:
            most = _checks.whole("max_popsize", self.max_popsize, 2)
            object.__setattr__(self, "max_popsize", most)


@structure
class State(Structure):
    alpha: float
    beta: float
    lam_min: int
    lam_max: int
    lam_real: float = saved("popsize_real")
    sigma_star: float
    path_mean: Vector = saved("path_mean")
    path_cov: Matrix = saved("path_cov")
    gamma_c: float = saved("gamma_c")
    gamma_theta: float = saved("gamma_theta")
    change: Matrix


@kernel
def resize(run: Run) -> None:
    """Set the constants for `lam`, and the optimal normalized step size that goes with them."""
    rates, n, lam = run.rates, run.dist.n, run.batch.lam
    chapter_rates(rates, n, lam)
    run.dist.gap = refactor_gap(n, rates.c_1 + rates.c_mu)
    c = x = 0.0
    for i in range(lam // 2 - 1, -1, -1):
        p = (i + 0.625) / (lam + 0.25)  # Blom's approximation of the order statistics
        for _ in range(50):  # Newton's method for Φ⁻¹(p), from the neighbouring quantile
            step = (0.5 * erfc(-x / sqrt(2.0)) - p) * sqrt(2.0 * pi) * exp(0.5 * x * x)
            x -= step
            if abs(step) < 1e-7:
                break
        c -= rates.weights[i] * x
    tail_of(run, State).sigma_star = c * rates.mu_eff / (n - 1 + c * c * rates.mu_eff)


@kernel
def _expected_change(run: Run, gamma_c: float) -> float:
    """The squared length of a generation's change under random selection."""
    r, n = run.rates, run.dist.n
    cubes = 0.0
    for i in range(run.batch.lam // 2):
        cubes += r.weights[i] ** 3
    A = 4.0 * run.dist.gamma_sigma * (n / r.chi**2 - 1.0) * (r.c_sigma / r.d_sigma) ** 2
    K = r.c_mu**2 / r.mu_eff + r.c_c * (2.0 - r.c_c) * r.c_1 * r.c_mu * r.mu_eff * cubes
    K = n * (n + 1) * K + r.c_1**2 * n * (gamma_c**2 * (n + 2) + 1.0 - 2.0 * gamma_c)
    return n / r.mu_eff + 0.5 * (n * A + (1.0 + 2.0 * A) * K)


@kernel
def update(run: Run) -> None:
    dist, batch, rates, own = run.dist, run.batch, run.rates, tail_of(run, State)
    n, beta, c_sigma, c_c = dist.n, own.beta, rates.c_sigma, rates.c_c
    total = recombine(run)
    cumulate(run, dist.p_sigma, c_sigma, 1.0)
    dist.gamma_sigma += c_sigma * (2.0 - c_sigma) * (1.0 - dist.gamma_sigma)
    limit = (1.4 + 2.0 / (n + 1)) * rates.chi * sqrt(dist.gamma_sigma)
    h = 1.0 if sqrt(dot(dist.p_sigma, dist.p_sigma)) < limit else 0.0
    cumulate(run, dist.p_c, c_c, h)
    own.gamma_c = (1.0 - c_c) ** 2 * own.gamma_c + h * c_c * (2.0 - c_c)
    ratio = step_size_ratio(run, sqrt(dist.gamma_sigma))
    decay = 1.0 - rates.c_1 * own.gamma_c - rates.c_mu * total
    count = queue_terms(run, rates.c_1, rates.c_mu)

    gain = sqrt(beta * (2.0 - beta) / _expected_change(run, own.gamma_c))
    axpby(gain, batch.z_w, 1.0 - beta, own.path_mean)
    product(own.change, dist.V, dist.W, TRANSPOSE_A, n, n, count, 0.0)
    length = track_change(own.change, own.path_cov, n, ratio * ratio, decay, 1.0 - beta, gain)[1]
    length = 0.5 * length + dot(own.path_mean, own.path_mean)
    own.gamma_theta += beta * (2.0 - beta) * (1.0 - own.gamma_theta)
    wanted = own.lam_real * exp(beta * (own.gamma_theta - length / own.alpha))
    own.lam_real = min(max(wanted, own.lam_min), own.lam_max)

    move_mean(dist, 1.0, batch.y_w)
    dist.sigma *= ratio
    learn(run, decay, count)
    if int(own.lam_real + 0.5) != batch.lam:
        before = own.sigma_star
        batch.lam = int(own.lam_real + 0.5)
        resize(run)
        dist.sigma *= own.sigma_star / before


class PsaMethod(Method[PSACMA], of=PSACMA):
    kernels: ClassVar = {"on_update": update}
    state = State

    def check(self, n: int, lam: int, size: int) -> None:
        if lam > (self.settings.max_popsize or lam):
            raise ValueError(f"max_popsize ({self.settings.max_popsize}) is below popsize ({lam})")

    def capacity(self, n: int, lam: int) -> int:
        return self.settings.max_popsize or max(lam, 512 * (4 + int(3 * log(n))))

    def own_shapes(self, n: int, lam: int) -> Shapes:
        return {"change": (n, n), "path_cov": (n, n), "path_mean": (n,)}

    def start(self, run: Run, free: Ints) -> None:
        own, lam = tail_of(run, State), run.batch.lam
        own.alpha, own.beta = self.settings.alpha, self.settings.beta
        own.lam_real = own.lam_min = lam
        own.lam_max = self.capacity(run.dist.n, lam)
        self.resume(run)

    def resume(self, run: Run) -> None:
        direct(resize)(run)  # compiled, to round exactly as it does in mid-run
