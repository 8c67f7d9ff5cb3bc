"""Restarts, noise and constraints, alone and together with everything else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_matrix

from nbcma import functions, minimize
from nbcma.functions import rastrigin, rosenbrock, sphere
from tests import constrained_problems
from tests.helpers import NAMES, Spy, assert_same, dimension

X0 = np.full(5, 3.0)


def popsizes(result):
    h = result.history
    return h.popsize[np.unique(h.restart, return_index=True)[1]].tolist()


def test_ipop_doubles_and_returns_the_best_of_all_runs():
    spy = Spy(rastrigin)
    result = minimize(spy, X0, 2, restarts="ipop", max_restarts=3, history=True, rng=0)
    assert popsizes(result) == [8, 16, 32, 64]
    assert (result.nrestarts, result.success, result.nfev) == (3, True, len(spy.values))
    assert result.fun == min(spy.values)


def test_bipop_interleaves_small_runs():
    result = minimize(rastrigin, X0, 2, restarts="bipop", max_restarts=4, history=True, rng=0)
    sizes = popsizes(result)
    assert np.unique(np.maximum.accumulate(sizes)).tolist() == [8, 16, 32, 64, 128]
    assert result.nrestarts == len(sizes) - 1 > 4


@pytest.mark.parametrize("restarts", ["ipop", "bipop"])
def test_restarts_solve_rastrigin(restarts):
    for seed in range(5):
        assert minimize(rastrigin, X0, 2, restarts=restarts, ftarget=1e-8, rng=seed).success


def test_a_creeping_run_does_not_take_the_whole_budget():
    def circular_valley(x):
        return 1e4 * abs(sphere(x) - 5) + x[0] + np.sqrt(abs(np.sin(9 * x[1])))

    for seed in range(3):
        assert minimize(circular_valley, X0, 1, restarts="ipop", maxfev=6e4, rng=seed).nrestarts


def test_an_outdone_run_is_not_polished():
    h = minimize(rastrigin, X0, 2, restarts="bipop", max_restarts=5, history=True, rng=0).history
    ends = np.flatnonzero(np.diff(h.restart))
    worse = ends[h.best[ends] > h.fun[ends] + 0.5]
    assert np.median((h["median"] - h.best)[worse]) > 1e-5


@pytest.mark.parametrize("n", [10, 20, 40])
@pytest.mark.parametrize("restarts", ["ipop", "bipop"])
def test_a_later_run_may_follow_a_long_valley(n, restarts):
    """The first run ends in a basin that lies below most of Rosenbrock's valley."""
    runs = []

    def decoy(x):
        return rosenbrock(x) if runs[-1] else 0.5 + sphere(x)

    def note(intermediate_result):
        runs.append(intermediate_result.nrestarts)

    for seed in range(3):
        runs[:] = [0]
        options = {"restarts": restarts, "max_restarts": 2, "ftarget": 1e-8, "callback": note}
        assert minimize(decoy, np.zeros(n), 0.3, rng=seed, **options).success


@pytest.mark.parametrize("popsize", [None, 50, 400, 1500])
def test_restarts_leave_a_healthy_run_alone(popsize):
    options = {"popsize": popsize, "ftarget": 1e-8, "rng": 0}
    alone = minimize(rosenbrock, np.zeros(20), 0.1, **options)
    assert alone.success
    assert_same(minimize(rosenbrock, np.zeros(20), 0.1, restarts="ipop", **options), alone)


def test_limits_cover_the_whole_call():
    calls = []
    result = minimize(sphere, X0, 2, restarts="ipop", maxiter=400, callback=calls.append, rng=0)
    assert result.nrestarts > 0
    assert (result.nit, len(calls), result.status, result.success) == (400, 400, 2, True)
    assert not minimize(rosenbrock, X0, 2, restarts="ipop", maxiter=20, rng=0).success
    assert minimize(lambda x: np.nan, X0, restarts="ipop", rng=0).nrestarts == 0


def test_noise_handling_gets_through_heavy_noise():
    def error(seed, noise):
        noisy = functions.multiplicative_noise(functions.ellipsoid, 1.0, seed)
        return functions.ellipsoid(minimize(noisy, -np.ones(20), 1, noise=noise, rng=seed).mean)

    assert np.median([error(seed, True) for seed in range(3)]) < 1e-9
    assert np.median([error(seed, False) for seed in range(3)]) > 1


@pytest.mark.parametrize("restarts", [None, "ipop"])
def test_under_noise_the_answer_is_a_mean(restarts):
    spy = Spy(functions.additive_noise(sphere, 1.0, 0))
    result = minimize(spy, X0, 2, noise=True, restarts=restarts, maxfev=20_000, ftarget=-2, rng=0)
    assert min(spy.values) < -2 < result.fun == spy.values[-1]
    assert not result.success
    assert_array_equal(result.x, spy.points[-1])
    assert sphere(result.x) < 1.5
    if restarts is None:
        assert_array_equal(result.x, result.mean)
        assert result.nfev == 2 + result.nit * (result.popsize + 2)


@pytest.mark.parametrize("name", constrained_problems.PROBLEMS)
def test_published_constrained_optima(name):
    problem, optimum = constrained_problems.arguments(name)
    for seed in range(2):
        result = minimize(**problem, rng=seed)
        assert result.success
        assert result.fun == pytest.approx(optimum, rel=1e-4, abs=1e-8)
        assert result.maxcv <= 1e-6


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([[1, 1]], 2),
        [LinearConstraint(csr_matrix([[1, 1]]), 2, 9)],
        NonlinearConstraint(lambda x: [x.sum(), x[0]], [2, -5], np.inf),
        NonlinearConstraint(np.sum, 2, 2),
        ({"type": "ineq", "fun": lambda x, c: x.sum() - c, "args": (2,), "jac": None},),
    ],
)
def test_every_form_of_constraint(constraints):
    result = minimize(sphere, [0, 0], 1, constraints=constraints, rng=0)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("variant", NAMES)
def test_constraints_serve_every_variant(variant):
    n = dimension(variant, 4)
    result = minimize(
        sphere, np.full(n, 3), 1, variant, constraints=LinearConstraint(np.eye(n)[0], 1), rng=0
    )
    assert result.fun == pytest.approx(1, rel=1e-4)


def test_a_vertex_of_many_constraints():
    result = minimize(
        sphere, np.full(20, 3), 2, constraints=LinearConstraint(np.eye(20)[:14], 1), rng=0
    )
    assert result.success
    assert result.fun == pytest.approx(14, rel=1e-4)


def test_no_feasible_point():
    result = minimize(
        sphere,
        X0[:2],
        constraints=NonlinearConstraint(lambda x: sphere(x - 1), -2, -1),
        ftarget=99,
        rng=0,
    )
    assert (result.status, result.success) == (6, False)
    assert result.maxcv == pytest.approx(1, abs=1e-4)
    assert result.fun == sphere(result.x)


def test_no_constraints_are_none():
    assert_same(
        minimize(sphere, X0, constraints=[], rng=0), minimize(sphere, X0, constraints=None, rng=0)
    )


@pytest.mark.parametrize(
    ("constraints", "text"),
    [
        ({"type": "le", "fun": np.sum}, "'eq' or 'ineq'"),
        ({"type": "eq"}, "callable"),
        (np.sum, "a dict"),
        (LinearConstraint([[1, 1]], 0), "5 columns"),
        (NonlinearConstraint(np.sum, 1, 0), "lb <= ub"),
        (NonlinearConstraint(np.sum, 0, 1, keep_feasible=True), "keep_feasible"),
        (NonlinearConstraint(lambda x: x, [0, 0], 9), "5 values"),
        ({"type": "eq", "fun": lambda x: None}, "None"),
    ],
)
def test_bad_constraints_are_named_before_any_evaluation(constraints, text):
    spy = Spy(sphere)
    with pytest.raises((TypeError, ValueError), match=text):
        minimize(spy, X0, constraints=constraints)
    assert not spy.points


@settings(max_examples=200)
@given(
    variant=st.sampled_from(NAMES),
    n=st.integers(1, 6),
    seed=st.integers(0, 999),
    maxfev=st.integers(1, 2500),
    restarts=st.sampled_from([None, "ipop", "bipop"]),
    noise=st.booleans(),
    constrained=st.booleans(),
    integers=st.booleans(),
    history=st.booleans(),
    holes=st.booleans(),
)
def test_promises_hold_in_any_combination(
    variant, n, seed, maxfev, restarts, noise, constrained, integers, history, holes
):
    rng, n = np.random.default_rng(seed), 60 if variant == "lm-ma" else n
    low, high = np.array([(-np.inf, np.inf), (-2, 3), (1, np.inf), (1, 1), (1, 2)])[
        rng.integers(5, size=n)
    ].T
    if variant == "lm-ma":
        high = high + 1
    mask = integers & (rng.random(n) < (0.1 if variant == "lm-ma" else 0.5))

    def fun(x):
        return np.nan if holes and np.sin(50 * x.sum() + 1e-3) > 0.8 else rastrigin(x)

    spy = Spy(fun)
    result = minimize(
        spy,
        np.ones(n),
        1,
        variant,
        bounds=np.c_[low, high],
        integrality=mask,
        restarts=restarts,
        noise=noise,
        constraints=[LinearConstraint(np.ones(n), n - 0.5)] * constrained,
        maxfev=maxfev,
        tol=1e-2,
        history=history,
        rng=seed,
    )
    assert len(spy.points) == result.nfev <= maxfev
    points = np.array([*spy.points, result.x, result.mean])
    assert ((low <= points) & (points <= high)).all()
    assert_array_equal(points[:, mask], np.rint(points[:, mask]))
    if result.status != 3 and not noise:
        assert result.fun == fun(result.x)
        allowed = [not constrained or x.sum() >= n - 0.5 for x in spy.points]
        assert result.fun == np.nanmin(np.array(spy.values)[allowed]) or result.status == 6
