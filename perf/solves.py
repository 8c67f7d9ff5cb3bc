"""Whole solves beside the native peers', with a Numba objective and one BLAS thread.

    python -m perf.solves [--dims 2 5 10 40]

The peers are told the target value, 1e-8, and stop there. nbcma is not: its time includes the
set-up, the run to its own tolerances and the confirmation. Everyone starts at 3 with steps of 2,
or on Rosenbrock's function at 0 with 0.5. A time is the median over the seeds that get there.
"""

import argparse
from functools import partial

import fcmaes_rust
import genoxide
import numpy as np
from fcmaes import cmaescpp
from modcma import c_maes
from scipy.optimize import LinearConstraint
from threadpoolctl import threadpool_limits

import nbcma
from nbcma.functions import cigar, rosenbrock, sphere
from perf.timing import race

TARGET, BUDGET, SEEDS = 1e-8, 10**6, range(1, 6)
PROBLEMS = {
    "sphere": (sphere, 3.0, 2.0),
    "cigar": (cigar, 3.0, 2.0),
    "rosenbrock": (rosenbrock, 0.0, 0.5),
}


def popsize(n):
    return 4 + int(3 * np.log(n))


def run_nbcma(f, x0, sigma0, seed):
    result = nbcma.minimize(f, x0, sigma0, rng=seed)
    return result.fun if result.success else np.inf


def run_modcma(f, x0, sigma0, seed):
    c_maes.utils.set_seed(seed)
    modules = c_maes.parameters.Modules()
    modules.matrix_adaptation = c_maes.options.MatrixAdaptationType.MATRIX
    given = {"target": TARGET, "budget": 2000 * x0.size**2, "sigma0": sigma0, "x0": x0}
    es = c_maes.ModularCMAES(
        c_maes.Parameters(c_maes.parameters.Settings(x0.size, modules, **given))
    )
    es.run(f)
    return es.p.stats.global_best.y


def run_genoxide(f, x0, sigma0, seed):
    """It takes no start, and draws one from the box."""
    space = genoxide.Real((x0[0] - 2.5 * sigma0, x0[0] + 2.5 * sigma0), length=x0.size)
    es = genoxide.Cmaes(space, initial_step=0.2, objective="minimize", seed=seed)
    return es.run(f, target=TARGET, evaluations=2000 * x0.size**2).best_fitness


def run_fcmaes(f, x0, sigma0, seed):
    given = {"popsize": popsize(x0.size), "max_evaluations": BUDGET, "stop_fitness": TARGET}
    return cmaescpp.minimize(
        f, x0=x0, input_sigma=sigma0, rg=np.random.default_rng(seed), **given
    ).fun


def run_fcmaes_rust(f, x0, sigma0, seed):
    given = {"popsize": popsize(x0.size), "max_evaluations": BUDGET, "stop_fitness": TARGET}
    return fcmaes_rust.optimize_acma(f, None, x0, [], [], [sigma0], seed=seed, **given)[1]


SOLVERS = {
    "nbcma": run_nbcma, "modcma": run_modcma, "genoxide": run_genoxide, "fcmaes": run_fcmaes,
    "fcmaes-rust": run_fcmaes_rust,
}  # fmt: skip


def times(name, n):
    """Microseconds for each solver."""
    f, start, sigma0 = PROBLEMS[name]
    calls = {
        (solver, seed): partial(run, f, np.full(n, start), sigma0, seed)
        for solver, run in SOLVERS.items()
        for seed in SEEDS
    }
    best = race({key: call for key, call in calls.items() if call() <= TARGET}, 1.0, rounds=2)
    return {
        solver: 1e6 * np.median([t for (own, _), t in best.items() if own == solver] or np.inf)
        for solver in SOLVERS
    }


def constrained(n):
    """The time of a whole call over that of reaching its answer, under one linear constraint."""
    call = partial(
        nbcma.minimize,
        sphere,
        np.full(n, 3.0),
        2,
        constraints=LinearConstraint(np.ones(n), n),
        rng=1,
    )
    assert call().success
    best = race({"whole": call, "reach": partial(call, ftarget=n * (1 + 1e-6))}, 1.0)
    return best["whole"] / best["reach"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5, 10, 40])
    print(f"{'microseconds':16}" + "".join(f"{name:>13}" for name in [*SOLVERS, "lead"]))
    with threadpool_limits(1):
        for n in parser.parse_args().dims:
            leads = []
            for name in PROBLEMS:
                ours, *theirs = row = list(times(name, n).values())
                leads.append(min(theirs) / ours)
                print(f"{name:11}{n:5}" + "".join(f"{t:13.0f}" for t in row) + f"{leads[-1]:13.1f}")
            lead = np.exp(np.log(leads).mean())
            print(f"n = {n}: the lead's geometric mean is {lead:.1f}")
            print(f"A constrained call takes {constrained(n):.1f} times as long as its answer")


if __name__ == "__main__":
    main()
