"""LM-MA-ES (Loshchilov, Glasmachers and Beyer 2019).

The paper passes each z through k rank-one maps in turn. Together they are y = a z + (z Vᵀ) F V,
with V the stored directions and F of size k by k, so a generation is two matrix products.
"""

from dataclasses import dataclass
from math import exp, log, sqrt
from typing import ClassVar

from .._kernels.distribution import Distribution, move_mean
from .._kernels.linalg import GENERAL, clear, gram, product
from .._kernels.paths import cumulate, recombine
from .._kernels.random import fill_normal
from .._kernels.run import Run
from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby, dot
from .._native.structure import Matrix, Shapes, Structure, saved, structure, tail_of
from .base import Method, Variant


@dataclass(frozen=True)
class LMMA(Variant):
    """Limited-memory matrix adaptation (Loshchilov et al. 2019), in O(n log n) per point."""


@structure
class State(Structure):
    k: int
    steps: int = saved("steps")
    V: Matrix = saved("directions")
    gram: Matrix = saved("gram")  # V Vᵀ
    F: Matrix
    ZV: Matrix  # products on the way, named after their factors
    ZVF: Matrix
    FV: Matrix
    VVFV: Matrix
    keep: Floats  # the terms of each direction's update
    gain: Floats
    along: Floats


@kernel
def _mixing_rate(n: int, j: int) -> float:
    return 1.0 / (1.5**j * n)


@kernel
def _compose(own: State, n: int, k: int) -> float:
    """Find F for the first k directions, and return a."""
    a, F = 1.0, own.F
    for i in range(k):
        clear(F[i])
    for j in range(k):
        c = _mixing_rate(n, j)
        for i in range(j + 1):
            along = dot(F[i], own.gram[j]) + (a if i == j else 0.0)
            axpby(1.0 - c, F[i], 0.0, F[i])
            F[i, j] = c * along
        a *= 1.0 - c
    return a


@kernel
def sample(run: Run) -> None:
    batch, own = run.batch, tail_of(run, State)
    n, lam, k = run.dist.n, batch.lam, min(own.steps, own.k)
    fill_normal(run.tally.rng, batch.Z, lam, n)
    a = _compose(own, n, k)
    gram(own.ZV, batch.Z, own.V, lam, k)
    product(own.ZVF, own.ZV, own.F, GENERAL, lam, k, k, 0.0)
    for i in range(lam):
        axpby(a, batch.Z[i], 0.0, batch.Y[i])
    product(batch.Y, own.ZVF, own.V, GENERAL, lam, n, k, 1.0)


@kernel
def _measure(dist: Distribution, own: State) -> None:
    """The coordinates' lengths under a I + Vᵀ F V."""
    n, k, norms = dist.n, min(own.steps, own.k), dist.norms
    a = _compose(own, n, k)
    product(own.FV, own.F, own.V, GENERAL, k, n, k, 0.0)
    product(own.VVFV, own.gram, own.FV, GENERAL, k, n, k, 0.0)
    clear(norms)
    for i in range(k):
        v, w, gw = own.V[i], own.FV[i], own.VVFV[i]
        for j in range(norms.size):
            norms[j] += w[j] * (2.0 * a * v[j] + gw[j])
    for j in range(n):
        norms[j] = sqrt(a * a + norms[j])


@kernel
def update(run: Run) -> None:
    dist, batch, own = run.dist, run.batch, tail_of(run, State)
    n, z_w, c_sigma = dist.n, batch.z_w, run.rates.c_sigma
    recombine(run)
    move_mean(dist, 1.0, batch.y_w)
    cumulate(run, dist.p_sigma, c_sigma, 1.0)
    dist.sigma *= exp(min(1.0, 0.5 * c_sigma * (dot(dist.p_sigma, dist.p_sigma) / n - 1.0)))
    keep, gain, along = own.keep, own.gain, own.along
    for j in range(own.k):
        c = batch.lam / (4.0**j * n)
        keep[j], gain[j] = 1.0 - c, sqrt(batch.mu_w * c * (2.0 - c))
        along[j] = keep[j] * dot(own.V[j], z_w)
        axpby(gain[j], z_w, keep[j], own.V[j])
    square = dot(z_w, z_w)
    for i in range(own.k):  # V Vᵀ follows without another pass over V
        for j in range(own.k):
            cross = along[i] * gain[j] + gain[i] * (along[j] + gain[j] * square)
            own.gram[i, j] = keep[i] * keep[j] * own.gram[i, j] + cross
    own.steps += 1
    if own.steps % dist.gap == 0:
        _measure(dist, own)


class LimitedMemoryMethod(Method[LMMA], of=LMMA):
    kernels: ClassVar = {"on_sample": sample, "on_update": update}
    state = State
    traces_late = 0

    def check(self, n: int, lam: int, size: int) -> None:
        if n <= 2 * lam:
            raise ValueError(
                f"lm-ma needs more than 2 * popsize free variables, got {n} with popsize {lam};"
                " use 'cma' or 'sep-cma'"
            )

    def shapes(self, n: int, lam: int) -> Shapes:
        return {"batch.Y": (lam, n)}

    def own_shapes(self, n: int, lam: int) -> Shapes:
        k = 4 + int(3 * log(n))
        return {
            "V": (k, n), "gram": (k, k), "F": (k, k), "ZV": (lam, k), "ZVF": (lam, k),
            "FV": (k, n), "VVFV": (k, n), "keep": (k,), "gain": (k,), "along": (k,),
        }  # fmt: skip

    def start(self, run: Run, free: Ints) -> None:
        super().start(run, free)
        own = tail_of(run, State)
        own.k, run.rates.c_sigma, run.dist.gap = own.keep.size, 2 * run.batch.lam / run.dist.n, 10

    def resume(self, run: Run) -> None:
        if tail_of(run, State).steps < 0:
            raise ValueError("steps is out of range")

    def whiten(self, run: Run, y: Floats) -> Floats:
        own, n = tail_of(run, State), run.dist.n
        for j in reversed(range(min(own.steps, own.k))):  # Sherman and Morrison
            c, v = _mixing_rate(n, j), own.V[j, :n]
            y = (y - c * (v @ y) / (1 - c + c * (v @ v)) * v) / (1 - c)
        return y
