"""Each update against its transcription, on the same samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nbcma
from tests.helpers import own, run_of
from tests.variants import reference

SIZES = [(1, 4), (2, 6), (5, 8), (10, 10), (9, 60), (21, 7), (37, 13)]


def objective(x):
    return float(np.cumsum(x) ** 2 @ np.linspace(1, 30, x.size))


def begin(variant, n, lam):
    x0 = np.linspace(1, 3, n)
    return nbcma.Optimizer(x0, 0.3, variant, popsize=lam, rng=n), (x0, 0.3, lam)


def generation(opt, fun=objective):
    """The batch and its values, best first."""
    X = opt.ask()
    values = np.array([fun(x) for x in X])
    opt.tell(X, values)
    return X[values.argsort()], np.sort(values)


def assert_agree(opt, ref, cov=None):
    scale = np.sqrt(np.diag(ref.cov))
    assert_allclose((opt.mean - ref.m) / scale, 0, atol=1e-7)
    cov = opt.cov if cov is None else cov
    assert_allclose((cov - ref.cov) / np.outer(scale, scale), 0, atol=1e-7)


def follow(opt, ref, generations=25):
    for _ in range(generations):
        ref.tell(generation(opt)[0])
        assert_agree(opt, ref)
        assert_allclose(opt.result.stds**2, np.diag(ref.cov), rtol=1e-7)


@pytest.mark.parametrize(("n", "lam"), SIZES)
class TestEverySize:
    def test_chapter(self, n, lam):
        opt, start = begin(nbcma.CMA(active=False), n, lam)
        follow(opt, reference.Chapter(*start))

    @pytest.mark.parametrize("lazy", [False, True])
    def test_active(self, n, lam, lazy):
        opt, start = begin(nbcma.CMA(orthogonal=False, lazy=lazy), n, lam)
        follow(opt, reference.Active(*start, gap=run_of(opt).dist.gap if lazy else 1))

    def test_default(self, n, lam):
        opt, start = begin("cma", n, lam)
        ref = reference.Active(*start, gap=run_of(opt).dist.gap)
        assert 1 <= run_of(opt).rates.chi / ref.chi + 1e-15 < 1.02
        ref.chi = run_of(opt).rates.chi
        follow(opt, ref)

    @pytest.mark.parametrize("r", [None, 1, np.inf])
    def test_map(self, n, lam, r):
        opt, start = begin(nbcma.MAPCMA(r), n, lam)
        follow(opt, reference.Map(*start, r or n**0.5), 15)

    @pytest.mark.parametrize("fixed", [(None, None), (0.3, 0.1), (None, 0.5), (0.5, None)])
    def test_lra(self, n, lam, fixed):
        opt, start = begin(nbcma.LRACMA(eta_mean=fixed[0], eta_cov=fixed[1]), n, lam)
        follow(opt, reference.Lra(*start, fixed))

    def test_psa(self, n, lam):
        opt, start = begin("psa-cma", n, lam)
        ref, rng, sizes = reference.Psa(*start), np.random.default_rng(0), set()
        for _ in range(20):
            ref.tell(generation(opt, lambda x: rng.random())[0])
            assert opt.popsize == ref.lam
            assert_agree(opt, ref)
            sizes.add(ref.lam)
        assert len(sizes) > 2

    @pytest.mark.parametrize("adaptive", [False, True])
    def test_xnes(self, n, lam, adaptive):
        opt, start = begin(nbcma.XNES(adaptive=adaptive, eta_max=1), n, lam)
        follow(opt, reference.Xnes(*start, adaptive), 15)

    def test_nes(self, n, lam):
        opt, start = begin(nbcma.NES(0.05, 0.05), n, lam)
        follow(opt, reference.Nes(*start, 0.05))

    @pytest.mark.parametrize("baseline", [False, True])
    @pytest.mark.parametrize("informed", [False, True])
    def test_rank_mu(self, n, lam, baseline, informed):
        prior = (np.arange(n) / n, 0.2, np.eye(n) + 0.5, 1.0 - n) if informed else None
        opt, start = begin(nbcma.RankMu(0.06, 0.06, baseline, prior), n, lam)
        follow(opt, reference.RankMu(*start, 0.06, baseline, prior))

    @pytest.mark.parametrize("strategy", [1, 2])
    @pytest.mark.parametrize("memory", [3, np.inf])
    def test_bayesian(self, n, lam, strategy, memory):
        """Ten good generations, then 45 worse ones for every stage of Algorithm 3."""
        opt, start = begin(nbcma.BCMA(strategy, memory), n, lam)
        ref, rng = reference.Bayesian(*start, strategy, memory), np.random.default_rng(0)
        run_of(opt).dist.gap = 1
        for k in range(55):
            X, values = generation(opt, lambda x, k=k: rng.random() + (k if k > 9 else -k))
            ref.tell(X, values[0])
            assert_agree(opt, ref)
        assert ref.retrial == 45


@pytest.mark.parametrize(("n", "lam"), SIZES[1:])
def test_separable(n, lam):
    opt, start = begin("sep-cma", n, lam)
    ref = reference.Separable(*start)
    for _ in range(25):
        ref.tell(generation(opt)[0])
        assert_agree(opt, ref, np.diag(opt.result.stds**2))


@pytest.mark.parametrize(("n", "lam"), SIZES[1:])
def test_diagonal_decoding(n, lam):
    opt, start = begin("dd-cma", n, lam)
    ref = reference.Decoding(*start, run_of(opt).dist.gap)
    ref.chi = run_of(opt).rates.chi
    for _ in range(30):
        ref.tell(generation(opt)[0])
        assert_agree(opt, ref)
        ref.beta = own(opt).damping
    scale = np.sqrt(np.diag(ref.cov))
    exact = np.linalg.cond(ref.cov / np.outer(scale, scale)) ** 0.5
    assert 0.7 * max(1, exact - 1) <= ref.beta <= 1.001 * max(1, exact - 1)


@pytest.mark.parametrize(("n", "lam"), [(30, 14), (45, 6)])
def test_limited_memory(n, lam):
    opt, start = begin("lm-ma", n, lam)
    ref = reference.LimitedMemory(*start)
    for _ in range(30):
        ref.tell(generation(opt)[0])
        assert_allclose(opt.mean, ref.m, atol=1e-9)
        assert opt.sigma == pytest.approx(ref.sigma, rel=1e-8)
    assert_allclose(opt.result.stds**2, np.diag(ref.cov), rtol=1e-7)


@pytest.mark.parametrize(
    ("n", "lam", "expected"),
    [
        (2, 6, [2.02861, 0.154815, 0.0855928, 0.624555, 0.5, 1.5, -2.20732]),
        (10, 10, [3.1673, 0.0152838, 0.0235518, 0.29499, 0.319614, 1.31961, -1.64895]),
        (40, 320, [83.1034, 0.00111807, 0.0881006, 0.126208, 0.5, 7.60066, -0.258449]),
    ],
)
def test_active_constants_are_pycmas(n, lam, expected):
    s = run_of(begin("cma", n, lam)[0]).rates
    negative = np.minimum(s.weights_cov, 0).sum()
    assert_allclose(
        [s.mu_eff, s.c_1, s.c_mu, s.c_c, s.c_sigma, s.d_sigma, negative], expected, rtol=1e-5
    )


def test_the_thesis_raises_the_rate_to_its_cap_in_a_curved_valley():
    """Even at the default population, where it stays put on the sphere."""
    opt = nbcma.Optimizer(np.zeros(10), 0.1, nbcma.XNES(adaptive=True, eta_max=1), rng=0)
    ref = reference.Xnes(np.zeros(10), 0.1, 10, adaptive=True)
    while ref.eta < 1 and opt.result.nit < 1000:
        ref.tell(generation(opt, nbcma.functions.rosenbrock)[0])
        assert own(opt).eta_cov == pytest.approx(ref.eta, rel=1e-5)
    assert ref.eta == 1


@pytest.mark.parametrize(("n", "lam", "sigma0"), [(2, 6, 0.3), (5, 8, 1e-3), (10, 10, 0.3)])
def test_noisy(n, lam, sigma0):
    x0, rng, sizes = np.linspace(0.1, 0.3, n), np.random.default_rng(n), set()
    opt = nbcma.Optimizer(x0, sigma0, popsize=lam, noise=True, maxfev=1e6, rng=n)
    ref, run = reference.Noisy(x0, sigma0, lam), run_of(opt)
    for _ in range(80):
        X = opt.ask()
        values = np.array([objective(x) for x in X]) + 10 * rng.normal(size=len(X))
        ref.chi = run.rates.chi
        opt.tell(X, values)
        ref.gap = np.inf if run.dist.stale else 1
        ref.tell_all(X, values)
        scale = np.sqrt(np.diag(ref.cov))
        assert opt.popsize == ref.lam
        assert_allclose((run.dist.mean[:n] - ref.m) / scale, 0, atol=1e-7)
        assert_allclose((opt.mean - (ref.average if ref.count else ref.m)) / scale, 0, atol=1e-7)
        assert_allclose((opt.cov - ref.cov) / np.outer(scale, scale), 0, atol=1e-7)
        sizes.add(ref.lam)
    assert ref.rises > 0
    assert len(sizes) > 10
