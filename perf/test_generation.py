"""The cost of a generation, for every variant across dimensions."""

import numpy as np
import pytest

import nbcma
from nbcma._native.calls import bind
from nbcma._problem.objective import Objective
from nbcma._search.cycle import cycle
from nbcma._variants import VARIANTS
from nbcma.functions import ellipsoid
from perf import features

DIMS = [2, 10, 40, 100, 200, 1000]
GENERATIONS = 20


@pytest.mark.parametrize(
    ("variant", "n"), [(name, n) for name in VARIANTS for n in DIMS if name != "lm-ma" or n > 10]
)
def test_generations(benchmark, variant, n):
    """Twenty generations, or whole refactoring periods if those are longer. No set-up is timed."""
    objective, x0 = Objective(ellipsoid, (), False), np.full(n, 3.0)
    objective(x0[None])
    # PSA's cost follows its population, so hold that still.
    settings = nbcma.PSACMA(max_popsize=4 + int(3 * np.log(n))) if variant == "psa-cma" else variant

    def fresh():
        search = nbcma.Optimizer(x0, 2, settings, rng=0)._search
        gap = search.run.dist.gap
        pause = -(-GENERATIONS // gap) * gap if gap < 100 else GENERATIONS
        benchmark.extra_info["generations"] = pause
        return (search, bind(cycle, objective.native(), ()), pause), {}

    def run(search, step, pause):
        search.run.pause = pause
        step(search.course, search.run, 2**62)
        return search.run.tally.nit == pause

    benchmark.group = f"generations, n = {n}"
    assert benchmark.pedantic(run, setup=fresh, rounds=max(3, 2000 // n), warmup_rounds=1)


@pytest.mark.parametrize("n", DIMS)
def test_ask_and_tell(benchmark, n):
    opt = nbcma.Optimizer(np.full(n, 3.0), 2, rng=0)
    values = np.random.default_rng(0).random(opt.popsize)
    benchmark.group = "ask and tell"
    benchmark.pedantic(lambda: opt.tell(opt.ask(), values), rounds=160, warmup_rounds=1)
    assert np.isfinite(opt.mean).all()


@pytest.mark.parametrize("name", features.FEATURES)
def test_features(benchmark, name):
    benchmark.group = f"{features.GENERATIONS} generations with a feature, n = {features.N}"
    given = features.FEATURES[name]
    result = benchmark.pedantic(features.solve, kwargs=given, rounds=10, warmup_rounds=1)
    assert result.nit == features.GENERATIONS


@pytest.mark.parametrize("n", [2, 10, 40])
@pytest.mark.parametrize("fun", [ellipsoid, lambda x: x @ x], ids=["Numba", "Python"])
def test_set_up(benchmark, fun, n):
    benchmark.group = "a call of one generation"
    given = {"args": (fun, np.full(n, 3.0), 2), "kwargs": {"maxiter": 1}}
    assert benchmark.pedantic(nbcma.minimize, **given, rounds=500, warmup_rounds=1).nit == 1


@pytest.mark.parametrize("n", [2, 5, 10, 40])
@pytest.mark.parametrize("entry", ["minimize", "Solver"])
def test_whole_call(benchmark, entry, n):
    """With the first steps and the confirmation."""
    x0, solver = np.full(n, 3.0), nbcma.Solver(n)
    calls = {
        "minimize": lambda: nbcma.minimize(ellipsoid, x0, rng=0),
        "Solver": lambda: solver.solve(ellipsoid, x0),
    }
    benchmark.group = f"a whole call, n = {n}"
    assert benchmark.pedantic(calls[entry], rounds=400 // n, warmup_rounds=1).success
