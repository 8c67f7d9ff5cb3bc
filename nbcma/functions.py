"""The test functions and noise models of the papers, compiled on first use.

Each function takes a 1-D array. Its minimum is 0, at the origin unless its docstring says where.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from . import _checks
from ._kernels.random import uniform
from ._native.jit import ENABLED, Floats, Words, cached, kernel
from ._problem.streams import Noisy

__all__ = [
    "ackley", "additive_noise", "bohachevsky", "cigar", "ellipsoid", "griewank",
    "multiplicative_noise", "rastrigin", "rosenbrock", "schaffer", "schwefel1", "schwefel2",
    "sphere",
]  # fmt: skip


@cached
def sphere(x: Floats) -> float:
    """Σ x_i²."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * x[i]
    return total


@cached
def ellipsoid(x: Floats) -> float:
    """Σ 10^(6 (i-1)/(n-1)) x_i², with a condition number of 1e6."""
    ratio = 1e6 ** (1.0 / max(1, len(x) - 1))
    total, weight = 0.0, 1.0
    for i in range(len(x)):
        total += weight * x[i] * x[i]
        weight *= ratio
    return total


@cached
def cigar(x: Floats) -> float:
    """x_1² + 1e6 Σ x_i² over the other variables."""
    total = 0.0
    for i in range(len(x)):
        total += (1e6 if i else 1.0) * x[i] * x[i]
    return total


@cached
def rosenbrock(x: Floats) -> float:
    """Σ 100 (x_i² - x_(i+1))² + (x_i - 1)², with its minimum at (1, …, 1)."""
    total = 0.0
    for i in range(len(x) - 1):
        total += 100.0 * (x[i] * x[i] - x[i + 1]) ** 2 + (x[i] - 1.0) ** 2
    return total


@cached
def ackley(x: Floats) -> float:
    """20 - 20 exp(-0.2 √mean(x²)) + e - exp(mean(cos 2πx))."""
    squares = waves = 0.0
    for i in range(len(x)):
        squares += x[i] * x[i]
        waves += math.cos(2.0 * math.pi * x[i])
    funnel = -20.0 * math.expm1(-0.2 * math.sqrt(squares / len(x)))
    return funnel + (math.e - math.exp(waves / len(x)))


@cached
def rastrigin(x: Floats) -> float:
    """Σ x_i² + 10 (1 - cos 2πx_i)."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * x[i] + 10.0 * (1.0 - math.cos(2.0 * math.pi * x[i]))
    return total


@cached
def bohachevsky(x: Floats) -> float:
    """Σ x_i² + 2 x_(i+1)² - 0.3 cos 3πx_i - 0.4 cos 4πx_(i+1) + 0.7."""
    total = 0.0
    for i in range(len(x) - 1):
        a, b = x[i], x[i + 1]
        total += a * a + 2.0 * b * b + 0.3 * (1.0 - math.cos(3.0 * math.pi * a))
        total += 0.4 * (1.0 - math.cos(4.0 * math.pi * b))
    return total


@cached
def schaffer(x: Floats) -> float:
    """Σ s^0.25 (sin²(50 s^0.1) + 1), with s = x_i² + x_(i+1)²."""
    total = 0.0
    for i in range(len(x) - 1):
        s = x[i] * x[i] + x[i + 1] * x[i + 1]
        total += math.sqrt(math.sqrt(s)) * (math.sin(50.0 * s**0.1) ** 2 + 1.0)
    return total


@cached
def griewank(x: Floats) -> float:
    """Σ x_i² / 4000 - Π cos(x_i / √i) + 1."""
    total, waves = 0.0, 1.0
    for i in range(len(x)):
        total += x[i] * x[i]
        waves *= math.cos(x[i] / math.sqrt(i + 1.0))
    return total / 4000.0 + (1.0 - waves)


@cached
def schwefel1(x: Floats) -> float:
    """418.9829 n - Σ x_i sin √|x_i|, constant where |x_i| ≥ 500.

    Its minimum is about 1.3e-5 n, at x_i = 420.9687.
    """
    total = 0.0
    for i in range(len(x)):
        t = x[i] if abs(x[i]) < 500.0 else 500.0
        total += 418.9829 - t * math.sin(math.sqrt(abs(t)))
    return total


@cached
def schwefel2(x: Floats) -> float:
    """Σ |x_i| + Π |x_i|."""
    total, product = 0.0, 1.0
    for i in range(len(x)):
        total += abs(x[i])
        product *= abs(x[i])
    return total + product


@kernel
def _gauss(state: Words) -> float:
    return math.sqrt(-2.0 * math.log(uniform(state))) * math.cos(2.0 * math.pi * uniform(state))


@kernel
def _added(value: float, deviation: float, n: int, state: Words) -> float:
    return value + deviation * _gauss(state)


@kernel
def _heavy(state: Words) -> float:
    return _gauss(state) + 0.1 * math.tan(math.pi * (uniform(state) - 0.5))


@kernel
def _multiplied(value: float, alpha: float, n: int, state: Words) -> float:
    scale = alpha / (2 * n)
    return value * (math.exp(min(scale * _heavy(state), 700.0)) + scale * _heavy(state))


@functools.lru_cache(maxsize=64)
def _compose(fun: Any, model: Any) -> Any:
    def noisy(x: Floats, strength: float, state: Words) -> float:
        # Stirring in x sets apart what copies of the bare state draw.
        state[0] ^= np.uint64(abs(math.sin(x[0])) * 2.0**63)
        return float(model(fun(x), strength, len(x), state))

    return numba.njit(noisy) if ENABLED and is_jitted(fun) else np.errstate(over="ignore")(noisy)


def _noisy(fun: Any, model: Any, strength: float, rng: Any) -> Callable[[Floats], float]:
    state = np.random.SeedSequence(_checks.generator_seed(rng, None)).generate_state(4, np.uint64)
    compose = _compose if is_jitted(fun) else _compose.__wrapped__  # it may be unhashable
    noisy = Noisy(compose(fun, model), strength=strength, state=state)
    return noisy.keep_apart(_noisy, (fun, model, strength, None))


def additive_noise(
    fun: Callable[[Floats], float], variance: float = 1.0, rng: Any = None
) -> Callable[[Floats], float]:
    """`fun` plus Gaussian noise (Nomura 2025, section 4.4.1). It is compiled if `fun` is."""
    return _noisy(
        fun, _added, math.sqrt(_checks.real("variance", variance, 0.0, math.inf, "[)")), rng
    )


def multiplicative_noise(
    fun: Callable[[Floats], float], alpha: float = 1.0, rng: Any = None
) -> Callable[[Floats], float]:
    """`fun` times the heavy-tailed factor of Hansen and Auger (2014), eq. 55."""
    return _noisy(fun, _multiplied, _checks.real("alpha", alpha, 0.0, math.inf, "[)"), rng)
