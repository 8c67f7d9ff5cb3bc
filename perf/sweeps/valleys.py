"""A bowl with steep penalties on equalities, in random units.

The penalties leave a valley so narrow that no single variable can follow it. Its one minimum is
known, and a success anywhere else is false.
"""

import numba
import numpy as np

import nbcma

from .judge import Trial

VARIANTS = "cma", "cma", "auto", "map-cma", "lq-cma", "sep-cma", "xnes"
ACCURACY = 1e-4  # of the bowl's unit


@numba.njit(cache=True)
def penalized(x, units, centre, A, bend, power, floor, f_unit):
    y = x / units - centre
    g = np.abs((A * y).sum(axis=1) + bend * A[:, 0] * y[0] ** 2)
    return f_unit * ((g**power).sum() + (y * y).sum() + floor)


def onto_floor(y, A, bend):
    """A point near y with the same y[0], where every g is 0."""
    g = A @ y + bend * A[:, 0] * y[0] ** 2
    return y - np.r_[0, np.linalg.lstsq(A[:, 1:], g)[0]]


def trial(seed, variant=None):
    rng = np.random.default_rng([7, seed])
    n, power, decades = (
        rng.choice([2, 3, 4, 8]),
        rng.choice([1, 2, 2]),
        rng.choice([4, 6, 8, 10, 12]),
    )
    centre, tied = rng.uniform(0.5, 2, n), np.arange(n) < rng.choice([2, n])
    A = rng.normal(size=(rng.integers(1, min(tied.sum(), 8)), n)) * tied * 10.0**decades
    bend, floor, start = rng.choice([0, 0, 0.02]), rng.choice([0.0, 1.0]), rng.uniform(1, 5, n)
    kind = rng.choice(["free", "bounds", "log", "constraint"], p=[0.3, 0.3, 0.3, 0.1])
    if not bend and rng.random() < 0.6:  # the valley leads to 0, where the walls meet the bounds
        A -= np.outer(A @ centre, centre * tied) / (centre @ (centre * tied))
    at_zero = kind != "log" and rng.random() < 0.3
    units, f_unit = 10.0 ** rng.integers(-12, 13, n), 10.0 ** rng.integers(-9, 10)
    if at_zero:  # which says nothing about the units
        units, start = np.ones(n), np.zeros(n)
    options = {
        "free": {},
        "bounds": {"bounds": [(0, None)] * n},
        "log": {"log": True},
        "constraint": {"constraints": {"type": "ineq", "fun": lambda x: 3 - x[-1] / units[-1]}},
    }[kind]
    args = units, centre, A, bend, float(power), floor, f_unit
    variant = variant or VARIANTS[seed % len(VARIANTS)]
    options |= {"variant": variant, "maxfev": 5000 * np.clip(n, 4, 20), "rng": seed}
    result = nbcma.minimize(penalized, units * start, args=args, **options)

    def value(x):
        return penalized(x, *args) / f_unit - floor

    def leads(x):
        y = x / units - centre
        return [units * (centre + onto_floor(k * y, A, bend)) for k in (0, 0.5, 0.8, 0.95, 0.99)]

    # Ten times what the rounding of x adds to the penalty.
    rounding = ((10 * 2e-16 * abs(A) @ abs(result.x / units)) ** power).sum()
    return Trial(result, value(result.x) < ACCURACY, value, leads, max(ACCURACY, rounding))
