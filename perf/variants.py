"""What each variant costs with its defaults: median evaluations to 1e-8 and the share of runs."""

import argparse

import numpy as np

import nbcma
from nbcma import functions
from nbcma._variants import VARIANTS
from perf.problems import cost, quadratic, quadratic_args


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    n, seeds = options.dim, range(options.runs)
    problems = {
        "sphere": lambda seed: (functions.sphere, ()),
        "ellipsoid": lambda seed: (functions.ellipsoid, ()),
        "rotated": lambda seed: (quadratic, quadratic_args("ellipsoid", n, seed)),
        "rastrigin": lambda seed: (functions.rastrigin, ()),
    }
    print(" " * 10 + "".join(f"{name:>16}" for name in problems))
    for variant in VARIANTS:
        if variant == "lm-ma" and n < 27:
            continue
        row = f"{variant:10}"
        for problem in problems.values():
            costs = []
            for seed in seeds:
                fun, args = problem(seed)
                limits = {"ftarget": 1e-8, "maxfev": 1e5 * n}
                result = nbcma.minimize(
                    fun, np.full(n, 3), 2, variant, args=args, rng=seed, **limits
                )
                costs.append(cost(result))
            solved = [value for value in costs if value < np.inf]
            row += f"{np.median(solved or np.nan):9.0f} ({len(solved) / len(costs):.2f})"
        print(row, flush=True)


if __name__ == "__main__":
    main()
