"""The cost of each kernel of the default variant, and of the BLAS calls that it stands in for.

A call from Python adds a few tenths of a microsecond to either.
"""

import numpy as np
import pytest
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import nbcma
from nbcma._kernels import batch, covariance, linalg, paths, random, sampling, stopping, weights
from nbcma._native.jit import compiled
from perf.test_generation import DIMS

SYMMETRIC = linalg.TRANSPOSE_A | linalg.UPPER_C
KERNELS = {  # from the run, its distribution and its batch
    "normals": lambda s, d, b: (random.fill_normal, s.tally.rng, b.Z, b.lam, d.n),
    "orthogonalize": lambda s, d, b: (linalg.orthogonalize, b.Z, b.w, b.lam, d.n),
    "trmm": lambda s, d, b: (linalg.product, b.Y, b.Z, d.U, linalg.UPPER_B, b.lam, d.n, d.n, 0.0),
    "place": lambda s, d, b: (sampling.place, s),
    "ranking": lambda s, d, b: (batch.argsort, b.keys, b.order, b.lam),
    "weights": lambda s, d, b: (weights.chapter_rates, s.rates, d.n, b.lam),
    "recombine": lambda s, d, b: (paths.recombine, s),
    "paths": lambda s, d, b: (paths.update_paths, s),
    "step size": lambda s, d, b: (paths.step_size_ratio, s, 1.0),
    "syrk": lambda s, d, b: (linalg.product, d.M, d.V, d.W, SYMMETRIC, d.n, d.n, b.lam + 1, 0.5),
    "potrf": lambda s, d, b: (linalg.cholesky, d.M, d.n),
    "refactor": lambda s, d, b: (covariance.refactor, s),
    "stopping": lambda s, d, b: (stopping.watch_steps, s.record, d, b, 0),
}


def state(n):
    opt = nbcma.Optimizer(np.zeros(n), 1, nbcma.CMA(lazy=False), rng=0)
    opt.tell(opt.ask(), np.random.default_rng(0).random(opt.popsize))
    return opt._search.run


@pytest.mark.parametrize("n", DIMS)
@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, name, n):
    s = state(n)
    d, b = s.dist, s.batch
    b.end = b.lam
    kernel, *args = KERNELS[name](s, d, b)
    compiled(kernel)(*args)
    benchmark.group = f"kernels, n = {n}"
    benchmark(compiled(kernel), *args)
    assert all(np.isfinite(array).all() for array in (b.Z, b.Y, b.X, d.M, d.U, d.p_c))


@pytest.mark.parametrize("n", DIMS)
@pytest.mark.parametrize("name", ["trmm", "syrk", "potrf"])
def test_blas(benchmark, name, n):
    A, B = np.eye(n, order="F"), np.ones((n, state(n).batch.lam), order="F")
    call = {
        "trmm": lambda: blas.dtrmm(1.0, A, B, lower=1, overwrite_b=1),
        "syrk": lambda: blas.dsyrk(1.0, B, c=A, beta=0.5, overwrite_c=1),
        "potrf": lambda: lapack.dpotrf(A, lower=1, overwrite_a=1, clean=0)[0],
    }[name]
    benchmark.group = f"kernels, n = {n}"
    with threadpool_limits(1):
        assert np.isfinite(benchmark(call)).all()
