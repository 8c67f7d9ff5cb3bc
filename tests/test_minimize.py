"""`minimize`: its arguments, its result and SciPy's calling conventions."""

import random
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import nbcma
from nbcma import minimize
from nbcma._native import jit
from nbcma.functions import rosenbrock, sphere
from tests.helpers import Spy, assert_same, check

X0 = np.array([3.0, 1.0, 2.0])


def never(x):
    raise AssertionError("the objective must not be called")


def test_result_and_accounting(capsys):
    spy = Spy(rosenbrock)
    result = minimize(spy, X0, 1, rng=0)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.stop, result.nrestarts) == (True, 0, "ftol", 0)
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.fun == min(spy.values) == rosenbrock(result.x)
    assert result.nfev == len(spy.points) == len(np.unique(spy.points, axis=0))
    assert_array_equal(spy.points[0], X0)
    assert_allclose(np.diag(result.cov), result.stds**2)
    assert "ftol" in repr(result)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("maxfev", [1, 2, 7, 8, 9, 100, 1e2])
def test_maxfev_is_a_hard_cap(maxfev):
    spy = Spy(rosenbrock)
    result = minimize(spy, X0, 1, maxfev=maxfev, rng=0)
    assert maxfev - result.popsize < len(spy.points) == result.nfev <= maxfev
    assert (result.status, result.success) == (1, False)


def test_a_run_that_is_cut_short_ends_with_its_mean():
    result = minimize(spy := Spy(rosenbrock), X0, 1, maxiter=9, rng=0)
    assert result.nfev == 2 + 9 * result.popsize
    assert_array_equal(spy.points[-1], result.mean)


def test_other_budgets():
    assert [minimize(sphere, X0, maxiter=k, rng=0).nit for k in (0, 1, 7)] == [0, 1, 7]
    assert minimize(sphere, X0, maxiter=7).status == 2
    result = minimize(sphere, X0, maxtime=0)
    assert (result.status, result.nfev) == (4, 1)


def test_ftarget():
    result = minimize(sphere, X0, 1, ftarget=1e-3, rng=0)
    assert (result.stop, result.success, result.nfev) == (
        "ftarget",
        True,
        1 + result.nit * result.popsize,
    )
    assert minimize(sphere, X0, ftarget=14).nfev == 1
    missed = minimize(sphere, X0, ftarget=-1, rng=0)
    assert (missed.status, missed.success) == (0, False)
    assert "ftarget was not reached" in missed.message


def test_tolerances():
    def run(**options):
        return minimize(sphere, X0, 1, rng=0, **options)

    assert_same(run(tol=1e-4), run(xtol=1e-4, ftol=1e-4))
    assert_same(run(tol=1e-4, ftol=0), run(xtol=1e-4, ftol=0))
    assert run(tol=1e-4).nit < run().nit < run(ftol=0).nit < run(tol=0).nit
    assert [run(ftol=0).stop, run(tol=0).stop] == ["xtol", "precision"]


@pytest.mark.parametrize(
    "x0",
    [
        [3, 1, 2],
        (3.0, 1, 2),
        X0.astype("f4"),
        X0.repeat(2)[::2],
        np.broadcast_to(X0, 3),
        pd.Series(X0, [7, 8, 9]),
    ],
)
def test_kinds_of_x0(x0):
    expected = minimize(sphere, X0, maxiter=5, rng=0)
    signatures = [len(getattr(entry, "signatures", ())) for entry in jit._ENTRIES.values()]
    assert_same(minimize(sphere, x0, maxiter=5, rng=0), expected)
    assert_array_equal(x0, [3, 1, 2])
    assert signatures == [len(getattr(entry, "signatures", ())) for entry in jit._ENTRIES.values()]


def test_scalar_x0_and_default_sigma0():
    assert_allclose(minimize(lambda x: (x - 2) ** 2, 0, rng=0).x, [2], atol=1e-6)
    bounds = [(None, None), (0, None), (0, 8)]
    assert_allclose(minimize(sphere, [0.5, 10, 4], bounds=bounds, maxiter=0).stds, [0.15, 3, 2])


@pytest.mark.parametrize(
    "bad",
    [
        {"x0": []},
        {"x0": [[1, 2]]},
        {"x0": [1, np.nan]},
        {"x0": "ab"},
        {"x0": [1j]},
        {"x0": None},
        {"x0": [1, [2, 3]]},
        {"sigma0": 0},
        {"sigma0": -1},
        {"sigma0": np.nan},
        {"sigma0": [1, 2]},
        {"bounds": [(1, 0)]},
        {"bounds": (0, 5)},
        {"bounds": [(0, 5)] * 2},
        {"bounds": [(0, np.nan)]},
        {"bounds": [(0, 1, 2)] * 3},
        {"variant": "cmaes"},
        {"variant": nbcma.CMA},
        {"popsize": 1},
        {"popsize": 4.5},
        {"maxfev": 0},
        {"maxiter": -1},
        {"maxtime": -1},
        {"xtol": -1},
        {"ftol": np.nan},
        {"tol": -1},
        {"ftarget": np.nan},
        {"restarts": 3},
        {"max_restarts": -1},
        {"workers": 0},
        {"vectorized": "columns"},
        {"rng": -1},
        {"integrality": [0, 1, 2]},
        {"integrality": [True, False]},
        {"vectorized": True, "workers": 2},
    ],
    ids=str,
)
def test_bad_values_are_named_before_any_compiling(bad, monkeypatch):
    monkeypatch.setattr("nbcma._search.assembly.blank_run", never)
    with pytest.raises(ValueError, match=next(iter(bad))):
        minimize(never, **{"x0": X0, **bad})


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"rng": 0, "seed": 0}, "rng and seed"),
        ({"maxfevals": 9}, "'maxfev'"),
        ({"rng": "a"}, "rng"),
        ({"options": {"popsiz": 9}}, "'popsize'"),
        ({"callback": 3}, "callback"),
        ({"noise": 0.1}, "noise"),
        ({"maxiter": 3, "options": {"maxiter": 4}}, "both"),
        ({"maxfev": "9"}, "maxfev"),
        ({"checkpoint": 3}, "checkpoint"),
        ({"options": 3}, "options"),
    ],
)
def test_bad_types_are_named(bad, message):
    with pytest.raises(TypeError, match=message):
        minimize(never, X0, **bad)


def test_a_matrix_that_cannot_fit():
    with pytest.raises(MemoryError, match=r"GB.*sep-cma.*lm-ma"):
        minimize(never, np.zeros(200_000))


@pytest.mark.parametrize(
    "wrap",
    [np.float32, Fraction, np.atleast_1d, np.atleast_2d, lambda v: [v], lambda v: round(1e9 * v)],
)
def test_kinds_of_value(wrap):
    result = minimize(lambda x: wrap(sphere(x)), X0, 1, rng=0)
    assert type(result.fun) is float
    assert_allclose(result.x, 0, atol=1e-4)


@pytest.mark.parametrize("after", [0, 5])
@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "None"),
        ("1.5", "1.5"),
        (1j, "1j"),
        (np.complex64(1), "complex"),
        ([1, 2], "1, 2"),
        (X0, r"\(3,\)"),
    ],
)
def test_bad_values_are_reported_at_once(value, text, after):
    spy = Spy(lambda x: value if len(spy.points) > after else 1.0)
    with pytest.raises((TypeError, ValueError), match=text):
        minimize(spy, X0)
    assert len(spy.points) == after + 1


def test_arguments_may_be_edited_kept_or_returned():
    kept, buffer = [], np.zeros(1)

    def untidy(x):
        buffer[0] = sphere(x)
        x[:] = len(kept)
        kept.append(x)
        return buffer

    assert_same(minimize(untidy, X0, maxiter=20, rng=0), minimize(sphere, X0, maxiter=20, rng=0))
    assert [x[0] for x in kept] == list(range(len(kept)))


def test_args():
    for args in (X0,), X0:
        assert_allclose(
            minimize(lambda x, c: sphere(x - c), [0, 0, 0], args=args, rng=0).x, X0, atol=1e-6
        )


def test_seeds():
    def run(**seed):
        return minimize(sphere, X0, maxiter=3, **seed).fun

    np.random.seed(0)
    before = np.random.get_state(), random.getstate()
    sequence, generator = np.random.SeedSequence(0), np.random.default_rng(0)
    assert run(rng=0) == run(seed=0) == run(rng=sequence) == run(rng=sequence) != run(rng=1)
    assert (
        run(rng=np.random.default_rng(0)) == run(rng=0) == run(rng=generator) != run(rng=generator)
    )
    assert run() != run()
    np.testing.assert_equal((np.random.get_state(), random.getstate()), before)


@pytest.mark.parametrize("layout", [True, "rows"])
def test_vectorized(layout):
    def batch(X):
        return [sphere(x) for x in (X if layout == "rows" else X.T.copy())]

    assert_same(minimize(batch, X0, vectorized=layout, rng=0), minimize(sphere, X0, rng=0))
    with pytest.raises(ValueError, match="layout"):
        minimize(batch, np.ones(6), popsize=6, vectorized=True if layout == "rows" else "rows")
    with pytest.raises(ValueError, match="layout"):
        minimize(np.sum, X0, vectorized=layout)


@pytest.mark.parametrize("fun", [sphere, lambda x: sphere(x)])
def test_callbacks(fun):
    points, results = [], []
    plain = minimize(fun, X0, maxiter=9, rng=0)
    assert_same(minimize(fun, X0, maxiter=9, rng=0, callback=points.append), plain)
    minimize(
        fun,
        X0,
        maxiter=9,
        rng=0,
        callback=lambda *, intermediate_result: results.append(intermediate_result),
    )
    assert [r.nit for r in results] == list(range(1, 10))
    assert_array_equal([r.x for r in results], points)
    assert [r.fun for r in results] == [sphere(x) for x in points]
    assert minimize(fun, X0, maxiter=9, rng=0, callback=max).nit == 9

    def halt(x):
        raise StopIteration

    for callback in halt, lambda x: True, lambda x: np.True_:
        result = minimize(fun, X0, callback=callback)
        assert (result.status, result.success, result.nfev) == (99, False, 1 + result.popsize)


def test_options():
    options = {"sigma0": 0.5, "variant": "xnes", "maxiter": 5, "seed": 3}
    assert_same(minimize(sphere, X0, options=options, future=None), minimize(sphere, X0, **options))


def test_as_a_scipy_method():
    seen = []
    result = scipy.optimize.minimize(
        lambda x, c: sphere(x - c),
        X0,
        (2.0,),
        nbcma.minimize,
        jac=never,
        hess=never,
        tol=1e-9,
        bounds=[(0, 5), (0, 1), (None, None)],
        constraints={"type": "ineq", "fun": lambda x: x[0] - 2.5},
        callback=lambda intermediate_result: seen.append(intermediate_result.nit),
        options={"rng": 0},
    )
    assert result.success
    assert_allclose(result.x, [2.5, 1, 2], atol=1e-3)
    assert len(seen) == result.nit


def test_as_basinhoppings_local_minimizer():
    local = {"method": nbcma.minimize, "options": {"sigma0": 0.1, "rng": 0}}
    result = scipy.optimize.basinhopping(
        nbcma.functions.rastrigin, [2.0], 2, take_step=lambda x: x - 1, minimizer_kwargs=local
    )
    assert result.fun < 1e-9
    assert result.minimization_failures == 0


@pytest.mark.parametrize(
    ("given", "x"),
    [
        ({"constraints": Bounds([-1, -1], [0.5, 0.5])}, 0.5),
        ({"bounds": [(np.array([-1.0]), np.array([0.5]))] * 2}, 0.5),
        (
            {
                "constraints": {
                    "type": "eq",
                    "fun": lambda x, a, b: a * x[0] + b * x[1] - 1,
                    "args": np.ones(2),
                }
            },
            0.5,
        ),
        ({"callback": lambda xk, convergence: False}, 1),
    ],
)
def test_further_forms_of_scipys(given, x):
    check(minimize(lambda x: np.sum((x - 1) ** 2), [0, 0], rng=0, **given), x, rtol=1e-2)


def test_callbacks_of_two_arguments():
    shares, states = [], []
    minimize(sphere, X0, 1, callback=lambda xk, convergence: shares.append(convergence), rng=0)
    assert (shares[0] < 1e-6, shares[-1]) == (True, 1)
    minimize(sphere, X0, 1, maxiter=3, callback=lambda xk, state: states.append(state.nit))
    assert states == [1, 2, 3]


class Tensor:
    """Behaves like one of PyTorch's that has a gradient."""

    def __init__(self, values):
        self.values = values

    def __array__(self, *args, **keywords):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad")

    def detach(self):
        return np.array(self.values)


@pytest.mark.parametrize("wrap", [Tensor, lambda values: list(map(Tensor, values))])
def test_vectorized_tensors_with_a_gradient(wrap):
    result = minimize(lambda X: wrap([sphere(x) for x in X]), X0, vectorized="rows", rng=0)
    assert_same(result, minimize(sphere, X0, rng=0))


def test_bounds_in_the_style_of_curve_fit_are_seen_to_fix_a_variable():
    result = minimize(lambda x: x @ x, [0, 2], bounds=([0, 0], [1, 10]), rng=0)
    assert "Fixed by equal bounds: x[0]." in result.message


def test_an_integer_is_never_minus_zero():
    for seed in range(5):
        assert not np.signbit(minimize(sphere, [3, 3], integrality=True, rng=seed).x).any()
