"""Curve fits from ones that can stall in a limit of the model, as on a saturation's first slope.

    python -m perf.limits [--seeds 0 2000] [--far]

There the value is level over many decades of the parameters. The fits have far units, three losses
and rounded values. The judge moves each parameter by growing factors, and refits the others with
Nelder-Mead. A success is false if that gains 0.001% before any parameter has changed threefold. If
it does so later, the success lies on a level stretch.
"""

import warnings
from itertools import product

import numpy as np
import scipy.optimize

import nbcma
from perf import fits, sweep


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


def way_down(loss, x):
    """By what factor, at most, the parameters change on a way down. It is inf if none is found."""

    def fun(v):
        return np.nan_to_num(loss(x * np.exp(v)) / first, nan=np.inf)

    first, factors = loss(x), [np.inf]
    for own, sign in product(np.eye(x.size, dtype=bool), (-1, 1)):
        v, tangent, stride, value = np.zeros(x.size), sign * own.astype(float), 0.05, 1.0
        while abs(v[own]) < np.log(1e15) and 1 - GAIN <= value <= 1 + 1e-9:
            before, v = v, v + stride * tangent
            value = _refit(fun, v, ~own, 0.1 * stride)
            tangent, stride = (v - before) / stride, min(2 * stride, 1.0)
        if value < 1 - GAIN:
            factors.append(np.exp(min(abs(v).max(), 700)))
    return min(factors)


def trial(seed, far=False):
    """The groups that the call counts in, whether it found a minimum, and its result."""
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
    options |= {"variant": VARIANTS[seed % len(VARIANTS)], "maxfev": 30_000, "rng": seed}

    def exact(p):
        return LOSSES[loss]((model(p, t) - y) / y_unit ** (rounding == "single"))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x0 = truth * 10 ** rng.uniform(-4, 4, truth.size) if far else np.ones(truth.size)
        result = nbcma.minimize(lambda p: ROUNDINGS[rounding](exact(p)), x0, **options)
        best = exact(result.x) <= exact(truth)
        factor = way_down(exact, result.x) if result.success and not best else np.inf
    outcome = "best" if best else "level stretch" if factor < np.inf else "elsewhere"
    return (
        (name, loss, rounding, kind, outcome),
        bool(best or (result.success and factor > 3)),
        result,
    )


if __name__ == "__main__":
    sweep.main(trial, __doc__, {"far": "start up to 1e4 times off the truth"}, seeds=(0, 2000))
