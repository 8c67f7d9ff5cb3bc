"""The cost of each kernel of the default variant, and of the BLAS calls that it stands in for.

A call from Python adds a few tenths of a microsecond to either.
"""

import numpy as np
import pytest
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import nbcma
from nbcma._kernels import covariance, linalg, paths, random, ranking, sampling, stopping, weights
from nbcma._kernels.jit import compiled
from perf.test_generation import DIMS

SYMMETRIC = linalg.TRANSPOSE_A | linalg.UPPER_C
KERNELS = {
    "normals": lambda s: (random.fill_normal, s.rng, s.Z, s.lam, s.n),
    "orthogonalize": lambda s: (sampling.orthogonalize, s.Z, s.w, s.lam, s.n),
    "trmm": lambda s: (linalg.product, s.Y, s.Z, s.U, linalg.UPPER_B, s.lam, s.n, s.n, 0.0),
    "place": lambda s: (sampling.place, s),
    "ranking": lambda s: (ranking.argsort, s.keys, s.order, s.lam),
    "weights": lambda s: (weights.chapter_rates, s),
    "recombine": lambda s: (paths.recombine, s),
    "paths": lambda s: (paths.update_paths, s),
    "step size": lambda s: (paths.step_size_ratio, s, 1.0),
    "syrk": lambda s: (linalg.product, s.M, s.V, s.W, SYMMETRIC, s.n, s.n, s.lam + 1, 0.5),
    "potrf": lambda s: (linalg.cholesky, s.M, s.n),
    "refactor": lambda s: (covariance.refactor, s),
    "stopping": lambda s: (stopping.watch_steps, s),
}


def state(n):
    opt = nbcma.Optimizer(np.zeros(n), 1, nbcma.CMA(lazy=False), rng=0)
    opt.tell(opt.ask(), np.random.default_rng(0).random(opt.popsize))
    return opt._state


@pytest.mark.parametrize("n", DIMS)
@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, name, n):
    s = state(n)
    kernel, *args = KERNELS[name](s)
    compiled(kernel)(*args)
    benchmark.group = f"kernels, n = {n}"
    benchmark(compiled(kernel), *args)
    assert all(np.isfinite(array).all() for array in (s.Z, s.Y, s.X, s.M, s.U, s.p_c))


@pytest.mark.parametrize("n", DIMS)
@pytest.mark.parametrize("name", ["trmm", "syrk", "potrf"])
def test_blas(benchmark, name, n):
    A, B = np.eye(n, order="F"), np.ones((n, state(n).lam), order="F")
    call = {
        "trmm": lambda: blas.dtrmm(1.0, A, B, lower=1, overwrite_b=1),
        "syrk": lambda: blas.dsyrk(1.0, B, c=A, beta=0.5, overwrite_c=1),
        "potrf": lambda: lapack.dpotrf(A, lower=1, overwrite_a=1, clean=0)[0],
    }[name]
    benchmark.group = f"kernels, n = {n}"
    with threadpool_limits(1):
        assert np.isfinite(benchmark(call)).all()
