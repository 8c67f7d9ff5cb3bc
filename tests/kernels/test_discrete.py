"""The updates for categories and integers against transcriptions of Hamano et al. 2025."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare, norm

import nbcma
from nbcma._kernels.integers import centre, keep_margin
from nbcma._native.jit import compiled
from tests.helpers import run_of, seeds


class CatCMA:
    def __init__(self, counts, lam, alpha):
        self.q, self.alpha = [np.full(K, 1 / K) for K in counts], alpha
        self.w = np.log((lam + 1) / 2) - np.log(np.arange(1, lam // 2 + 1))
        self.w /= self.w.sum()
        self.s, self.gamma, self.delta, self.Delta = np.zeros(sum(counts) - len(counts)), 0, 1, 1

    def tell(self, ranked):
        pairs = zip(ranked[: self.w.size].T.astype(int), self.q, strict=True)
        pairs = [(np.bincount(column, self.w, q.size) - q, q) for column, q in pairs]
        u = np.concatenate(
            [(G / q**0.5 - q**0.5 * G[-1] / (q[-1] + q[-1] ** 0.5))[:-1] for G, q in pairs]
        )
        L = np.linalg.norm(u)
        stepped = [q + self.delta * G / (L + 1e-8) for G, q in pairs]
        self.delta = 1 / self.Delta
        beta = min(1, self.delta / u.size**0.5)
        self.s = (1 - beta) * self.s + (beta * (2 - beta)) ** 0.5 * u / L
        self.gamma = (1 - beta) ** 2 * self.gamma + beta * (2 - beta)
        self.Delta *= np.exp(beta * (self.gamma - self.s @ self.s / 1.5))
        for q, new in zip(self.q, stepped, strict=True):
            floor = self.alpha / (q.size - 1)
            excess = np.maximum(new - floor, 0)
            q[:] = floor + (1 - q.size * floor) * excess / excess.sum()


@pytest.mark.parametrize("counts", [[2], [5, 5, 5], [2, 3, 17, 4]])
@pytest.mark.parametrize("lam", [5, 12])
def test_categories(counts, lam):
    k, rng = len(counts), np.random.default_rng(lam)
    bounds = [(-9, 9), *((3, 2 + K) for K in counts)]
    opt = nbcma.Optimizer(
        np.full(k + 1, 3), 1, bounds=np.array(bounds) * np.c_[[1e6, *[1] * k]],
        categorical=[0, *[1] * k], popsize=lam, rng=0,
    )  # fmt: skip
    ref = CatCMA(counts, lam, 1 - 0.73 ** (1 / k))
    for _ in range(30):
        X = opt.ask()
        values = (X[:, 1:] != 4).sum(axis=1) + rng.normal(size=lam)
        opt.tell(X, values)
        ref.tell(X[values.argsort(), 1:] - 3)
        assert_allclose(np.hstack(opt.result.probabilities), np.hstack(ref.q), rtol=1e-7)
    assert_array_equal(opt.mean[1:], [3 + q.argmax() for q in ref.q])
    drawn = np.concatenate([opt.ask() for _ in range(1000)])[:, -1].astype(int) - 3
    assert chisquare(np.bincount(drawn, minlength=counts[-1]), ref.q[-1] * drawn.size).pvalue > 1e-4


def selected(seed, log):
    """A run with one generation drawn and ranked as it stands, around an arbitrary mean."""
    rng = np.random.default_rng(seed)
    opt = nbcma.Optimizer(np.full(12, 3), 1, bounds=[(1, 6)], integrality=True, log=log, rng=seed)
    run, scale = run_of(opt), (lambda x: np.log(x / 3)) if log else (lambda x: x)
    mean = rng.uniform(0.6, 6.4, 12)
    run.dist.mean[:12], run.margin.cell[:] = scale(mean), np.rint(mean)
    run.dist.stds[:12] = run.dist.D[:12] = 10 ** rng.uniform(-2, 0, 12) / (mean if log else 1)
    run.margin.chance[:] = rng.uniform(run.margin.alpha, 0.4, 12)
    X, lam = opt.ask(), opt.popsize
    run.batch.order[:], run.batch.w[: lam // 2] = range(lam), 1.0
    return run, X[: lam // 2], scale


def margin(m, std, c, scale, alpha, P, success):
    def Q(p):
        return norm.isf(np.clip(p, 1e-8, 0.5 - 1e-8))

    low, high = scale(c - 0.5), scale(c + 0.5)
    if c in (1, 6):
        t = high if c == 1 else low
        p = max(alpha, norm.cdf(-abs(m - t) / std))
        p = p if success else min(p, P)
        std = max(std, abs(scale(c) - t) / Q(alpha))
        return t + np.sign(m - t) * std * Q(p), std, p
    p = norm.cdf(np.array([low - m, m - high, 0]) / std)
    p[2] = 1 - p[0] - p[1]
    floors = np.array([alpha / 2, alpha / 2, 0 if success else 1 - P])
    excess = np.maximum(p - floors, 0)
    p = floors + (1 - floors.sum()) * excess / excess.sum()
    std = (high - low) / (Q(p[0]) + Q(p[1]))
    return low + std * Q(p[0]), std, p[0] + p[1]


@seeds
@pytest.mark.parametrize("log", [False, True])
def test_the_margin(seed, log):
    run, X, scale = selected(seed, log)
    dist, own = run.dist, run.margin
    success = (own.cell != X).any(axis=0)
    rows = zip(dist.mean, dist.stds, own.cell, own.chance, success, strict=False)
    expected = np.array([margin(m, s, c, scale, own.alpha, P, ok) for m, s, c, P, ok in rows]).T
    compiled(keep_margin)(own, run.box, dist, run.batch)
    assert_allclose([dist.mean[:12], dist.stds[:12], own.chance], expected, rtol=1e-6, atol=1e-9)


@seeds
@pytest.mark.parametrize("log", [False, True])
def test_centring(seed, log):
    run, X, scale = selected(seed, log)
    dist, Y = run.dist, run.batch.Y[: len(X), :12]
    V = dist.mean[:12] + dist.D[:12] * Y
    for v, x, cell in zip(V.T, X.T, run.margin.cell, strict=True):
        d, moved = scale(x) - v, x != cell
        cancelling = ~moved & (d * d[moved].sum() < 0)
        v[moved] += d[moved]
        if cancelling.any():
            v[cancelling] += d[cancelling] * min(1, -d[moved].sum() / d[cancelling].sum())
    assert (run.margin.cell != X).any()
    compiled(centre)(run.margin, run.box, dist, run.batch)
    assert_allclose(dist.mean[:12] + dist.D[:12] * Y, V, atol=1e-12)
    assert_allclose(run.batch.Z[: len(X), :12], Y)
