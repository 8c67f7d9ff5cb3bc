"""Many bounded four-parameter fits, beside loops of SciPy's and QuantEcon's solvers.

    python -m perf.many [--fits 10000] [--million]

The model is the biexponential of diffusion MRI, at 16 b-values with 2% noise.
A fit is good if its sum of squares is within 0.1% of the best that any solver has found.
"""

import argparse
from functools import partial
from time import perf_counter

import numba
import numpy as np
import psutil
from quantecon.optimize import nelder_mead
from scipy.optimize import least_squares

import nbcma

B = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 500, 600, 800, 1000.0])
X0 = np.array([1.0, 0.1, 0.03, 0.001])
BOX = np.array([(0.5, 1.5), (0, 0.5), (0.005, 0.1), (0, 0.003)])


def model(p, b):
    return p[0] * (p[1] * np.exp(-b * p[2]) + (1 - p[1]) * np.exp(-b * p[3]))


signal = numba.njit(model)


@numba.njit(nogil=True)
def misfit(p, y, b):
    total = 0.0
    for i in range(b.size):
        total += (signal(p, b[i]) - y[i]) ** 2
    return total


@numba.njit
def gain(p, y, b):
    return -misfit(p, y, b)


@numba.njit
def by_nelder_mead(signals):
    return np.array([-nelder_mead(gain, X0, BOX, args=(y, B)).fun for y in signals])


def by_least_squares(signals):
    def fit(y):
        return 2 * least_squares(lambda p: model(p, B) - y, X0, bounds=BOX.T, x_scale=X0).cost

    return np.array([fit(y) for y in signals])


def by_nbcma(signals, workers=1, **options):
    given = {"each": (signals,), "args": (B,), "bounds": BOX, "workers": workers, "rng": 0}
    result = nbcma.minimize_many(misfit, X0, **given, **options)
    return np.where(result.success, result.fun, np.inf)


def voxels(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform([0.9, 0.05, 0.01, 5e-4], [1.1, 0.4, 0.08, 2e-3], (count, 4))
    return model(truth.T[..., None], B) + rng.normal(0, 0.02, (count, B.size))


def compare(count):
    solvers = {
        "least_squares": by_least_squares, "nelder_mead": by_nelder_mead, "nbcma": by_nbcma,
        "nbcma, tol=1e-4": partial(by_nbcma, tol=1e-4),
        "nbcma, two threads": partial(by_nbcma, workers=2),
    }  # fmt: skip
    signals, values, seconds = voxels(count), {}, dict.fromkeys(solvers, 0.0)
    for solve in solvers.values():
        solve(signals[:2])
    for part in np.array_split(signals, 5):  # in turns, as the machine's speed varies
        for name, solve in solvers.items():
            began = perf_counter()
            values.setdefault(name, []).extend(solve(part))
            seconds[name] += perf_counter() - began
    best = np.min(list(values.values()), axis=0)
    for name, time in seconds.items():
        good, lead = np.mean(values[name] <= 1.001 * best), seconds["least_squares"] / time
        print(f"{name:20}{1e3 * time / count:7.3f} ms a fit, {lead:5.1f} times, {good:.1%} good")


def scale(count):
    signals, process = voxels(count), psutil.Process()
    before, began = process.memory_info().rss, perf_counter()
    result = nbcma.minimize_many(misfit, X0, each=(signals,), args=(B,), bounds=BOX, tol=1e-4)
    seconds, grown = perf_counter() - began, process.memory_info().rss - before
    size = sum(array.nbytes for array in result.values())
    print(f"{count:9,} fits: {seconds:.1f} s, {grown / 1e6:.0f} MB for {size / 1e6:.0f} of results")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--million", action="store_true", help="also time and weigh a million fits")
    options = parser.parse_args()
    compare(options.fits)
    if options.million:
        scale(10**5)
        scale(10**6)
