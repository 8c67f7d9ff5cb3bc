"""Median evaluations to 1e-8 on quadratics, from x0 = 3 and sigma0 = 2."""

import argparse

import numpy as np

import nbcma
from perf.problems import cost, quadratic, quadratic_args

# Medians of pycma 4.6 on the same set-up: (variant, shape, rotated) -> {n: evaluations}.
PYCMA = {
    ("cma", "sphere", False): {10: 1491, 40: 5116},
    ("cma", "ellipsoid", False): {10: 4331, 40: 49696},
    ("cma", "ellipsoid", True): {10: 4181, 40: 48331},
    ("cma", "cigar", True): {10: 3881, 40: 15946},
    ("cma", "discus", True): {10: 3141, 40: 21271},
    ("dd-cma", "ellipsoid", False): {10: 2321, 40: 10621},
    ("dd-cma", "ellipsoid", True): {40: 48541},
}


def median_cost(variant, shape, rotated, n, runs):
    def once(seed):
        args = quadratic_args(shape, n, seed, rotated)
        x0 = np.full(n, 3.0)
        return cost(nbcma.minimize(quadratic, x0, 2, variant, args=args, ftarget=1e-8, rng=seed))

    return np.median([once(seed) for seed in range(runs)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 40, 200])
    parser.add_argument("--runs", type=int, default=51, help="a tenth of it above n = 40")
    options = parser.parse_args()
    print(f"{'variant':8}{'problem':19}{'n':>4}{'nbcma':>10}{'/ pycma':>9}{'/ eager':>9}")
    for n in options.dims:
        runs = options.runs if n <= 40 else max(1, options.runs // 10)
        for (variant, shape, rotated), theirs in PYCMA.items():
            ours = median_cost(variant, shape, rotated, n, runs)
            peer = f"{ours / theirs[n]:.3f}" if n in theirs else ""
            eager = ""
            if variant == "cma":
                eager = f"{ours / median_cost(nbcma.CMA(lazy=False), shape, rotated, n, runs):.3f}"
            name = "rotated " * rotated + shape
            print(f"{variant:8}{name:19}{n:4}{ours:10.0f}{peer:>9}{eager:>9}", flush=True)


if __name__ == "__main__":
    main()
