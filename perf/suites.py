"""COCO's bbob, bbob-mixint and bbob-constrained: what is solved, and whether success is true.

Each problem gets one call from COCO's own start. After a success, probes look around `x` for a
feasible point that is better by 1e-8 max(1, |f|): a neighbour in one integer, or a step of 1e-7 to
1e-5 in the real variables, along each axis and in 100 random directions. The success is false
unless a ridge lies in between: Schaffer's functions have true minima in basins only 1e-6 wide.
"""

import argparse
import contextlib
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version

import numpy as np
from scipy.optimize import NonlinearConstraint
from threadpoolctl import threadpool_limits

import nbcma
from perf import RESULTS

FUNCTIONS = {"bbob": 24, "bbob-mixint": 24, "bbob-constrained": 54}
DIMS = {"bbob": [2, 5, 10], "bbob-mixint": [5, 10, 20], "bbob-constrained": [2, 5, 10]}


@contextlib.contextmanager
def problem(suite, function, n, instance):
    import cocoex

    cocoex.log_level("error")
    selection = f"dimensions: {n} function_indices: {function}"
    problems = cocoex.Suite(suite, f"instances: {instance}", selection)
    with problems.get_problem(0) as f:
        yield f


def improvable(f, x, value, rng):
    """Whether a better point is near, and whether one can be reached without climbing."""
    n, k = f.dimension, f.number_of_integer_variables
    directions = np.vstack([np.eye(n), rng.normal(size=(100, n)) / n**0.5]) * (np.arange(n) >= k)
    steps = np.vstack([np.eye(n)[:k], *(radius * directions for radius in (1e-7, 1e-6, 1e-5))])
    near, size = False, max(1, abs(value))
    for probe in np.clip(np.vstack([x + steps, x - steps]), f.lower_bounds, f.upper_bounds):
        feasible = not f.number_of_constraints or (f.constraint(probe) <= 0).all()
        if feasible and f(probe) < value - 1e-8 * size:
            near, way = True, np.linspace(x, probe, 50) if (probe == x)[:k].all() else [probe]
            if max(map(f, way)) < value + 1e-12 * size:
                return True, True
    return near, False


def run_nbcma(suite, n, options, function, instance):
    """Whether the final target was hit, success was reported, and that was false; the cost; and
    whether a better point is near."""
    rng = np.random.default_rng([n, function, instance])
    with problem(suite, function, n, instance) as f, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        limited = f.number_of_constraints
        result = nbcma.minimize(
            f, f.initial_solution, variant=options.variant,
            bounds=np.c_[f.lower_bounds, f.upper_bounds],
            integrality=np.arange(n) < f.number_of_integer_variables,
            constraints=NonlinearConstraint(f.constraint, -np.inf, 0) if limited else (),
            restarts=options.restarts, maxfev=options.budget * n, rng=rng,
        )  # fmt: skip
        solved = f.final_target_hit
        near, false = improvable(f, result.x, result.fun, rng) if result.success else (0, 0)
    return bool(solved), result.success, false, result.nfev, near


def run_pycma(suite, n, options, function, instance):
    """With BIPOP, a step of a fifth of each range, and no constraints. Results are kept."""
    import cma

    path = (
        RESULTS
        / suite
        / f"pycma-{version('cma')}"
        / f"n{n}-f{function}-i{instance}-{options.budget}.json"
    )
    if not path.exists():
        with (
            problem(suite, function, n, instance) as f,
            threadpool_limits(1),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            low, high, budget = f.lower_bounds, f.upper_bounds, options.budget * n
            settings = {
                "bounds": [low, high], "CMA_stds": high - low, "maxfevals": budget, "verbose": -9,
                "integer_variables": list(range(f.number_of_integer_variables)),
                "seed": 100 * instance + function,
                "termination_callback": lambda _: f.final_target_hit,
            }  # fmt: skip
            cma.fmin2(f, f.initial_solution, 0.2, settings, restarts=9, bipop=True)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps([bool(f.final_target_hit), False, False, f.evaluations]))
    return *json.loads(path.read_text())[:4], False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--dims", type=int, nargs="+")
    parser.add_argument("--instances", type=int, nargs=2, default=[1, 3], metavar=("FROM", "TO"))
    parser.add_argument("--budget", type=int, default=10_000, help="evaluations per variable")
    parser.add_argument("--variant", default="cma")
    parser.add_argument("--restarts", choices=["ipop", "bipop"])
    parser.add_argument("--pycma", action="store_true", help="run pycma instead")
    parser.add_argument("--jobs", type=int, help="processes (default: all cores)")
    parser.add_argument("--by-function", action="store_true", help="list the solved instances")
    options = parser.parse_args()
    instances = range(options.instances[0], options.instances[1] + 1)
    with ProcessPoolExecutor(options.jobs) as pool:
        for suite in options.suites:
            cases = [(f, i) for f in range(1, FUNCTIONS[suite] + 1) for i in instances]
            for n in options.dims or DIMS[suite]:
                run = partial(run_pycma if options.pycma else run_nbcma, suite, n, options)
                rows = list(pool.map(run, *zip(*cases, strict=True)))
                solved, success, false, nfev, near = np.array(rows).T
                print(
                    f"{suite:17} n={n:<3} runs {len(cases)}  solved {solved.sum()}"
                    f" (of which say so {(solved * success).sum()})  successes {success.sum()}"
                    f"  false {false.sum()}  behind a ridge {(near - false).sum()}"
                    f"  median evaluations {np.median(nfev):.0f}",
                    *(f"\n  false: f{f} instance {i}" for f, i in np.array(cases)[false > 0]),
                    flush=True,
                )
                if options.by_function:
                    print("  solved  ", *solved.reshape(-1, len(instances)).sum(axis=1))
                    print("  success ", *success.reshape(-1, len(instances)).sum(axis=1))


if __name__ == "__main__":
    main()
