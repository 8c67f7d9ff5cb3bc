"""A bowl with steep penalties on equalities, in random units.

The penalties leave a valley so narrow that no single variable can follow it. Its one minimum is
known, and a success anywhere else is false.
"""

import warnings

import numba
import numpy as np

import nbcma

from . import sweep

VARIANTS = "cma", "cma", "auto", "map-cma", "lq-cma", "sep-cma", "xnes"
LARGE = "sep-cma", "lm-ma", "auto", "cma"
ACCURACY = 1e-4  # of the bowl's unit
FLAGS = {
    "on_floor": "start in the valley, often with a sigma0 of any size",
    "band": "the same, with NaN or a penalty only where some |g| > 1",
    "many": "120 variables",
    "huge": "penalties of 1e12 to 1e20 |g|, or their squares",
    "tiny": "the bowl's unit is 1e-30 to 1e-12, below ftol",
}


@numba.njit(cache=True)
def penalized(x, units, centre, A, bend, power, floor, f_unit, wall):
    y = x / units - centre
    g = np.abs((A * y).sum(axis=1) + bend * A[:, 0] * y[0] ** 2)
    bowl, worst = (y * y).sum() + floor, g.max()
    if power:
        return f_unit * ((g**power).sum() + (y * y).sum() + floor)
    outside = np.nan, 1e10, 1e6 * worst, bowl + 1e6 * (worst - 1), bowl + 1e6 * (worst - 1) ** 2
    return f_unit * (outside[wall] if worst > 1 else bowl)


def onto_floor(y, A, bend):
    """A point near y with the same y[0], where every g is 0."""
    g = A @ y + bend * A[:, 0] * y[0] ** 2
    return y - np.r_[0, np.linalg.lstsq(A[:, 1:], g)[0]]


def trial(seed, on_floor=False, band=False, many=False, huge=False, tiny=False):
    """The penalty, whether the call found the minimum, and its result."""
    rng = np.random.default_rng([7, seed])
    n, power, decades = (
        rng.choice([2, 3, 4, 8]),
        rng.choice([1, 2, 2]),
        rng.choice([4, 6, 8, 10, 12]),
    )
    if band:
        power, decades = 0, decades - rng.choice([0, 3])
    if huge:
        decades = rng.choice([12, 13, 14, 15, 16, 20])
    n = 120 if many else n
    centre, tied = rng.uniform(0.5, 2, n), np.arange(n) < rng.choice([2, n])
    A = rng.normal(size=(rng.integers(1, min(tied.sum(), 8)), n)) * tied * 10.0**decades
    bend, floor, start = rng.choice([0, 0, 0.02]), rng.choice([0.0, 1.0]), rng.uniform(1, 5, n)
    kind = rng.choice(["free", "bounds", "log", "constraint"], p=[0.3, 0.3, 0.3, 0.1])
    if not bend and rng.random() < 0.6:  # the valley leads to 0, where the walls meet the bounds
        A -= np.outer(A @ centre, centre * tied) / (centre @ (centre * tied))
    at_zero = kind != "log" and rng.random() < 0.3
    units, f_unit = 10.0 ** rng.integers(-12, 13, n), 10.0 ** (rng.integers(-9, 10) - 21 * tiny)
    if at_zero:  # which says nothing about the units
        units, start = np.ones(n), np.zeros(n)
    options = {
        "free": {},
        "bounds": {"bounds": [(0, None)] * n},
        "log": {"log": True},
        "constraint": {"constraints": {"type": "ineq", "fun": lambda x: 3 - x[-1] / units[-1]}},
    }[kind]
    if on_floor or band:
        y = onto_floor(rng.normal(size=n), A, bend)
        while (abs(y) > 0.9 * centre).any():
            y = onto_floor(y / 2, A, bend)
        start = centre + y
        if rng.random() < 0.6:
            options["sigma0"] = 10.0 ** -rng.integers(0, 12) * (1.0 if kind == "log" else units)
    args = units, centre, A, bend, float(power), floor, f_unit, rng.integers(5)
    variant = LARGE[seed % len(LARGE)] if many else VARIANTS[seed % len(VARIANTS)]
    options |= {"variant": variant, "maxfev": 5000 * np.clip(n, 4, 20), "rng": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(penalized, units * start, args=args, **options)
    weight = 10.0 ** int(max(power, 1) * decades)
    penalty = f"|g|^{power} {weight:.0e}" if power else f"|g| < {1 / weight:.0e}"
    return (penalty,), bool(result.fun / f_unit - floor < ACCURACY), result


if __name__ == "__main__":
    sweep.main(trial, __doc__, FLAGS, seeds=(0, 5000))
