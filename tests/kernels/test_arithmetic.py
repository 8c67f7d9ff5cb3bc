"""Linear algebra, random numbers and ranking, against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import nbcma
from nbcma._kernels import batch, linalg, random, sampling
from nbcma._kernels.integers import quantile
from nbcma._kernels.noise import rank_twice
from nbcma._native.jit import compiled
from nbcma._native.structure import padded, row_length
from tests.helpers import run_of

sizes = st.integers(1, 70) | st.sampled_from([127, 128, 129, 200, 301])


def pad(A):
    out = np.zeros((padded(len(A)), row_length(A.shape[1])))
    out[: len(A), : A.shape[1]] = A
    return out


def words(seed):
    return np.random.SFC64(seed).state["state"]["state"]


@given(sizes, sizes, sizes, st.booleans(), st.sampled_from([0.0, 1.0, 0.3]))
def test_product(m, n, k, transposed, beta):
    A, B, C = (np.random.default_rng(k).normal(size=shape) for shape in [(m, k), (k, n), (m, n)])
    out = pad(C if beta else C * np.nan)
    compiled(linalg.product)(
        out, pad(A.T if transposed else A), pad(B), int(transposed), m, n, k, beta
    )
    assert_allclose(out, pad(A @ B + beta * C), atol=1e-11)


@given(sizes)
def test_triangular_product_in_place(n):
    R, U = np.triu(np.random.default_rng(n).normal(size=(2, n, n)))
    out, form = pad(U), linalg.UPPER_A | linalg.UPPER_B | linalg.UPPER_C
    compiled(linalg.product)(out, pad(R), out, form, n, n, n, 0.0)
    assert_allclose(out, pad(R @ U), atol=1e-11)


@given(sizes)
def test_cholesky_and_solves(n):
    rng = np.random.default_rng(n)
    A, v = rng.normal(size=(n, n)), rng.normal(size=(1, n))
    M = A @ A.T / n + np.eye(n)
    R = pad(np.triu(M) + np.tril(A, -1))  # the lower triangle must not matter
    compiled(linalg.cholesky)(R, n)
    assert_allclose(R, pad(np.linalg.cholesky(M).T), atol=1e-11)
    x = pad(v)[0]
    compiled(linalg.solve_transposed)(R, x, n)
    compiled(linalg.solve)(R, x, n)
    assert_allclose(M @ x[:n], v[0], atol=1e-10)


def test_cholesky_recovers_from_an_indefinite_matrix():
    R = pad(np.array([[1.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, 4.0]]))
    compiled(linalg.cholesky)(R, 3)
    assert_allclose(R[:3, :3], [[1, 2, 0], [0, 0.1, 0], [0, 0, 2]])


def test_raw_stream_is_numpys_sfc64():
    state = words(7)
    ours = [int(compiled(random.next_word)(state)) for _ in range(1000)]
    assert ours == np.random.SFC64(7).random_raw(1000).tolist()


def test_ziggurat_layers_have_equal_areas():
    areas = random.EDGES[1:-1] * np.diff(np.exp(-0.5 * random.EDGES[1:] ** 2))
    assert_allclose(areas, areas[0], rtol=1e-8)


def test_normal_distribution_and_tails():
    state, Z, tail = words(0), np.empty((1000, 4000)), []
    edges = stats.norm.ppf(np.linspace(0, 1, 501))
    counts = 0
    for _ in range(8):
        compiled(random.fill_normal)(state, Z, *Z.shape)
        counts += np.histogram(Z, edges)[0]
        tail.extend(Z[abs(Z) > random.TAIL])
    assert stats.chisquare(counts).pvalue > 1e-3
    assert abs(np.mean(Z[:, 1:] * Z[:, :-1])) < 4 / Z.size**0.5
    beyond = 2 * stats.norm.sf(random.TAIL)
    assert stats.binomtest(len(tail), 8 * Z.size, beyond).pvalue > 1e-3
    assert stats.binomtest(int(np.sum(np.array(tail) > 0)), len(tail)).pvalue > 1e-3
    assert stats.kstest(2 * stats.norm.sf(np.abs(tail)) / beyond, "uniform").pvalue > 1e-3


@given(st.integers(1, 20), st.integers(2, 50))
def test_orthogonal_rows_keep_their_lengths(n, rows):
    before = np.random.default_rng(rows).normal(size=(rows, n))
    Z = pad(before)
    compiled(sampling.orthogonalize)(Z, np.empty(rows), rows, n)
    for first in range(0, rows, n):
        block, squares = Z[first:rows][:n], (before[first : first + n] ** 2).sum(axis=1)
        assert_allclose(block @ block.T, np.diag(squares), atol=1e-9)


@given(
    st.lists(st.floats(allow_nan=False) | st.sampled_from([0.0, 1.0]), min_size=1),
    st.integers(1, 40),
)
def test_argsort_is_stable(values, copies):
    keys = np.tile(values, copies)
    order = np.empty(keys.size, np.int64)
    compiled(batch.argsort)(keys, order, keys.size)
    assert_array_equal(order, keys.argsort(kind="stable"))


def test_ties_share_their_weights():
    opt = nbcma.Optimizer(np.zeros(3), 1.0, popsize=6, rng=0)
    w, X = run_of(opt).rates.weights.copy(), opt.ask()
    opt.tell(X, [5, 1, 1, 0, np.nan, 5])
    assert_allclose(opt.mean, w[0] * X[3] + (w[1] + w[2]) / 2 * (X[1] + X[2]))


@given(st.integers(2, 30), st.integers(0, 1000))
def test_noise_measure_matches_its_definition(lam, seed):
    first, again = np.random.default_rng(seed).normal(size=(2, lam))
    run, again = run_of(nbcma.Optimizer([0], 1, popsize=lam, noise=True)), again[:2]
    run.batch.values[: lam + 2], run.batch.end = np.r_[first, again], lam + 2
    compiled(rank_twice)(run.noise, run.batch)
    measure, keys = run.noise.measure / 0.3, run.batch.keys[:lam]
    ranks = stats.rankdata(np.c_[first, np.r_[again, first[2:]]], "ordinal").reshape(lam, 2)

    def limit(rank):
        return np.quantile(abs(np.arange(1, 2 * lam) - rank), 0.25, method="inverted_cdf")

    terms = [2 * (abs(a - b) - 1) - limit(a - (a > b)) - limit(b - (b > a)) for a, b in ranks[:2]]
    assert measure == pytest.approx(np.mean(terms))
    assert_array_equal(keys[2:].argsort(), first[2:].argsort())


@given(st.floats(1e-8, 0.499))
def test_normal_quantile(p):
    assert compiled(quantile)(p) == pytest.approx(stats.norm.isf(p), abs=1e-12)
