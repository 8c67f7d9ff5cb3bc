"""Constraints: their forms, their units and their optima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, milp
from scipy.sparse import csr_matrix

from nbcma import minimize
from nbcma.functions import sphere
from tests.helpers import NAMES, Spy, assert_same, check, dimension, seeds
from tests.problem import constrained_problems

X0 = np.full(5, 3.0)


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


@seeds
def test_an_equality_of_nanometres(seed):
    wanted = np.array([100e-9, 200e-9, 300e-9])
    stack = LinearConstraint([1, 1, 1], 500e-9, 500e-9)
    result = minimize(
        lambda x: np.sum((x / wanted - 1) ** 2),
        [150e-9, 150e-9, 200e-9],
        bounds=[(10e-9, 400e-9)],
        constraints=stack,
        rng=seed,
    )
    check(result, wanted - 100e-9 * wanted**2 / np.sum(wanted**2))


@seeds
def test_an_equality_times_1e10(seed):
    circle = {"type": "eq", "fun": lambda x: 1e10 * (x @ x - 2)}
    check(minimize(np.sum, [1, 0.5], 0.5, constraints=circle, rng=seed), [-1, -1], rtol=1e-2)


@seeds
def test_a_cubic_objective_does_not_run_away(seed):
    girth = LinearConstraint([1, 2, 2], ub=72)
    check(
        minimize(lambda x: -np.prod(x), [10] * 3, bounds=[(0, None)], constraints=girth, rng=seed),
        [24, 12, 12],
    )


@seeds
def test_a_constraint_with_two_values(seed):
    inside = {"type": "ineq", "fun": lambda x: 1.0 if x @ x <= 1 else -1.0}
    assert (
        minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(4), 0.3, constraints=inside, rng=seed).fun
        < 1.001
    )


def test_a_feasible_set_of_many_islands():
    balls = NonlinearConstraint(lambda x: np.sum((x - np.clip(np.round(x), 1, 9)) ** 2), 0, 0.0625)
    x0 = np.random.default_rng(1012).uniform([0] * 3, [10] * 3)
    result = minimize(
        lambda x: np.sum((x - 5) ** 2) / 100 - 1, x0, bounds=[(0, 10)], constraints=balls, rng=1
    )
    assert not result.success or balls.fun(result.x) > 0.0624 or result.fun < -1 + 1e-8


@seeds
def test_knapsack(seed):
    value, weight = np.random.default_rng(0).integers(1, 101, (2, 20)).astype(float)
    given = {
        "bounds": Bounds(0, 1),
        "integrality": np.ones(20),
        "constraints": LinearConstraint(weight, ub=weight.sum() // 2),
    }
    result = minimize(lambda x: -(value @ x), np.zeros(20), maxfev=20_000, rng=seed, **given)
    assert result.fun <= 0.99 * milp(-value, **given).fun
    assert result.success


@pytest.mark.parametrize("power", [-12, -6, 0, 6, 12])
def test_units_of_an_equality_do_not_matter(power):
    unit = 10.0**power
    circle = {"type": "eq", "fun": lambda x: unit * (x @ x - 2)}
    result = minimize(np.sum, [1, 0.5], constraints=circle, rng=0)
    check(result, [-1, -1], rtol=1e-4)
    assert result.maxcv <= 1e-5 * unit


def test_ftarget_needs_a_point_that_is_feasible_in_its_own_scale():
    circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    result = minimize(np.sum, [3e4, 1e4], constraints=circle, ftarget=-1.99, rng=0)
    assert result.success
    assert result.maxcv <= 2e-6


def test_an_exponential_objective_does_not_run_away():
    for seed in range(5):
        below = LinearConstraint([1, 1], ub=5)
        result = minimize(
            lambda x: x[1] ** 2 - np.exp(min(x[0], 700)),
            [1, 1],
            bounds=[(0, None)],
            constraints=below,
            rng=seed,
        )
        check(result, [5, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("ctol", "slack"),
    [(0.01, [0.01, 0.01, 0.01]), ([0.1, 0], [0.1, 0.1, 0]), ([0.1, 0.2, 0.3], [0.1, 0.2, 0.3])],
)
def test_ctol(ctol, slack):
    constraints = [LinearConstraint(np.eye(3)[:2], 1, 1), LinearConstraint([0, 0, 1], 1)]
    result = minimize(sphere, [2, 2, 2], constraints=constraints, ctol=ctol, rng=0)
    assert result.success
    assert (abs(result.x - 1) <= np.add(slack, 1e-9)).all()
    assert 1e-3 < result.maxcv <= max(slack)


def test_ctol_decides_what_is_feasible():
    almost = {"type": "eq", "fun": lambda x: x[0] ** 2 + 1e-3}
    assert minimize(sphere, [1, 1], constraints=almost, rng=0).stop == "infeasible"
    assert minimize(sphere, [1, 1], constraints=almost, ctol=2e-3, rng=0).success


@pytest.mark.parametrize("ctol", [-1, np.nan, [1, 2, 3], [[1]]])
def test_bad_ctol(ctol):
    with pytest.raises(ValueError, match="ctol"):
        minimize(sphere, [1, 1], constraints=LinearConstraint(np.eye(2), 1), ctol=ctol)


@pytest.mark.parametrize("seed", range(3))
def test_more_active_constraints_than_variables(seed):
    A = np.random.default_rng(seed).uniform(0.1, 1, (30, 5)) + np.tile(3 * np.eye(5), (6, 1))
    result = minimize(
        np.sum, np.full(5, 4.0), constraints=LinearConstraint(A, A.sum(axis=1)), rng=seed
    )
    check(result, np.ones(5), rtol=1e-6)
    assert result.maxcv == 0


@pytest.mark.parametrize("failure", [1e10, 1e30, np.nan])
def test_a_value_for_failures_is_no_feasible_minimum(failure):
    def fun(x):
        return 1 + sphere(x - 1) if abs(x - 1).max() < 1 else failure

    for seed in range(5):
        check(
            minimize(fun, [0.5] * 3, 3, constraints=LinearConstraint([1, 0, 0], 1.5), rng=seed),
            [1.5, 1, 1],
        )


def test_an_array_of_args_is_one_argument_if_the_function_takes_one():
    at_least = {"type": "ineq", "fun": lambda x, c: x - c, "args": np.array([1.0, 2.0])}
    check(minimize(sphere, [3, 3], constraints=at_least, rng=0), [1, 2])


@seeds
@pytest.mark.parametrize("start", [2, 10])
def test_a_volume_leads_out_of_the_corner(start, seed):
    volume = NonlinearConstraint(lambda x: x[0] ** 2 * x[1], 2, 2)
    given = {"bounds": [(0, None)], "constraints": volume, "rng": seed}
    check(minimize(lambda x: x[0] ** 2 + x[0] * x[1], [start] * 2, **given), [1, 2])


@seeds
def test_a_small_equality_is_not_met_where_it_has_no_slope(seed):
    linear = LinearConstraint([1e-9], 2e-9, 2e-9)
    check(minimize(np.sum, [1e7], log=True, constraints=linear, rng=seed), [2])
    saturating = NonlinearConstraint(lambda x: 1e-9 * np.clip(x[0], -1, 5), 2e-9, 2e-9)
    for given in saturating, {"type": "eq", "fun": lambda x: saturating.fun(x) - 2e-9}:
        result = minimize(lambda x: sphere(x + 30), [-20], constraints=given, rng=seed)
        assert result.x[0] == pytest.approx(2, rel=1e-3) or not result.success


@seeds
def test_a_rough_start_does_not_loosen_an_equality(seed):
    total = LinearConstraint([1, 1], 1e-6, 1e-6)
    result = minimize(lambda x: sphere(x / 1e-6 - [1, 2]), [1, 1], constraints=total, rng=seed)
    check(result, [0, 1e-6], atol=1e-9)
    product = NonlinearConstraint(np.prod, 1e-12, 1e-12)
    for kind in {"bounds": [(0, None)]}, {"log": True}:
        check(minimize(np.sum, [1e-2] * 3, constraints=product, rng=seed, **kind), [1e-4] * 3)


@pytest.mark.parametrize(("exponent", "k"), [(36, 1e-3), (80, 1e-20), (200, 1e-30)])
@pytest.mark.parametrize("seed", range(2))
def test_the_scale_of_an_exponential_equality_is_its_slope(exponent, k, seed):
    unit = np.array([k * np.exp(exponent), 1e5])
    rate = NonlinearConstraint(lambda p: p[0] * np.exp(-exponent * abs(p[1]) / 1e5), k, k)
    x0, steps = unit * [2, 1.05], unit * [1, 0.3]
    result = minimize(
        lambda p: sphere(p / unit - [1.5, 1.1]), x0, steps, constraints=rate, rng=seed
    )
    assert result.success
    assert abs(rate.fun(result.x) / k - 1) < 2e-6 * exponent
