"""What each feature adds to a generation at n = 40, with a Numba objective."""

import argparse
from functools import partial

import numba
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nbcma
from nbcma.functions import ellipsoid
from perf.timing import race

N, GENERATIONS = 40, 1000


@numba.njit(cache=True)
def ball(x):
    total = 0.0
    for value in x:
        total += (value - 3.0) ** 2
    return total


FEATURES = {
    "plain": {},
    "bounds": {"bounds": [(-5, 9)]},
    "callback": {"callback": lambda intermediate_result: None},
    "callback with bounds": {"callback": lambda intermediate_result: None, "bounds": [(-5, 9)]},
    "history": {"history": True},
    "noise": {"noise": True},
    "linear constraint": {"constraints": LinearConstraint(np.ones(N), lb=10)},
    "Numba constraint": {"constraints": NonlinearConstraint(ball, -np.inf, 300)},
}


def solve(generations=GENERATIONS, **options):
    return nbcma.minimize(ellipsoid, np.full(N, 3.0), 2, maxiter=generations, rng=1, **options)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    calls = {name: partial(solve, **options) for name, options in FEATURES.items()}
    counts = {name: call().nit for name, call in calls.items()}
    each = {name: 1e6 * seconds / counts[name] for name, seconds in race(calls).items()}
    for name, time in each.items():
        print(f"{name:22}{time:6.1f} µs, {time / each['plain']:.2f} times")


if __name__ == "__main__":
    main()
