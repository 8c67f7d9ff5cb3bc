"""What each variant achieves, and which settings it refuses."""

import numpy as np
import pytest

import nbcma
from nbcma import BCMA, CMA, LRACMA, MAPCMA, NES, PSACMA, XNES, RankMu, functions, minimize
from perf.problems import quadratic
from tests.helpers import NAMES, dimension, ellipsoid_args, step

START = np.full(10, 3.0)


@pytest.mark.parametrize("n", [5, 10])
@pytest.mark.parametrize("variant", [name for name in NAMES if name != "lm-ma"])
def test_solves_an_ellipsoid(variant, n):
    for seed in range(10):
        args = ellipsoid_args(n, seed, rotated=variant != "sep-cma")
        result = minimize(quadratic, START[:n], 2, variant.upper(), args=args, rng=seed)
        assert result.success
        assert result.fun < 1e-8


def test_lm_ma_learns_a_rotated_cigar():
    A, optimum = ellipsoid_args(100, 0)
    A *= np.r_[1, np.full(99, 1e3)][:, None] / np.logspace(0, 3, 100)[:, None]
    result = minimize(
        quadratic, np.zeros(100), 2, "lm-ma", args=(A, optimum), ftarget=1e-8, maxfev=1e6, rng=0
    )
    assert result.success


@pytest.mark.parametrize(
    ("variant", "n"),
    [
        (MAPCMA(1), 5),
        (MAPCMA(1), 10),
        (XNES(eta_cov=0.8), 5),
        (RankMu(0.2, 0.2), 7),
        ("sep-cma", 3),
    ],
)
def test_a_collapse_is_no_success(variant, n):
    results = [
        minimize(quadratic, START[:n], 2, variant, args=ellipsoid_args(n, k), rng=k)
        for k in range(15)
    ]
    failures = [result for result in results if result.fun > 1e-6]
    assert failures
    assert not any(result.success for result in failures)


@pytest.mark.parametrize(
    ("variant", "popsize", "target", "published", "slack"),
    [
        (MAPCMA(1), 10, 1e-10, 1146, 0.06), (MAPCMA(), 10, 1e-10, 1443, 0.06),
        (MAPCMA(np.inf), 10, 1e-10, 1787, 0.06), ("xnes-lra", 30, 1e-8, 4870, 0.1),
    ],
)  # fmt: skip
def test_published_cost_on_the_sphere(variant, popsize, target, published, slack):
    costs = [
        minimize(functions.sphere, START, 2, variant, popsize=popsize, ftarget=target, rng=k).nfev
        for k in range(40)
    ]
    assert np.mean(costs) == pytest.approx(published, rel=slack)


@pytest.mark.parametrize(("variant", "least"), [("lra-cma", 10), ("psa-cma", 6)])
def test_rastrigin_without_restarts(variant, least):
    assert (
        sum(minimize(functions.rastrigin, START, 2, variant, rng=k).fun < 1e-8 for k in range(10))
        >= least
    )


@pytest.mark.parametrize(("popsize", "eta_max"), [(10, 0.12), (30, 0.2)])
def test_xnes_lra_follows_a_curved_valley_under_a_low_cap(popsize, eta_max):
    variant = XNES(adaptive=True, eta_max=eta_max)
    for k in range(10):
        result = minimize(functions.rosenbrock, np.zeros(10), 0.1, variant, popsize=popsize, rng=k)
        assert result.fun < 1e-8


def test_lra_goes_on_under_noise():
    noisy = functions.additive_noise(functions.sphere, 1.0, rng=0)
    result = minimize(noisy, START, 2, "lra-cma", maxfev=1e6, rng=0)
    assert result.stop == "maxfev"
    assert functions.sphere(result.mean) < 3e-3


def test_psa_respects_its_limit():
    rng, opt = np.random.default_rng(0), nbcma.Optimizer(START, 1, PSACMA(max_popsize=25), rng=0)
    sizes = [step(opt, lambda x: rng.random()).popsize for _ in range(100)]
    sizes += [step(opt, np.sum).popsize for _ in range(30)]
    assert (min(sizes), max(sizes)) == (10, 25)


@pytest.mark.parametrize("variant", NAMES)
@pytest.mark.parametrize(("n", "popsize"), [(1, None), (3, 2), (3, 3), (3, 5000), (128, None)])
def test_extreme_sizes_work_or_are_refused(variant, n, popsize):
    x0 = np.full(n, 3.0)
    if (variant == "lm-ma" and n < 30) or (variant == "map-cma" and popsize in (2, 3)):
        with pytest.raises(ValueError, match="popsize"):
            minimize(functions.sphere, x0, 1, variant, popsize=popsize)
        return
    result = minimize(
        functions.sphere, x0, 2, variant, popsize=popsize, maxiter=1000, ftarget=1e-3, rng=0
    )
    assert result.fun < 0.75 * functions.sphere(x0)
    assert np.isfinite(result.stds).all()


@pytest.mark.parametrize("variant", NAMES)
@pytest.mark.parametrize(
    "fun", [np.sum, lambda x: 1.0, functions.sphere, lambda x: np.nan, lambda x: x[0] ** 2]
)
def test_samples_stay_finite_long_past_the_stop(variant, fun):
    variant = PSACMA(max_popsize=20) if variant == "psa-cma" else variant
    opt = step(nbcma.Optimizer(np.ones(dimension(variant, 2)), 1, variant, rng=0), fun, 3000)
    assert np.isfinite(opt.ask()).all()
    assert np.isfinite(opt.result.mean).all()


@pytest.mark.parametrize("variant", ["sep-cma", "lm-ma"])
def test_large_variants_keep_no_matrix(variant, tmp_path):
    n = 20_000
    result = minimize(
        functions.sphere,
        np.ones(n),
        0.01,
        variant,
        maxiter=12,
        history=True,
        checkpoint=tmp_path / "c",
        rng=0,
    )
    assert result.fun < n
    assert "cov" not in result
    assert (tmp_path / "c").stat().st_size < 8 * 200 * n


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (CMA, {"active": "yes"}),
        (CMA, {"orthogonal": 3}),
        (MAPCMA, {"r": 0}),
        (MAPCMA, {"r": np.nan}),
        (LRACMA, {"alpha": -1}),
        (LRACMA, {"beta_cov": 1}),
        (LRACMA, {"eta_mean": 2}),
        (LRACMA, {"gamma": None}),
        (PSACMA, {"beta": 0}),
        (PSACMA, {"max_popsize": np.inf}),
        (PSACMA, {"max_popsize": 5}),
        (BCMA, {"strategy": 3}),
        (BCMA, {"memory": 0}),
        (XNES, {"eta_cov": 0}),
        (XNES, {"eta_cov": 1.5, "adaptive": True}),
        (NES, {"eta_cov": 1.1}),
        (RankMu, {"prior": (0, 1)}),
        (RankMu, {"prior": (0, -1, 1, 1)}),
        (RankMu, {"prior": ([0, 0], 1, 1, 1)}),
        (RankMu, {"prior": (0, 1, -np.eye(10), 1)}),
        (RankMu, {"eta_cov": 0.5, "prior": (0, 1, 1, 20)}),
    ],
)
def test_senseless_settings_are_named(kind, settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        nbcma.Optimizer(START, 1, kind(**settings))
