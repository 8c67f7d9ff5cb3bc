"""`Solver` and `minimize_many`."""

import _thread
import multiprocessing.pool
import os
import pickle
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from nbcma import Solver, minimize, minimize_many
from tests.helpers import assert_same

X0, BOX = np.array([2.0, 1.0, 3.0]), [(0.5, 9)]
CENTRES = np.random.default_rng(0).uniform(1, 5, (12, 3))


@numba.njit
def loss(x, centre, kink):
    if centre[0] < 0 or abs(x[2]) > 500:
        raise ValueError("outside the model")
    return 1 + ((x[:2] - centre[:2]) ** 2).sum() + kink * abs(x[0] + x[2] - centre[0] - centre[2])


@numba.njit
def serial(solver, x0, centre, kink, seed):
    return solver.solve(loss, x0, (centre, kink), seed)


@numba.njit(parallel=True)
def parallel(solver, centres, out):
    for k in numba.prange(len(centres)):
        found = solver.solve(loss, X0, (centres[k], 1.0), k)
        out[k, 0], out[k, 1] = found.fun, found.status


@pytest.mark.parametrize("kink", [0.0, 1.0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma0": 0.5, "tol": 1e-4},
        {"bounds": BOX, "log": [1, 0, 0], "integrality": [0, 1, 0]},
        {"bounds": BOX, "categorical": [0, 1, 0], "maxfev": 300},
        {"bounds": BOX, "restarts": "bipop", "max_restarts": 3},
        {"bounds": BOX, "variant": "sep-cma"},
        {"bounds": BOX, "variant": "lq-cma", "popsize": 9, "ftarget": 1.5},
        {"bounds": [(0, 1e3)] * 2 + [(0, 9)], "maxiter": 2000},
    ],
    ids=str,
)
def test_a_solver_takes_the_steps_of_minimize(options, kink):
    solver, args = Solver(3, **options), (CENTRES[0], kink)
    expected = minimize(loss.py_func, X0, args=args, rng=7, **options)
    for found in (
        solver.solve(loss, X0, args, 7),
        serial(solver, X0, *args, 7),
        pickle.loads(pickle.dumps(solver)).solve(loss.py_func, X0, args, 7),
    ):
        assert_equal(found._asdict(), {name: expected[name] for name in found._fields})


def test_one_solver_serves_many_threads():
    solver, out = Solver(3, bounds=BOX), np.zeros((len(CENTRES), 2))
    parallel(solver, CENTRES, out)
    assert_array_equal(
        out[:, 0], [serial(solver, X0, c, 1.0, k).fun for k, c in enumerate(CENTRES)]
    )
    assert_allclose(out, [[1, 0]] * len(out))


def test_an_exception_does_not_vanish():
    solver, centres, out = Solver(3), CENTRES.copy(), np.zeros((len(CENTRES), 2))
    centres[-1, 0] = -1
    for solve in (
        lambda *args: solver.solve(loss, X0, args),
        lambda *args: serial(solver, X0, *args, 0),
    ):
        with pytest.raises(ValueError, match="outside the model"):
            solve(centres[-1], 1.0)
    if numba.get_num_threads() > 1:  # the last problem is then on one of Numba's threads
        with pytest.warns(UserWarning, match="outside the model"):
            parallel(solver, centres, out)
        assert_array_equal(out[-1], [np.nan, 7])
        assert_allclose(out[:-1], [[1, 0]] * (len(out) - 1))


def test_a_solver_names_what_is_wrong():
    with pytest.raises(ValueError, match="auto"):
        Solver(3, variant="auto", maxfev=100)
    with pytest.raises(ValueError, match="bounds"):
        Solver(3, bounds=[(0, 1)] * 2)
    with pytest.raises(ValueError, match="3 entries"):
        Solver(3).solve(loss, [1, 1], (CENTRES[0], 1.0))
    with pytest.raises(ValueError, match="as many entries"):
        serial(Solver(3), X0[:2], CENTRES[0], 1.0, 0)


def many(fun=loss, centres=CENTRES, x0=X0, **options):
    return minimize_many(fun, x0, each=(centres,), args=(1.0,), bounds=BOX, **{"rng": 0} | options)


def test_each_problem_gets_its_own_rows():
    result = many()
    assert_allclose(result.x, CENTRES, rtol=1e-4)
    assert result.success.all()
    assert (result.status.tolist(), result.fun.shape) == ([0] * 12, (12,))
    assert_array_equal(many(centres=CENTRES[:5]).x, result.x[:5])
    assert (many(rng=1).nfev != result.nfev).any()
    assert 90 < many(maxfev=100).nfev.min() <= many(maxfev=100).nfev.max() <= 100
    assert many(centres=CENTRES[:0]).x.shape == (0, 3)


@pytest.mark.parametrize("fun", [loss, loss.py_func], ids=["numba", "python"])
def test_the_answers_do_not_depend_on_the_workers(fun):
    with ThreadPoolExecutor(2) as executor, multiprocessing.pool.ThreadPool(2) as pool:
        for workers in 1, 2, map, executor, pool:
            assert_same(many(fun, CENTRES[:4], workers=workers), many(centres=CENTRES[:4]))


def test_problems_in_workers_draw_numbers_of_their_own():
    def noise(x, rng):
        return rng.normal()

    def draws(workers):
        args = (np.random.default_rng(0),)
        return minimize_many(noise, np.zeros((6, 1)), args=args, maxfev=1, workers=workers, rng=0)

    with ThreadPoolExecutor(2) as executor:
        assert len(set(draws(executor).fun)) == 6
        assert_array_equal(draws(executor).fun, draws(map).fun)


def test_a_pool_s_worker_that_dies_is_reported():
    with multiprocessing.get_context("spawn").Pool(1) as pool, pytest.raises(BrokenExecutor):
        minimize_many(lambda x: os._exit(1), np.zeros((2, 1)), workers=pool)


def test_a_solver_keeps_its_own_options():
    bounds = np.array([[1.0, 5.0]])
    solver = Solver(1, bounds=bounds)
    bounds[0, 0] = 2
    assert solver.solve(lambda x: x[0], [3]).x == pytest.approx(1)
    with pytest.raises(ValueError, match="sigma0"):
        Solver(2, [0, 1], bounds=[(1, 5)])


def test_a_multi_start():
    starts = np.array([-1.3, -0.9, -0.5, 0.5, 0.9, 1.3])[:, None]
    result = minimize_many(lambda x: (x[0] ** 2 - 1) ** 2, starts, 0.01, workers=1, rng=0)
    assert_allclose(result.x, np.sign(starts), rtol=1e-5)


@pytest.mark.parametrize("fun", [loss, loss.py_func], ids=["numba", "python"])
def test_bad_data_spoil_only_their_problem(fun):
    centres, starts = CENTRES[:5].copy(), np.tile(X0, (5, 1))
    centres[1, 1] = starts[2, 0] = np.nan
    centres[3, 0] = -1
    assert many(fun, centres, starts, catch=ValueError, workers=1).status.tolist() == [
        0,
        3,
        3,
        3,
        0,
    ]
    with pytest.raises(ValueError, match="outside the model") as caught:
        many(fun, centres, starts, workers=1)
    assert caught.value.nbcma_result.success.tolist() == [True] + [False] * 4


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x0": np.ones((5, 3))}, r"each\[0\] has the shape \(12, 3\), x0 has the shape \(5, 3\)"),
        ({"each": (CENTRES, np.ones(4))}, "one row for each problem"),
        ({"each": ()}, "there is none"),
        ({"each": CENTRES}, "tuple of arrays"),
        ({"x0": np.ones((12, 3, 1))}, "x0 must have the shape"),
        ({"x0": -X0, "log": True}, "positive x0"),
        ({"checkpoint": "run.npz"}, "takes no 'checkpoint'"),
    ],
)
def test_mistakes_are_named_before_anything_runs(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize_many(lambda *_: pytest.fail("it ran"), **{"x0": X0, "each": (CENTRES,)} | given)


def test_ctrl_c_gives_the_results_so_far(capsys):
    many()
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        many(centres=np.tile(CENTRES, (10**5, 1)), disp=True)
    result = caught.value.nbcma_result
    assert 0 < result.success.sum() <= (result.status != -1).sum() < len(result.x)
    assert_allclose(result.fun[result.success], 1)
    assert "problems" in capsys.readouterr().err
