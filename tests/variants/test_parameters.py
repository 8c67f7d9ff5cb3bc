"""CMA-ES's own parameters, given and read, and its paths."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nbcma import CMA, Optimizer, functions, minimize
from perf.papers import cigar_cost
from tests.helpers import ROOT, run_of, step
from tests.variants import reference
from tests.variants.test_updates import assert_agree, begin, generation

RATES = "c_c", "c_1", "c_mu", "c_sigma", "d_sigma"
ALL = {"weights": [3, 2, 1], "c_c": 0.4, "c_1": 0.05, "c_mu": 0.1, "c_sigma": 0.2, "d_sigma": 2}
GIVEN = [
    {}, ALL, {"mu": 1}, {"mu": 2}, {"mu": 5}, {"mu": 7}, {"weights": [1, 1, 1]}, {"c_c": 1},
    {"c_1": 0}, {"c_1": 0.2}, {"c_mu": 0}, {"c_mu": 0.2}, {"c_1": 0, "c_mu": 0}, {"c_sigma": 1},
    {"d_sigma": 0.5}, {"d_sigma": np.inf},
]  # fmt: skip
X0 = np.full(5, 3.0)
both = pytest.mark.parametrize("active", [False, True])


def assert_parameters(opt, ref):
    used = opt.parameters
    assert (used["popsize"], used["mu"]) == (ref.lam, np.count_nonzero(ref.w))
    assert_allclose([used["weights"], used["weights_cov"]], [ref.w, ref.w_cov], atol=1e-14)
    assert used["mu_eff"] == pytest.approx(ref.mu)
    for name in RATES:
        assert used[name] == pytest.approx(getattr(ref, name)), name


@both
@pytest.mark.parametrize(("n", "lam"), [(2, 7), (5, 8), (21, 13)])
@pytest.mark.parametrize("given", GIVEN, ids=str)
def test_update_and_paths_follow_the_transcription(given, n, lam, active):
    opt, start = begin(CMA(active, orthogonal=False, **given), n, lam)
    ref = reference.Tuned(*start, run_of(opt).dist.gap, active, **given)
    assert_parameters(opt, ref)
    for _ in range(20):
        ref.tell(generation(opt)[0])
        assert_agree(opt, ref)
        assert_allclose(opt.paths["p_sigma"], ref.p_sigma, atol=1e-7)
        assert_allclose(opt.paths["p_c"], ref.p_c, atol=1e-7)


@both
@pytest.mark.parametrize(("name", "other"), [("c_1", "c_mu"), ("c_mu", "c_1")])
@pytest.mark.parametrize("value", [0, 0.999])
def test_the_other_rate_takes_what_is_left(name, other, value, active):
    opt, start = begin(CMA(active, **{name: value}), 2, 400)
    assert_parameters(opt, reference.Tuned(*start, 1, active, **{name: value}))
    assert 0 < opt.parameters[other] <= 1 - value


def test_without_cumulation_p_c_is_the_move_of_the_mean():
    opt = Optimizer(X0, [1, 2, 30, 0.1, 5], CMA(c_c=1, lazy=False), rng=0)
    for _ in range(5):
        mean, sigma = opt.mean, opt.sigma
        step(opt, lambda x: np.sin(1e3 * x).sum())
        move = (opt.mean - mean) / sigma * opt.parameters["mu_eff"] ** 0.5
        assert_allclose(opt.paths["p_c"], move)


@both
@pytest.mark.parametrize("popsize", [7, 8])
def test_the_values_in_use_give_the_same_run(popsize, active):
    first = Optimizer(X0, 1, CMA(active), popsize=popsize, rng=0)
    given = {name: first.parameters[name] for name in ("mu", "weights", *RATES)}
    second = Optimizer(X0, 1, CMA(active, **given), popsize=popsize, rng=0)
    for opt in first, second:
        step(opt, functions.rosenbrock, 20)
    assert_allclose(second.cov, first.cov, rtol=1e-8)


def test_what_is_shown_is_a_copy():
    opt, twin = (step(Optimizer(X0, 1, rng=0), functions.sphere) for _ in range(2))
    for array in opt.parameters["weights"], opt.parameters["weights_cov"], *opt.paths.values():
        array[:] = np.nan
    assert_array_equal(*(step(one, functions.sphere, 9).cov for one in (opt, twin)))


@pytest.mark.parametrize("name", ["parameters", "paths"])
def test_other_variants_say_that_they_show_none(name):
    with pytest.raises(AttributeError, match=f"only the variant 'cma' shows its {name}"):
        getattr(Optimizer(X0, 1, "xnes"), name)


@pytest.mark.parametrize(
    "given",
    [
        {"mu": 0}, {"mu": 2.5}, {"mu": True}, {"mu": 9}, {"mu": 2, "weights": [3, 2, 1]},
        {"weights": []}, {"weights": 1}, {"weights": "equal"}, {"weights": [[2, 1]]},
        {"weights": [0, 0]}, {"weights": [1, 2]}, {"weights": [1, -1]}, {"weights": [1, np.nan]},
        {"weights": [np.inf, 1]}, {"weights": range(9, 0, -1)}, {"weights": [1] * 8},
        {"c_c": 0}, {"c_c": 1.1}, {"c_c": "1"}, {"c_sigma": 0}, {"c_sigma": np.nan},
        {"d_sigma": 0}, {"d_sigma": 1e-5}, {"c_1": -0.1}, {"c_1": 1}, {"c_mu": 1.1},
        {"c_1": 0.6, "c_mu": 0.6}, {"c_1": 0.3, "c_mu": 0.7}, {"c_mu": 1},
    ],
    ids=str,
)  # fmt: skip
def test_what_breaks_the_update_is_refused_before_any_evaluation(given):
    with pytest.raises((ValueError, TypeError), match=rf"\b{next(iter(given))}\b"):
        minimize(lambda x: pytest.fail("evaluated"), X0, 1, CMA(**given))


@pytest.mark.parametrize("restarts", ["ipop", "bipop"])
@pytest.mark.parametrize("given", [{"mu": 3}, ALL, {"c_c": 0.5}], ids=str)
def test_restarts_keep_what_is_given(given, restarts):
    opt = Optimizer(X0, 2, CMA(**given), restarts=restarts, ftol=1e-3, rng=0)
    while opt.popsize < 32 and not opt.stop:
        step(opt, functions.rastrigin)
    assert opt.popsize == 32
    assert_parameters(opt, reference.Tuned(X0, 2, 32, 1, True, **given))


def test_settings_are_values():
    variant = CMA(mu=np.int64(3), weights=np.array([3, 2, 1]), c_c=np.float32(0.5))
    assert {variant} == {CMA(mu=3.0, weights=[3, 2, 1], c_c=0.5), replace(variant)}


def test_settings_pickled_without_these_fields():
    old = pickle.loads((ROOT / "tests/pickles/release-0.1-settings.pkl").read_bytes())[0]
    assert "c_c" not in vars(old)
    assert {old} == {CMA(active=False)}
    opt = Optimizer(X0, 1, replace(old, c_c=1))
    assert opt.parameters["c_c"] == 1
    assert pickle.loads(pickle.dumps(Optimizer(X0, 1, old))).variant == old


def test_an_optimizer_continues_with_its_parameters(tmp_path):
    variant = CMA(**ALL | {"d_sigma": np.inf})
    opt = step(Optimizer(X0, 1, variant, rng=0), functions.rosenbrock, 7)
    opt.save(tmp_path / "run")
    twins = Optimizer.load(tmp_path / "run"), pickle.loads(pickle.dumps(opt))
    step(opt, functions.rosenbrock, 7)
    for twin in twins:
        assert twin.variant == variant
        assert_array_equal(step(twin, functions.rosenbrock, 7).paths["p_c"], opt.paths["p_c"])


def test_a_call_resumes_only_with_its_parameters(tmp_path):
    def call(variant, **options):
        return minimize(functions.ellipsoid, X0, 1, variant, rng=0, **options)

    whole, path = call(CMA(**ALL)), tmp_path / "run"
    call(CMA(**ALL), maxiter=10, checkpoint=path)
    with pytest.raises(ValueError, match="another variant"):
        call(CMA(**ALL | {"weights": [4, 2, 1]}), checkpoint=path)
    assert whole.success
    assert_array_equal(call(CMA(**ALL), checkpoint=path).x, whole.x)


@pytest.mark.parametrize(("n", "published"), [(10, 2), (30, 4)])
def test_cumulation_gains_as_in_figure_7(n, published):
    off, on = (np.mean([cigar_cost(n, c_c, k) for k in range(5)]) for c_c in (1, 1 / n))
    assert off / on == pytest.approx(published, rel=0.25)
