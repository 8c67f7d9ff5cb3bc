"""IPOP and BIPOP."""

import numpy as np
import pytest

from nbcma import minimize
from nbcma.functions import rastrigin, rosenbrock, sphere
from tests.helpers import Spy, assert_same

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
    result = minimize(rosenbrock, np.zeros(20), 0.1, restarts="ipop", **options)
    del result["xl"], result["funl"]
    assert_same(result, alone)


def test_limits_cover_the_whole_call():
    calls = []
    result = minimize(sphere, X0, 2, restarts="ipop", maxiter=400, callback=calls.append, rng=0)
    assert result.nrestarts > 0
    assert (result.nit, len(calls), result.status, result.success) == (400, 400, 2, True)
    assert not minimize(rosenbrock, X0, 2, restarts="ipop", maxiter=20, rng=0).success
    assert minimize(lambda x: np.nan, X0, restarts="ipop", rng=0).nrestarts == 0
