"""A search's state in the user's coordinates."""

from math import inf
from textwrap import fill
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._confirm.constants import SHRUNK
from .._native.jit import Floats, Ints
from .._search import mapping
from .._search.course import BEGIN, RESTART
from .._search.outcomes import RUNNING, averages, named, outcome
from .._search.search import Search

_FIRST = "message success stop fun x nfev nit".split()  # noqa: SIM905
_SHOWN = 12  # numbers of an array


class Result(OptimizeResult):
    """It prints the answer first, and only the shapes of matrices."""

    def __repr__(self) -> str:
        def text(value: Any) -> str:
            if isinstance(value, np.ndarray) and value.ndim > 1:
                return f"<array of shape {value.shape}>"
            if isinstance(value, np.ndarray):
                return np.array2string(value, precision=8, threshold=_SHOWN, max_line_width=1000)
            return (
                f"<{len(value)} arrays>"
                if value is self.get("probabilities") is not None
                else str(value)
            )

        names = [*(name for name in _FIRST if name in self), *(n for n in self if n not in _FIRST)]
        width = max(map(len, names), default=0)
        indents: dict[str, Any] = {
            "subsequent_indent": " " * (width + 2),
            "break_on_hyphens": False,
        }
        return "\n".join(
            fill(f"{name:>{width}}: {text(self[name])}", 100, **indents) for name in names
        )


def active_mask(search: Search, x: Floats) -> Ints:
    """A variable is on a bound if the way there is too short to matter."""
    space, course = search.settings.space, search.course
    claim, near = course.confirmation.claim, np.zeros(x.size)
    if course.claimed and claim.f < inf:
        near = np.minimum(claim.width, SHRUNK * claim.size)
    with np.errstate(over="ignore"):
        sides = (space.high - x <= near).astype(int) - (x - space.low <= near)
    return np.where(space.categorical, 0, sides)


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
    """Only a full result has the parts that would slow a callback down. Adding 0 to x keeps a
    rounded integer from being -0."""
    run, own, (x, fun, maxcv) = search.run, search.course.confirmation, search.best()
    tally, claimed = run.tally, bool(search.course.claimed)
    finder = search.finder if stop and claimed and not own.own_run else None
    mean, stds = (finder.mean.copy(), finder.stds.copy()) if finder else mapping.mean_and_stds(run)
    out = Result(
        outcome(stop, search.course, tally.ftarget) if stop else RUNNING,
        x=x + 0.0, fun=fun, nfev=tally.nfev, nit=tally.nit, mean=mean,
        sigma=finder.sigma if finder else mapping.sigma(run), stds=stds, popsize=run.batch.lam,
        nrestarts=search.course.nrestarts,
    )  # fmt: skip
    if full:
        out["undetermined"] = undetermined = own.claim.undetermined > (0 if claimed else 1)
        if stop and np.count_nonzero(undetermined):
            out["message"] += f" The value does not determine {named(undetermined)}."
    final = search.course.final
    if stop and final.count > 1 and final.nit == tally.nit and final.f < inf:
        out["message"] += averages(final, fun == final.f)
    if full and search.settings.space.mapped:
        out["active_mask"] = active = active_mask(search, x)
        if stop and np.count_nonzero(active):
            out["message"] += f" On a bound: {named(active)}."
        space = search.settings.space
        if stop and space.n + space.choices.size < x.size and stop != "fixed":
            out["message"] += f" Fixed by equal bounds: {named(space.low == space.high)}."
    if full and search.settings.restarts.strategy:
        table = search.minima.after(search.course, search.course.phase in (RESTART, BEGIN))
        out["xl"], out["funl"] = table[:, 1:].copy(), table[:, 0].copy()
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
