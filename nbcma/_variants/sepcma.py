"""Separable CMA-ES, with the diagonal update of Akimoto and Hansen (2020). C stays I."""

from dataclasses import dataclass
from math import log, sqrt
from typing import ClassVar

from .._kernels.diagonal import Diagonal, diagonal_rates, rescale
from .._kernels.distribution import move_mean
from .._kernels.paths import recombine, step_size_ratio, update_paths
from .._kernels.random import fill_normal
from .._kernels.run import Run
from .._kernels.weights import active_rates
from .._native.jit import Floats, Ints, kernel
from .._native.structure import Shapes, alias, tail_of
from .base import Method, Variant


@dataclass(frozen=True)
class SepCMA(Variant):
    """Separable CMA-ES: one scale per variable, in time and memory linear in n."""


@kernel
def sample(run: Run) -> None:
    """Y is Z."""
    fill_normal(run.tally.rng, run.batch.Z, run.batch.lam, run.dist.n)


@kernel
def update(run: Run) -> None:
    dist = run.dist
    total = recombine(run)
    update_paths(run)
    move_mean(dist, 1.0, run.batch.y_w)
    dist.sigma *= step_size_ratio(run, 1.0)
    rescale(run, tail_of(run, Diagonal), dist.p_c, run.batch.w_cov, total, 0.5 * log(2.0))


class SeparableMethod(Method[SepCMA], of=SepCMA):
    kernels: ClassVar = {"on_sample": sample, "on_update": update}
    state = Diagonal
    traces_late = 32

    def shapes(self, n: int, lam: int) -> Shapes:
        return {}

    def own_shapes(self, n: int, lam: int) -> Shapes:
        return {"change": (n,)}

    def start(self, run: Run, free: Ints) -> None:
        rates, n = run.rates, run.dist.n
        run.dist.gap = active_rates(rates, n, run.batch.lam)
        alias(run.batch, "Y", "Z")
        mu_eff, root = rates.mu_eff, sqrt(n)
        c_1 = 1 / (n + 2 * root + mu_eff / n)
        c_mu = (mu_eff + 1 / mu_eff - 1.75) / (n + 4 * root + mu_eff / 2)
        diagonal_rates(run, tail_of(run, Diagonal), c_1, c_mu, rates.weights_cov)
        rates.c_c = (1 + 1 / n + mu_eff / n) / (root + 1 / n + 2 * mu_eff / n)

    def whiten(self, run: Run, y: Floats) -> Floats:
        return y
