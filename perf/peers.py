"""The cost of a generation beside the peers': whole calls on an ellipsoid, one BLAS thread.

Everyone gets the same objective and population. The peers call even a Numba objective through
Python. A time is divided by the evaluations that the call really made.
"""

import argparse
from functools import partial

import cma
import cmaes
import fcmaes_rust
import genoxide
import numpy as np
from fcmaes import cmaescpp
from matplotlib.figure import Figure
from modcma import c_maes
from threadpoolctl import threadpool_limits

import nbcma
from nbcma.functions import ellipsoid, rosenbrock
from perf import RESULTS
from perf.timing import clocked, race

GENERATIONS = {2: 60, 10: 200, 40: 400, 100: 400, 200: 400, 1000: 200}


def popsize(n):
    return 4 + int(3 * np.log(n))


def run_nbcma(f, n, generations, variant="cma"):
    return nbcma.minimize(f, np.full(n, 3.0), 2, variant, maxiter=generations, rng=1).nfev


def loop_nbcma(f, n, generations):
    opt = nbcma.Optimizer(np.full(n, 3.0), 2, rng=1)
    for _ in range(generations):
        X = opt.ask()
        opt.tell(X, [f(x) for x in X])
    return generations * opt.popsize


def run_pycma(f, n, generations):
    es = cma.CMAEvolutionStrategy(np.full(n, 3.0), 2, {"verbose": -9, "seed": 1})
    for _ in range(generations):
        X = es.ask()
        es.tell(X, [f(x) for x in X])
    return es.countevals


def run_cmaes(f, n, generations, kind=cmaes.CMA):
    es = kind(np.full(n, 3.0), 2.0, seed=1)
    for _ in range(generations):
        es.tell([(x, f(x)) for x in (es.ask() for _ in range(es.population_size))])
    return generations * es.population_size


def run_fcmaes(f, n, generations):
    return cmaescpp.minimize(
        f, x0=np.full(n, 3.0), input_sigma=2.0, popsize=popsize(n),
        max_evaluations=generations * popsize(n), rg=np.random.default_rng(1),
    ).nfev  # fmt: skip


def run_fcmaes_rust(f, n, generations):
    return fcmaes_rust.optimize_acma(
        f, None, np.full(n, 3.0), [], [], [2.0],
        seed=1, popsize=popsize(n), max_evaluations=generations * popsize(n),
    )[2]  # fmt: skip


def run_modcma(f, n, generations):
    modules = c_maes.parameters.Modules()
    modules.matrix_adaptation = c_maes.options.MatrixAdaptationType.MATRIX
    settings = c_maes.parameters.Settings(
        n, modules, sigma0=2.0, x0=np.full(n, 3.0), max_generations=generations, budget=10**9
    )
    es = c_maes.ModularCMAES(c_maes.Parameters(settings))
    es.run(f)
    return es.p.stats.evaluations


def run_genoxide(f, n, generations):
    space = genoxide.Real((-5, 5), length=n)
    es = genoxide.Cmaes(space, initial_step=0.2, objective="minimize", seed=1)
    return es.run(f, generations=generations - 1).evaluations


SOLVERS = {
    "nbcma": run_nbcma, "modcma": run_modcma, "genoxide": run_genoxide, "fcmaes": run_fcmaes,
    "fcmaes-rust": run_fcmaes_rust, "pycma": run_pycma, "cmaes": run_cmaes,
}  # fmt: skip
# These decompose the matrix in every generation, so at large n a few generations tell their cost.
CUBIC = {"genoxide", "fcmaes-rust", "cmaes"}


def per_generation(solvers, f, n):
    """Microseconds per generation for each solver."""
    counts = {}

    def call(name):
        short = n >= 200 and name in CUBIC
        counts[name] = solvers[name](f, n, (3 if n > 200 else 60) if short else GENERATIONS[n])

    for name in solvers.keys() - CUBIC if n >= 200 else solvers:
        solvers[name](f, n, 2)  # compiling and imports
    times = race({name: partial(call, name) for name in solvers})
    return {name: 1e6 * times[name] * popsize(n) / counts[name] for name in solvers}


def python_ellipsoid(n):
    weights = np.logspace(0, 6, n)
    return lambda x: float(weights.dot(x * x))


def table(title, objective, dims):
    print(f"\n{title}: microseconds per generation")
    print(f"{'n':>5}" + "".join(f"{name:>13}" for name in [*SOLVERS, "speed-up"]))
    rows = {}
    for n in dims:
        row = rows[n] = per_generation(SOLVERS, objective(n), n)
        ratio = min(time for name, time in row.items() if name != "nbcma") / row["nbcma"]
        print(f"{n:5}" + "".join(f"{value:13.1f}" for value in [*row.values(), ratio]), flush=True)
    return rows


def pairs():
    print("\nSpeed-up over one peer, with a Numba objective")
    cases = {"ask/tell over pycma": (loop_nbcma, run_pycma)}
    kinds = {
        "lra-cma": partial(cmaes.CMA, lr_adapt=True),
        "map-cma": cmaes.MAPCMA,
        "xnes": cmaes.XNES,
    }
    for name, kind in kinds.items():
        cases[f"{name} over cmaes"] = (
            partial(run_nbcma, variant=name),
            partial(run_cmaes, kind=kind),
        )
    for label, (ours, theirs) in cases.items():
        times = [per_generation({"ours": ours, "theirs": theirs}, ellipsoid, n) for n in (10, 40)]
        print(
            "{:22} n = 10: {:5.0f}   n = 40: {:5.0f}".format(
                label, *(t["theirs"] / t["ours"] for t in times)
            )
        )


def surrogates():
    """Whole runs on Rosenbrock's function, whose own time is next to nothing."""
    print("\nMicroseconds per evaluation with a model")
    for n in 10, 20:
        x0, counts = np.zeros(n), {}

        def ours(x0=x0, counts=counts):
            given = {"maxfev": 100 * x0.size, "rng": 1}
            counts["ours"] = nbcma.minimize(rosenbrock, x0, 0.5, "lq-cma", **given).nfev

        def theirs(x0=x0, counts=counts):
            options = {"maxfevals": 100 * x0.size, "verbose": -9, "seed": 1}
            counts["theirs"] = cma.fmin_lq_surr2(rosenbrock, x0, 0.5, options)[1].countevals

        ours()
        times = race({"ours": ours}, 1) | {"theirs": clocked(theirs)}
        us, them = (1e6 * times[name] / counts[name] for name in ("ours", "theirs"))
        print(f"n = {n}: lq-cma {us:.0f}, pycma's {them:.0f}, {them / us:.0f} times")


def draw(tables, path):
    """The floor is one triangular product and one symmetric update, at the rate of a large gemm."""
    A = np.ones((1500, 1500))
    rate = 2 * len(A) ** 3 / race({"gemm": lambda: A @ np.ones_like(A)}, 1)["gemm"]
    print(f"\nBLAS rate: {rate / 1e9:.0f} GFLOP/s")
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for panel, (title, rows) in zip(
        figure.subplots(1, 2, sharey=True), tables.items(), strict=True
    ):
        for name in SOLVERS:
            width = 3 if name == "nbcma" else 1.2
            panel.loglog(
                list(rows), [row[name] for row in rows.values()], "o-", lw=width, ms=3, label=name
            )
        floor = [2e6 * popsize(n) * n * n / rate for n in rows]
        panel.loglog(list(rows), floor, "k--", lw=1, label="arithmetic floor")
        panel.set(title=title, xlabel="n", ylabel="microseconds per generation")
        panel.set_ylim(bottom=0.5, auto=None)
        panel.set_xticks(list(rows), list(rows))
        panel.grid(alpha=0.3)
    figure.axes[0].legend(fontsize=8)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--dims", type=int, nargs="+", choices=GENERATIONS, default=list(GENERATIONS)
    )
    dims = parser.parse_args().dims
    objectives = {"Numba objective": lambda n: ellipsoid, "Python objective": python_ellipsoid}
    with threadpool_limits(1):
        tables = {title: table(title, objective, dims) for title, objective in objectives.items()}
        pairs()
        surrogates()
        draw(tables, RESULTS / "speed.png")


if __name__ == "__main__":
    main()
