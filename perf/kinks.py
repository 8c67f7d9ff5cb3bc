"""Linear fits by the least absolute or the least largest residual, in random units.

Their valleys have sharp floors, on which a run can come to rest anywhere. Each is a linear program,
so the minimum is known, and a success anywhere else is false.
"""

import argparse
import collections
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numba
import numpy as np
from scipy.optimize import LinearConstraint, linprog

import nbcma

VARIANTS = "cma", "cma", "auto", "map-cma", "bcma", "sep-cma", "xnes"
ACCURACY = 1e-5  # of the minimum, or of the data's unit if that is more


@numba.njit(cache=True)
def misfit(x, A, b, largest):
    residuals = np.abs((A * x).sum(axis=1) - b)
    return residuals.max() if largest else residuals.sum()


def trial(seed, sizes=(2, 6)):
    """The variant, whether it solved the fit, and its result."""
    rng = np.random.default_rng([5, seed])
    n = rng.integers(sizes[0], sizes[1] + 1)
    m, truth, largest = n + rng.integers(3 * n), rng.uniform(0.1, 3, n), rng.random() < 0.3
    A = rng.normal(size=(m, n)) + rng.choice([0, 2, 5])
    b = A @ truth + rng.normal(size=m) * rng.choice([0, 0.1, 1])
    C = rng.normal(size=(rng.integers(1, n + 1) * (rng.random() < 0.3), n))
    top = C @ (truth * rng.uniform(0.5, 2, n))
    E = np.ones((m, 1)) if largest else np.eye(m)
    rows = np.block([[A, -E], [-A, -E], [C, np.zeros((len(C), E.shape[1]))]])
    least = linprog(np.r_[np.zeros(n), np.ones(E.shape[1])], rows, np.r_[b, -b, top]).fun

    units, f_unit = 10.0 ** rng.integers(-6, 7, n), 10.0 ** rng.integers(-9, 6)
    x0 = units * truth * 10 ** rng.uniform(-1, rng.choice([1, 3, 6]), n)
    options = {"log": True} if rng.random() < 0.5 else {"bounds": [(0, None)] * n}
    if len(C):
        options["constraints"] = LinearConstraint(C / units, ub=top)
    variant, args = VARIANTS[seed % len(VARIANTS)], (f_unit * A / units, f_unit * b, largest)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(
            misfit, x0, variant=variant, args=args, maxfev=6000 * max(5, n), rng=seed, **options
        )
    feasible = (C @ (result.x / units) <= top + ACCURACY).all()
    return (
        variant,
        bool(feasible and result.fun / f_unit - least < ACCURACY * max(1, least)),
        result,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 5000], metavar=("FROM", "TO"))
    parser.add_argument("--sizes", type=int, nargs=2, default=[2, 6], metavar=("LEAST", "MOST"))
    options = parser.parse_args()
    seeds, counts = range(*options.seeds), collections.defaultdict(collections.Counter)
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(partial(trial, sizes=options.sizes), seeds, chunksize=10)
        for seed, (variant, solved, result) in zip(seeds, outcomes, strict=True):
            if false := result.success and not solved:
                print(seed, variant, "FALSE SUCCESS", result.stop, flush=True)
            for key in variant, "all":
                claimed = solved and result.success
                counts[key].update(fits=1, solved=solved, claimed=claimed, false=false)
    for key, count in sorted(counts.items()):
        print(f"{key:8}", *(f"{name} {number:<6}" for name, number in count.items()))


if __name__ == "__main__":
    main()
