"""MAP-CMA (Hamano, Shirakawa and Nomura 2024, Algorithm 1)."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import ClassVar

from .._kernels.covariance import adapt_covariance
from .._kernels.distribution import move_mean
from .._kernels.linalg import combine
from .._kernels.paths import recombine, step_size_ratio, update_paths
from .._kernels.run import Run
from .._native.jit import Ints, kernel
from .._native.structure import Shapes, Structure, Vector, structure, tail_of
from .base import Method, Variant, number


@dataclass(frozen=True)
class MAPCMA(Variant):
    """MAP-CMA (Hamano et al. 2024): CMA-ES with a momentum of 1/r. By default r is √n."""

    r: float | None = number(None, (0.0, inf, "(]"))


@structure
class State(Structure):
    momentum: float
    step: Vector


@kernel
def update(run: Run) -> None:
    dist, own, c_m = run.dist, tail_of(run, State), run.rates.c_m
    total = recombine(run)
    h = update_paths(run)
    move_mean(dist, c_m, run.batch.y_w)
    combine(own.step, dist.p_c, dist.U, dist.n)
    move_mean(dist, c_m * own.momentum, own.step)  # eq. 29
    dist.sigma *= step_size_ratio(run, 1.0)
    adapt_covariance(run, h, total)


class MapMethod(Method[MAPCMA], of=MAPCMA):
    kernels: ClassVar = {"on_update": update}
    state = State
    collapses = True

    def check(self, n: int, lam: int, size: int) -> None:
        if lam < 4:
            raise ValueError(f"map-cma needs a popsize of at least 4, got {lam}")

    def own_shapes(self, n: int, lam: int) -> Shapes:
        return {"step": (n,)}

    def start(self, run: Run, free: Ints) -> None:
        super().start(run, free)
        rates, own = run.rates, tail_of(run, State)
        own.momentum = rates.c_1 / (rates.c_mu * (self.settings.r or sqrt(run.dist.n)))
        rates.c_m, rates.stalls = 1 / (1 + own.momentum), 0
