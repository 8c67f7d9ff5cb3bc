"""The cost of a generation, for every variant across dimensions."""

import numpy as np
import pytest

import nbcma
from nbcma._evaluate import Objective
from nbcma._kernels import loop
from nbcma._kernels.jit import compiled
from nbcma._variants import VARIANTS
from nbcma.functions import ellipsoid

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
        s = nbcma.Optimizer(x0, 2, settings, rng=0)._state
        s.pause = -(-GENERATIONS // s.gap) * s.gap if s.gap < 100 else GENERATIONS
        benchmark.extra_info["generations"] = s.pause
        return (s, *objective.native(), 10**12), {}

    def run(s, *rest):
        compiled(loop.run)(s, *rest)
        return s

    benchmark.group = f"generations, n = {n}"
    s = benchmark.pedantic(run, setup=fresh, rounds=max(3, 2000 // n), warmup_rounds=1)
    assert s.nit == s.pause


@pytest.mark.parametrize("n", DIMS)
def test_ask_and_tell(benchmark, n):
    opt = nbcma.Optimizer(np.full(n, 3.0), 2, rng=0)
    values = np.random.default_rng(0).random(opt.popsize)
    benchmark.group = "ask and tell"
    benchmark.pedantic(lambda: opt.tell(opt.ask(), values), rounds=160, warmup_rounds=1)
    assert np.isfinite(opt.mean).all()
