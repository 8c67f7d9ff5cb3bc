"""Runs the sweeps on all cores, and counts how often `success` is true and how often false.

python -m perf.sweeps [fits kinks ...] [--seeds 0 500] [--variant cma] [--misses]
"""

import argparse
import importlib
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np

from .judge import judged

SWEEPS = "fits mixes kinks walls corners rounded exact limits valleys polynomials".split()  # noqa: SIM905
COLUMNS = "calls", "solved", "say so", "elsewhere", "faults", "mean nfev"


def row(name, seed, variant, misses):
    trial, faults = judged(importlib.import_module(f"{__package__}.{name}"), seed, variant)
    result, solved = trial.result, trial.solved
    if faults or (misses and not (solved and result.success)):
        state = "solved" if solved else "unsolved"
        print(name, seed, *map(str.upper, faults), state, result.stop, result.nfev, flush=True)
    return 1, solved, solved and result.success, result.success > solved, len(faults), result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sweeps", nargs="*", default=SWEEPS, help=", ".join(SWEEPS))
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 500], metavar=("FROM", "TO"))
    parser.add_argument("--variant", help="use this one in every call")
    parser.add_argument("--misses", action="store_true", help="list what is unsolved or unclaimed")
    options = parser.parse_args()
    seeds, table = range(*options.seeds), {}
    with ProcessPoolExecutor() as pool:
        for name in options.sweeps:
            given = repeat(name), seeds, repeat(options.variant), repeat(options.misses)
            table[name] = np.sum(list(pool.map(row, *given, chunksize=5)), axis=0)
    print(f"{'':12}", *(f"{column:>10}" for column in COLUMNS))
    for name, (*counts, nfev) in (table | {"all": sum(table.values())}).items():
        print(f"{name:12}", *(f"{count:10}" for count in [*counts, nfev // counts[0]]))


if __name__ == "__main__":
    main()
