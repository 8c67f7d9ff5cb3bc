"""Discrete points are paid for once."""

from collections import Counter

import numpy as np
import pytest
from numba import njit

from nbcma import OutputConstraint, Solver, minimize

BEST = np.array([2.0, 4.0, 1.0])
GRID = {"bounds": [(1, 5)], "integrality": True, "rng": 0}


def distance(x):
    return np.sum((x - BEST) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variant": "lq-cma"},
        {"variant": "auto", "maxfev": 10_000},
        {"restarts": "bipop", "maxfev": 10_000},
        {"integrality": False, "categorical": True},
        {"constraints": {"type": "ineq", "fun": lambda x: 7 - x.sum()}},
        {"catch": ValueError},
    ],
)
def test_a_small_grid_costs_no_more_than_its_points(options):
    seen = Counter()

    def counted(x):
        seen[tuple(x)] += 1
        return distance(x)

    result = minimize(counted, [3, 3, 3], **GRID | options)
    assert result.success
    assert (result.x == BEST).all()
    assert result.nfev == seen.total()
    # The start and the answer are repeated, as a test for noise.
    assert {x for x, count in seen.items() if count > 1} <= {(3, 3, 3), tuple(BEST)}


def test_the_outputs_are_kept_too():
    limit = OutputConstraint(-np.inf, 6)
    result = minimize(lambda x: (distance(x), [x.sum()]), [3, 3, 3], constraints=limit, **GRID)
    assert (result.success, result.fun, result.x.sum()) == (True, 1, 6)
    assert result.nfev <= 125


def test_every_way_to_evaluate_pays_the_same(tmp_path):
    compiled, x0 = njit(distance), np.full(3, 3.0)
    minimize(distance, x0, maxfev=20, checkpoint=tmp_path / "run.npz", **GRID)
    results = [
        minimize(distance, x0, **GRID),
        minimize(compiled, x0, **GRID),
        minimize(lambda X: [distance(x) for x in X], x0, vectorized="rows", **GRID),
        Solver(3, bounds=[(1, 5)], integrality=True).solve(compiled, x0),
    ]
    assert len({result.nfev for result in results}) == 1
    assert (
        minimize(distance, x0, checkpoint=tmp_path / "run.npz", **GRID).nfev <= results[0].nfev + 1
    )


def test_undeclared_noise_is_not_hidden():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: distance(x) + rng.normal(), [3, 3, 3], **GRID)
    assert not result.success
    assert "noise" in result.message


@pytest.mark.parametrize(("count", "choices"), [(50, 100), (200, 10)])
def test_many_categories_that_do_not_interact(count, choices):
    prices = np.random.default_rng(0).random((count, choices))
    result = minimize(
        lambda x: prices[np.arange(count), x.astype(int)].sum(), np.zeros(count),
        bounds=[(0, choices - 1)], categorical=True, rng=0,
    )  # fmt: skip
    assert result.success
    assert (result.x == prices.argmin(axis=1)).all()
    assert result.nfev <= 20 * count * choices
