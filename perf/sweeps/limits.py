"""Curve fits from ones that can stall in a limit of the model, as on a saturation's first slope.

There the value is level over many decades of the parameters. The fits have far units, three losses
and rounded values. The leads move each parameter by growing factors, and refit the others with
Nelder-Mead.
"""

from itertools import product

import numpy as np
import scipy.optimize

import nbcma

from . import fits
from .judge import Trial


def inhibition(p, t):
    return p[0] * t / (p[1] + t + t * t / p[2])


def diode(p, t):
    return p[0] * np.log1p(t / p[1]) + p[2] * t


MODELS = {name: fits.MODELS[name] for name in ("rise", "saturation", "decay+c", "logistic")} | {
    "inhibition": (inhibition, [3, 0.5, 4], [1, 0, 0], [0, 1, 1]),
    "diode": (diode, [1, 0.02, 0.5], [1, 0, 1], [0, 1, -1]),
}
LOSSES = {
    "squares": lambda r: r @ r,
    "absolute": lambda r: abs(r).sum(),
    "largest": lambda r: abs(r).max(),
}
ROUNDINGS = {"double": float, "single": np.float32, "7 digits": lambda value: float(f"{value:.6e}")}
GAIN = 1e-5  # ten steps of the coarsest rounding
VARIANTS = ["cma"] * 4 + ["lq-cma", "dd-cma", "sep-cma", "map-cma", "xnes"]


def _refit(fun, v, others, size):
    """The lowest value with the other entries of v, to which those are set."""

    def part(u):
        v[others] = u
        return fun(v)

    for share in 1, 1e-4:
        simplex = v[others] + share * size * np.eye(others.sum() + 1, others.sum(), -1)
        options = {"initial_simplex": simplex, "xatol": 1e-13, "fatol": np.inf, "maxfev": 500}
        value = part(
            scipy.optimize.minimize(part, v[others], method="Nelder-Mead", options=options).x
        )
    return value


def ways_down(loss, x):
    """Points along the floor of each valley, until a parameter has halved or doubled."""

    def fun(v):
        return np.nan_to_num(loss(x * np.exp(v)) / loss(x), nan=np.inf)

    for own, sign in product(np.eye(x.size, dtype=bool), (-1, 1)):
        v, tangent = np.zeros(x.size), sign * own.astype(float)
        for stride in 0.05, 0.1, 0.2, 0.3:
            before, v = v, v + stride * tangent
            _refit(fun, v, ~own, 0.1 * stride)
            tangent = (v - before) / stride
            yield x * np.exp(v)


def trial(seed, variant=None):
    rng = np.random.default_rng([23, seed])
    name, loss, rounding = (rng.choice(list(table)) for table in (MODELS, LOSSES, ROUNDINGS))
    model, truth, in_y, in_t = MODELS[name]
    y_unit, t_unit = 10.0 ** rng.integers(-12, 7), 10.0 ** rng.integers(-12, 4)
    truth = truth * y_unit ** np.array(in_y) * t_unit ** np.array(in_t)
    y = model(truth, t := np.linspace(0.1, 5, 20) * t_unit)
    y = y + 0.01 * np.ptp(y) * rng.normal(size=t.size)
    kind = rng.choice(["plain", "positive", "log", "constraint"])
    options = {
        "positive": {"bounds": [(0, None)]},
        "log": {"log": True},
        "constraint": {"constraints": {"type": "ineq", "fun": lambda p: p}},
    }.get(kind, {})
    options |= {"variant": variant or VARIANTS[seed % len(VARIANTS)], "maxfev": 30_000, "rng": seed}

    def exact(p):
        return LOSSES[loss]((model(p, t) - y) / y_unit ** (rounding == "single"))

    result = nbcma.minimize(lambda p: ROUNDINGS[rounding](exact(p)), np.ones(truth.size), **options)
    here = exact(result.x)
    return Trial(result, here <= exact(truth), exact, lambda x: ways_down(exact, x), GAIN * here)
