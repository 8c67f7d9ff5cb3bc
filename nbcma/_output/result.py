"""A search's state in the user's coordinates."""

import numpy as np
from scipy.optimize import OptimizeResult

from .._native.jit import Floats
from .._search import mapping
from .._search.outcomes import RUNNING, named, outcome
from .._search.search import Search


def probabilities(search: Search) -> list[Floats]:
    """Of the choices of each categorical variable."""
    own, space = search.run.categories, search.settings.space
    free = dict(zip(space.choices, np.split(own.q.copy(), own.starts[1:-1]), strict=False))
    return [free.get(j, np.ones(1)) for j in np.flatnonzero(space.categorical)]


def has_covariance(search: Search) -> bool:
    """A return by a variant with a matrix does not give one to a variant without."""
    method = search.method if search.settings.auto else search.settings.method
    return "dist.U" in method.shapes(1, 2)


def result(search: Search, stop: str | None, full: bool = True) -> OptimizeResult:
    """Only a full result has the parts that cost more than O(n)."""
    run, own, (x, fun, maxcv) = search.run, search.course.confirmation, search.best()
    tally, claimed = run.tally, bool(search.course.claimed)
    finder = search.finder if stop and claimed and not own.own_run else None
    mean, stds = (finder.mean.copy(), finder.stds.copy()) if finder else mapping.mean_and_stds(run)
    undetermined = own.claim.undetermined > (0 if claimed else 1)
    out = OptimizeResult(
        outcome(stop, own, claimed, tally.ftarget) if stop else RUNNING,
        x=x, fun=fun, nfev=tally.nfev, nit=tally.nit, undetermined=undetermined, mean=mean,
        sigma=finder.sigma if finder else mapping.sigma(run), stds=stds, popsize=run.batch.lam,
        nrestarts=search.course.nrestarts,
    )  # fmt: skip
    if stop and np.count_nonzero(undetermined):
        out["message"] += f" The value does not determine {named(undetermined)}."
    if search.settings.auto:
        out["methods"] = used = search.portfolio.used.split() + ["noise"] * search.settings.noise
        out["message"] += f" Methods used: {', '.join(used) or 'none'}."
    if search.settings.space.categories:
        out["probabilities"] = probabilities(search)
    if run.on_penalize:
        out["maxcv"] = maxcv
    if full and (finder.cov.size if finder else has_covariance(search)):
        out["cov"] = finder.cov.copy() if finder else mapping.covariance(run)
    return out
