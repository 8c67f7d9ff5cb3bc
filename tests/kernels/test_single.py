"""The parts of a large problem's generation that run in single precision."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nbcma
from nbcma._native.normals import SEEDS, fill_singles
from perf.problems import quadratic
from tests.helpers import ellipsoid_args, run_of, step
from tests.variants import reference
from tests.variants.test_updates import begin, generation


def test_normals():
    seeds = np.random.default_rng(0).bit_generator.random_raw(SEEDS)
    Z, defined = np.zeros((2, 20_000, 32), np.float32)
    numba.njit(lambda seeds, Z: fill_singles(seeds, Z, Z.size))(seeds, Z)
    with np.errstate(over="ignore"):
        fill_singles(seeds, defined, Z.size)
    assert_allclose(Z, defined, atol=1e-5)
    assert stats.kstest(Z.ravel(), "norm").pvalue > 1e-3
    assert 15 < (abs(Z) > 4).sum() < 70  # 40 are expected
    for table in Z, Z**2:
        assert_allclose(np.corrcoef(table.T), np.eye(32), atol=0.035)


@pytest.mark.parametrize(("n", "lam"), [(40, 15), (53, 7), (70, 90), (140, 18)])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_update_to_single_precision(n, lam, lazy):
    opt, start = begin(nbcma.CMA(orthogonal=False, lazy=lazy), n, lam)
    ref = reference.Active(*start, gap=run_of(opt).dist.gap)
    for _ in range(30):
        ref.tell(generation(opt)[0])
    scale = np.sqrt(np.diag(ref.cov))
    assert run_of(opt).single.accurate
    assert_allclose((opt.mean - ref.m) / scale, 0, atol=1e-5)
    assert_allclose((opt.cov - ref.cov) / np.outer(scale, scale), 0, atol=1e-5)


@pytest.mark.parametrize("ratio", [1, 1e3, 1e5, 1e6, 1e7])
def test_rounding_never_moves_a_sample_by_a_hundredth_of_a_step(ratio):
    n, rotation = 50, stats.ortho_group.rvs(50, random_state=0)
    root = np.geomspace(1, ratio, n)[:, None] * rotation
    opt = nbcma.Optimizer(np.zeros(n), cov0=root.T @ root, rng=0)
    run, _ = run_of(opt), opt.ask()
    Z, Y = run.batch.Z[: opt.popsize, :n], run.batch.Y[: opt.popsize, :n]
    assert_allclose(np.linalg.solve(run.dist.U[:n, :n].T, Y.T).T, Z, atol=1e-2)
    assert run.single.accurate == (ratio < 1e6)
    assert_allclose(Z @ Z.T - np.diag(np.sum(Z * Z, axis=1)), 0, atol=1e-4)


def test_a_condition_number_of_1e14_is_solved():
    rotation = stats.ortho_group.rvs(40, random_state=0)
    args = np.geomspace(1, 1e7, 40)[:, None] * rotation, np.full(40, 1e3)
    result = nbcma.minimize(quadratic, np.full(40, 990.0), 3, args=args, rng=0)
    assert result.success
    assert result.fun < 1e-8


@pytest.mark.parametrize("variant", ["cma", "dd-cma", "lra-cma", "bcma"])
def test_a_copy_goes_on_alike(variant, tmp_path):
    args = ellipsoid_args(45, 0)
    opt = step(nbcma.Optimizer(np.ones(45), 1, variant, rng=0), lambda x: quadratic(x, *args), 23)
    opt.save(tmp_path / "run.npz")
    twin = nbcma.Optimizer.load(tmp_path / "run.npz")
    means = [step(one, lambda x: quadratic(x, *args), 30).mean for one in (opt, twin)]
    np.testing.assert_array_equal(*means)
