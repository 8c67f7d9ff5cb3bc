"""Bayesian CMA-ES (Benhamou et al. 2019, Algorithms 1 to 3)."""

from dataclasses import dataclass
from math import exp, inf, sqrt
from typing import ClassVar

import numpy as np

from .._kernels.batch import argsort, distribute
from .._kernels.covariance import add_term, learn
from .._kernels.distribution import measure, move_mean
from .._kernels.linalg import clear, set_identity
from .._kernels.paths import weighted_steps
from .._kernels.run import Run
from .._kernels.stopping import ABANDONED
from .._kernels.weights import refactor_gap
from .._native.jit import Floats, Ints, allocating, kernel
from .._native.simd import axpby, dot
from .._native.structure import Matrix, Shapes, Structure, Vector, saved, structure, tail_of
from .base import Method, Variant, number

EIGENVALUE_FLOOR = 0.05
L1, L2, L3, L4, L5 = 5, 20, 30, 40, 50
K1, K2, K3, K4 = 1.5, 0.9, 0.7, 0.5


@dataclass(frozen=True)
class BCMA(Variant):
    """Bayesian CMA-ES (Benhamou et al. 2019).

    `memory` caps the weight of the past, in generations: by default 10, or n²/10 if that is
    more. With `memory=inf` learning dies out, as in the paper.
    """

    strategy: int = 1
    memory: float | None = number(None, (1.0, inf, "[]"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.strategy not in (1, 2):
            raise ValueError(f"strategy must be 1 or 2, got {self.strategy!r}")
        object.__setattr__(self, "strategy", int(self.strategy))


@structure
class State(Structure):
    strategy: int
    memory: float
    kappa: float = saved("kappa")
    nu: float = saved("nu")  # the paper's ν - n - 1
    retrial: int = saved("retrial")
    best_f: float = saved("saved_f")  # and the distribution to go back to
    best_mean: Vector = saved("saved_mean")
    best_sigma: float = saved("saved_sigma")
    best_U: Matrix = saved("saved_factor")
    density: Floats
    densest: Ints
    axis: Vector


@kernel
def _weigh(run: Run, own: State) -> None:
    """Each point's density, and the same weights, best point first, into `w_cov`."""
    batch, density, densest = run.batch, own.density, own.densest
    lam = batch.lam
    for i in range(lam):
        density[i] = 0.5 * dot(batch.Z[i], batch.Z[i])
    argsort(density, densest, lam)
    shift, total = density[densest[0]], 0.0
    for i in range(lam):
        density[i] = exp(shift - density[i])
        total += density[i]
    for rank in range(lam):
        density[densest[rank]] /= total
        run.rates.weights[rank] = density[densest[rank]]
    distribute(batch, run.rates.weights, batch.w_cov)


@allocating
def _queue_scatter(run: Run, own: State, rate: float) -> int:
    """Queue rate (Σ̄ - I), with Σ̄ from eq. 10 and its eigenvalues floored."""
    n, lam, w, density = run.dist.n, run.batch.lam, run.batch.w_cov, own.density
    Q, R = np.linalg.qr(run.batch.Z[:lam, :n].T)  # Σ̄ differs from I only in the samples' span
    r = R.shape[0]
    change, moved, plain = np.zeros((r, r)), np.zeros(r), np.zeros(r)
    for i in range(lam):
        for a in range(r):
            moved[a] += w[i] * R[a, i]
            plain[a] += density[i] * R[a, i]
            for b in range(r):
                change[a, b] += (w[i] - density[i]) * R[a, i] * R[b, i]
    for a in range(r):
        for b in range(r):
            change[a, b] += plain[a] * plain[b] - moved[a] * moved[b]
    values, vectors = np.linalg.eigh(change)
    count, axis = 0, own.axis
    for k in range(r):
        clear(axis)
        for a in range(r):
            for j in range(n):
                axis[j] += Q[j, a] * vectors[a, k]
        count = add_term(run.dist, count, rate * max(values[k], EIGENVALUE_FLOOR - 1.0), axis)
    return count


@kernel
def _dilate_or_contract(run: Run, own: State) -> None:
    """The rest of Algorithm 3, after a generation without a new best."""
    dist, retrial = run.dist, own.retrial + 1
    own.retrial = retrial
    if retrial == L2:
        axpby(1.0, own.best_mean, 0.0, dist.mean)
        for i in range(dist.n):
            axpby(1.0, own.best_U[i], 0.0, dist.U[i])
        set_identity(dist.M, dist.n)
        dist.sigma, dist.stale = own.best_sigma, 0
        measure(dist)
    if retrial >= L5 and own.memory < inf:  # the record may have been luck: forget it too
        own.best_f = inf
    elif retrial >= L5:
        run.record.report = ABANDONED
    elif retrial > L1:
        dist.sigma *= sqrt(
            K1 if retrial < L2 else K2 if retrial < L3 else K3 if retrial < L4 else K4
        )


@allocating
def update(run: Run) -> None:
    dist, batch, own = run.dist, run.batch, tail_of(run, State)
    lam, best = batch.lam, batch.order[0]
    improved = batch.values[best] <= own.best_f
    if improved:
        own.best_f, own.best_sigma, own.retrial = batch.values[best], dist.sigma, 0
        for j in range(dist.n):
            own.best_mean[j] = dist.mean[j] + dist.sigma * dist.D[j] * batch.Y[best, j]
            axpby(1.0, dist.U[j], 0.0, own.best_U[j])
    _weigh(run, own)
    for i in range(lam):  # eq. 8 or eq. 9
        batch.w[i] = batch.w_cov[i] - own.density[i] if own.strategy == 1 else 1.0 * (i == best)
    weighted_steps(batch)
    rate = lam / (own.nu + lam)  # eq. 11, divided by the new ν - n - 1
    count = _queue_scatter(run, own, rate)
    count = add_term(dist, count, rate * own.kappa / (own.kappa + lam), batch.z_w)
    move_mean(dist, lam / (own.kappa + lam), batch.y_w)
    learn(run, 1.0, count)
    own.nu = min(own.nu + lam, own.memory * lam)
    own.kappa = min(own.kappa + lam, lam / 6 if own.memory < inf else inf)
    if not improved:
        _dilate_or_contract(run, own)


class BayesianMethod(Method[BCMA], of=BCMA):
    kernels: ClassVar = {"on_update": update}
    state = State
    collapses = True

    def own_shapes(self, n: int, lam: int) -> Shapes:
        return {
            "best_U": (n, n),
            "best_mean": (n,),
            "axis": (n,),
            "density": (lam,),
            "densest": (lam,),
        }

    def start(self, run: Run, free: Ints) -> None:
        own, n = tail_of(run, State), run.dist.n
        own.strategy, own.memory = (
            self.settings.strategy,
            self.settings.memory or max(10.0, n**2 / 10),
        )
        own.kappa, own.nu, own.best_f = 1.0, run.batch.lam, inf
        run.rates.pace, run.dist.gap = 0.2, refactor_gap(n, 1 / own.memory)
