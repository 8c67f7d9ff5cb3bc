"""Ask and tell."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from nbcma import Optimizer, OutputConstraint, minimize
from nbcma.functions import rastrigin, rosenbrock, sphere
from tests.helpers import (
    NAMES,
    RANK_BASED,
    Spy,
    assert_same,
    check,
    dimension,
    run_of,
    step,
    to_user,
)


def fresh(variant="cma", **options):
    return Optimizer(np.full(dimension(variant), 2.0), 0.5, variant, rng=0, **options)


@pytest.mark.parametrize("variant", NAMES)
def test_the_loop_sees_minimizes_points(variant):
    own, theirs, opt = Spy(sphere), Spy(sphere), fresh(variant, maxiter=20)
    while not opt.stop:
        step(opt, own)
    minimize(theirs, opt.x0, 0.5, variant, maxiter=20, rng=0)
    assert_array_equal(own.points, theirs.points[1:-1])
    assert (opt.stop, opt.result.nfev, opt.result.fun) == (
        "maxiter",
        len(own.points),
        min(own.values),
    )


def test_before_the_first_generation():
    opt = fresh()
    assert dataclasses.is_dataclass(opt)
    assert (opt.stop, opt.sigma, opt.popsize, opt.result.success) == (None, 0.5, 8, False)
    assert_array_equal(opt.cov, 0.25 * np.eye(5))
    assert not hasattr(fresh("sep-cma"), "cov")


@pytest.mark.parametrize("variant", RANK_BASED)
def test_samples_follow_the_reported_distribution(variant):
    opt = step(fresh(variant), rosenbrock, 40)
    X, result = np.concatenate([opt.ask() for _ in range(1500)]), opt.result
    scaled = (X - result.mean) / result.stds
    assert_allclose(scaled.mean(axis=0), 0, atol=0.05)
    assert_allclose(scaled.std(axis=0), 1, atol=0.04)
    if "cov" in result:
        assert_allclose(
            np.cov(scaled.T), result.cov / np.outer(result.stds, result.stds), atol=0.06
        )


@pytest.mark.parametrize(
    "options", [{}, {"bounds": [(1.5, 2.5)]}, {"integrality": [1, 0, 0, 1, 0]}]
)
def test_rows_in_any_order(options):
    plain, shuffled = step(fresh(**options), rosenbrock, 20), fresh(**options)
    for _ in range(20):
        X = shuffled.ask()[::-1]
        shuffled.tell(X.tolist(), map(rosenbrock, X))
    assert_same(shuffled.result, plain.result)


@pytest.mark.parametrize("variant", NAMES)
def test_injection_is_clipped(variant):
    opt = step(fresh(variant), rosenbrock, 10)
    before, X = opt.result, opt.ask()
    X[0] = 1e200
    opt.tell(X, np.arange(len(X)) - 1)
    assert_array_equal(opt.result.x, X[0])
    assert (abs(opt.mean - before.mean) < 10 * before.stds).all()
    assert (opt.result.stds < 5 * before.stds).all()


@pytest.mark.parametrize("variant", RANK_BASED)
@pytest.mark.parametrize("bounds", [None, [(1.9, 2.5)]])
def test_a_replaced_point_is_traced_back_to_its_step(variant, bounds):
    opt = step(fresh(variant, bounds=bounds), sphere, 12)
    run, X = run_of(opt), opt.ask()
    s, dist = run.batch, run.dist
    short = np.linalg.norm(s.Z[: s.lam], axis=1).argmin()
    X[short] = 0.9 * opt.mean + 0.1 * X[short]
    wanted, mean, scale = X[short].copy(), dist.mean.copy(), dist.sigma * dist.D
    z = s.Z[short].copy()
    opt.tell(X, np.arange(len(X)))
    assert_allclose(to_user(run, mean + scale * s.Y[short]), wanted)
    if bounds is None:
        assert_allclose(s.Z[short], 0.1 * z, atol=1e-9)


def test_an_injected_point_gets_no_negative_weight():
    opt = fresh()
    X = opt.ask()
    X[-1] += 0.1
    opt.tell(X, range(8))
    assert run_of(opt).batch.w_cov[6] < run_of(opt).batch.w_cov[7] == 0


def test_errors_leave_the_state_as_it_was():
    options = {"bounds": [(-9, 9)], "integrality": [1, 0, 0, 0, 0], "popsize": 8}
    opt, twin = fresh(**options), fresh(**options)
    X, values = opt.ask(), np.arange(8.0)
    for points, told, text in [
        (X[1:], values[1:], "shape"),
        (X.T, values, "shape"),
        (X, values[1:], "one number per point"),
        (X, [None] * 8, "None"),
        (X, 3.0, "sequence"),
        (np.r_[X[:7] + 1, X[7:] * np.nan], values, "finite"),
        (X + 100, values, "bounds"),
        (X + 0.5, values, "integral"),
    ]:
        with pytest.raises((TypeError, ValueError), match=text):
            opt.tell(points, told)
    opt.tell(X, values)
    twin.tell(twin.ask(), values)
    assert_same(opt.result, twin.result)
    with pytest.raises(RuntimeError, match="ask"):
        opt.tell(X, values)


def test_asking_twice_discards_the_first_batch():
    opt = fresh()
    first = opt.ask()
    kept, second = first.copy(), opt.ask()
    assert_array_equal(first, kept)
    assert not np.isin(first, second).any()
    opt.tell(second, range(8))
    assert opt.result.nfev == 8


@pytest.mark.parametrize("variant", NAMES)
@pytest.mark.parametrize("waiting", [False, True])
def test_copies_continue_identically(variant, waiting, tmp_path):
    opt = step(fresh(variant, history=True, maxfev=1e6), rosenbrock, 23)
    X = opt.ask() if waiting else None
    opt.save(tmp_path / "run")
    copies = [pickle.loads(pickle.dumps(opt)), copy.deepcopy(opt), Optimizer.load(tmp_path / "run")]
    for each in opt, *copies:
        if waiting:
            each.tell(X, [rosenbrock(x) for x in X])
        assert_same(step(each, rosenbrock, 30).result, opt.result)


FEATURES = {
    "restarts": {"restarts": "bipop", "max_restarts": 2},
    "noise": {"noise": True},
    "linear": {"constraints": [LinearConstraint([1, 1, 0], 1), LinearConstraint([0, 0, 1], 2, 2)]},
    "nonlinear": {"constraints": {"type": "eq", "fun": np.prod}, "ctol": 1e-5},
    "integers": {"integrality": [1, 0, 0], "bounds": [(-2, 3)]},
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("sigma0", [None, 0.5])
def test_the_loop_gets_every_feature(feature, sigma0):
    options = {"x0": [2.2, 2.2, 2.2], "sigma0": sigma0, "rng": 0, **FEATURES[feature]}
    if feature == "restarts":  # BIPOP shares out evaluations, of which the loop makes a few more
        options["restarts"] = "ipop"
    own, theirs, opt = Spy(rastrigin), Spy(rastrigin), Optimizer(**options)
    while not opt.stop:
        step(opt, own)
    result = minimize(theirs, **options)
    asked = (x.tobytes() for x in own.points)  # with the samples that fill batches of probes
    assert all(x.tobytes() in asked for x in theirs.points[1:-1])
    assert (opt.stop, opt.result.success, opt.result.nrestarts) == (
        result.stop,
        True,
        result.nrestarts,
    )


@pytest.mark.parametrize("feature", FEATURES)
def test_a_copy_at_any_moment_continues_identically(feature, tmp_path):
    options = FEATURES[feature] | {"max_restarts": 1}
    opt, copied = (Optimizer([2.2, 0, 2.2], rng=0, ftol=1e-4, **options) for _ in range(2))
    given = options["constraints"] if feature == "nonlinear" else None
    while not opt.stop:
        X = copied.ask()
        if opt.result.nit % 3:
            copied = pickle.loads(pickle.dumps(copied))
        else:
            copied.save(tmp_path / "run")
            copied = Optimizer.load(tmp_path / "run", constraints=given)
        copied.tell(X, [rastrigin(x) for x in X])
        step(opt, rastrigin)
    assert_same(copied.result, opt.result)


def test_a_file_cannot_hold_a_constraints_function(tmp_path):
    Optimizer([1, 1], **FEATURES["nonlinear"]).save(tmp_path / "run")
    with pytest.raises(ValueError, match="pass constraints="):
        Optimizer.load(tmp_path / "run")


def test_a_failing_constraint_leaves_the_state_as_it_was():
    failing = []
    constraints = {"type": "ineq", "fun": lambda x: 1 / 0 if failing else x[0] - 1}
    opt, twin = (fresh(constraints=constraints) for _ in range(2))
    X = opt.ask()
    failing.append(True)
    with pytest.raises(ZeroDivisionError):
        opt.tell(X, [sphere(x) for x in X])
    failing.clear()
    opt.tell(X, [sphere(x) for x in X])
    assert_same(opt.result, step(twin, sphere).result)


def test_points_that_the_user_rounds_still_lead_to_success():
    opt = Optimizer([3.0, 2.0], rng=0)
    while not opt.stop:
        X = opt.ask().astype("f4")
        opt.tell(X, [sphere(x - 1.0) for x in X.astype(float)])
    check(opt.result, [1, 1])


def test_assigning_to_an_argument_warns():
    opt = fresh()
    with pytest.warns(UserWarning, match="bounds has no effect"):
        opt.bounds = [(0, 1)]
    assert opt.bounds is None


@pytest.mark.parametrize("variant", ["cma", "lq-cma"])
def test_it_goes_on_past_a_target_that_a_projected_point_has_met(variant):
    plane = LinearConstraint([1, 1, 1], 2, 2)
    options = {"ftol": 1e-3, "ctol": 1e-12, "ftarget": 0.4034, "constraints": plane, "rng": 0}
    opt = Optimizer([2, 2, 2], 1, variant, **options)
    while not opt.stop:
        step(opt, lambda x: sphere(x - 0.3))
    sigmas = set()
    for _ in range(20):
        step(opt, lambda x: sphere(x - 0.3))
        sigmas.add(opt.sigma)
    assert opt.stop == "ftarget"
    assert len(sigmas) > 10


def test_a_copy_goes_on_alike_after_a_generation_without_values():
    def island(x):
        return x @ x if abs(x - 2).max() < 0.6 else np.nan

    for seed in range(20):
        opt = Optimizer([2, 2, 2], 1, bounds=[(-5, 5)], integrality=[1, 0, 0], rng=seed)
        for _ in range(20):
            twin = copy.deepcopy(opt)
            for one in opt, twin:
                step(one, island)
            assert np.array_equal(twin.result.stds, opt.result.stds)


def test_a_copy_from_before_the_first_outputs_keeps_its_tolerance():
    limits = [OutputConstraint(ub=0), LinearConstraint(np.eye(2), -9, 9)]
    opt = Optimizer([1, 1], 1, constraints=limits, ctol=1e-6, rng=0)
    X = opt.ask()
    twin = copy.deepcopy(opt)
    for one in opt, twin:
        one.tell(X, X.sum(axis=1), -np.ones((len(X), 3)))
    assert np.array_equal(twin.ask(), opt.ask())
