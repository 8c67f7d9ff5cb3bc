"""Constraints from one simulation: what is evaluated and counted, and what that costs."""

import functools
import pickle
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nbcma import Optimizer, OutputConstraint, minimize
from nbcma.functions import sphere
from tests.helpers import assert_same, check, seeds
from tests.problem import constrained_problems

BOX, BEST, LIMITS = [(5, 200), (5, 60)], [2e7 / 0.9 / 60**3, 60], OutputConstraint(ub=1)
VARIANTS = pytest.mark.parametrize("variant", ["cma", "lq-cma", "auto"])


def beam(x):
    """A section's area, and its stress and deflection as shares of their limits."""
    width, height = x[0], x[1]
    area = width * height  # powers would round differently in arrays
    return area, (6e6 / (area * height) / 120, 2e7 / (area * height * height) / 0.9)


def fragile(x):
    if x[0] > 170:
        raise RuntimeError("no mesh")
    return beam(x)


def design(fun=beam, x0=(150, 50), **options):
    return minimize(fun, x0, **{"bounds": BOX, "constraints": LIMITS, "rng": 0} | options)


@seeds
@pytest.mark.parametrize(("variant", "most"), [("lq-cma", 400), ("cma", 2000)])
def test_every_simulation_counts(variant, most, seed):
    calls = []
    result = design(
        lambda x: calls.append(x) or fragile(x), variant=variant, catch=RuntimeError, rng=seed
    )
    check(result, BEST, rtol=1e-4)
    assert len(calls) == result.nfev < most
    assert result.nfailed == sum(x[0] > 170 for x in calls)


@VARIANTS
def test_every_way_to_evaluate_gives_the_same(variant):
    given = {"variant": variant, "maxfev": 600}
    serial = design(**given)
    assert serial.fun == pytest.approx(np.prod(BEST), rel=1e-6)
    assert_same(serial, design(vectorized=True, **given))
    rows = design(
        lambda X: (X.prod(axis=1), np.transpose(beam(X.T)[1])), vectorized="rows", **given
    )
    assert_same(serial, rows)
    with ThreadPoolExecutor(1) as pool:
        assert_same(serial, design(workers=pool, **given))


def test_a_compiled_objective():
    check(design(numba.njit(beam), variant="lq-cma"), BEST, rtol=1e-4)


@VARIANTS
@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_a_start_that_fails(variant, updating):
    with ThreadPoolExecutor(2) as pool:
        given = {"workers": pool, "updating": updating, "catch": RuntimeError, "maxfev": 2500}
        result = design(fragile, [190, 50], variant=variant, **given)
    assert result.x == pytest.approx(BEST, rel=1e-4)
    assert result.nfailed


def hanging(x):
    time.sleep(60 * (x[0] == 150))
    return beam(x)


def test_processes_and_a_timeout():
    result = design(hanging, workers=2, eval_timeout=0.5, maxfev=100)
    assert result.nfailed == 1
    assert result.fun == beam(result.x)[0]
    assert result.maxcv == 0


@VARIANTS
@pytest.mark.parametrize("x0", [(150, 50), (190, 50)])
def test_a_resumed_call_is_identical(variant, x0, tmp_path):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) in (2, 30, 55, 200):
            raise KeyboardInterrupt
        return fragile(x)

    given = {"variant": variant, "catch": RuntimeError, "maxfev": 900}
    for _ in range(5):
        try:
            resumed = design(interrupted, x0, checkpoint=tmp_path / "run.npz", **given)
            break
        except KeyboardInterrupt:
            continue
    assert_same(resumed, design(fragile, x0, **given))


@VARIANTS
@pytest.mark.parametrize("k", [None, 3])
def test_ask_and_tell(variant, k):
    opt = Optimizer([150, 50], None, variant, bounds=BOX, constraints=LIMITS, maxfev=2000, rng=0)
    for told in range(2000):
        X = opt.ask(k)
        opt = pickle.loads(pickle.dumps(opt)) if told in (0, 1, 5) else opt
        opt.tell(X, *zip(*map(beam, X), strict=True))
        if opt.stop:
            break
    check(opt.result, BEST, rtol=1e-4)


def test_tell_checks_the_outputs():
    opt = Optimizer([150, 50], 5, constraints=LIMITS, rng=0)
    X = opt.ask()
    values, outputs = zip(*map(beam, X), strict=True)
    with pytest.raises(TypeError, match="OutputConstraint"):
        opt.tell(X, values)
    with pytest.raises(ValueError, match="one row per point"):
        opt.tell(X, values, outputs[1:])
    with pytest.raises(ValueError, match="same number of outputs"):
        opt.tell(X, values, [[0, 0, 0], *outputs[1:]])
    opt.tell(X, values, [None, *outputs[1:]])
    assert opt.result.nfev == len(X)


@pytest.mark.parametrize(
    ("fun", "constraints", "text"),
    [
        (sphere, LIMITS, r"\(value, outputs\)"),
        (beam, (), "need an OutputConstraint"),
        (beam, OutputConstraint(ub=[1, 1, 1]), "2 outputs"),
        (beam, [LIMITS, LIMITS], "one OutputConstraint"),
        (beam, OutputConstraint(2, 1), "lb <= ub"),
        (lambda x: (0.0, ["a"]), LIMITS, "real numbers"),
        (lambda x: (0.0, x[x > 55]), LIMITS, "same number of outputs"),
    ],
)
def test_bad_outputs_are_named_despite_catch(fun, constraints, text):
    with pytest.raises((TypeError, ValueError), match=text):
        design(fun, constraints=constraints, catch=Exception)


def test_a_nan_output_is_a_violation():
    result = design(lambda x: (sphere(x - 20), [0.0, np.nan if x[0] < 30 else 0.0]))
    assert result.x == pytest.approx([30, 20], abs=1e-2)


@pytest.mark.parametrize("variant", ["cma", "lq-cma"])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_an_equality_among_the_outputs_in_any_unit(unit, variant):
    calls, limits = [], [OutputConstraint(0, 0), LinearConstraint([1, 0], -0.5)]

    def circle(x):
        calls.append(x)
        return x.sum(), unit * (x @ x - 2)

    result = minimize(circle, [1, -0.5], None, variant, constraints=limits, rng=0)
    check(result, [-0.5, -(1.75**0.5)], rtol=1e-4)
    assert len(calls) == result.nfev


def test_a_cache_of_the_last_point_serves_objective_and_constraints():
    simulate = functools.lru_cache(1)(beam)
    limits = NonlinearConstraint(lambda x: simulate(tuple(x))[1], -np.inf, 1)
    result = design(lambda x: simulate(tuple(x))[0], [50, 50], constraints=limits, maxfev=300)
    assert simulate.cache_info().misses <= 1.15 * result.nfev


@pytest.mark.parametrize("x0", [(150, 50), (190, 50)])
def test_catch_covers_constraint_functions(x0):
    limits = NonlinearConstraint(lambda x: fragile(x)[1], -np.inf, 1)
    result = design(np.prod, x0, constraints=limits, catch=RuntimeError)
    check(result, BEST, rtol=1e-4)
    assert result.nfailed
    with pytest.raises(RuntimeError, match="no mesh"):
        design(np.prod, x0, constraints=limits)


def test_ctrl_c_waits_for_no_constraint(tmp_path):
    calls, stop_at = [], [0]

    def circle(x):
        calls.append(x)
        if len(calls) == stop_at[0]:
            signal.raise_signal(signal.SIGINT)
        return x @ x - 2

    given = {"constraints": {"type": "eq", "fun": circle}, "rng": 0}
    whole = minimize(np.sum, [1, 0.5], 0.5, **given)
    for before_the_end in range(10, 160, 15):
        calls.clear()
        stop_at[0], path = 0, tmp_path / f"{before_the_end}.npz"
        minimize(np.sum, [1, 0.5], 0.5, **given)
        stop_at[0] = len(calls) - before_the_end
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            minimize(np.sum, [1, 0.5], 0.5, checkpoint=path, **given)
        assert len(calls) == stop_at[0]
        assert_same(whole, minimize(np.sum, [1, 0.5], 0.5, checkpoint=path, **given))


def allowed(x):
    return x[0] > 2


@pytest.mark.parametrize("variant", ["cma", "lq-cma"])
@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": allowed},
        {"type": "ineq", "fun": numba.njit(allowed)},
        {"type": "ineq", "fun": lambda x: [bool(x[0] > 2), 9 - x[1]]},
        NonlinearConstraint(lambda x: x > [2, -9], 0, 1),
        NonlinearConstraint(lambda x: x[0] <= 2, -1, 0),
    ],
)
def test_true_means_feasible_where_the_limits_admit_both(constraint, variant):
    result = minimize(lambda x: sphere(x - 1), [3, 0], None, variant, constraints=constraint, rng=0)
    assert result.x == pytest.approx([2, 1], abs=1e-2)


def test_an_output_that_is_true_or_false():
    result = minimize(
        lambda x: (sphere(x - 1), [allowed(x), 0.5]), [3, 0], constraints=LIMITS, rng=0
    )
    assert result.x == pytest.approx([2, 1], abs=1e-2)


@seeds
@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.parametrize("growth", [np.square, lambda t: t**4, np.exp])
def test_no_growth_of_the_objective_outruns_the_penalty(growth, kind, seed):
    fence = {"type": kind, "fun": lambda x: 12 - x[0] - 2 * x[1]}
    with np.errstate(over="ignore"):
        result = minimize(
            lambda x: -growth(x.prod()), [1, 1], bounds=[(0, None)], constraints=fence, rng=seed
        )
    check(result, [6, 3], rtol=1e-3)


def test_lq_cma_finds_published_optima_in_a_fraction_of_the_evaluations():
    shares = []
    for name in constrained_problems.PROBLEMS:
        problem, optimum = constrained_problems.arguments(name)
        result = minimize(**problem, variant="lq-cma", rng=0)
        assert result.success
        assert result.fun == pytest.approx(optimum, rel=1e-4, abs=1e-8)
        shares.append(result.nfev / result.x.size)
    assert np.median(shares) < 60


@pytest.mark.parametrize("rough", [lambda x: abs(x - 1).sum(), lambda x: round(sphere(x - 1), 5)])
def test_sqp_steps_aside_at_kinks_and_rounding(rough):
    limit = LinearConstraint([1, 0, 0], 2)
    result = minimize(rough, [4, 3, -2], None, "lq-cma", constraints=limit, rng=0)
    assert result.fun == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("constrained", "share"), [(True, 0.3), (False, 0.9)])
def test_a_warm_start_is_cheaper_than_a_cold_one(constrained, share):
    def solve(t, x0, **options):
        if not constrained:
            return minimize(lambda x: t * sphere(np.cumsum(x - 1)) + sphere(x + 1), x0, **options)
        near = NonlinearConstraint(lambda x: sphere(x + 1), 0, t)
        return minimize(lambda x: sphere(np.cumsum(x - 1)), x0, constraints=near, **options)

    warm, saved, spent = solve(2, np.zeros(6), rng=0), 0, 0
    for t in range(3, 8):
        cold, warm = solve(t, np.zeros(6), rng=t), solve(t, warm.x, cov0=warm.cov, rng=t)
        check(warm, cold.x, atol=1e-3)
        saved, spent = saved + cold.nfev, spent + warm.nfev
    assert spent < share * saved
