"""Values that are only the rounding of residuals lie on a grid, and nothing else does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbcma._search.grid import denominator, on_grid, share_grid
from tests.helpers import seeds
from tests.search.test_procedures import asked, drive


def multiples(rng, steps):
    """Whole numbers from `steps` up, spread as the probes' values are."""
    return np.round(steps * np.r_[1, 10 ** rng.uniform(0, 12, 48)])


def shares(values):
    return share_grid(values / values[0])


def test_a_denominator_beyond_the_reach_of_one_continued_fraction():
    steps = 987_654_323
    assert denominator(np.array([1_234_567_891, 2_000_000_011, 3_141_592_653]) / steps) == steps


@pytest.mark.parametrize("steps", [1, 3, 101, 12_345, 7_654_321, 123_456_789])
def test_a_grid_is_found_in_any_unit(steps):
    rng = np.random.default_rng(steps)
    found = [shares(multiples(rng, steps) * 10 ** rng.uniform(-60, 0)) for _ in range(40)]
    assert sum(found) >= 34


@given(st.integers(0, 2**32), st.floats(0, 9), st.floats(-12, 3))
def test_a_further_term_takes_the_values_off_the_grid(seed, digits, share):
    rng = np.random.default_rng(seed)
    values = multiples(rng, round(10**digits))
    assert not shares(values + rng.uniform(1, 2) * 10**share * values[0])


@pytest.mark.parametrize("shorten", [np.float32, "{:.2e}".format, "{:g}".format, "{:.8e}".format])
def test_values_with_few_digits_are_not_on_one_grid(shorten):
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = multiples(rng, 1e15) * 10 ** rng.uniform(-40, -20)
        assert not shares(np.array([float(shorten(value)) for value in values]))


LOSSES = {
    "sum": lambda r: r @ r,
    "mean": lambda r: 1e-7 * np.mean(r**2),
    "norm": np.linalg.norm,
    "absolute": lambda r: abs(r).sum() / 3,
}


@seeds
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("share", [0, 1e-10, 1, 1e6])
def test_the_probes_tell_rounding_from_an_objective(share, loss, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.uniform(0.5, 1, (20, 30)), rng.uniform(1, 2, 30)
    b = A @ x * (1 + 2e-16)
    added = share * np.pi / 3 * LOSSES[loss](A @ x - b)

    def fun(y):
        return LOSSES[loss](A @ y - b) + added

    found, count = drive(on_grid(asked, x, fun(x), x), fun)
    assert found is (share == 0)
    assert count <= 48
