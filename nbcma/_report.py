"""A run's state in the user's coordinates."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._history import Row
from ._kernels.covariance import write_covariance
from ._kernels.jit import Floats, compiled
from ._variants import LRACMA, XNES

if TYPE_CHECKING:
    from ._optimizer import Optimizer


def mean(opt: "Optimizer") -> Floats:
    return np.asarray(opt._space.to_user(opt._state, opt._state.mean[None])[0])


def stds(opt: "Optimizer") -> Floats:
    s, space = opt._state, opt._space
    out = np.zeros(space.x0.size)
    out[space.free] = s.stds[: s.n] * abs(space.slopes(s))
    return out


def _scales(opt: "Optimizer") -> Floats:
    s = opt._state
    return s.sigma * s.D[: s.n] * opt._space.slopes(s)


def covariance(opt: "Optimizer") -> Floats:
    s, space = opt._state, opt._space
    cov = np.empty((s.n, s.n))
    compiled(write_covariance)(s, _scales(opt), np.zeros(s.U.shape), cov)
    if s.n == space.x0.size:
        return cov
    full = np.zeros((space.x0.size,) * 2)
    full[np.ix_(space.free, space.free)] = cov
    return full


def _axes(opt: "Optimizer") -> Floats:
    """Principal axis lengths, longest first. Without a matrix, the sorted deviations."""
    s, recorder = opt._state, opt._recorder
    if not s.U.size:
        return -np.sort(-stds(opt)[opt._space.free])
    last = recorder.rows[-1] if recorder and recorder.rows else None
    if last and s.n > 50 and last["restart"] == opt._nrestarts and s.nit - last["nit"] <= s.stale:
        return np.asarray(last["axes"] * (opt.sigma / last["sigma"]))  # U has not changed
    return np.asarray(np.linalg.svd(s.U[: s.n, : s.n] * _scales(opt), compute_uv=False), float)


def row(opt: "Optimizer") -> Row:
    """The latest generation, for the history."""
    s, variant = opt._state, opt._variant
    adapts = isinstance(variant, LRACMA) or (isinstance(variant, XNES) and variant.adaptive)
    return {
        "nit": s.nit, "nfev": s.nfev, "restart": opt._nrestarts, "popsize": s.lam,
        "fun": s.best_f, "best": s.low, "median": s.level, "worst": s.high, "sigma": opt.sigma,
        **({"eta_mean": s.eta_mean, "eta_cov": s.eta_cov} if adapts else {}),
        "mean": mean(opt), "stds": stds(opt), "axes": _axes(opt),
    }  # fmt: skip


def result(opt: "Optimizer", verdict: dict[str, Any], full: bool = True) -> OptimizeResult:
    """A result with the given verdict. Only a full one has the parts that cost more than O(n)."""
    s = opt._state
    out = OptimizeResult(
        verdict, x=s.best_x.copy(), fun=s.best_f, nfev=s.nfev, nit=s.nit, mean=mean(opt),
        sigma=opt.sigma, stds=stds(opt), popsize=s.lam, nrestarts=opt._nrestarts,
    )  # fmt: skip
    if full and s.U.size:
        out["cov"] = covariance(opt)
    if full and opt._recorder:
        out["history"] = opt._recorder.history(row(opt))
    return out
