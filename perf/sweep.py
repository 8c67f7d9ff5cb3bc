"""Runs a seeded trial on all cores, and counts how often `success` is true and how often false."""

import argparse
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np


def main(trial, description, flags, **ranges):
    """`trial(seed, **flags)` returns the groups that it counts in, whether the call found the
    minimum, and its result. `flags` has the help for each of its switches, and `ranges` the
    defaults of its pairs of numbers, `seeds` among them."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in ranges.items():
        parser.add_argument(f"--{name}", type=int, nargs=2, default=default, metavar=("FROM", "TO"))
    for name, meaning in flags.items():
        parser.add_argument("--" + name.replace("_", "-"), action="store_true", help=meaning)
    options = vars(parser.parse_args())
    seeds, counts, costs = range(*options.pop("seeds")), defaultdict(Counter), defaultdict(list)
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(partial(trial, **options), seeds, chunksize=5)
        for seed, (groups, solved, result) in zip(seeds, outcomes, strict=True):
            claimed, false = result.success and solved, result.success and not solved
            if false:
                print(
                    seed, "FALSE SUCCESS", result.stop, f"at {result.fun:.1e}:", *groups, flush=True
                )
            for key in enumerate(["all", *groups]):
                counts[key].update(calls=1, solved=solved, claimed=claimed, false=false)
                costs[key].append(result.nfev)
    for key, count in sorted(counts.items()):
        cells = (f"{name} {number:<6}" for name, number in count.items())
        print(f"{key[1]:18}", *cells, f"median nfev {np.median(costs[key]):.0f}")
