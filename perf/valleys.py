"""A bowl with steep penalties on equalities, in random units.

The penalties leave a valley so narrow that no single variable can follow it. Its one minimum is
known, and a success anywhere else is false. It is counted apart, as "drowned", if most of what it
leaves is the penalty on up to 4 roundings of x.
"""

import argparse
import collections
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np

import nbcma

VARIANTS = "cma", "cma", "auto", "map-cma", "lq-cma", "sep-cma", "xnes"
LARGE = "sep-cma", "lm-ma", "auto", "cma"
ACCURACY = 1e-4  # of the bowl's unit
ROUNDING = 4 * np.finfo(float).eps  # of x, or of its logarithm


@numba.njit(cache=True)
def penalized(x, units, centre, A, bend, power, floor, f_unit, wall):
    y = x / units - centre
    g = np.abs((A * y).sum(axis=1) + bend * A[:, 0] * y[0] ** 2)
    bowl, worst = (y * y).sum() + floor, g.max()
    if power:
        return f_unit * ((g**power).sum() + (y * y).sum() + floor)
    outside = np.nan, 1e10, 1e6 * worst, bowl + 1e6 * (worst - 1), bowl + 1e6 * (worst - 1) ** 2
    return f_unit * (outside[wall] if worst > 1 else bowl)


def variant_of(seed, many):
    names = LARGE if many else VARIANTS
    return names[seed % len(names)]


def onto_floor(y, A, bend):
    """A point near y with the same y[0], where every g is 0."""
    g = A @ y + bend * A[:, 0] * y[0] ** 2
    return y - np.r_[0, np.linalg.lstsq(A[:, 1:], g)[0]]


def trial(seed, on_floor=False, band=False, many=False, huge=False, tiny=False):
    """The penalties' power and weight, whether the call found the minimum, whether it claimed a
    point that is clearly none, and its result."""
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
    options |= {"variant": variant_of(seed, many), "maxfev": 5000 * np.clip(n, 4, 20), "rng": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(penalized, units * start, args=args, **options)
    digits = np.maximum(1, abs(np.log(result.x / (units * start)))) if kind == "log" else 1
    errors = ROUNDING * digits * np.maximum(abs(result.x / units), centre)
    blur = ((abs(A) @ errors) ** power).sum() * (not band)
    excess = result.fun / f_unit - floor
    drowned = 2 * ((result.x / units - centre) ** 2).sum() < excess < blur
    false = result.success and excess > ACCURACY and not drowned
    key = int(power), 10.0 ** int(max(power, 1) * decades)
    return key, bool(excess < ACCURACY), bool(false), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 5000], metavar=("FROM", "TO"))
    flag = functools.partial(parser.add_argument, action="store_true")
    flag("--on-floor", help="start in the valley, often with a sigma0 of any size")
    flag("--band", help="the same, with NaN or a penalty only where some |g| > 1")
    flag("--huge", help="penalties of 1e12 to 1e20 |g|, or their squares")
    flag("--many", help="120 variables")
    flags = vars(parser.parse_args())
    seeds, counts = range(*flags.pop("seeds")), collections.defaultdict(collections.Counter)
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(functools.partial(trial, **flags), seeds, chunksize=5)
        for seed, (key, solved, false, result) in zip(seeds, outcomes, strict=True):
            if false:
                print(seed, variant_of(seed, flags["many"]), "FALSE SUCCESS", key, flush=True)
            drowned = result.success and not (solved or false)
            claimed = solved and result.success
            counts[key].update(
                calls=1, solved=solved, claimed=claimed, drowned=drowned, false=false
            )
    for (power, weight), count in sorted(counts.items()):
        penalty = f"{weight:.0e} |g|^{power}" if power else f"|g| < {1 / weight:.0e}"
        print(penalty, *(f"{name} {k:<6}" for name, k in count.items()))


if __name__ == "__main__":
    main()
