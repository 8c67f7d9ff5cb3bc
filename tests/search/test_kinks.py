"""A valley with a sharp floor is no minimum."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

from nbcma import minimize
from nbcma._search.kinks import Stakes, unkink
from nbcma._search.vicinity import Vicinity
from perf import kinks
from tests.helpers import check, seeds
from tests.search.test_procedures import drive

SLACK = 1e-11


def explore(fun, x, low=-np.inf):
    """The lowest value that the probes find, and their number."""
    values = []

    def rises(Y):
        assert (x + Y >= low).all()
        values.extend(found := (yield x + Y).values)
        return found - fun(x)

    around = Vicinity(rises, np.array([x - low, np.full(x.size, np.inf)]), SLACK, 8)
    h, stakes = np.full((2, x.size), 100 * SLACK), Stakes(abs(fun(x)) or np.inf, SLACK)
    count = drive(unkink(around, h, np.ones((2, x.size)), stakes), fun)[1]
    return min(values), count


def least_absolute_fit(seed, n):
    rng = np.random.default_rng(seed)
    A, b, E = 3 + rng.normal(size=(3 * n, n)), rng.normal(size=3 * n), np.eye(3 * n)
    cost, rows = np.r_[np.zeros(n), np.ones(3 * n)], np.block([[A, -E], [-A, -E]])
    return A, b, linprog(cost, rows, np.r_[b, -b], bounds=(None, None)).x[:n]


@seeds
@pytest.mark.parametrize("n", [2, 4, 9])
def test_every_vertex_but_the_lowest_has_a_way_down(n, seed):
    A, b, best = least_absolute_fit(seed, n)

    def fun(x):
        return abs(A @ x - b).sum()

    worst = np.argsort(abs(A @ best - b))[-n:]
    vertex = np.linalg.solve(A[worst], b[worst])
    assert explore(fun, vertex)[0] < fun(vertex) - 1e-4
    lowest, count = explore(fun, best)
    assert lowest > fun(best) - SLACK
    assert count < 15 * (n + 3) ** 2


def test_a_smooth_minimum_costs_four_probes_a_variable():
    assert explore(lambda x: 1e9 * x @ x, np.zeros(5))[1] == 4 * 5


@pytest.mark.parametrize("low", [0.0, np.array([0, -np.inf])], ids=["corner", "edge"])
@pytest.mark.parametrize("slope", [-0.01, 0.01])
def test_a_valley_that_meets_a_bound_is_followed_only_inwards(slope, low):
    lowest = explore(lambda x: abs(x[0] - 2 * x[1]) + slope * min(x[0], 1), np.zeros(2), low)[0]
    assert lowest < -1e-3 if slope < 0 else lowest >= 0


@seeds
@pytest.mark.parametrize("start", [1e-40, 1e-300])
@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, -1], ub=5)], ids=["free", "held"])
def test_a_logarithm_that_has_vanished_on_a_kink_comes_back(start, constraints, seed):
    def fun(x):
        return 10 * abs(x[0] + x[1] - 3) + abs(x[0] - x[1] - 1)

    check(minimize(fun, [3, start], log=True, constraints=constraints, rng=seed), [2, 1])


@pytest.mark.parametrize("seed", [19, 45, 166, 183, 203, 295, 314, 337, 338, 414, 448, 473, 697])
def test_fits_that_tempt_a_false_success(seed):
    _, solved, result = kinks.trial(seed)
    assert solved or not result.success


def test_the_default_variant_solves_such_fits():
    outcomes = [kinks.trial(seed) for seed in range(0, 25 * 7, 7)]
    assert all(solved or not result.success for _, solved, result in outcomes)
    assert sum(solved and result.success for _, solved, result in outcomes) >= 23
