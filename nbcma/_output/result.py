"""A search's state in the user's coordinates."""

import numpy as np
from scipy.optimize import OptimizeResult

from .._kernels.covariance import write_covariance
from .._kernels.single import LEAST
from .._native.jit import Floats, compiled
from .._search import mapping
from .._search.outcomes import RUNNING, outcome
from .._search.search import Search


def sigma(search: Search) -> float:
    """The overall step size, which starts at the largest of a run's first steps."""
    return search.run.dist.sigma * search.run.dist.unit


def covariance(search: Search) -> Floats:
    dist, space, scales = search.run.dist, search.settings.space, mapping.scales(search.run)
    if dist.n < LEAST:  # not worth compiling for
        root = dist.U[: dist.n, : dist.n] * scales
        with np.errstate(all="ignore"):
            cov = root.T @ root
    else:
        cov = np.empty((dist.n, dist.n))
        compiled(write_covariance)(dist, scales, np.zeros(dist.U.shape), cov)
    if dist.n == space.x0.size:
        return cov
    full = np.zeros((space.x0.size,) * 2)
    full[np.ix_(space.free, space.free)] = cov
    return full


def probabilities(search: Search) -> list[Floats]:
    """Of the choices of each categorical variable."""
    own, space = search.run.categories, search.settings.space
    free = dict(zip(space.choices, np.split(own.q.copy(), own.starts[1:-1]), strict=False))
    return [free.get(j, np.ones(1)) for j in np.flatnonzero(space.categorical)]


def has_covariance(search: Search) -> bool:
    return bool(search.run.dist.U.size) or "dist.U" in search.method.shapes(1, 2)


def result(search: Search, stop: str | None, full: bool = True) -> OptimizeResult:
    """Only a full result has the parts that cost more than O(n)."""
    run, (x, fun, maxcv) = search.run, search.best()
    tally, (mean, stds) = run.tally, mapping.mean_and_stds(run)
    out = OptimizeResult(
        outcome(stop, tally.ftarget, search.converged()) if stop else RUNNING,
        x=x, fun=fun, nfev=tally.nfev, nit=tally.nit, mean=mean, sigma=sigma(search), stds=stds,
        popsize=run.batch.lam, nrestarts=search.course.nrestarts,
    )  # fmt: skip
    if search.settings.auto:
        out["methods"] = used = search.portfolio.used.split() + ["noise"] * search.settings.noise
        out["message"] += f" Methods used: {', '.join(used) or 'none'}."
    if search.settings.space.categories:
        out["probabilities"] = probabilities(search)
    if run.on_penalize:
        out["maxcv"] = maxcv
    if full and has_covariance(search):
        out["cov"] = covariance(search)
    return out
