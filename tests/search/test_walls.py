"""Neither a thin band between walls nor the height of a penalty may pass for a minimum."""

import numpy as np
import pytest
from nbcma._search.kinks import Doubt

from nbcma import Optimizer, minimize
from perf import kinks, valleys, walls
from tests.helpers import check, seeds, truthful
from tests.search.test_kinks import explore

SLOPE = np.array([1.0, 2.0])


@pytest.mark.parametrize("wall", [np.inf, 1e10])
def test_a_retest_cannot_clear_a_point_on_a_thin_band(wall):
    def fun(x):
        return wall if abs(x[0] - x[1]) > 1e-12 else SLOPE @ x

    assert explore(fun, np.ones(2), turns=True)[2] is Doubt.OPEN


@pytest.mark.parametrize("weight", [1e16, 1e20, 1e30])
@pytest.mark.parametrize("downhill", [False, True])
def test_a_huge_penalty_is_no_rounding_error(weight, downhill):
    """Every step of one variable leaves the wedge, which opens along x = y."""
    slope = -SLOPE if downhill else SLOPE

    def fun(x):
        y = np.minimum(x - 1, 1)
        return 10 + slope @ y + weight * np.maximum([y[0] - 2 * y[1], y[1] - 2 * y[0]], 0).sum()

    lowest, _, doubt = explore(fun, np.ones(2), idle=False)
    assert lowest < 9 if downhill else lowest >= 10 and doubt is Doubt.NONE


@pytest.mark.parametrize("weight", [1e14, 1e20, 1e30])
def test_a_variable_between_two_quadratic_penalties_joins_the_second_run(weight):
    """Alone it sees one parabola, and the others cannot gain unless it moves."""

    def fun(x):
        y = np.clip(x - 1, -0.5, 0.5)
        v = np.maximum([y[0] - y[1], y[2] - y[0]], 0)
        return 10 + y[1] - 0.5 * y[2] + weight * v @ v

    assert explore(fun, np.ones(3), idle=False)[0] < 9.9


@seeds
@pytest.mark.parametrize("weight", [1e15, 1e30])
def test_a_corner_of_huge_penalties_is_found_and_confirmed(weight, seed):
    def fun(x):
        g = np.array([x[0] + 2e3 * x[1] - 400, 3 * x[0] + 1e3 * x[1] - 700])
        return 1e3 - 2 * x[0] - 3e3 * x[1] + weight * np.maximum(g, 0).sum()

    check(minimize(fun, [50, 0.01], bounds=[(0, None)] * 2, rng=seed), [200, 0.1], rtol=1e-5)


@pytest.mark.parametrize("seed", [21, 24, 49, 131, 360, 421, 440, 476])
def test_fits_with_huge_penalties_that_tempt_a_false_success(seed):
    assert truthful(kinks.trial(seed, twists=["huge"]))


@pytest.mark.parametrize("seed", [1636, 2878, 3316, 3363, 3673, 3881, 3909, 5379])
def test_bands_that_tempt_a_false_success(seed):
    assert truthful(valleys.trial(seed, band=True))


def test_a_second_run_does_not_stall_where_the_map_of_the_bounds_bends():
    assert truthful(kinks.trial(2152, twists=["equality"]))


def test_a_return_within_most_of_the_value_proves_nothing():
    assert truthful(valleys.trial(13976, tiny=True, huge=True))


def test_one_return_by_a_narrow_margin_is_not_enough():
    assert truthful(valleys.trial(20836, on_floor=True))


@pytest.mark.parametrize("twist", ["band", "on_floor"])
def test_random_starts_in_a_valley(twist):
    outcomes = [valleys.trial(seed, **{twist: True}) for seed in range(42)]
    assert all(map(truthful, outcomes))
    assert sum(solved and result.success for _, solved, result in outcomes) >= 8


def test_random_penalties():
    outcomes = [walls.trial(seed) for seed in range(42)]
    assert all(map(truthful, outcomes))
    assert sum(result.success for _, _, result in outcomes) >= 14


@seeds
def test_under_noise_a_mean_just_beyond_a_wall_is_no_success(seed):
    """As at the tip of a narrow cone, no probe along the axes from the mean finds the way in."""
    optimizer = Optimizer(np.full(3, 2.0), 0.3, noise=True, maxfev=20_000, rng=seed)
    while not optimizer.stop:
        X = optimizer.ask()
        beyond = (optimizer.mean == X).any(axis=1)
        optimizer.tell(X, np.where(beyond, 1e9, 1 + ((X - 1) ** 2).sum(axis=1)))
    np.testing.assert_allclose(optimizer.result.x, 1, rtol=1e-5)
    assert not optimizer.result.success
