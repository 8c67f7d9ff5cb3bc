"""Error bars, active bounds, the list of minima, and the tools that fitters have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import nbcma
from nbcma import Optimizer, minimize
from nbcma.functions import additive_noise, rosenbrock, sphere
from tests.helpers import Spy, check, seeds, step

T = np.linspace(0, 4, 25)
BASIS = np.c_[np.ones(T.size), 1e6 * T, 1e-6 * T * T]
Y = BASIS @ [2, 3e-6, 5e5] + np.random.default_rng(0).normal(0, 0.1, T.size)
H = BASIS.T @ BASIS / 0.1**2
X0 = [1, 1e-6, 1e6]


def likelihood(p):
    return 0.5 * np.sum(((BASIS @ p - Y) / 0.1) ** 2)


@seeds
@pytest.mark.parametrize(
    "options",
    [{}, {"log": True}, {"variant": "sep-cma"}, {"variant": "lq-cma"}, {"tol": 1e-4}],
    ids=str,
)
def test_the_covariance_of_a_linear_fit(options, seed):
    result = minimize(spy := Spy(likelihood), X0, hessian=True, rng=seed, **options)
    assert_allclose(result.hess_inv, np.linalg.inv(H), rtol=1e-2)
    assert result.nfev == len(spy.points)
    assert_array_equal(result.x, minimize(likelihood, X0, rng=seed, **options).x)


@seeds
@pytest.mark.parametrize(
    ("options", "mask"),
    [
        ({"bounds": [(None, 1.5), (0, None), (0, None)]}, [1, 0, 0]),
        ({"bounds": [(2.5, 9), (0, 1), (0, None)], "log": True}, [-1, 0, 0]),
        ({"integrality": [1, 0, 0]}, [0, 0, 0]),
    ],
)
def test_a_variable_that_is_held(options, mask, seed):
    x0 = [3 if mask[0] < 0 else 1, *X0[1:]]
    result, expected = minimize(likelihood, x0, hessian=True, rng=seed, **options), np.zeros((3, 3))
    expected[1:, 1:] = np.linalg.inv(H[1:, 1:])
    assert_allclose(result.hess_inv, expected, rtol=1e-3)
    assert result.active_mask.tolist() == mask
    assert ("On a bound: x[0]." in result.message) == any(mask)


@seeds
@pytest.mark.parametrize("low", [-np.inf, 5.0], ids=["inequality", "equality"])
def test_along_an_active_constraint(low, seed):
    a, C = np.array([1, 1e6, 1e-6]), np.linalg.inv(H)
    limits = [LinearConstraint(a, low, 5), LinearConstraint([1, 0, 0], -9)]
    result = minimize(likelihood, X0, constraints=limits, hessian=True, rng=seed)
    assert_allclose(result.hess_inv, C - np.outer(C @ a, C @ a) / (a @ C @ a), rtol=1e-2)


@seeds
def test_a_curved_constraint_adds_its_curvature(seed):
    circle = {"type": "ineq", "fun": lambda x: 4 - x @ x}
    result = minimize(lambda x: -3 * x[0], [1, 1], constraints=circle, hessian=True, rng=seed)
    assert_allclose(result.hess_inv, [[0, 0], [0, 2 / 3]], rtol=1e-2, atol=1e-6)


@seeds
def test_redundant_parameters(seed):
    def fun(p):  # the last has no effect at all
        return likelihood([p[0] * p[3], p[1], p[2]])

    result = minimize(fun, [*X0, 1, 1], hessian=True, rng=seed)
    assert_array_equal(np.isinf(result.hess_inv.diagonal()), [1, 0, 0, 1, 1])
    assert_allclose(result.hess_inv[1:3, 1:3], np.linalg.inv(H)[1:, 1:], rtol=1e-2)


@pytest.mark.parametrize(
    ("fun", "options", "reason"),
    [
        (lambda x: 1 + abs(x - 1).sum(), {}, "kink"),
        (additive_noise(sphere, 1.0, 0), {"noise": True, "maxfev": 2000}, "noise"),
        (rosenbrock, {"maxfev": 100}, "no run has converged"),
    ],
)
def test_no_numbers_where_differences_cannot_be_trusted(fun, options, reason):
    result = minimize(fun, [3, 3], hessian=True, rng=0, **options)
    assert np.isnan(result.hess_inv).all()
    assert reason in result.message


@pytest.mark.parametrize(
    "options", [{"restarts": "ipop"}, {"variant": "auto"}, {"workers": map, "restarts": "bipop"}]
)
def test_a_budget_leaves_room_for_the_hessian(options):
    result = minimize(spy := Spy(likelihood), X0, hessian=True, maxfev=3000, rng=0, **options)
    assert_allclose(result.hess_inv, np.linalg.inv(H), rtol=1e-2)
    assert result.nfev == len(spy.points) <= 3000


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@seeds
@pytest.mark.parametrize("options", [{"restarts": "bipop"}, {"variant": "auto"}])
def test_himmelblau_s_four_minima(options, seed):
    result = minimize(himmelblau, [0, 0], bounds=[(-5, 5)], maxfev=30_000, rng=seed, **options)
    known = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    assert_allclose(sorted(result.xl.tolist()), known, atol=1e-5)
    assert_allclose(result.funl, [himmelblau(x) for x in result.xl], atol=1e-10)
    assert (np.diff(result.funl) >= 0).all()
    assert_allclose(result.xl[0], result.x, rtol=1e-3)


def test_a_printed_result_has_the_answer_first_and_no_large_arrays():
    lines = repr(minimize(sphere, np.ones(300), maxiter=2, history=True, rng=0)).splitlines()
    assert [line.split(":")[0].strip() for line in lines[:5]] == [
        "message",
        "success",
        "stop",
        "fun",
        "x",
    ]
    assert len(lines) < 25
    assert max(map(len, lines)) <= 100


def test_iminuit():
    from iminuit import Minuit

    minuit = Minuit(lambda a, b, c: likelihood([a, b, c]), *X0)
    minuit.errordef, minuit.limits["a"] = Minuit.LIKELIHOOD, (0, None)
    minuit.scipy(method=nbcma.minimize, options={"rng": 0}).hesse()
    assert minuit.valid
    assert_allclose(minuit.values, np.linalg.solve(H, BASIS.T @ Y / 0.1**2), rtol=1e-6)
    assert_allclose(minuit.errors, np.sqrt(np.linalg.inv(H).diagonal()), rtol=1e-2)


def test_lmfit():
    import lmfit

    params = lmfit.create_params(a={"value": 1, "min": 0}, b=1e-6, c=1e6)
    fitter = lmfit.Minimizer(lambda p: BASIS @ list(p.valuesdict().values()) - Y, params)
    fit = fitter.scalar_minimize(method=nbcma.minimize, options={"rng": 0})
    assert fit.success
    assert_allclose(
        list(fit.params.valuesdict().values()), np.linalg.solve(H, BASIS.T @ Y / 0.1**2), rtol=1e-5
    )


def test_a_data_frame_as_bounds():
    table = pd.DataFrame({"low": [1, 2], "high": [5, 6]}, index=["rate", "size"])
    check(minimize(sphere, [3, 3], bounds=table, rng=0), [1, 2])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"maximize": True}, "its negative"),
        ({"names": ["a"]}, "lmfit"),
        ({"x0": None}, "x0 is None"),
    ],
)
def test_habits_from_other_tools_get_an_answer(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(sphere, **{"x0": [1.0]} | given)


def test_earlier_results_can_be_told_before_the_first_ask():
    opt = Optimizer([3, 3], 1, rng=0)
    opt.tell([[1, 1], [0.5, 0]], [2, 0.25])
    assert (opt.result.nfev, opt.result.fun) == (2, 0.25)
    while not opt.stop:
        step(opt, sphere)
    check(opt.result, [0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("best", "scale"), [([0.02, 50], "symlog"), ([0, 50], "linear"), ([2, 5], "linear")]
)
def test_the_plot_shows_variables_of_very_different_size(best, scale):
    figure = nbcma.plot(minimize(lambda x: 1 + sphere(x - best), [1, 1], history=True, rng=0))
    assert next(axes for axes in figure.axes if axes.get_title() == "Mean").get_yscale() == scale
