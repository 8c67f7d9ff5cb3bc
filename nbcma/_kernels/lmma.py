"""LM-MA-ES (Loshchilov, Glasmachers and Beyer 2019).

The paper passes each z through k rank-one maps in turn. Together they are y = a z + (z Vᵀ) F V,
with V the stored directions and F of size k by k, so a generation is two matrix products.
"""

from math import exp, sqrt

from .jit import kernel
from .linalg import GENERAL, clear, gram, product
from .paths import cumulate, move_mean, recombine
from .random import fill_normal
from .simd import axpby, dot
from .state import State


@kernel
def mixing_rate(n: int, j: int) -> float:
    return 1.0 / (1.5**j * n)


@kernel
def _compose(s: State, k: int) -> float:
    """Find F for the first k directions, and return a."""
    a = 1.0
    for i in range(k):
        clear(s.F[i])
    for j in range(k):
        c = mixing_rate(s.n, j)
        for i in range(j + 1):
            along = dot(s.F[i], s.gram[j]) + (a if i == j else 0.0)
            axpby(1.0 - c, s.F[i], 0.0, s.F[i])
            s.F[i, j] = c * along
        a *= 1.0 - c
    return a


@kernel
def sample(s: State) -> None:
    k = min(s.steps, s.directions.shape[0])
    fill_normal(s.rng, s.Z, s.lam, s.n)
    a = _compose(s, k)
    gram(s.G, s.Z, s.directions, s.lam, k)
    product(s.H, s.G, s.F, GENERAL, s.lam, k, k, 0.0)
    for i in range(s.lam):
        axpby(a, s.Z[i], 0.0, s.Y[i])
    product(s.Y, s.H, s.directions, GENERAL, s.lam, s.n, k, 1.0)


@kernel
def _measure(s: State) -> None:
    """The coordinates' lengths under a I + Vᵀ W, where W = F V."""
    k = min(s.steps, s.directions.shape[0])
    a = _compose(s, k)
    product(s.W, s.F, s.directions, GENERAL, k, s.n, k, 0.0)
    product(s.V, s.gram, s.W, GENERAL, k, s.n, k, 0.0)
    norms = s.norms
    clear(norms)
    for i in range(k):
        v, w, gw = s.directions[i], s.W[i], s.V[i]
        for j in range(norms.size):
            norms[j] += w[j] * (2.0 * a * v[j] + gw[j])
    for j in range(s.n):
        norms[j] = sqrt(a * a + norms[j])


@kernel
def update(s: State) -> None:
    k = s.directions.shape[0]
    recombine(s)
    move_mean(s, 1.0, s.y_w)
    cumulate(s, s.p_sigma, s.c_sigma, 1.0)
    s.sigma *= exp(min(1.0, 0.5 * s.c_sigma * (dot(s.p_sigma, s.p_sigma) / s.n - 1.0)))
    keep, gain, along = s.K[0], s.K[1], s.K[2]
    for j in range(k):
        c = s.lam / (4.0**j * s.n)
        keep[j], gain[j] = 1.0 - c, sqrt(s.mu_w * c * (2.0 - c))
        along[j] = keep[j] * dot(s.directions[j], s.z_w)
        axpby(gain[j], s.z_w, keep[j], s.directions[j])
    square = dot(s.z_w, s.z_w)
    for i in range(k):  # V Vᵀ follows without another pass over V
        for j in range(k):
            cross = along[i] * gain[j] + gain[i] * (along[j] + gain[j] * square)
            s.gram[i, j] = keep[i] * keep[j] * s.gram[i, j] + cross
    s.steps += 1
    if s.steps % s.gap == 0:
        _measure(s)
