"""Polynomials in a variable with a large offset, such as a year or a clock's time.

Their coefficients make up for each other in a straight valley, 1e2 to 1e17 times as long as wide.
In the longest, cancellation leaves no digit of the true minimum. The fits are convex, so a call has
solved one unless the computed values fall on the straight way to the best fit of some degree: by 30
steps of their rounding, and by three times their scatter.
"""

import numpy as np
from scipy.optimize import linprog

import nbcma

from .judge import Trial
from .limits import LOSSES, VARIANTS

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


def reachable(f, x, goal):
    """The lowest level that the values keep to on some stretch of the way."""
    shares = np.geomspace(1e-8, 1, 25)[:, None] * np.linspace(0.999, 1, 30)
    values = np.array([[f(x + share * (goal - x)) for share in row] for row in shares], float)
    return (values.mean(axis=1) + 3 * values.std(axis=1)).min()


def trial(seed, variant=None):
    rng = np.random.default_rng([31, seed])
    loss, rounding, kind = (rng.choice(list(table)) for table in (LOSSES, ROUNDINGS, KINDS))
    n, u = rng.integers(2, 5), np.linspace(-1, 1, 30)
    t = (u + 10 ** min(rng.uniform(2, 17) / (n - 1), 14)) * 10.0 ** rng.integers(-8, 4)
    B = np.vander(u, n, increasing=True)
    y = B @ (rng.normal(size=n) * [5, 2, 0.5, 0.5][:n]) + 0.1 * rng.normal(size=u.size)
    fits = np.zeros((n, n))
    for terms in range(1, n + 1):
        centred = np.polynomial.Polynomial(best_fit(loss, B[:, :terms], y), domain=t[[0, -1]])
        plain = centred.convert().coef
        fits[terms - 1, : plain.size] = plain
    V, fits = np.vander(t, n, increasing=True) * np.sign(fits[-1]), fits * np.sign(fits[-1])
    truth = fits[-1]
    starts = {"zeros": np.zeros(n), "ones": np.ones(n), "rough": truth * 10 ** rng.normal(size=n)}
    x0 = starts[rng.choice(list(starts)[int(kind == "log") :])]
    top = 1e3 * np.maximum(truth, x0)
    options = {
        "box": {"bounds": list(zip(-top, top, strict=True))},
        "positive": {"bounds": [(0, None)]},
        "log": {"log": True},
        "constraint": {"constraints": {"type": "ineq", "fun": lambda p: p}},
    }.get(kind, {})
    options |= {"variant": variant or VARIANTS[seed % len(VARIANTS)], "maxfev": 30_000, "rng": seed}
    rounded, step = ROUNDINGS[rounding]

    def f(p):
        return rounded(LOSSES[loss](V @ p - y))

    goals = fits if kind == "plain" else fits[((fits >= 0) & (fits <= top)).all(axis=1)]
    result = nbcma.minimize(f, x0, **options)
    least = min(reachable(f, result.x, goal) for goal in goals)
    clear = 1e-5 * least + 30 * step(least)

    def value(x):  # a level, which one lucky rounding does not lower
        near = [f(x * (1 + 4e-16 * k * np.cos(k * np.arange(n)))) for k in range(-5, 6)]
        return f(x) if x is result.x else np.max(near)

    return Trial(result, result.fun < least + clear, value, lambda _: goals, clear)
