"""A bowl with steep penalties on equalities, in random units.

The penalties leave a valley so narrow that no single variable can follow it. Its one minimum is
known, and a success is false if its value is higher by more than the rounding of x accounts for.
"""

import argparse
import collections
import warnings
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np

import nbcma

VARIANTS = "cma", "cma", "auto", "map-cma", "lq-cma", "sep-cma", "xnes"
ACCURACY = 1e-4  # of the bowl's unit
ROUNDING = 100 * np.finfo(float).eps  # of x, or of its logarithm


@numba.njit(cache=True)
def penalized(x, units, centre, A, bend, power, floor, f_unit):
    y = x / units - centre
    g = (A * y).sum(axis=1) + bend * A[:, 0] * y[0] ** 2
    return f_unit * ((np.abs(g) ** power).sum() + (y * y).sum() + floor)


def trial(seed):
    """The penalties' power and weight, whether the call found the minimum, whether it claimed a
    point that is clearly none, and its result."""
    rng = np.random.default_rng([7, seed])
    n, power, decades = (
        rng.choice([2, 3, 4, 8]),
        rng.choice([1, 2, 2]),
        rng.choice([4, 6, 8, 10, 12]),
    )
    centre, tied = rng.uniform(0.5, 2, n), np.arange(n) < rng.choice([2, n])
    A = rng.normal(size=(rng.integers(1, tied.sum()), n)) * tied * 10.0**decades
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
    options |= {"variant": VARIANTS[seed % len(VARIANTS)], "maxfev": 5000 * max(4, n), "rng": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(penalized, units * start, args=args, **options)
    digits = np.maximum(1, abs(np.log(result.x / (units * start)))) if kind == "log" else 1
    blur = ((abs(A) @ (ROUNDING * digits * abs(result.x / units))) ** power).sum()
    excess = result.fun / f_unit - floor
    false = result.success and excess > max(ACCURACY, blur)
    return (int(power), 10.0 ** int(power * decades)), bool(excess < ACCURACY), bool(false), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 5000], metavar=("FROM", "TO"))
    seeds, counts = range(*parser.parse_args().seeds), collections.defaultdict(collections.Counter)
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(trial, seeds, chunksize=10)
        for seed, (key, solved, false, result) in zip(seeds, outcomes, strict=True):
            if false:
                print(seed, VARIANTS[seed % len(VARIANTS)], "FALSE SUCCESS", key, flush=True)
            blurred = result.success and not (solved or false)
            claimed = solved and result.success
            counts[key].update(
                calls=1, solved=solved, claimed=claimed, rounded=blurred, false=false
            )
    for (power, weight), count in sorted(counts.items()):
        print(f"{weight:.0e} |g|^{power}", *(f"{name} {k:<6}" for name, k in count.items()))


if __name__ == "__main__":
    main()
