"""Exact fits and systems of equations, most of them with more parameters than they need.

The least value is 0, often along a whole valley, and rounding hides it. A call that gets there
should say so.
"""

import numba
import numpy as np
from numpy import exp, tanh

import nbcma

from .fits import refit
from .judge import Trial

VARIANTS = "cma", "cma", "cma", "auto", "lq-cma"
ACCURACY = 1e-6  # of the data

# The number of parameters of each model, and of its data if those are fewer.
MODELS = {
    "determined": (3, None),
    "product": (3, None),
    "shift": (3, None),
    "ratio": (4, None),
    "collinear": (3, None),
    "identity": (4, None),
    "one equation": (3, 1),
    "few data": (6, 3),
    "network": (6, 2),
}
POWERS = {"sum r^2": 2, "mean r^2": 2, "norm": 1, "sum |r|": 1, "max |r|": 1}


@numba.njit(cache=True)
def model(kind, p, t):
    if kind == 0:
        return p[0] * exp(-p[1] * t) + p[2]
    if kind == 1:
        return p[0] * p[1] * exp(-p[2] * t)
    if kind == 2:
        return p[0] * exp(p[1] - p[2] * t)
    if kind == 3:
        return (p[0] + p[1] * t) / (p[2] + p[3] * t * t)
    if kind == 4:
        return p[0] * t + p[1] * (2 * t + 1) + p[2]
    if kind == 5:
        return p[0] * t / (1 + t) + p[1] / (1 + t) + p[2] + p[3] * t
    if kind == 6:
        return p[0] ** 2 + p[1] * p[2] * exp(t)
    if kind == 7:
        return ((((p[0] * t + p[1]) * t + p[2]) * t + p[3]) * t + p[4]) * t + p[5]
    return p[0] * tanh(p[3] * (t - 1)) + p[1] * tanh(p[4] * (t - 1)) + p[2] * tanh(p[5] * (t - 1))


@numba.njit(cache=True)
def misfit(x, units, kind, t, y, y_unit, weights, loss):
    p, squares, total, worst = x / units, 0.0, 0.0, 0.0
    for i in range(t.size):
        r = abs(weights[i] * (y_unit * model(kind, p, t[i]) - y[i]))
        squares, total, worst = squares + r * r, total + r, np.maximum(worst, r)
    losses = squares, squares / t.size, np.sqrt(squares), total, worst
    return losses[loss]


def trial(seed, variant=None):
    rng = np.random.default_rng([13, seed])
    kind, loss = rng.integers(0, len(MODELS)), max(0, int(rng.integers(-3, 5)))
    (n, data), power = list(MODELS.values())[kind], list(POWERS.values())[loss]
    t, truth = np.linspace(0.1, 3, data or rng.choice([12, 50, 400])), rng.uniform(0.5, 2, n)
    units, y_unit = 10.0 ** rng.integers(-9, 10, n), 10.0 ** rng.integers(-12, 13)
    # Data from the model's own formula would let the rounding cancel more often than it does.
    y = y_unit * model.py_func(kind, truth, t.astype(np.longdouble)).astype(float)
    weighted = rng.random() < 0.4  # by errors of about a percent
    weights = rng.uniform(30, 300, t.size) / y_unit if weighted else np.ones(t.size)
    f_unit = (100.0 if weighted else y_unit) ** power
    args = units, kind, t, y, y_unit, weights, loss
    options = [{}, {}, {"bounds": [(0, None)] * n}, {"log": True}][rng.integers(4)]
    options |= {
        "variant": variant or VARIANTS[seed % len(VARIANTS)],
        "maxfev": 5000 * n,
        "rng": seed,
    }
    x0 = units * truth * 2 ** rng.uniform(-1, 1, n)
    result = nbcma.minimize(misfit, x0, args=args, **options)
    clear = f_unit * (ACCURACY * t.size) ** power

    def leads(x):
        return [refit(lambda p: model.py_func(kind, p / units, t) - y / y_unit, x)]

    return Trial(result, result.fun < clear, lambda x: misfit(x, *args), leads, clear)
