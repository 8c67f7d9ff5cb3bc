"""A loud and a faint sum of squares, as in a fit to two outputs in very different units.

Some variables appear only in the faint one. Any may be an integer, a category or a logarithm, and
bounds or a constraint may apply. Both sums vanish at the minimum. A success elsewhere is false,
unless no single step of an integer or a category improves it.
"""

import warnings

import numba
import numpy as np
from scipy.optimize import LinearConstraint

import nbcma

from . import sweep
from .problems import natural

VARIANTS = "cma", "cma", "cma", "auto", "lq-cma", "dd-cma", "xnes"
KINDS = "plain", "bounds", "log", "integers", "categories", "inactive", "inequality", "equality"
ACCURACY = 1e-4  # of each sum's own unit
CHOICES = np.array([3, 1, 5, 2, 6, 4.0])  # what a category's codes stand for


@numba.njit(cache=True)
def misfit(x, units, categorical, A, truth):
    r = (A * (natural(x, units, categorical, CHOICES) - truth)).sum(axis=1)
    return (r * r).sum()


def polished(u, truth, A, whole, categorical):
    """Whether the real variables are the best for these integers, and no step improves those."""
    r, real = A @ (u - truth), A[:, ~whole] / np.linalg.norm(A[:, ~whole], axis=0)
    rounding = np.sum((abs(A) @ np.spacing(u * ~whole)) ** 2)
    gains = [np.sum((real @ np.linalg.lstsq(real, r)[0]) ** 2) - 10 * rounding]
    for j in np.flatnonzero(whole):
        steps = CHOICES - u[j] if categorical[j] else [-1, 1]
        gains += [r @ r - np.sum((r + step * A[:, j]) ** 2) for step in steps]
    return max(gains) < ACCURACY * (r @ r)


def trial(seed, noise=False, decades=(6, 30)):
    """The groups that the call counts in, whether it found a minimum, and its result."""
    rng = np.random.default_rng([17, seed])
    n, kind, lower = rng.integers(2, 8), rng.choice(KINDS), rng.integers(*decades)
    faint = np.arange(n) >= rng.integers(1, n)
    coupling = 0.3 * rng.normal(size=(n, n)) * (rng.random() < 0.7)
    B = np.eye(n) + coupling * (faint[:, None] | ~faint)
    A = B * 10.0 ** ((rng.integers(-12, 13) - lower * faint[:, None]) / 2)
    whole = (rng.permutation(n) < rng.integers(1, n // 2 + 1)) & (kind in KINDS[3:5])
    categorical, truth = whole & (kind == "categories"), rng.uniform(1, 6, n)
    truth = np.where(whole, np.rint(truth), truth)
    units = 10.0 ** (rng.integers(-9, 10, n) * ~whole)
    x0 = np.where(whole, rng.integers(6, size=n), units * truth * 2 ** rng.uniform(-1, 1, n))
    a, codes = rng.normal(size=n), np.where(whole[:, None], [0, 5], [-np.inf, np.inf])
    options = {
        "bounds": {"bounds": [(0, None)] * n},
        "log": {"log": True},
        "integers": {"integrality": whole},
        "categories": {"categorical": whole, "bounds": codes},
        "inactive": {"constraints": LinearConstraint(a / units, ub=a @ truth + 3)},
        "inequality": {"constraints": LinearConstraint(a / units, ub=a @ truth)},
        "equality": {"constraints": LinearConstraint(a / units, a @ truth, a @ truth)},
    }.get(kind, {})
    options |= {"variant": VARIANTS[seed % len(VARIANTS)], "maxfev": 5000 * n, "rng": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        args = units, categorical, A, truth
        result = nbcma.minimize(misfit, x0, args=args, noise=noise, **options)
    u = natural(result.x, units, categorical, CHOICES)
    solved = ((B @ (u - truth)) ** 2).sum() < ACCURACY
    if whole.any() and result.success and not solved:
        solved = polished(u, truth, A, whole, categorical)
    return (kind, f"1e-{lower // 5 * 5:02} and below"), bool(solved), result


if __name__ == "__main__":
    flags = {"noise": "claim noise where there is none"}
    sweep.main(trial, __doc__, flags, seeds=(0, 2000), decades=(6, 30))
