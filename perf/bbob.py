"""Search quality on the 24 noiseless BBOB functions, beside the peers.

Every solver gets the box [-5, 5], a start drawn from [-4, 4], a step size of 2 and 1e4 n
evaluations. One that returns early starts again with what is left.
"""

import argparse
import contextlib
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version

import numpy as np
from threadpoolctl import threadpool_limits

from perf import RESULTS

TARGETS = np.logspace(2, -8, 51)
FUNCTIONS = range(1, 25)
BUDGET = 10_000  # per variable
MARKS = 100, 200, 1000, 10_000
SHORT = {"pycma-lq": 200, "slsqp": 1000}  # the first takes milliseconds for each evaluation
PEERS = {
    "pycma": "cma",
    "pycma-lq": "cma",
    "slsqp": "scipy",
    "modcma": "modcma",
    "scipy-de": "scipy",
}
VARIANTS = [
    "auto",
    "lq-cma",
    "cma",
    "dd-cma",
    "sep-cma",
    "map-cma",
    "lra-cma",
    "psa-cma",
    "xnes-lra",
]


class Finished(Exception):
    """The last target is hit or the budget is spent."""


class Recorder:
    """An objective that notes the evaluation at which each target is first hit."""

    def __init__(self, function, n, instance, budget):
        import ioh

        self.problem = ioh.get_problem(function, instance, n)
        self.levels = (self.problem.optimum.y + TARGETS).tolist()
        self.left = self.budget = budget * n
        self.hits = []

    def __call__(self, x):
        if not self.left or len(self.hits) == len(TARGETS):
            raise Finished
        self.left -= 1
        value = self.problem(x)
        while len(self.hits) < len(TARGETS) and value <= self.levels[len(self.hits)]:
            self.hits.append(self.budget - self.left)
        return value


def run_pycma(f, n, rng):
    import cma

    options = {"bounds": [-5, 5], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    cma.fmin2(f, lambda: rng.uniform(-4, 4, n), 2, options, restarts=9, bipop=True)


def run_pycma_lq(f, n, rng):
    import cma

    options = {"bounds": [-5, 5], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    cma.fmin_lq_surr2(f, lambda: rng.uniform(-4, 4, n), 2, options, restarts=9, inject=True)


def run_slsqp(f, n, rng):
    from scipy.optimize import minimize

    options = {"ftol": 1e-14, "maxiter": 10**6}
    minimize(f, rng.uniform(-4, 4, n), method="SLSQP", bounds=[(-5, 5)] * n, options=options)


def run_modcma(f, n, rng):
    from modcma import c_maes

    c_maes.utils.set_seed(int(rng.integers(1, 2**31)))
    modules = c_maes.parameters.Modules()
    modules.active = True
    modules.restart_strategy = c_maes.options.RestartStrategy.BIPOP
    modules.bound_correction = c_maes.options.CorrectionMethod.SATURATE
    box = {"lb": np.full(n, -5.0), "ub": np.full(n, 5.0)}
    settings = c_maes.parameters.Settings(
        n, modules, sigma0=2.0, x0=rng.uniform(-4, 4, n), budget=f.left + 1, **box
    )
    c_maes.ModularCMAES(c_maes.Parameters(settings)).run(f)


def run_de(f, n, rng):
    from scipy.optimize import differential_evolution

    differential_evolution(f, [(-5, 5)] * n, maxiter=10**6, tol=0, atol=1e-11, rng=rng)


def run_nbcma(variant, f, n, rng):
    import nbcma

    x0 = rng.uniform(-4, 4, n)
    options = {"auto": {"maxfev": f.left + 100 * n}, "lq-cma": {"restarts": "ipop"}}
    given = options.get(variant, {"restarts": "bipop"})
    nbcma.minimize(f, x0, 2, variant, bounds=[(-5, 5)], rng=rng, **given)


def trial(solver, n, budget, function, instance):
    """The evaluations at which one run hit each target, from the easiest on."""
    path = None
    if solver in PEERS:
        folder = RESULTS / "bbob" / f"{solver}-{version(PEERS[solver])}"
        path = folder / f"n{n}-f{function}-i{instance}-{budget}.json"
        if path.exists():
            return json.loads(path.read_text())
    peers = {
        "pycma": run_pycma,
        "pycma-lq": run_pycma_lq,
        "slsqp": run_slsqp,
        "modcma": run_modcma,
        "scipy-de": run_de,
    }
    solve = peers.get(solver, partial(run_nbcma, solver))
    f = Recorder(function, n, instance, budget)
    rng = np.random.default_rng([n, function, instance])
    with contextlib.suppress(Finished), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while True:
            solve(f, n, rng)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(f.hits))
        path.with_suffix(".part").replace(path)
    return f.hits


def measure(pool, solver, n, instances, budget):
    """Evaluations per (function, instance, target); inf where the target was missed."""
    cases = [(function, instance) for function in FUNCTIONS for instance in instances]
    hits = np.full((len(cases), len(TARGETS)), np.inf)
    runs = pool.map(partial(trial, solver, n, budget), *zip(*cases, strict=True))
    for row, found in zip(hits, runs, strict=True):
        row[: len(found)] = found
    return hits.reshape(len(FUNCTIONS), len(instances), -1)


def scores(hits, n, budget):
    """The share of targets hit within each of `MARKS`, and its mean over log evaluations."""
    shares = [f"{mark} n: {(hits <= mark * n).mean():.3f}" for mark in MARKS if mark <= budget]
    area = np.clip(1 - np.log(hits) / np.log(budget * n), 0, 1)
    return "  ".join([*shares, f"area {area.mean():.3f}"])


def draw(results, budget, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(results), 4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (n, solvers) in zip(panels, results.items(), strict=True):
        for solver, hits in solvers.items():
            grid = np.geomspace(1, min(budget, SHORT.get(solver, BUDGET)), 200)
            share = np.searchsorted(np.sort(hits, axis=None), grid * n, "right") / hits.size
            style = "--" if solver in PEERS else "-"
            panel.semilogx(
                grid, share, style, label=solver, lw=2.5 if solver in ("cma", "auto") else 1.2
            )
        panel.set(title=f"n = {n}", xlabel="evaluations / n", ylim=(0, 1))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("share of targets hit")
    panels[0].legend(fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--instances", type=int, nargs=2, default=[1, 5], metavar=("FROM", "TO"))
    parser.add_argument("--solvers", nargs="+", default=[*VARIANTS, *PEERS])
    parser.add_argument("--budget", type=int, default=BUDGET, help="evaluations per variable")
    parser.add_argument("--jobs", type=int, default=None, help="processes (default: all cores)")
    parser.add_argument("--by-function", action="store_true", help="also score each function")
    options = parser.parse_args()
    instances = range(options.instances[0], options.instances[1] + 1)
    results = {n: {} for n in options.dims}
    with ProcessPoolExecutor(options.jobs) as pool:
        for n, found in results.items():
            for solver in options.solvers:
                budget = min(options.budget, SHORT.get(solver, BUDGET))
                hits = found[solver] = measure(pool, solver, n, instances, budget)
                print(f"n={n:<3} {solver:10} {scores(hits, n, budget)}", flush=True)
                for i, function in enumerate(FUNCTIONS if options.by_function else ()):
                    print(f"  f{function:<13} {scores(hits[i], n, budget)}")
    draw(results, options.budget, RESULTS / "bbob.png")


if __name__ == "__main__":
    main()
