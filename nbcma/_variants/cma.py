"""CMA-ES (Hansen and Auger 2014, Table 1), and its active form."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Any, ClassVar

import numpy as np

from .. import _checks
from .._kernels import weights
from .._kernels.covariance import adapt_covariance
from .._kernels.distribution import move_mean
from .._kernels.paths import recombine, step_size_ratio, update_paths
from .._kernels.run import Run
from .._native.jit import Floats, Ints, kernel
from .base import RATE, Method, Variant, number

_RATES = "c_c", "c_1", "c_mu", "c_sigma", "d_sigma"


@dataclass(frozen=True)
class CMA(Variant):
    """CMA-ES. `active=False` is Hansen and Auger (2014), Tables 1 and 2.

    `orthogonal` makes a generation's steps orthogonal; by default it follows `active`.
    `lazy=False` factors the covariance in every generation, at a cost cubic in n.
    The others are Table 2's, and those left at None follow from those given. `weights` are the
    parents', best first, in any scale. What is given also holds for a restart's larger population.
    """

    active: bool = True
    orthogonal: bool | None = None
    lazy: bool = True
    _: KW_ONLY  # pickles of earlier releases lack these, and find the defaults on the class
    mu: int | None = None
    weights: Sequence[float] | None = None
    c_c: float | None = number(None, RATE)
    c_1: float | None = number(None, (0.0, 1.0, "[)"))
    c_mu: float | None = number(None, (0.0, 1.0, "[]"))
    c_sigma: float | None = number(None, RATE)
    d_sigma: float | None = number(None, (0.01, inf, "[]"))  # less lets sigma underflow at once

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mu is not None:
            object.__setattr__(self, "mu", _checks.whole("mu", self.mu, 1))
        if self.weights is not None:
            w = _checks.floats("weights", self.weights)
            if not (w.ndim == 1 and w.size and 0 < w[0] < inf and (w >= np.append(w[1:], 0)).all()):
                raise ValueError(
                    "weights must be a list that starts above 0, never rises and has nothing below"
                    f" 0 (active=True adds the negative ones), got {w}"
                )
            if self.mu not in (None, (w > 0).sum()):
                raise ValueError(f"mu is {self.mu}, but {(w > 0).sum()} weights are positive")
            object.__setattr__(self, "weights", tuple(w.tolist()))
        if (self.c_1 or 0) + (self.c_mu or 0) > 1:
            raise ValueError(f"c_1 + c_mu must be at most 1, got {self.c_1} + {self.c_mu}")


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

    def check(self, n: int, lam: int, size: int) -> None:
        given, mu = self.settings, self._parents(lam)
        if mu > lam:
            name = "weights" if given.weights else "mu"
            raise ValueError(f"{name} asks for {mu} parents, but popsize is only {lam}")
        if given.weights and mu == lam and given.weights[0] == given.weights[mu - 1]:
            raise ValueError(f"equal weights for all {lam} points select nothing: raise popsize")
        if mu < n and (given.c_1 or 0) + (given.c_mu or 0) == 1:  # C would be singular
            raise ValueError(f"c_1 + c_mu must be below 1 with {mu} parents for {n} variables")

    def _parents(self, lam: int) -> int:
        return sum(w > 0 for w in self.settings.weights or ()) or self.settings.mu or lam // 2

    def _set_rates(self, rates: weights.Rates, n: int, lam: int) -> None:
        """Table 2 from top to bottom, with what is given in place of its formula."""
        given, mu = self.settings, self._parents(lam)
        if given.weights:
            w = np.array(given.weights[:mu]) / given.weights[0]
            rates.weights[:mu], rates.mu_eff = w / w.sum(), float(w.sum() ** 2 / (w @ w))
        else:
            middle = (lam + 1) / 2 if mu == lam // 2 else mu + 0.5
            rates.mu_eff = weights.positive_weights(rates.weights, lam, middle)
        weights.chapter_constants(rates, n, lam)
        if given.active:
            weights.active_constants(rates, n, lam)
        if given.c_sigma:
            rates.d_sigma += given.c_sigma - rates.c_sigma
        rates.c_1 = min(rates.c_1, 1 - (given.c_mu or 0))
        rates.c_mu = min(rates.c_mu, 1 - (rates.c_1 if given.c_1 is None else given.c_1))
        for name in _RATES:
            if (value := getattr(given, name)) is not None:
                setattr(rates, name, value)

    def start(self, run: Run, free: Ints) -> None:
        settings, rates, n, lam = self.settings, run.rates, run.dist.n, run.batch.lam
        self._set_rates(rates, n, lam)
        if settings.active:
            run.dist.gap = weights.activate(rates, n, lam)
        else:
            run.dist.gap = weights.refactor_gap(n, rates.c_1 + rates.c_mu)
        if settings.active if settings.orthogonal is None else settings.orthogonal:
            weights.orthogonal_sampling(rates, n, lam)
        if not settings.lazy:
            run.dist.gap = 1

    def parameters(self, run: Run) -> dict[str, Any]:
        rates, lam = run.rates, run.batch.lam
        by_rank = {name: getattr(rates, name)[:lam].copy() for name in ("weights", "weights_cov")}
        numbers = {name: getattr(rates, name) for name in ("mu_eff", *_RATES)}
        return {"popsize": lam, "mu": self._parents(lam)} | by_rank | numbers

    def paths(self, run: Run) -> dict[str, Floats]:
        dist, n = run.dist, run.dist.n
        p_c = dist.p_c[:n] @ dist.U[:n, :n] * dist.D[:n] / dist.unit  # in units of the shown sigma
        return {"p_sigma": dist.p_sigma[:n].copy(), "p_c": p_c}
