"""The pure rank-mu update (Akimoto et al. 2010, eqs. 27 and 28), and MAP-IGO."""

from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

import numpy as np

from .. import _checks
from .._kernels.covariance import add_term, learn, queue_terms
from .._kernels.distribution import Distribution, move_mean
from .._kernels.linalg import solve_transposed
from .._kernels.paths import recombine
from .._kernels.run import Run
from .._kernels.weights import plain_rates, refactor_gap, slow_pace
from .._native.jit import Floats, Ints, kernel
from .._native.structure import Shapes, Structure, Table, Vector, structure, tail_of
from .base import RATE, Method, Variant, number


def _frozen(array: Floats) -> Any:
    return tuple(map(_frozen, array)) if array.ndim else float(array)


@dataclass(frozen=True)
class RankMu(Variant):
    """The pure rank-mu update (Akimoto et al. 2010, eqs. 27 and 28; `baseline` is remark 3).

    `prior` is a normal-inverse-Wishart prior `(delta, gamma, psi, nu)`, which makes this MAP-IGO
    (Hamano et al. 2024, eqs. 25 and 26). A scalar `psi` is a multiple of the identity.
    """

    eta_mean: float | None = number(None, RATE)
    eta_cov: float | None = number(None, RATE)
    baseline: bool = False
    prior: tuple[Any, float, Any, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior is None:
            return
        if not isinstance(self.prior, tuple | list) or len(self.prior) != 4:
            raise ValueError("prior must be a tuple (delta, gamma, psi, nu)")
        delta, psi = (
            _checks.floats("prior delta", self.prior[0]),
            _checks.floats("prior psi", self.prior[2]),
        )
        if delta.ndim > 1 or not np.isfinite(delta).all():
            raise ValueError("prior delta must be a finite number or vector")
        matrix = np.atleast_2d(psi)
        square = psi.shape in ((), (len(matrix),) * 2) and psi.size and np.isfinite(psi).all()
        slack = 1e-12 * abs(psi).max() if square else 0.0
        if not square or abs(psi - psi.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
            raise ValueError(
                "prior psi must be a number from 0 up or a positive semidefinite matrix"
            )
        gamma = _checks.real("prior gamma", self.prior[1], 0.0, inf, "[)")
        nu = _checks.real("prior nu", self.prior[3], ends="()")
        object.__setattr__(self, "prior", (_frozen(delta), gamma, _frozen(psi), nu))


@structure
class State(Structure):
    eta_mean: float
    eta_cov: float
    delta: Floats  # empty without a prior
    gamma: float
    roots: Table  # Ψ = Σ root rootᵀ
    nu: float
    pull: Vector
    whitened: Vector


@kernel
def _add_whitened(dist: Distribution, own: State, count: int, c: float, v: Floats) -> int:
    """Queue c v vᵀ for a v in the units of x."""
    for j in range(dist.n):
        own.whitened[j] = v[j] / (dist.sigma * dist.D[j])
    solve_transposed(dist.U, own.whitened, dist.n)
    return add_term(dist, count, c, own.whitened)


@kernel
def update(run: Run) -> None:
    dist, own = run.dist, tail_of(run, State)
    n, eta, pull = dist.n, own.eta_cov, own.pull
    decay = 1.0 - eta * recombine(run)
    count = queue_terms(run, 0.0, eta)
    if own.delta.size:  # Hamano's eqs. 25 and 26
        for j in range(n):
            pull[j] = own.delta[j] - dist.mean[j]
        count = _add_whitened(dist, own, count, eta * own.gamma, pull)
        for k in range(n):
            count = _add_whitened(dist, own, count, eta, own.roots[k])
        decay -= eta * (own.nu + n + 2)
        for j in range(n):
            dist.mean[j] += own.eta_mean * own.gamma * pull[j]
    move_mean(dist, own.eta_mean, run.batch.y_w)
    learn(run, decay, count)


class RankMuMethod(Method[RankMu], of=RankMu):
    kernels: ClassVar = {"on_update": update}
    state = State
    collapses = True

    def check(self, n: int, lam: int, size: int) -> None:
        prior = self.settings.prior
        if prior and not (
            np.shape(prior[0]) in ((), (size,)) and np.shape(prior[2]) in ((), (size, size))
        ):
            raise ValueError(f"prior delta and psi must match the {size} variables of x0")

    def shapes(self, n: int, lam: int) -> Shapes:
        terms = lam + 1 + n * bool(self.settings.prior), n
        return super().shapes(n, lam) | {"dist.V": terms, "dist.W": terms}

    def own_shapes(self, n: int, lam: int) -> Shapes:
        shapes: Shapes = {"delta": (n,), "roots": (n, n), "pull": (n,), "whitened": (n,)}
        return shapes if self.settings.prior else {}

    def start(self, run: Run, free: Ints) -> None:
        super().start(run, free)
        given, own, lam = self.settings, tail_of(run, State), run.batch.lam
        eta_mean, eta_cov = plain_rates(run.rates, run.dist.n)
        own.eta_mean, own.eta_cov = given.eta_mean or eta_mean, given.eta_cov or eta_cov
        if given.baseline:
            run.rates.weights_cov[:lam] -= 1 / lam
        if given.prior:
            self._set_prior(own, given.prior, free)
        run.dist.gap = 1 if given.prior else refactor_gap(run.dist.n, own.eta_cov)
        run.rates.pace = slow_pace(run.rates, own.eta_mean, own.eta_cov)

    def _set_prior(self, own: State, prior: tuple[Any, float, Any, float], free: Ints) -> None:
        given, n = self.settings, free.size
        delta, own.gamma, psi, own.nu = prior
        loss = own.nu + n + 2 + (not given.baseline)
        if given.eta_cov is None and loss > 0:
            own.eta_cov = min(own.eta_cov, 0.5 / loss)
        if given.eta_mean is None:
            own.eta_mean = min(own.eta_mean, 1 / (1 + own.gamma))
        if own.eta_cov * loss >= 1:
            raise ValueError(f"with this prior nu, eta_cov must be below {1 / loss:.3g}")
        if own.eta_mean * own.gamma >= 2:
            raise ValueError(f"with this prior gamma, eta_mean must be below {2 / own.gamma:.3g}")
        own.delta[:] = np.array(delta)[free] if np.ndim(delta) else delta
        matrix = np.array(psi)[np.ix_(free, free)] if np.ndim(psi) else psi * np.eye(n)
        values, vectors = np.linalg.eigh(matrix)
        own.roots[:] = (vectors * np.sqrt(np.maximum(values, 0.0))).T
