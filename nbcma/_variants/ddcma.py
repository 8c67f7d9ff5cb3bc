"""CMA-ES with diagonal decoding (Akimoto and Hansen 2020)."""

from dataclasses import dataclass
from math import sqrt
from typing import ClassVar

import numpy as np

from .._kernels.batch import distribute
from .._kernels.covariance import adapt_covariance
from .._kernels.diagonal import Diagonal, diagonal_rates, rescale
from .._kernels.distribution import Distribution, move_mean
from .._kernels.linalg import combine, solve, solve_transposed
from .._kernels.paths import cumulate, recombine, step_size_ratio, update_paths
from .._kernels.run import Run
from .._kernels.weights import active_rates, orthogonal_sampling
from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby, dot
from .._native.structure import Matrix, Shapes, Structure, Vector, saved, structure, tail_of
from .base import Method, Variant


@dataclass(frozen=True)
class DDCMA(Variant):
    """CMA-ES with diagonal decoding (Akimoto and Hansen 2020): it learns scales sooner."""


@structure
class State(Structure):
    diagonal: Diagonal
    c_c: float
    weights: Floats  # by rank
    w: Floats  # by row
    path: Vector = saved("p_d")
    damping: float = saved("damping")
    probes: Matrix = saved("probes")  # the longest and the shortest axis, as far as known
    image: Vector


@kernel
def _axis_ratio(dist: Distribution, own: State) -> float:
    """√cond of the correlation matrix, by power iterations that go on from call to call."""
    n, U, norms, longest, shortest = dist.n, dist.U, dist.norms, own.probes[0], own.probes[1]
    largest = inverse = 1.0
    for _ in range(2):
        for j in range(n):
            longest[j] /= norms[j]
            shortest[j] *= norms[j]
        for i in range(n):
            own.image[i] = dot(U[i], longest)
        combine(longest, own.image, U, n)
        solve_transposed(U, shortest, n)
        solve(U, shortest, n)
        for j in range(n):
            longest[j] /= norms[j]
            shortest[j] *= norms[j]
        largest, inverse = sqrt(dot(longest, longest)), sqrt(dot(shortest, shortest))
        if not largest * inverse < 1e100:
            longest[:n] = shortest[:n] = 1.0 / sqrt(n)
            return 1e50
        axpby(1.0 / largest, longest, 0.0, longest)
        axpby(1.0 / inverse, shortest, 0.0, shortest)
    return sqrt(largest * inverse)


@kernel
def update(run: Run) -> None:
    dist, own = run.dist, tail_of(run, State)
    total = recombine(run)
    h = update_paths(run)
    move_mean(dist, 1.0, run.batch.y_w)
    dist.sigma *= step_size_ratio(run, 1.0)
    adapt_covariance(run, h, total)
    cumulate(run, own.path, own.c_c, h)
    total = distribute(run.batch, own.weights, own.w)
    rescale(run, own.diagonal, own.path, own.w, total, 0.5 / own.damping)
    if dist.stale == 0:
        own.damping = max(1.0, _axis_ratio(dist, own) - 1.0)


class DecodingMethod(Method[DDCMA], of=DDCMA):
    kernels: ClassVar = {"on_update": update}
    state = State
    traces_late = 32

    def own_shapes(self, n: int, lam: int) -> Shapes:
        vectors: Shapes = dict.fromkeys(("path", "image", "diagonal.change"), (n,))
        return vectors | {"probes": (2, n), "weights": (lam,), "w": (lam,)}

    def start(self, run: Run, free: Ints) -> None:
        own, n, lam = tail_of(run, State), run.dist.n, run.batch.lam
        run.dist.gap = active_rates(run.rates, n, lam)
        orthogonal_sampling(run.rates, n, lam)
        mu_eff = run.rates.mu_eff
        c_1 = 1 / (5 + 2 * n + mu_eff / 2)
        diagonal_rates(run, own.diagonal, c_1, (mu_eff + 1 / mu_eff - 13 / 7) * c_1, own.weights)
        own.c_c, own.damping = sqrt(mu_eff * c_1) / 2, 1.0
        own.probes[:2, :n] = np.sin(np.arange(1, n + 1)) / sqrt(n)
