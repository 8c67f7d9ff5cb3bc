"""Between the search's coordinates and the user's: the Python side of `_kernels/bounds.py`."""

import numpy as np

from .._kernels.bounds import encode
from .._kernels.covariance import write_covariance
from .._kernels.run import Run
from .._kernels.single import LEAST
from .._kernels.watching import MEAN, SLOPES, STDS, describe
from .._native.calls import direct
from .._native.jit import Floats, compiled


def to_search(run: Run, x: Floats, near: Floats) -> Floats:
    """Search coordinates for a user's point: the mirror image that is closest to `near`."""
    if not run.on_limit:
        return x
    out = np.empty(run.dist.n)
    compiled(encode)(run.box, np.array(x), near, out)
    return out


def mean_and_stds(run: Run) -> tuple[Floats, Floats]:
    """Of each of the user's variables."""
    if run.on_describe:
        direct(describe)(run)
        shown = run.box.shown
        return shown[MEAN].copy(), shown[STDS].copy()
    dist, n = run.dist, run.dist.n
    centre = run.noise.average if run.on_repeat and run.noise.count else dist.mean
    return centre[:n].copy(), dist.stds[:n].copy()


def scales(run: Run) -> Floats:
    """What multiplies each column of U, in the user's coordinates."""
    dist, n = run.dist, run.dist.n
    if not run.on_describe:
        return dist.sigma * dist.D[:n]
    direct(describe)(run)
    return np.asarray(dist.sigma * dist.D[:n] * run.box.shown[SLOPES, :n])


def sigma(run: Run) -> float:
    """The overall step size, which starts at the largest of a run's first steps."""
    return run.dist.sigma * run.dist.unit


def covariance(run: Run) -> Floats:
    dist, size = run.dist, run.tally.best_x.size
    if dist.n < LEAST:  # not worth compiling for
        root = dist.U[: dist.n, : dist.n] * scales(run)
        with np.errstate(all="ignore"):
            cov = root.T @ root
    else:
        cov = np.empty((dist.n, dist.n))
        compiled(write_covariance)(dist, scales(run), np.zeros(dist.U.shape), cov)
    if dist.n == size:
        return cov
    full = np.zeros((size, size))
    full[np.ix_(run.box.free, run.box.free)] = cov
    return full
