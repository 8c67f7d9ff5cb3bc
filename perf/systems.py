"""Systems of fewer equations than their 6 to 30 unknowns, solved by the least misfit.

Any solution will do, and a call that finds one should say so. With `--beneath`, a bowl that is 1e14
to 1e40 times smaller than the squares picks one solution, so that a success anywhere else is false.
"""

import warnings

import numba
import numpy as np

import nbcma

from . import sweep

VARIANTS = "cma", "cma", "lq-cma", "sep-cma", "cma", "auto"
FORMS = "sum r^2", "mean r^2", "norm", "weighted", "single", "single bowl"


@numba.njit(cache=True)
def misfit(x, units, truth, A, b, bend, weights, form, f_unit, bowl, floor):
    p = x / units
    r = (A * p).sum(axis=1) - b + bend * (p[0] - truth[0]) ** 2
    squares, added = (weights * r * r).sum(), ((p - truth) ** 2).sum() + floor
    if form == 2:
        squares, bowl = np.sqrt(squares), np.sqrt(bowl)
    value = squares + (np.float32(bowl * added) if form == 5 else bowl * added)
    return f_unit * (np.float32(2.0**40 * value) / 2.0**40 if form == 4 else value)


def trial(seed, beneath=False):
    """The groups that the call counts in, whether it found the minimum, and its result."""
    rng = np.random.default_rng([17, seed])
    n, form = rng.choice([6, 12, 20, 30]), max(0, int(rng.integers(-2, len(FORMS))))
    m, truth = rng.choice([1, 2, n // 2, n - 1]), rng.uniform(0.5, 2, n)
    A, units = rng.normal(size=(m, n)), 10.0 ** rng.integers(-9, 10, n)
    weights = {"mean r^2": np.full(m, 1 / m), "weighted": rng.uniform(1, 9, m)}
    f_unit, bowl = 10.0 ** rng.integers(-6, 7), beneath * 10.0 ** -rng.integers(14, 41)
    system = A, A @ truth, rng.choice([0, 0, 0.02]), weights.get(FORMS[form], np.ones(m))
    args = units, truth, *system, form, f_unit, bowl, rng.choice([0.0, 1.0])
    variant = VARIANTS[seed % len(VARIANTS)] if n < 30 else "cma"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x0 = units * rng.uniform(1, 5, n)
        result = nbcma.minimize(misfit, x0, None, variant, args=args, maxfev=2500 * n, rng=seed)
    solved = result.fun / f_unit < (1e-6 if FORMS[form] == "norm" else 1e-12)
    if beneath:
        solved = ((result.x / units - truth) ** 2).sum() < 1e-4
    return (f"n = {n:2}", FORMS[form]), bool(solved), result


if __name__ == "__main__":
    sweep.main(trial, __doc__, {"beneath": "add the bowl"}, seeds=(0, 600))
