"""Integer and categorical variables, beside pycma and cmaes's CatCMAwM.

The mixed problems have k reals in [-5, 5], k integers in -5..5 and k categories of five choices.
The goal is a value of 1e-8 within 3000 k evaluations, from 3 with a step size of 2.
"""

import argparse
import warnings
from time import perf_counter

import numba
import numpy as np

import nbcma

SEEDS = range(10)
PROBLEMS = {"sphere": (0.0, 1.0), "ellipsoid": (0.0, 1e6), "shift": (0.2, 1.0)}


@numba.njit(cache=True)
def mixed(v, shift, condition):
    """A wrong category costs 1, and moves the minimum of one real variable by `shift` a step."""
    k, total = v.size // 3, 0.0
    for j in range(k):
        off = (v[2 * k + j] - 2 * (j + 1)) % 5
        total += condition ** ((k + j) / (2 * k - 1)) * (v[j] - shift * off) ** 2
        total += condition ** (j / (2 * k - 1)) * v[k + j] ** 2 + (off != 0)
    return total


def ours(args, k, seed, **options):
    kind = np.repeat([0, 1, 2], k)
    result = nbcma.minimize(
        mixed, np.where(kind == 2, 2, 3), 2, args=args, bounds=[(-5, 5)] * 2 * k + [(0, 4)] * k,
        integrality=kind == 1, categorical=kind == 2, ftarget=1e-8, maxfev=3000 * k, rng=seed,
        **options,
    )  # fmt: skip
    return result.nfev, result.success


def catcma(args, k, seed):
    from cmaes import CatCMAwM

    es = CatCMAwM(
        [[-5, 5]] * k, [list(range(-5, 6))] * k, [5] * k, mean=np.full(2 * k, 3.0), sigma=2,
        cov=np.eye(2 * k), seed=seed,
    )  # fmt: skip
    nfev = 0
    while nfev < 3000 * k:
        told = []
        for _ in range(es.population_size):
            point = es.ask()
            told.append((point, mixed(np.r_[point.x, point.z, point.c.argmax(axis=1)], *args)))
            nfev += 1
            if told[-1][1] <= 1e-8:
                return nfev, True
        es.tell(told)
    return nfev, False


def onemax_ours(n, seed, **options):
    result = nbcma.minimize(
        lambda x: n - x.sum(), np.zeros(n), bounds=[(0, 1)], integrality=True, ftarget=0, rng=seed,
        **options,
    )  # fmt: skip
    return result.nfev, result.success


def onemax_pycma(n, seed):
    import cma

    options = {"bounds": [0, 1], "integer_variables": list(range(n)), "ftarget": 0, "verbose": -9}
    es = cma.fmin2(lambda x: n - np.rint(x).sum(), np.zeros(n), 0.5, options | {"seed": seed + 1})[
        1
    ]
    return es.countevals, es.best.f <= 0


def measure(solve, *problem, seeds=SEEDS, **options):
    solve(*problem, 0, **options)
    began = perf_counter()
    nfev, solved = np.array([solve(*problem, seed, **options) for seed in seeds]).T
    each = 1e6 * (perf_counter() - began) / nfev.sum()
    return f"{solved.sum():2} solved, median {np.median(nfev):6.0f}, {each:5.1f} µs each"


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    print(f"OneMax n=50    nbcma {measure(onemax_ours, 50)}   pycma {measure(onemax_pycma, 50)}")
    for name, args in PROBLEMS.items():
        for k in 3, 6:
            print(f"{name:10} k={k} nbcma {measure(ours, args, k)}", end="   ")
            print(f"CatCMAwM {measure(catcma, args, k)}", flush=True)


if __name__ == "__main__":
    main()
