"""The variants' settings, and the table from a name to its settings.

A class names its kernels, the arrays they need, and the constants they start from.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from math import inf, log, sqrt
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from . import _checks
from ._kernels import bcma, cma, diagonal, lmma, lra, nes, psa, rankmu, sampling, xnes
from ._kernels.jit import Floats, Ints
from ._kernels.native import direct
from ._kernels.state import State, padded, row_length
from ._kernels.weights import (
    active_rates,
    active_weights,
    chapter_rates,
    orthogonal_sampling,
    positive_weights,
    refactor_gap,
)

Shapes = dict[str, tuple[int, ...]]
Kernel = Callable[[State], None]
_RATE = (0.0, 1.0, "(]")
_POSITIVE = (0.0, inf, "()")


def _square(n: int) -> tuple[int, int]:
    return padded(n), row_length(n)


@dataclass(frozen=True)
class Variant:
    """What all variants share: a triangular factor, sampled and updated by two kernels."""

    _kernels: ClassVar[tuple[Kernel, Kernel]]
    _ranges: ClassVar[dict[str, tuple[float, float, str]]] = {}
    _triangular: ClassVar[bool] = True
    _collapses: ClassVar[bool] = False  # whether its steps can vanish away from a minimum

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if field.type is bool or (field.type == bool | None and value is not None):
                object.__setattr__(self, name, _checks.flag(name, value))
            elif name in self._ranges and (value is not None or field.default is not None):
                object.__setattr__(self, name, _checks.real(name, value, *self._ranges[name]))

    def _check(self, n: int, lam: int, size: int) -> None:
        """Refuse what cannot work with n free variables out of `size`, and lam points."""

    def _capacity(self, n: int, lam: int) -> int:
        """The largest population of a run that starts with lam points."""
        return lam

    def _shapes(self, n: int, lam: int) -> Shapes:
        terms = padded(lam + 1), row_length(n)
        return {"U": _square(n), "M": _square(n), "V": terms, "W": terms}

    def _start(self, s: State, free: Ints) -> None:
        chapter_rates(s)

    def _whiten(self, s: State, y: Floats) -> Floats:
        """The z that would have given the step y."""
        return np.asarray(solve_triangular(s.U[: s.n, : s.n], y, trans="T", check_finite=False))


@dataclass(frozen=True)
class CMA(Variant):
    """CMA-ES. `active=False` is Hansen and Auger (2014), Tables 1 and 2.

    `orthogonal` makes a generation's steps orthogonal; by default it follows `active`.
    `lazy=False` factors the covariance in every generation, at a cost cubic in n.
    """

    active: bool = True
    orthogonal: bool | None = None
    lazy: bool = True
    _kernels = sampling.sample, cma.update

    def _start(self, s: State, free: Ints) -> None:
        (active_rates if self.active else chapter_rates)(s)
        if self.active if self.orthogonal is None else self.orthogonal:
            orthogonal_sampling(s)
        if not self.lazy:
            s.gap = 1


@dataclass(frozen=True)
class MAPCMA(Variant):
    """MAP-CMA (Hamano et al. 2024): CMA-ES with a momentum of 1/r. By default r is √n."""

    r: float | None = None
    _kernels = sampling.sample, cma.update
    _ranges: ClassVar = {"r": (0.0, inf, "(]")}
    _collapses = True

    def _check(self, n: int, lam: int, size: int) -> None:
        if lam < 4:
            raise ValueError(f"map-cma needs a popsize of at least 4, got {lam}")

    def _start(self, s: State, free: Ints) -> None:
        chapter_rates(s)
        s.momentum = s.c_1 / (s.c_mu * (self.r or sqrt(s.n)))
        s.c_m = 1 / (1 + s.momentum)
        s.stalls = 0


def _change_path(n: int) -> Shapes:
    return {"T": _square(n), "path_cov": _square(n), "path_mean": (row_length(n),)}


@dataclass(frozen=True)
class LRACMA(Variant):
    """CMA-ES with learning rate adaptation (Nomura 2025). A rate that is given stays fixed."""

    alpha: float = 1.4
    beta_mean: float = 0.1
    beta_cov: float = 0.03
    gamma: float = 0.1
    eta_mean: float | None = None
    eta_cov: float | None = None
    _kernels = sampling.sample, lra.update
    _ranges: ClassVar = {
        "alpha": _POSITIVE, "beta_mean": (0.0, 1.0, "()"), "beta_cov": (0.0, 1.0, "()"),
        "gamma": _POSITIVE, "eta_mean": _RATE, "eta_cov": _RATE,
    }  # fmt: skip

    def _shapes(self, n: int, lam: int) -> Shapes:
        return super()._shapes(n, lam) | _change_path(n)

    def _start(self, s: State, free: Ints) -> None:
        chapter_rates(s)
        s.alpha, s.beta, s.beta_cov, s.gamma = self.alpha, self.beta_mean, self.beta_cov, self.gamma
        s.eta_mean, s.eta_cov = self.eta_mean or 1.0, self.eta_cov or 1.0
        s.adaptive = lra.ADAPT_MEAN * (not self.eta_mean) + lra.ADAPT_COV * (not self.eta_cov)


@dataclass(frozen=True)
class PSACMA(Variant):
    """CMA-ES with population size adaptation (Nishida and Akimoto 2018).

    The population stays between `popsize` and `max_popsize`, by default 512 (4 + ⌊3 ln n⌋).
    """

    alpha: float = 1.4
    beta: float = 0.4
    max_popsize: int | None = None
    _kernels = sampling.sample, psa.update
    _ranges: ClassVar = {"alpha": _POSITIVE, "beta": _RATE}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_popsize is not None:
            object.__setattr__(
                self, "max_popsize", _checks.whole("max_popsize", self.max_popsize, 2)
            )

    def _check(self, n: int, lam: int, size: int) -> None:
        if lam > (self.max_popsize or lam):
            raise ValueError(f"max_popsize ({self.max_popsize}) is below popsize ({lam})")

    def _capacity(self, n: int, lam: int) -> int:
        return self.max_popsize or max(lam, 512 * (4 + int(3 * log(n))))

    def _shapes(self, n: int, lam: int) -> Shapes:
        return super()._shapes(n, lam) | _change_path(n)

    def _start(self, s: State, free: Ints) -> None:
        s.alpha, s.beta = self.alpha, self.beta
        s.lam_real = s.lam_min = s.lam
        s.lam_max = self._capacity(s.n, s.lam)
        direct(psa.resize)(s)  # compiled, to round exactly as it does in mid-run


def _slow_pace(s: State) -> float:
    """Learning speed beside CMA-ES's, for a variant whose scale shrinks only as C does."""
    return min(1.0, s.eta_mean, 0.2 * s.eta_cov / (s.c_1 + s.c_mu))


@dataclass(frozen=True)
class XNES(Variant):
    """Exponential NES. `adaptive=True` adapts `eta_cov` upwards (Nomura 2025, Algorithm 1).

    By default `eta_cov` is 0.6 (3 + ln n) / n^1.5, and at most 1.
    """

    eta_mean: float = 1.0
    eta_cov: float | None = None
    adaptive: bool = False
    alpha: float = 1.3
    beta: float = 0.2
    eta_max: float | None = None
    _kernels = sampling.sample, xnes.update
    _ranges: ClassVar = {
        "eta_mean": _RATE, "eta_cov": (0.0, 2.0, "(]"), "alpha": _POSITIVE, "beta": _RATE,
        "eta_max": _RATE,
    }  # fmt: skip
    _triangular = False
    _collapses = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.adaptive and (self.eta_cov or 0) > (self.eta_max or 1):
            raise ValueError(f"eta_cov ({self.eta_cov}) is above eta_max ({self.eta_max or 1})")

    def _shapes(self, n: int, lam: int) -> Shapes:
        shapes = super()._shapes(n, lam) | dict.fromkeys("EFGHK", (padded(min(n, lam)),) * 2)
        del shapes["M"]
        return shapes | _change_path(n) if self.adaptive else shapes

    def _start(self, s: State, free: Ints) -> None:
        chapter_rates(s)
        n, w = s.n, s.weights[: s.lam]
        positive_weights(w, s.lam, s.lam / 2 + 1)
        w -= 1 / s.lam
        s.weights_cov[: s.lam] = w
        s.mu_eff = 1 / float(np.sum(w * w))
        s.eta_mean, s.adaptive, s.alpha, s.beta = (
            self.eta_mean,
            self.adaptive,
            self.alpha,
            self.beta,
        )
        s.eta_cov = s.eta_min = self.eta_cov or min(1.0, 0.6 * (3 + log(n)) / n**1.5)
        s.eta_max = self.eta_max or max(s.eta_min, min(1.0, 0.4 * s.mu_eff / n))
        s.pace = _slow_pace(s)

    def _whiten(self, s: State, y: Floats) -> Floats:
        return np.asarray(np.linalg.solve(s.U[: s.n, : s.n].T, y))


@dataclass(frozen=True)
class _PlainGradient(Variant):
    """The two forms of Akimoto et al. (2010): no step size and no paths."""

    eta_mean: float | None = None
    eta_cov: float | None = None
    _ranges: ClassVar = {"eta_mean": _RATE, "eta_cov": _RATE}
    _collapses = True

    def _start(self, s: State, free: Ints) -> None:
        chapter_rates(s)
        s.eta_cov = self.eta_cov or min(0.3, 2.5 * s.mu_eff / ((s.n + 2) ** 2 + s.mu_eff))
        s.eta_mean = self.eta_mean or 0.5
        s.gap = refactor_gap(s.n, s.eta_cov)
        s.pace = _slow_pace(s)


@dataclass(frozen=True)
class NES(_PlainGradient):
    """The natural gradient on the Cholesky factor (Akimoto et al. 2010, eqs. 17 and 18)."""

    _kernels = sampling.sample, nes.update

    def _shapes(self, n: int, lam: int) -> Shapes:
        shapes = super()._shapes(n, lam)
        del shapes["M"]
        return shapes | {"T": shapes["V"]}


def _frozen(array: Floats) -> Any:
    return tuple(map(_frozen, array)) if array.ndim else float(array)


@dataclass(frozen=True)
class RankMu(_PlainGradient):
    """The pure rank-mu update (Akimoto et al. 2010, eqs. 27 and 28; `baseline` is remark 3).

    `prior` is a normal-inverse-Wishart prior `(delta, gamma, psi, nu)`, which makes this MAP-IGO
    (Hamano et al. 2024, eqs. 25 and 26). A scalar `psi` is a multiple of the identity.
    """

    baseline: bool = False
    prior: tuple[Any, float, Any, float] | None = None
    _kernels = sampling.sample, rankmu.update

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

    def _check(self, n: int, lam: int, size: int) -> None:
        if self.prior and not (
            np.shape(self.prior[0]) in ((), (size,))
            and np.shape(self.prior[2]) in ((), (size, size))
        ):
            raise ValueError(f"prior delta and psi must match the {size} variables of x0")

    def _shapes(self, n: int, lam: int) -> Shapes:
        if self.prior is None:
            return super()._shapes(n, lam)
        prior = {"prior_mean": (n,), "prior_root": (n, n)}
        return super()._shapes(n, lam + n) | prior

    def _start(self, s: State, free: Ints) -> None:
        super()._start(s, free)
        if self.baseline:
            s.weights_cov[: s.lam] -= 1 / s.lam
        if self.prior is None:
            return
        delta, s.gamma, psi, s.nu = self.prior
        loss = s.nu + s.n + 2 + (not self.baseline)
        if self.eta_cov is None and loss > 0:
            s.eta_cov = min(s.eta_cov, 0.5 / loss)
        if self.eta_mean is None:
            s.eta_mean = min(s.eta_mean, 1 / (1 + s.gamma))
        if s.eta_cov * loss >= 1:
            raise ValueError(f"with this prior nu, eta_cov must be below {1 / loss:.3g}")
        if s.eta_mean * s.gamma >= 2:
            raise ValueError(f"with this prior gamma, eta_mean must be below {2 / s.gamma:.3g}")
        s.prior_mean[:] = np.array(delta)[free] if np.ndim(delta) else delta
        matrix = np.array(psi)[np.ix_(free, free)] if np.ndim(psi) else psi * np.eye(s.n)
        values, vectors = np.linalg.eigh(matrix)
        s.prior_root[:] = (vectors * np.sqrt(np.maximum(values, 0.0))).T
        s.gap, s.pace = 1, _slow_pace(s)


@dataclass(frozen=True)
class BCMA(Variant):
    """Bayesian CMA-ES (Benhamou et al. 2019).

    `memory` caps the weight of the past, in generations: by default 10, or n²/10 if that is
    more. With `memory=inf` learning dies out, as in the paper.
    """

    strategy: int = 1
    memory: float | None = None
    _kernels = sampling.sample, bcma.update
    _ranges: ClassVar = {"memory": (1.0, inf, "[]")}
    _collapses = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.strategy not in (1, 2):
            raise ValueError(f"strategy must be 1 or 2, got {self.strategy!r}")
        object.__setattr__(self, "strategy", int(self.strategy))

    def _shapes(self, n: int, lam: int) -> Shapes:
        saved = {"saved_U": _square(n), "saved_mean": (row_length(n),), "w_d": (lam,)}
        return super()._shapes(n, lam) | saved

    def _start(self, s: State, free: Ints) -> None:
        s.strategy, s.memory = self.strategy, self.memory or max(10.0, s.n**2 / 10)
        s.kappa, s.nu, s.saved_f, s.pace = 1.0, s.lam, inf, 0.2
        s.gap = refactor_gap(s.n, 1 / s.memory)


def _diagonal_rates(s: State, c_1: float, c_mu: float, out: Floats) -> None:
    small = min(1, s.lam / 6) ** 2  # tiny populations make the scales drift apart
    s.c_1_d, s.c_mu_d = small * c_1, small * min(1 - c_1, c_mu)
    active_weights(s, out, s.c_1_d, s.c_mu_d, definite=False)


@dataclass(frozen=True)
class DDCMA(Variant):
    """CMA-ES with diagonal decoding (Akimoto and Hansen 2020): it learns scales sooner."""

    _kernels = sampling.sample, diagonal.update_decoding

    def _shapes(self, n: int, lam: int) -> Shapes:
        row = row_length(n)
        own = {"p_d": (row,), "probes": (2, row), "weights_d": (lam,), "w_d": (lam,)}
        return super()._shapes(n, lam) | own

    def _start(self, s: State, free: Ints) -> None:
        active_rates(s)
        orthogonal_sampling(s)
        c_1 = 1 / (5 + 2 * s.n + s.mu_eff / 2)
        _diagonal_rates(s, c_1, (s.mu_eff + 1 / s.mu_eff - 13 / 7) * c_1, s.weights_d)
        s.c_c_d, s.damping = sqrt(s.mu_eff * c_1) / 2, 1.0
        s.probes[:, : s.n] = np.sin(np.arange(1, s.n + 1)) / sqrt(s.n)


@dataclass(frozen=True)
class SepCMA(Variant):
    """Separable CMA-ES: one scale per variable, in time and memory linear in n."""

    _kernels = diagonal.sample_separable, diagonal.update_separable

    def _shapes(self, n: int, lam: int) -> Shapes:
        return {}

    def _start(self, s: State, free: Ints) -> None:
        active_rates(s)
        s.alias("Y", "Z")
        n, mu_eff, root = s.n, s.mu_eff, sqrt(s.n)
        c_mu = (mu_eff + 1 / mu_eff - 1.75) / (n + 4 * root + mu_eff / 2)
        _diagonal_rates(s, 1 / (n + 2 * root + mu_eff / n), c_mu, s.weights_cov)
        s.c_c = (1 + 1 / n + mu_eff / n) / (root + 1 / n + 2 * mu_eff / n)

    def _whiten(self, s: State, y: Floats) -> Floats:
        return y


@dataclass(frozen=True)
class LMMA(Variant):
    """Limited-memory matrix adaptation (Loshchilov et al. 2019), in O(n log n) per point."""

    _kernels = lmma.sample, lmma.update

    def _check(self, n: int, lam: int, size: int) -> None:
        if n <= 2 * lam:
            raise ValueError(
                f"lm-ma needs more than 2 * popsize free variables, got {n} with popsize {lam};"
                " use 'cma' or 'sep-cma'"
            )

    def _shapes(self, n: int, lam: int) -> Shapes:
        k, row = 4 + int(3 * log(n)), row_length(n)
        small, batch, wide = (padded(k),) * 2, (padded(lam), padded(k)), (padded(k), row)
        return {
            "directions": (k, row), "gram": small, "F": small, "K": (3, k),
            "G": batch, "H": batch, "V": wide, "W": wide,
        }  # fmt: skip

    def _start(self, s: State, free: Ints) -> None:
        chapter_rates(s)
        s.c_sigma, s.gap = 2 * s.lam / s.n, 10

    def _whiten(self, s: State, y: Floats) -> Floats:
        for j in reversed(range(min(s.steps, len(s.directions)))):  # Sherman and Morrison
            c, v = lmma.mixing_rate(s.n, j), s.directions[j, : s.n]
            y = (y - c * (v @ y) / (1 - c + c * (v @ v)) * v) / (1 - c)
        return y


VARIANTS: dict[str, Variant] = {
    "cma": CMA(),
    "map-cma": MAPCMA(),
    "lra-cma": LRACMA(),
    "psa-cma": PSACMA(),
    "bcma": BCMA(),
    "xnes": XNES(),
    "xnes-lra": XNES(adaptive=True),
    "nes": NES(),
    "rank-mu": RankMu(),
    "sep-cma": SepCMA(),
    "dd-cma": DDCMA(),
    "lm-ma": LMMA(),
}


def resolve(variant: Any) -> Variant:
    """The settings that a name or a settings object stands for."""
    if isinstance(variant, Variant):
        return variant
    if isinstance(variant, str) and variant.lower() in VARIANTS:
        return VARIANTS[variant.lower()]
    raise ValueError(
        f"variant must be a settings object such as CMA(), or one of {', '.join(VARIANTS)};"
        f" got {variant!r}.{_checks.nearest(str(variant).lower(), VARIANTS)}"
    )
