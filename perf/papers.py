"""The papers' experiments, ours beside theirs."""

import argparse
import csv
from functools import partial
from pathlib import Path

import numpy as np

import nbcma
from nbcma import functions
from nbcma.__main__ import STARTS
from nbcma._native.calls import bind
from nbcma._problem.objective import Objective
from nbcma._search.cycle import cycle
from perf.problems import sp1


def cell(costs):
    rate, value = sp1(costs)
    return f"{value:9.0f} ({rate:.2f})" if rate else f"{'-':>9} (0.00)"


def first_run(opt, fun):
    """The run and its compiled loop. The papers know no check of a minimum, and no further run."""
    objective = Objective(fun, (), False)
    objective(opt.mean[None])
    opt._search.run.pause = 2**61  # so that the loop returns when the run halts
    return opt._search.run, partial(bind(cycle, objective.native(), ()), opt._search.course)


def one_run(fun, *args, **options):
    """The evaluations and the best value of a call's first run."""
    run, step = first_run(nbcma.Optimizer(*args, **options), fun)
    step(run, 2**62)
    return run.tally.nfev, run.tally.best_f


def run_cost(fun, *args, ftarget=1e-8, **options):
    nfev, best = one_run(fun, *args, ftarget=ftarget, **options)
    return nfev if best <= ftarget else np.inf


def hamano(quick):
    """Hamano et al. 2024, Table 2."""
    dims = (10, 20, 40) if quick else (10, 20, 40, 80)
    print("SP1 (success rate) to 1e-10; ours, then the paper's")
    with (Path(__file__).parent / "hamano_table2.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["n"]) in dims]
    for row in rows:
        name, n = row["function"], int(row["n"])
        if quick and name == "rastrigin" and n > 10:
            continue
        runs = 100 if not quick and n < 80 else 20
        low, high = {"rosenbrock": (-2, 2), "ackley": (1, 30)}.get(name, (1, 5))
        popsize = {10: 700, 20: 1400, 40: 2100, 80: 2800}[n] if name == "rastrigin" else None
        variant = nbcma.MAPCMA({"inf": np.inf, "1": 1, "sqrt": n**0.5, "n": n}[row["r"]])
        costs = []
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            costs.append(run_cost(
                getattr(functions, name), rng.uniform(low, high, n), (high - low) / 2, variant,
                popsize=popsize, ftarget=1e-10, ftol=0, xtol=0, maxfev=1e6 * n, rng=rng,
            ))  # fmt: skip
        theirs = float(row["sp1"] or "nan")
        print(
            f"{name:11} n={n:<3} r={row['r']:5} runs={runs:<4}{cell(costs)}"
            f"{theirs:9.0f} ({row['success_rate']})  ratio {sp1(costs)[1] / theirs:.3f}",
            flush=True,
        )


def xnes(quick):
    """Nomura 2025, section 3.4.4. The thesis gives this as plots, so few numbers can be quoted."""
    runs = 20 if quick else 100
    program = {("sphere", 30): 4870, ("ellipsoid", 30): 6930, ("bohachevsky", 50): 5690}
    default = 0.6 * (3 + np.log(10)) / 10**1.5
    variants = {
        "xnes-lra": nbcma.XNES(adaptive=True),
        "eta_max=1": nbcma.XNES(adaptive=True, eta_max=1),
    }
    variants |= {f"eta x {k}": nbcma.XNES(eta_cov=k * default) for k in (1, 2, 4, 6, 8, 10)}
    sizes = {
        "sphere": range(10, 51, 10), "ellipsoid": range(10, 51, 10),
        "rastrigin": range(200, 401, 50), "bohachevsky": range(30, 71, 10),
    }  # fmt: skip
    print(f"SP1 (success rate) to 1e-8, n = 10, {runs} runs")
    print(" " * 16 + "".join(f"{name:>16}" for name in [*variants, "authors' program"]))
    for name, popsizes in sizes.items():
        start, sigma0 = STARTS[name]
        for popsize in popsizes[::2] if quick else popsizes:
            cells = [
                cell([
                    run_cost(
                        getattr(functions, name), np.full(10, start), sigma0, variant,
                        popsize=popsize, maxfev=5e5, rng=seed,
                    )
                    for seed in range(runs)
                ])
                for variant in variants.values()
            ]  # fmt: skip
            print(
                f"{name:12}{popsize:4}{''.join(cells)}{program.get((name, popsize), ''):>16}",
                flush=True,
            )


def valley(quick):
    """Nomura 2025, Algorithm 1 on Rosenbrock, which chapter 3 does not try."""
    runs = 5 if quick else 30
    variants = {"xnes": "xnes", "xnes-lra": "xnes-lra"}
    variants |= {f"eta_max={top}": nbcma.XNES(adaptive=True, eta_max=top) for top in (1, 0.2, 0.12)}
    print(f"SP1 (success rate) to 1e-8 from zeros with sigma0 = 0.1, n = 10, {runs} runs")
    print(" " * 4 + "".join(f"{name:>16}" for name in variants))
    for popsize in 10, 30, 50:
        cells = [
            cell([
                run_cost(
                    functions.rosenbrock, np.zeros(10), 0.1, variant,
                    popsize=popsize, maxfev=5e5, rng=seed,
                )
                for seed in range(runs)
            ])
            for variant in variants.values()
        ]  # fmt: skip
        print(f"{popsize:4}{''.join(cells)}", flush=True)


def follow_mean(name, n, variant, seed, budget, variance=0.0):
    """Yield the evaluations and the true value of the mean, about every 1% of the run.

    The thesis judges the mean. A callback could too, but would leave the compiled loop each
    generation, so this steps the loop directly.
    """
    fun, (start, sigma0) = getattr(functions, name), STARTS[name]
    bounds = [(-30, 30)] if name == "ackley" else None
    opt = nbcma.Optimizer(
        np.full(n, start), sigma0, variant, bounds=bounds, maxfev=budget, xtol=0, rng=seed
    )
    run, step = first_run(opt, functions.additive_noise(fun, variance, seed) if variance else fun)
    tally = run.tally
    while not run.halted:
        run.pause = tally.nit + 1 + tally.nit // 100
        step(run, 2**62)
        yield tally.nfev, fun(opt.mean)


def rate_methods(quick):
    methods = {"lra-cma": "lra-cma", "psa-cma": "psa-cma"}
    for eta in (1, 0.1) if quick else (1, 0.1, 0.01):
        methods[f"eta = {eta}"] = nbcma.LRACMA(eta_mean=eta, eta_cov=eta)
    return methods


def lra(quick):
    """Nomura 2025, sections 4.4.3 and 4.4.6: LRA, its fixed-rate baselines and PSA."""
    runs, dims = (5, (10,)) if quick else (30, (10, 20, 40))
    methods = rate_methods(quick)
    print(f"SP1 (success rate) for f(mean) < 1e-8 within 1e7 evaluations, {runs} runs")
    print("Thesis: LRA solves Rastrigin in every run and weakens on Schaffer at n = 40;")
    print("eta = 1 is fastest on unimodal functions; PSA beats LRA on most noiseless ones.")
    print(" " * 16 + "".join(f"{name:>16}" for name in methods))
    names = "sphere ellipsoid rosenbrock ackley schaffer rastrigin bohachevsky griewank"
    for n in dims:
        for name in names.split():
            cells = []
            for label, variant in methods.items():
                count = runs if n == 10 or label == "lra-cma" else runs // 6
                traces = (follow_mean(name, n, variant, seed, 1e7) for seed in range(count))
                cells.append(cell([next((k for k, f in t if f < 1e-8), np.inf) for t in traces]))
            print(f"{name:12}{n:4}{''.join(cells)}", flush=True)
    if not quick:
        print(f"Above n = 10 the other methods have {runs // 6} runs.")


def noisy(quick):
    """Nomura 2025, sections 4.4.3 and 4.4.6: additive noise."""
    runs, budget = (5, 1e6) if quick else (10, 1e7)
    targets, methods = np.logspace(6, -3, 30), rate_methods(quick)
    print(f"Share of 30 targets hit, and median final f(mean); n = 10, {runs} runs of {budget:.0e}")
    print("Thesis (1e8 evaluations): LRA keeps improving, and beats PSA in most cases.")
    print(" " * 18 + "".join(f"{name:>16}" for name in methods))
    for variance in 1, 1e6:
        for name in "sphere", "ellipsoid", "rastrigin":
            cells = []
            for variant in methods.values():
                traces = [
                    [f for _, f in follow_mean(name, 10, variant, k, budget, variance)]
                    for k in range(runs)
                ]
                share = np.mean([min(trace) <= targets for trace in traces])
                cells.append(f"{share:7.2f} {np.median([trace[-1] for trace in traces]):8.1e}")
            print(f"{name:10}{variance:8.0e}{''.join(cells)}", flush=True)


def bayesian(quick):
    """Benhamou et al. 2019, section 4.2."""
    runs = 21 if quick else 101
    variants = {"cma": "cma"}
    for strategy in 1, 2:
        variants[f"S{strategy} paper"] = nbcma.BCMA(strategy, np.inf)
        variants[f"S{strategy} default"] = nbcma.BCMA(strategy)
    print(f"Median best value at equal evaluations, n = 2, {runs} runs")
    print("Paper (one run each, as plots): both strategies converge about as fast as CMA-ES.")
    print(" " * 16 + "".join(f"{name:>12}" for name in variants))
    for name, start in ("sphere", 10), ("schwefel2", 10), ("rastrigin", 10), ("schwefel1", 400):
        for budget in 500, 2000, 5000:
            run = partial(one_run, getattr(functions, name), [start, start], 1, ftol=0, xtol=0)
            medians = (
                np.median([run(v, maxfev=budget, rng=k)[1] for k in range(runs)])
                for v in variants.values()
            )
            print(
                f"{name:10}{budget:6}" + "".join(f"{value:12.1e}" for value in medians), flush=True
            )


def mean_below(fun, target):
    return lambda intermediate_result: fun(intermediate_result.mean) < target


def chapter(quick):
    """Hansen and Auger 2014, section 8: multiplicative noise at n = 20."""
    runs = 5 if quick else 20
    ipop, handled = {"restarts": "ipop"}, {"noise": True}
    cases = [
        ("rosenbrock", 0.01, {}, "about 20,000"),
        ("rosenbrock", 0.01, handled, "about 15% more"),
        ("rosenbrock", 1, ipop, "popsize 384 or more"),
        ("rosenbrock", 1, handled, ""),
        ("rosenbrock", 1, ipop | handled, "ten times sooner than IPOP; mostly popsize 24"),
        ("ellipsoid", 1, ipop, "popsize 48"),
        ("ellipsoid", 1, handled, "popsize 12"),
        ("ellipsoid", 1, ipop | handled, ""),
    ]
    print(f"Runs of {runs} that reach f(mean) < 1e-9 within 1e7 evaluations, and their medians")
    for name, alpha, options, theirs in cases:
        fun = getattr(functions, name)
        results = [
            nbcma.minimize(
                functions.multiplicative_noise(fun, alpha, seed), -np.ones(20), 1,
                nbcma.CMA(active=False), maxfev=1e7, rng=seed, **options,
                callback=mean_below(fun, 1e-9),
            )
            for seed in range(runs)
        ]  # fmt: skip
        solved = [(r.nfev, r.popsize) for r in results if r.stop == "callback"]
        nfev, popsize = np.median(solved or [(np.nan, np.nan)], axis=0)
        print(
            f"{name:11} alpha={alpha:<5}{'+'.join(options) or 'plain':15}{len(solved):3} solved"
            f"{nfev:10.0f} evaluations, popsize {popsize:<5.0f} chapter: {theirs or '-'}",
            flush=True,
        )


def cigar_cost(n, c_c, seed):
    variant = nbcma.CMA(active=False, c_c=c_c)
    opt = nbcma.Optimizer(np.ones(n), 1, variant, ftarget=1e-6, maxfev=1e7, rng=seed)
    run, step = first_run(opt, functions.cigar)
    step(run, 2**62)
    return run.tally.nfev if run.tally.best_f <= 1e-6 else np.inf


def cumulation(quick):
    """Hansen and Auger 2014, Figure 7: the time horizon 1 / c_c on the cigar."""
    runs, gains = 3 if quick else 20, {3: "1.25", 10: "2", 30: "4", 100: "10"}
    print(f"SP1 (success rate) to 1e-6, {runs} runs; the gain is that of the horizon n over 1")
    labels = "1", "sqrt(n)", "(n + 3) / 3", "n", "default"
    print(" " * 6 + "".join(f"{label:>16}" for label in labels))
    for n, theirs in gains.items():
        rates = 1, n**-0.5, 3 / (n + 3), 1 / n, None
        costs = [[cigar_cost(n, c_c, seed) for seed in range(runs)] for c_c in rates]
        gain = sp1(costs[0])[1] / sp1(costs[3])[1]
        print(
            f"n={n:<4}{''.join(map(cell, costs))}  gain {gain:.2f}, chapter: about {theirs}",
            flush=True,
        )


def main():
    known = hamano, xnes, valley, lra, noisy, bayesian, chapter, cumulation
    experiments = {f.__name__: f for f in known}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=experiments, default=list(experiments))
    parser.add_argument("--quick", action="store_true", help="fewer runs and sizes")
    options = parser.parse_args()
    for name in options.only:
        print(f"\n== {experiments[name].__doc__.splitlines()[0]}")
        experiments[name](options.quick)


if __name__ == "__main__":
    main()
