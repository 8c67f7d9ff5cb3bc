"""Polynomials in a variable with a large offset, such as a year or a clock's time.

    python -m perf.polynomials [--seeds 0 1000]

Their coefficients make up for each other in a straight valley, up to 1e10 times as long as wide.
The fits are convex, so a call has solved one if it is within 30 steps of rounding of the minimum.
"""

import warnings

import numpy as np
from scipy.optimize import linprog

import nbcma
from perf import sweep
from perf.limits import LOSSES, VARIANTS

ROUNDINGS = {
    "double": (float, lambda value: 0.0),
    "single": (np.float32, lambda value: np.spacing(np.float32(value))),
    "6 digits": (lambda value: float(f"{value:g}"), lambda value: 1e-5 * value),
    "4 decimals": (lambda value: np.round(value, 4), lambda value: 1e-4),
}
KINDS = "plain", "plain", "box", "positive", "log", "constraint"


def best_fit(loss, B, y):
    if loss == "squares":
        return np.linalg.lstsq(B, y)[0]
    errors = np.eye(y.size) if loss == "absolute" else np.ones((y.size, 1))
    costs = np.r_[np.zeros(B.shape[1]), np.ones(errors.shape[1])]
    rows = np.block([[B, -errors], [-B, -errors]])
    return linprog(costs, rows, np.r_[y, -y], bounds=(None, None)).x[: B.shape[1]]


def trial(seed):
    """The groups that the call counts in, whether it found the minimum, and its result."""
    rng = np.random.default_rng([31, seed])
    loss, rounding, kind = (rng.choice(list(table)) for table in (LOSSES, ROUNDINGS, KINDS))
    n, u = rng.integers(2, 5), np.linspace(-1, 1, 30)
    t = (u + 10 ** (rng.uniform(2, 10) / (n - 1))) * 10.0 ** rng.integers(-8, 4)
    B = np.vander(u, n, increasing=True)
    y = B @ (rng.normal(size=n) * [5, 2, 0.5, 0.5][:n]) + 0.1 * rng.normal(size=u.size)
    least = LOSSES[loss](B @ (centred := best_fit(loss, B, y)) - y)
    truth = np.polynomial.Polynomial(centred, domain=t[[0, -1]]).convert().coef
    V, truth = np.vander(t, n, increasing=True) * np.sign(truth), abs(truth)
    starts = {"zeros": np.zeros(n), "ones": np.ones(n), "rough": truth * 10 ** rng.normal(size=n)}
    x0 = starts[start := rng.choice(list(starts)[int(kind == "log") :])]
    top = 1e3 * np.maximum(truth, x0)
    options = {
        "box": {"bounds": list(zip(-top, top, strict=True))},
        "positive": {"bounds": [(0, None)]},
        "log": {"log": True},
        "constraint": {"constraints": {"type": "ineq", "fun": lambda p: p}},
    }.get(kind, {})
    options |= {"variant": VARIANTS[seed % len(VARIANTS)], "maxfev": 30_000, "rng": seed}
    rounded, step = ROUNDINGS[rounding]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(lambda p: rounded(LOSSES[loss](V @ p - y)), x0, **options)
    cancelled = 30 * np.spacing((abs(V) @ truth).max())
    solved = result.fun < least * (1 + 1e-5) + 30 * step(least) + cancelled
    return (loss, rounding, kind, start, options["variant"]), bool(solved), result


if __name__ == "__main__":
    sweep.main(trial, __doc__, {}, seeds=(0, 1000))
