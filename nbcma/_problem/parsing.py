"""Reading the arguments that describe the variables, one at a time."""

import contextlib
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from .. import _checks
from .._kernels.variables import LARGEST
from .._native.jit import Floats, Ints

Mask = NDArray[np.bool_]
_ROUNDING = 1e-6  # by which a correlation matrix may miss symmetry or definiteness


def start_point(x0: Any) -> Floats:
    if x0 is None:
        raise ValueError("x0 is None: give a start with one entry per variable, however rough")
    x = _checks.floats("x0", x0)
    if x.ndim > 1 or x.size == 0:
        raise ValueError(f"x0 must be a number or a non-empty 1-D array, got shape {x.shape}")
    x = x.reshape(-1)
    if np.count_nonzero(np.isfinite(x)) < x.size:
        j = int(np.argmin(np.isfinite(x)))
        raise ValueError(f"x0 must be finite, but x0[{j}] is {x[j]}")
    return x


def _per_variable(name: str, array: NDArray[Any], n: int) -> NDArray[Any]:
    if array.ndim > 1 or array.size not in (1, n):
        raise ValueError(
            f"{name} needs one entry or one per variable ({n}), got shape {array.shape}"
        )
    return array.repeat(n // array.size)


def _only(limit: Any) -> Any:
    """SciPy takes an array of one element for a number."""
    return limit.item() if isinstance(limit, np.ndarray) and limit.size == 1 else limit


def limits(bounds: Any, n: int) -> tuple[Floats, Floats]:
    if hasattr(bounds, "to_numpy"):  # iterating over a data frame gives its labels
        bounds = bounds.to_numpy()
    if isinstance(bounds, Bounds):
        sides = [np.array(bounds.lb, object), np.array(bounds.ub, object)]
    else:
        try:
            sides = [np.array(list(map(_only, side)), object) for side in zip(*bounds, strict=True)]
        except (TypeError, ValueError):
            sides = []
        if len(sides) != 2:
            raise ValueError(
                "bounds must be scipy.optimize.Bounds or a list of (low, high) pairs;"
                " [(low, high)] applies one pair to all variables"
            )
    for side, open_end in zip(sides, (-inf, inf), strict=True):
        side[np.equal(side, np.array(None))] = open_end
    low, high = (_per_variable("bounds", _checks.floats("bounds", side), n) for side in sides)
    valid = (low <= high) & (low < inf) & (high > -inf)
    if not valid.all():
        j = int(np.argmin(valid))
        raise ValueError(f"bounds of x[{j}] hold no number: low is {low[j]} and high is {high[j]}")
    return low, high


def mask(name: str, given: Any, n: int) -> Mask:
    if given is None:
        return np.zeros(n, bool)
    flags = _per_variable(name, _checks.floats(name, given), n)
    if not ((flags == 0) | (flags == 1)).all():
        raise ValueError(f"{name} must be a mask of True and False, not a list of indices")
    return flags.astype(bool)


def step_sizes(sigma0: Any, n: int, pinned: Mask | None = None) -> Floats:
    """A variable that is `pinned` may have the step 0, as it has in a result's `stds`."""
    if type(sigma0) in (int, float) and 1 / LARGEST <= sigma0 <= LARGEST:
        return np.array([sigma0] * n, float)
    array = _checks.floats("sigma0", sigma0)
    if array.ndim > 1 or (array.ndim == 1 and array.size != n):
        raise ValueError(
            f"sigma0 must be a number or one per variable ({n}), got shape {array.shape}"
        )
    if pinned is not None and array.ndim:
        array[pinned & (array >= 0) & (array < 1 / LARGEST)] = 1 / LARGEST
    if not 1 / LARGEST <= array.min() <= array.max() <= LARGEST:
        raise ValueError(f"sigma0 must be positive and finite (1e-200 to 1e200), got {array}")
    return array.repeat(n // array.size)


def covariance(cov0: Any, n: int, free: Ints) -> tuple[Floats, Floats]:
    """Each variable's deviation, and an upper triangular root of the free ones' correlations."""
    cov = _checks.floats("cov0", cov0)
    if cov.shape != (n, n):
        raise ValueError(f"cov0 must have the shape ({n}, {n}), got {cov.shape}")
    if not np.isfinite(cov).all() or (cov.diagonal() < 0).any():
        raise ValueError("cov0 must be finite, with no negative number on its diagonal")
    steps = np.maximum(np.sqrt(cov.diagonal()), 1 / LARGEST)
    with np.errstate(over="ignore"):
        R = (cov / steps / steps[:, None])[np.ix_(free, free)]
    np.fill_diagonal(R, 1.0)
    if abs(R).max(initial=0.0) < 2:
        if abs(R - R.T).max(initial=0.0) > _ROUNDING:
            raise ValueError("cov0 must be symmetric")
        for ridge in 1e-14, 1e-10, _ROUNDING:  # a converged run's is singular up to rounding
            with contextlib.suppress(np.linalg.LinAlgError):
                return steps, np.array(
                    np.linalg.cholesky(R + ridge * np.eye(free.size)).T, float, order="C"
                )
    raise ValueError("cov0 must be positive semi-definite")
