"""Objectives and measures that the experiments share."""

import numba
import numpy as np
from scipy.stats import ortho_group


@numba.njit(cache=True)
def natural(x, units, categorical, choices):
    """x without its units, and with what each category's code stands for."""
    u = x / units
    for j in range(x.size):
        u[j] = choices[int(x[j]) % choices.size] if categorical[j] else u[j]
    return u


@numba.njit(nogil=True, fastmath=True)
def quadratic(x, A, optimum):
    """‖A (x - optimum)‖²."""
    total = 0.0
    for i in range(x.size):
        row = 0.0
        for j in range(x.size):
            row += A[i, j] * (x[j] - optimum[j])
        total += row * row
    return total


def quadratic_args(shape, n, seed, rotated=True):
    """The args of `quadratic` for a named shape with condition number 1e6."""
    scales = {
        "sphere": np.ones(n),
        "ellipsoid": np.logspace(0, 3, n),
        "cigar": np.r_[1, np.full(n - 1, 1e3)],
        "discus": np.r_[1e3, np.ones(n - 1)],
    }[shape]
    rotation = ortho_group.rvs(n, random_state=seed) if rotated else np.eye(n)
    return np.ascontiguousarray(scales[:, None] * rotation), np.zeros(n)


def sp1(costs):
    """The success rate, and the successful runs' mean cost divided by it. inf is a failure."""
    costs = np.asarray(costs, float)
    rate = np.isfinite(costs).mean()
    return rate, costs[np.isfinite(costs)].mean() / rate if rate else np.inf


def cost(result):
    return result.nfev if result.stop == "ftarget" else np.inf
