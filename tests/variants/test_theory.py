"""The propositions of Hansen and Auger (2014), Akimoto et al. (2010) and Hamano et al. (2024)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nbcma
from nbcma.functions import rosenbrock, sphere
from perf.problems import quadratic
from tests.helpers import RANK_BASED, dimension, ellipsoid_args, run_of, step
from tests.variants import reference

CORE = [nbcma.CMA(), nbcma.CMA(active=False)]


def trace(fun, x0, sigma0, variant):
    opt = nbcma.Optimizer(x0, sigma0, variant, rng=1)
    return np.array([step(opt, fun).mean for _ in range(25)])


@pytest.mark.parametrize("variant", RANK_BASED)
def test_invariance(variant):
    x0 = np.linspace(-1, 1, dimension(variant))
    plain = trace(rosenbrock, x0, 0.5, variant)
    assert_array_equal(trace(lambda x: np.log(rosenbrock(x)) - 7, x0, 0.5, variant), plain)
    assert_allclose(trace(lambda x: rosenbrock(x - 5), x0 + 5, 0.5, variant) - 5, plain, atol=1e-10)
    scale = 2.0 ** np.arange(-3, x0.size - 3)
    assert_array_equal(
        trace(lambda x: rosenbrock(x / scale), x0 * scale, 0.5 * scale, variant) / scale, plain
    )


def assert_centred(samples):
    samples = np.asarray(samples)
    error = samples.std(axis=0) / len(samples) ** 0.5
    assert (abs(samples.mean(axis=0)) < 4 * error).all()


@pytest.mark.parametrize("variant", CORE)
def test_random_ranking_moves_neither_mean_nor_covariance(variant):
    """Proposition 8 presumes paths that are already distributed as N(0, C)."""
    rng, means, covariances = np.random.default_rng(0), [], []
    for seed in range(5000):
        opt = nbcma.Optimizer(np.zeros(4), 1.0, variant, rng=seed)
        s = run_of(opt).dist
        s.p_sigma[:4], s.p_c[:4] = rng.normal(size=(2, 4))
        s.gamma_sigma, s.gap = 1.0, 1
        means.append(step(opt, lambda x: rng.random()).mean)
        covariances.append(opt.cov / opt.sigma**2 - np.eye(4))
    assert_centred(means)
    assert_centred(covariances)


@pytest.mark.parametrize("variant", CORE)
@pytest.mark.parametrize("n", [3, 10])
def test_random_ranking_leaves_log_sigma_alone(variant, n):
    rng, drifts = np.random.default_rng(0), []
    for seed in range(300):
        opt = step(nbcma.Optimizer(np.zeros(n), 1.0, variant, rng=seed), lambda x: rng.random(), 20)
        settled = opt.sigma
        for _ in range(300):
            opt.tell(opt.ask(), rng.random(opt.popsize))
        drifts.append(np.log(opt.sigma / settled))
    assert_centred(drifts)


@pytest.mark.parametrize("variant", CORE)
def test_figure_6(variant):
    """Sigma grows geometrically on a slope, and then ‖m‖ falls as exp(-c k / n) with c near 1."""
    h = nbcma.minimize(
        sphere, np.ones(20), 1e-9, variant, maxiter=600, tol=0, rng=0, history=True
    ).history
    growth = np.diff(np.log(h.stds.max(axis=1)[[10, 40, 70]]))
    assert (growth > 2).all()
    distance = np.log(np.linalg.norm(h.mean, axis=1))
    assert 0.8 < (distance[299] - distance[599]) * 20 / 300 < 1.3


@pytest.mark.parametrize("variant", CORE)
def test_rotation_costs_nothing_and_the_hessian_is_learnt(variant):
    costs = {False: [], True: []}
    for rotated, seed in np.ndindex(2, 21):
        A, optimum = args = ellipsoid_args(10, seed, rotated)
        result = nbcma.minimize(
            quadratic, optimum + 3, 2, variant, args=args, ftarget=1e-10, rng=seed
        )
        costs[rotated].append(result.nfev)
        assert np.linalg.cond(A @ result.cov @ A.T) < 30
    assert np.median(costs[True]) == pytest.approx(np.median(costs[False]), rel=0.07)


@pytest.mark.parametrize(("n", "pycma"), [(10, 4181), (40, 48331)])
def test_evaluations_on_the_rotated_ellipsoid(n, pycma):
    def cost(seed):
        args = ellipsoid_args(n, seed)[0], np.zeros(n)
        return nbcma.minimize(quadratic, np.full(n, 3), 2, args=args, ftarget=1e-8, rng=seed).nfev

    assert np.median([cost(seed) for seed in range(11)]) <= 1.07 * pycma


def test_nes_is_the_natural_gradient():
    n, eta = 3, 0.1
    opt = step(nbcma.Optimizer(np.ones(n), 1.0, nbcma.NES(eta, eta), rng=0), rosenbrock, 10)
    m, A, lower = opt.mean, np.linalg.cholesky(opt.cov), np.tril_indices(n)
    X = opt.ask()
    X = X[np.argsort([rosenbrock(x) for x in X])]
    opt.tell(X, np.arange(len(X)))
    precision, derivatives = np.linalg.inv(A @ A.T), []
    for i, j in zip(*lower, strict=True):
        E = np.outer(np.eye(n)[i], np.eye(n)[j])
        derivatives.append(precision @ (E @ A.T + A @ E.T))
    fisher = [[np.trace(a @ b) / 2 for a in derivatives] for b in derivatives]
    w = reference.Chapter(m, 1, len(X)).w
    spread = reference.scatter(w, X - m) @ precision - np.eye(n)
    gradient = [np.trace(d @ spread.T) / 2 for d in derivatives]
    moved = np.linalg.cholesky(opt.cov) - A
    assert_allclose(moved[lower], eta * np.linalg.solve(fisher, gradient), atol=1e-10)


def test_nes_and_rank_mu_differ_by_eta_squared():
    def gap(eta):
        pair = (
            nbcma.Optimizer(np.ones(4), 1.0, kind(eta, eta), rng=0)
            for kind in (nbcma.NES, nbcma.RankMu)
        )
        return np.linalg.norm(np.subtract(*(step(opt, sphere).cov for opt in pair)))

    assert gap(0.4) / gap(0.04) == pytest.approx(100, rel=1e-6)


def test_the_prior_of_eq_28_gives_map_cma():
    n, r, sigma, x0 = 4, 2.0, 0.5, np.ones(4)
    direct = step(nbcma.Optimizer(x0, sigma, nbcma.MAPCMA(r), rng=0), sphere)
    s, dist, nu = run_of(direct).rates, run_of(direct).dist, 1.0
    p_c = dist.p_c[:n] @ dist.U[:n, :n]
    psi = (nu + n + 2 - s.c_1 / s.c_mu) * sigma**2
    prior = x0 + r * sigma * p_c, s.c_1 / (r * r * s.c_mu), psi, nu
    igo = step(nbcma.Optimizer(x0, sigma, nbcma.RankMu(s.c_m, s.c_mu, prior=prior), rng=0), sphere)
    assert_allclose(igo.mean, direct.mean)
    assert_allclose(igo.cov / sigma**2, direct.cov / direct.sigma**2)
