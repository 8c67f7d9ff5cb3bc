"""What the default variant becomes under `noise=True`: active CMA-ES with a population that grows
while the values do not fall."""

from dataclasses import dataclass
from math import exp, log, sqrt
from typing import ClassVar

from .._kernels.noise import AUDIBLE, needs_longer_steps, share
from .._kernels.run import Run
from .._kernels.weights import active_rates, orthogonal_sampling
from .._native.calls import direct
from .._native.jit import Ints, kernel
from .._native.structure import Structure, saved, structure, tail_of
from . import cma

_MOST = 32  # times the default population
_UP, _DOWN = 0.4, 0.1  # they balance where four generations in five are an improvement
_WIDE = 0.1  # of the first steps: longer ones may still average over local minima
_FAR = 4.0  # first steps: beyond these, they were too short to see anything


@dataclass(frozen=True)
class NoisyCMA(cma.CMA):
    """Always with the default settings. Checkpoints name a run's method by this class."""


@structure
class State(Structure):
    lam_min: int
    lam_max: int
    lam_real: float = saved("popsize_real")


@kernel
def resize(run: Run) -> None:
    run.dist.gap = active_rates(run.rates, run.dist.n, run.batch.lam)
    orthogonal_sampling(run.rates, run.dist.n, run.batch.lam)


@kernel
def update(run: Run) -> None:
    dist, batch, noise, own = run.dist, run.batch, run.noise, tail_of(run, State)
    cma.update(run)
    # In place of Hansen's measure: a larger population makes do with less signal.
    noise.measure = share(noise) - 0.5 - 0.1 * log(batch.lam / own.lam_min)
    searching = dist.widest > _FAR and needs_longer_steps(noise, dist.widest)
    grows = share(noise) > AUDIBLE and not (noise.improved or searching)
    wanted = own.lam_real * exp(_UP if grows else -_DOWN)
    own.lam_real = min(max(wanted, own.lam_min), own.lam_max)
    lam = int(own.lam_real + 0.5)
    if lam != batch.lam:
        if dist.widest > _WIDE:  # as in PSA-CMA-ES, but never beyond the first steps
            dist.sigma *= min(sqrt(lam / batch.lam), max(1.0, 1.0 / dist.widest))
        batch.lam = lam
        resize(run)


class NoisyMethod(cma.CmaMethod, of=NoisyCMA):
    kernels: ClassVar = {"on_update": update}
    state = State
    collapses = True  # so that plain `cma` follows it up: at a minimum a large population is waste

    def capacity(self, n: int, lam: int) -> int:
        return max(lam, _MOST * (4 + int(3 * log(n))))

    def start(self, run: Run, free: Ints) -> None:
        own, lam = tail_of(run, State), run.batch.lam
        own.lam_real = own.lam_min = lam
        own.lam_max = self.capacity(run.dist.n, lam)
        self.resume(run)

    def resume(self, run: Run) -> None:
        direct(resize)(run)  # compiled, to round exactly as it does in mid-run
