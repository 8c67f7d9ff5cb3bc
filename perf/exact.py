"""Exact fits and systems of equations, most of them with more parameters than they need.

The least value is 0, often along a whole valley, and rounding hides it. A call that gets there
should say so. With `--beneath`, the misfit is a huge penalty and a bowl picks one point of the
valley, so that a success anywhere else is false.
"""

import warnings

import numba
import numpy as np
from numpy import exp, tanh

import nbcma

from . import sweep

VARIANTS = "cma", "cma", "cma", "auto", "lq-cma"
ACCURACY = 1e-6  # of the data, or of the bowl's unit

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
def misfit(x, units, truth, kind, t, y, y_unit, weights, loss, penalty, bowl):
    p, squares, total, worst = x / units, 0.0, 0.0, 0.0
    for i in range(t.size):
        r = abs(weights[i] * (y_unit * model(kind, p, t[i]) - y[i]))
        squares, total, worst = squares + r * r, total + r, np.maximum(worst, r)
    losses = squares, squares / t.size, np.sqrt(squares), total, worst
    return penalty * losses[loss] + bowl * ((p - truth) ** 2).sum()


def trial(seed, beneath=False):
    """The groups that the call counts in, whether it found the minimum, and its result."""
    rng = np.random.default_rng([13, seed])
    kind, loss = rng.integers(int(beneath), len(MODELS)), max(0, int(rng.integers(-3, 5)))
    (name, (n, data)), (form, power) = list(MODELS.items())[kind], list(POWERS.items())[loss]
    t, truth = np.linspace(0.1, 3, data or rng.choice([12, 50, 400])), rng.uniform(0.5, 2, n)
    units, y_unit = 10.0 ** rng.integers(-9, 10, n), 10.0 ** rng.integers(-12, 13)
    # Data from the model's own formula would let the rounding cancel more often than it does.
    y = y_unit * model.py_func(kind, truth, t.astype(np.longdouble)).astype(float)
    weighted = rng.random() < 0.4  # by errors of about a percent
    weights = rng.uniform(30, 300, t.size) / y_unit if weighted else np.ones(t.size)
    f_unit = (100.0 if weighted else y_unit) ** power
    added = (10.0 ** (power * rng.integers(10, 25)), f_unit) if beneath else (1.0, 0.0)
    args = units, truth, kind, t, y, y_unit, weights, loss, *added
    options = [{}, {}, {"bounds": [(0, None)] * n}, {"log": True}][rng.integers(4)]
    options |= {"variant": VARIANTS[seed % len(VARIANTS)], "maxfev": 5000 * n, "rng": seed}
    x0 = units * truth * 2 ** rng.uniform(-1, 1, n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(misfit, x0, args=args, **options)
    solved = result.fun / f_unit < (ACCURACY * t.size) ** power
    if beneath:
        solved = ((result.x / units - truth) ** 2).sum() < 100 * ACCURACY
    return (name, form, "weighted" if weighted else "unweighted"), bool(solved), result


if __name__ == "__main__":
    sweep.main(trial, __doc__, {"beneath": "a penalty of 1e10 to 1e24 |r|"}, seeds=(0, 2000))
