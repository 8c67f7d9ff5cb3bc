"""Search quality under noise at n = 10, judged by the true value at the answer.

BBOB's 24 functions get three kinds of noise, the box [-5, 5] and a start at 0. Four losses that
level off get no bounds, a start at distance √10 from the minimum and 1e4 evaluations at most. nbcma
chooses its own steps in the box. Instances from 101 on were not used for tuning.
"""

import argparse
import json
import warnings
from dataclasses import dataclass
from functools import partial
from math import exp

import numpy as np

import nbcma
from perf import RESULTS

N, FLOOR = 10, 1e-8
# Each draws the luck of many evaluations, and applies one such draw to a true value.
NOISES = {
    "additive": (lambda rng, k: rng.normal(size=k), float.__add__),
    "multiplicative": (lambda rng, k: rng.lognormal(0, 0.3, k), float.__mul__),
    "heavy-tailed": (lambda rng, k: rng.standard_cauchy(k), float.__add__),
}
SMALL = lambda rng, k: rng.normal(0, 0.2, k), float.__add__
TRIALS = lambda rng, k: rng.random((k, 10)), lambda f, u: sum(v < f + 0.1 for v in u) / 10
LOSSES = {  # of the squared distance from the minimum
    "well": (lambda s: 1 - exp(-s / 10), SMALL),
    "narrow well": (lambda s: 1 - exp(-s / 6), SMALL),
    "saturation": (lambda s: s / (s + 5), SMALL),
    "failure rate": (lambda s: 0.8 * (1 - exp(-s / 10)), TRIALS),
}
PROBLEMS = [(f, noise) for noise in NOISES for f in range(1, 25)] + [(f, "level") for f in LOSSES]


@dataclass
class Problem:
    true: object  # above the minimum
    noisy: object
    x0: np.ndarray
    sigma0: float | None
    bounds: list | None
    budget: int


def problem(function, noise, instance, budget):
    import ioh

    rng = np.random.default_rng([PROBLEMS.index((function, noise)), instance])
    if function in LOSSES:
        (loss, (draw, apply)), centre = LOSSES[function], rng.uniform(-4, 4, N)
        given = centre + 1, 0.5, None, min(budget, 10_000)

        def true(x):
            return loss(float((x - centre) @ (x - centre)))
    else:
        bbob, (draw, apply) = ioh.get_problem(function, instance, N), NOISES[noise]
        given, least = (np.zeros(N), None, [(-5, 5)], budget), bbob.optimum.y

        def true(x):
            return bbob(x.tolist()) - least

    luck = iter(draw(rng, 2 * given[-1]).tolist())  # pycma overruns its budget
    return Problem(true, lambda x: apply(true(x), next(luck)), *given)


def run_nbcma(variant, noise, p, seed):
    """Without `noise`, x is the luckiest sample, and the mean is the better answer."""
    result = nbcma.minimize(
        p.noisy, p.x0, p.sigma0, variant, bounds=p.bounds, noise=noise, maxfev=p.budget, rng=seed
    )
    return result.x if noise else result.mean


def run_pycma(handled, p, seed):
    import cma

    options = {"bounds": p.bounds and [-5, 5], "maxfevals": p.budget, "verbose": -9, "seed": seed}
    how = {"noise_handler": cma.NoiseHandler(N)} if handled else {"restarts": 9}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cma.fmin2(p.noisy, p.x0, p.sigma0 or 2, options, **how)[1].result.xfavorite


SOLVERS = {
    "noise": partial(run_nbcma, "cma", True),
    "psa-cma": partial(run_nbcma, "psa-cma", False),
    "lra-cma": partial(run_nbcma, "lra-cma", False),
    "pycma-uh": partial(run_pycma, True),
    "pycma-ipop": partial(run_pycma, False),
}


def measure(solver, instances, budget):
    """The true values at the answer and at x0, by problem and instance."""
    values = np.empty((2, len(PROBLEMS), len(instances)))
    for row, which in enumerate(PROBLEMS):
        for column, instance in enumerate(instances):
            p = problem(*which, instance, budget)
            values[:, row, column] = p.true(np.asarray(SOLVERS[solver](p, instance))), p.true(p.x0)
    return np.maximum(values, FLOOR)


def report(results):
    """The first solver beside the others, by each problem's median."""
    medians = np.array([np.median(ends, axis=1) for ends, _ in results.values()])
    print(" " * 28 + "".join(f"{name:>12}" for name in results))
    for (function, noise), row in zip(PROBLEMS, medians.T, strict=True):
        behind = " *" if row[0] > 2 * row.min() else ""
        print(f"{function!s:13}{noise:15}{''.join(f'{value:12.2g}' for value in row)}{behind}")
    kinds = np.array([noise for _, noise in PROBLEMS])
    print("\nGeometric mean")
    for kind in *NOISES, "level", "all":
        means = np.exp(np.log(medians[:, (kinds == kind) | (kind == "all")]).mean(axis=1))
        print(f"{kind:28}{''.join(f'{value:12.2g}' for value in means)}")
    counts = {
        "Within 2 of the best": (medians <= 2 * medians.min(axis=0)).sum(axis=1),
        "Twice as good as the first": (2 * medians < medians[0]).sum(axis=1),
        "Twice as bad as the first": (medians > 2 * medians[0]).sum(axis=1),
        "Runs 10% worse than x0": [(end > 1.1 * start).sum() for end, start in results.values()],
    }
    for name, row in counts.items():
        print(f"{name:28}{''.join(f'{count:12}' for count in row)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS)[:3])
    parser.add_argument("--budget", type=float, default=1e5)
    parser.add_argument("--first", type=int, default=101, help="the first instance")
    parser.add_argument("--count", type=int, default=3, help="of instances")
    options = parser.parse_args()
    instances, budget = range(options.first, options.first + options.count), int(options.budget)
    results = {solver: measure(solver, instances, budget) for solver in options.solvers}
    RESULTS.mkdir(exist_ok=True)
    saved = {solver: values.tolist() for solver, values in results.items()}
    (RESULTS / f"noise-{budget}.json").write_text(json.dumps(saved))
    report(results)


if __name__ == "__main__":
    main()
