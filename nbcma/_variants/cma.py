"""CMA-ES (Hansen and Auger 2014, Table 1), and its active form."""

from dataclasses import dataclass
from typing import ClassVar

from .._kernels.covariance import adapt_covariance
from .._kernels.distribution import move_mean
from .._kernels.paths import recombine, step_size_ratio, update_paths
from .._kernels.run import Run
from .._kernels.weights import active_rates, orthogonal_sampling
from .._native.jit import Ints, kernel
from .base import Method, Variant


@dataclass(frozen=True)
class CMA(Variant):
    """CMA-ES. `active=False` is Hansen and Auger (2014), Tables 1 and 2.

    `orthogonal` makes a generation's steps orthogonal; by default it follows `active`.
    `lazy=False` factors the covariance in every generation, at a cost cubic in n.
    """

    active: bool = True
    orthogonal: bool | None = None
    lazy: bool = True


@kernel
def update(run: Run) -> None:
    """One update of paths, mean, step size and covariance."""
    total = recombine(run)
    h = update_paths(run)
    move_mean(run.dist, 1.0, run.batch.y_w)
    run.dist.sigma *= step_size_ratio(run, 1.0)
    adapt_covariance(run, h, total)


class CmaMethod(Method[CMA], of=CMA):
    kernels: ClassVar = {"on_update": update}

    def start(self, run: Run, free: Ints) -> None:
        settings, n, lam = self.settings, run.dist.n, run.batch.lam
        if settings.active:
            run.dist.gap = active_rates(run.rates, n, lam)
        else:
            super().start(run, free)
        if settings.active if settings.orthogonal is None else settings.orthogonal:
            orthogonal_sampling(run.rates, n, lam)
        if not settings.lazy:
            run.dist.gap = 1
