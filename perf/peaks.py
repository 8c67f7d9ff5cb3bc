"""A peak or a step on a baseline, on an axis with a large offset, from a poor start.

    python -m perf.peaks [--seeds 0 500]

The peak can leave the data, whose mean and slope its tail then fits. The judge tries nearby centres
and widths, each with its best baseline and its best height within a factor of three. A success is
false if that gains 0.001%.
"""

import warnings
from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar

import nbcma
from perf import sweep

SHAPES = {
    "gauss": lambda z: np.exp(-z * z / 2),
    "lorentz": lambda z: 1 / (1 + z * z),
    "step": np.tanh,
}
LOSSES = {"squares": (np.square, np.mean), "absolute": (np.abs, np.median)}
SHIFTS = -0.03, -1e-3, 0, 1e-3, 0.03


def trial(seed):
    """The groups that the call counts in, whether it found a minimum, and its result."""
    rng = np.random.default_rng([37, seed])
    shape, loss = rng.choice(list(SHAPES)), rng.choice(list(LOSSES))
    (size, middle), u = LOSSES[loss], np.linspace(-5, 5, 40)
    width, height = 10.0 ** rng.integers(-9, 5, 2)
    t = width * (u + 10 ** rng.uniform(1, 8))
    truth = np.array([height, t[18], width, height * 10 ** rng.uniform(-1, 2)])

    def peak(p):
        return p[0] * SHAPES[shape]((t - p[1]) / p[2])

    def fun(p):
        return size(peak(p) + p[3] - y).sum()

    def refitted(factor, centre, width):
        p = [factor * result.x[0], centre, width]
        return fun([*p, middle(y - peak(p))])

    y = peak(truth) + truth[3] + 0.02 * height * rng.normal(size=t.size)
    x0 = truth * 10 ** rng.uniform(-2, 2, 4) if rng.random() < 0.5 else np.ones(4)
    x0[1] = t.mean()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(fun, x0, maxfev=30_000, rng=seed)
        solved = best = result.fun <= fun(truth)
        if result.success and not best:
            _, centre, width, _ = result.x
            span = max(abs(centre - t.mean()), min(abs(width), np.ptp(t)))
            nearby = [(centre + a * span, width * (1 + b)) for a, b in product(SHIFTS, SHIFTS)]
            least = min(minimize_scalar(refitted, bounds=(1 / 3, 3), args=p).fun for p in nearby)
            solved = least > result.fun * (1 - 1e-5)
    return (shape, loss, "best" if best else "elsewhere"), bool(solved), result


if __name__ == "__main__":
    sweep.main(trial, __doc__, {}, seeds=(0, 500))
