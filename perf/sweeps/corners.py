"""Convex problems with linear constraints, from starts that say nothing about their units.

The start is 0, 1 or tiny, and so often lies on the constraints or next to them. Many of those have
no constant term. Some come twice, and some equalities are written as two inequalities.
"""

import numba
import numpy as np
from scipy.optimize import LinearConstraint

import nbcma

from .judge import Trial

VARIANTS = "cma", "cma", "cma", "cma", "lq-cma", "auto", "dd-cma"
STARTS = 0.0, 1.0, 1e-12, 1e-30
KINDS = "equality", "inequality", "inequality", "loose", "twice", "both ways"
ACCURACY = 1e-4  # of the objective's unit, and of a constraint's


@numba.njit(cache=True)
def bowl(x, units, optimum, slope, bends, floor, f_unit):
    d = x / units - optimum
    return f_unit * (floor + (slope * d + bends * d * d).sum())


def trial(seed, variant=None):
    rng = np.random.default_rng([19, seed])
    n, positive, start = rng.integers(2, 6), rng.random() < 0.6, rng.choice(STARTS)
    units = 10.0 ** rng.integers(-9, 10, n if rng.random() < 0.4 else 1) * np.ones(n)
    optimum = rng.integers(0, 5, n) + np.eye(n)[0]
    slope = positive * (optimum == 0) * rng.integers(0, 3, n).astype(float)
    rows, constraints = [], []
    for kind in rng.choice(KINDS, rng.integers(1, n)):
        a, unit = rng.integers(-2, 3, n).astype(float), 10.0 ** rng.integers(-9, 10)
        if rng.random() < 0.5:
            a = np.r_[-a[1:] @ optimum[1:], optimum[0] * a[1:]]
        if not a.any():
            continue
        b, two_sided = a @ optimum - 2 * (kind == "loose"), kind in ("equality", "both ways")
        slope += a / abs(a).max() * rng.integers(0, 4) * (kind != "loose")  # its multiplier
        rows.append((a / abs(a).max(), b / abs(a).max(), two_sided))
        A, b = unit * a / units, unit * b
        constraints += [LinearConstraint(A, b, b if kind == "equality" else np.inf)]
        constraints += constraints[-1:] * int(kind == "twice")
        constraints += [LinearConstraint(A, ub=b)] * int(kind == "both ways")
    floor, f_unit = rng.choice([0.0, 1.0, 10.0]), 10.0 ** rng.integers(-9, 10)
    options = {"variant": variant or VARIANTS[seed % len(VARIANTS)], "maxfev": 30_000, "rng": seed}
    if positive:
        options["bounds"] = [(start * (start < 1e-20), rng.choice([np.inf, np.inf, 1e12, 1e20]))]
    args = units, optimum, slope, rng.uniform(1, 3, n), floor, f_unit
    result = nbcma.minimize(bowl, np.full(n, start), args=args, constraints=constraints, **options)

    def value(x):
        u = x / units
        misses = [abs(b - a @ u) if two_sided else b - a @ u for a, b, two_sided in rows]
        return bowl(x, *args) / f_unit - floor if max(misses, default=0) < ACCURACY else np.inf

    return Trial(result, value(result.x) < ACCURACY, value, lambda _: [units * optimum], ACCURACY)
