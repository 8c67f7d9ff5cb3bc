"""xNES and its learning rate adaptation (Nomura 2025, Algorithm 1). U is the transpose of B."""

from dataclasses import dataclass
from math import exp, log, sqrt
from typing import ClassVar

import numpy as np

from .._kernels.covariance import queue_terms, track_change
from .._kernels.distribution import measure, move_mean
from .._kernels.linalg import GENERAL, TRANSPOSE_A, clear, gram, product, set_identity
from .._kernels.paths import recombine
from .._kernels.run import Run
from .._kernels.weights import positive_weights, slow_pace
from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby, dot
from .._native.structure import Matrix, Shapes, Structure, saved, structure, tail_of
from .base import POSITIVE, RATE, Method, Variant, number

_TERMS = 10  # of the Taylor series: exact to rounding for a norm of 1/4


@dataclass(frozen=True)
class XNES(Variant):
    """Exponential NES. `adaptive=True` adapts `eta_cov` upwards (Nomura 2025, Algorithm 1).

    By default `eta_cov` is 0.6 (3 + ln n) / n^1.5, and at most 1.
    """

    eta_mean: float = number(1.0, RATE)
    eta_cov: float | None = number(None, (0.0, 2.0, "(]"))
    adaptive: bool = False
    alpha: float = number(1.3, POSITIVE)
    beta: float = number(0.2, RATE)
    eta_max: float | None = number(None, RATE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.adaptive and (self.eta_cov or 0) > (self.eta_max or 1):
            raise ValueError(f"eta_cov ({self.eta_cov}) is above eta_max ({self.eta_max or 1})")


@structure
class State(Structure):
    eta_mean: float
    eta_cov: float = saved("eta_cov")

    # exp(Vᵀ E V) = I + Vᵀ F V, with K = V Vᵀ. G and H hold products on the way.
    E: Matrix
    F: Matrix
    G: Matrix
    H: Matrix
    K: Matrix

    adaptive: int
    alpha: float
    beta: float
    eta_min: float
    eta_max: float
    path_cov: Matrix = saved("path_cov")
    gamma_theta: float = saved("gamma_theta")
    change: Matrix


@kernel
def _multiply(C: Floats, A: Floats, B: Floats, r: int) -> None:
    product(C, A, B, GENERAL, r, r, r, 0.0)


@kernel
def _square(own: State, r: int) -> None:
    """(I + Vᵀ F V)² is I + Vᵀ (2F + F K F) V."""
    _multiply(own.G, own.F, own.K, r)
    _multiply(own.H, own.G, own.F, r)
    for i in range(r):
        axpby(1.0, own.H[i], 2.0, own.F[i])


@kernel
def _exponential(own: State, r: int, norm: float) -> None:
    """Find F, by scaling and squaring."""
    halvings, scale = 0, 1.0
    while norm * scale > 0.25:
        halvings, scale = halvings + 1, scale / 2
    _multiply(own.G, own.E, own.K, r)
    for i in range(r):
        clear(own.F[i])
    for k in range(_TERMS, 0, -1):  # Horner: F ← (E + E K F) scale / k
        _multiply(own.H, own.G, own.F, r)
        for i in range(r):
            axpby(1.0, own.E[i], 1.0, own.H[i])
            axpby(scale / k, own.H[i], 0.0, own.F[i])
    for _ in range(halvings):
        _square(own, r)


@kernel
def _adapt_rate(own: State, n: int, mu_w: float, scale: float) -> None:
    """Lines 16 to 21, with the whitened new covariance scale (I + change)."""
    eta, beta = own.eta_cov, own.beta
    shape = 0.5 * eta * eta * (1.0 + 4.0 * eta * eta / (n * mu_w)) * (n * n + n - 2)
    gain = sqrt(beta * (2.0 - beta) * mu_w / (shape + eta * eta))  # eq. 3.16
    length = 0.5 * track_change(own.change, own.path_cov, n, scale, 1.0, 1.0 - beta, gain)[1]
    own.gamma_theta += beta * (2.0 - beta) * (1.0 - own.gamma_theta)
    eta *= exp(min(50.0, beta * (length / own.alpha - own.gamma_theta)))
    own.eta_cov = min(own.eta_max, max(own.eta_min, eta))


@kernel
def update(run: Run) -> None:
    dist, batch, own = run.dist, run.batch, tail_of(run, State)
    n, lam, c, Z, U = dist.n, batch.lam, 0.5 * own.eta_cov, batch.Z, dist.U
    total = recombine(run)  # zero, unless a point was injected
    move_mean(dist, own.eta_mean, batch.y_w)
    trace = norm = 0.0
    for i in range(lam):
        term = c * batch.w_cov[i] * dot(Z[i], Z[i])
        trace += term
        norm += abs(term)
    dist.sigma *= exp(trace / n - c * total)

    # Σ w z zᵀ has rank lam at most. Its exponential is taken with V = Z if that is the smaller
    # problem, and with V = I otherwise.
    r, V = min(lam, n), Z if lam < n else own.K
    if lam < n:
        gram(own.K, Z, Z, lam, lam)
        for i in range(lam):
            own.E[i, i] = c * batch.w_cov[i]
    else:
        set_identity(own.K, n)
        product(own.E, dist.V, dist.W, TRANSPOSE_A, n, n, queue_terms(run, 0.0, c), 0.0)
    _exponential(own, r, norm)
    product(dist.W, own.F, batch.Y if lam < n else U, GENERAL, r, n, r, 0.0)
    product(U, V, dist.W, TRANSPOSE_A, n, n, r, 1.0)
    shrink = exp(-trace / n)
    for i in range(n):
        axpby(shrink, U[i], 0.0, U[i])
    measure(dist)

    if own.adaptive:
        _square(own, r)
        product(dist.W, own.F, V, GENERAL, r, n, r, 0.0)
        product(own.change, V, dist.W, TRANSPOSE_A, n, n, r, 0.0)
        _adapt_rate(own, n, run.rates.mu_eff, exp(-2.0 * c * total))


class XnesMethod(Method[XNES], of=XNES):
    kernels: ClassVar = {"on_update": update}
    state = State
    triangular = False
    collapses = True
    traces_late = 0

    def shapes(self, n: int, lam: int) -> Shapes:
        shapes = super().shapes(n, lam)
        del shapes["dist.M"]
        return shapes

    def own_shapes(self, n: int, lam: int) -> Shapes:
        shapes: Shapes = dict.fromkeys("EFGHK", (min(n, lam),) * 2)
        return shapes | {"change": (n, n), "path_cov": (n, n)} if self.settings.adaptive else shapes

    def start(self, run: Run, free: Ints) -> None:
        super().start(run, free)
        given, rates, own = self.settings, run.rates, tail_of(run, State)
        n, lam = run.dist.n, run.batch.lam
        w = rates.weights[:lam]
        positive_weights(w, lam, lam / 2 + 1)
        w -= 1 / lam
        rates.weights_cov[:lam] = w
        rates.mu_eff = 1 / float(np.sum(w * w))
        own.adaptive, own.alpha, own.beta = given.adaptive, given.alpha, given.beta
        own.eta_mean = given.eta_mean
        own.eta_cov = own.eta_min = given.eta_cov or min(1.0, 0.6 * (3 + log(n)) / n**1.5)
        own.eta_max = given.eta_max or max(own.eta_min, min(1.0, 0.4 * rates.mu_eff / n))
        rates.pace = slow_pace(rates, own.eta_mean, own.eta_cov)

    def whiten(self, run: Run, y: Floats) -> Floats:
        n = run.dist.n
        return np.asarray(np.linalg.solve(run.dist.U[:n, :n].T, y))

    def adapted(self, run: Run) -> dict[str, float]:
        own = tail_of(run, State)
        return {"eta_mean": own.eta_mean, "eta_cov": own.eta_cov} if own.adaptive else {}
