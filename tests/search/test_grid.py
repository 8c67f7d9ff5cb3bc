"""Values that are only the rounding of residuals lie on a grid, and nothing else does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nbcma._search.grid import has_digits, on_grid, share_grid

from tests.helpers import seeds
from tests.search.test_procedures import asked, drive


def multiples(rng, steps):
    """Whole numbers from `steps` up, spread as the probes' values are."""
    return np.round(steps * np.r_[1, 10 ** rng.uniform(0, 3, 16)])


@given(st.integers(0, 2**32), st.integers(1, 4999), st.floats(-60, 0))
def test_a_grid_is_found_in_any_unit(seed, steps, decades):
    values = np.r_[multiples(np.random.default_rng(seed), steps), 2 * steps] * 10**decades
    assert share_grid(values / values[0])


@given(st.integers(0, 2**32), st.integers(1, 9999), st.integers(-12, 3))
def test_a_further_term_takes_the_values_off_the_grid(seed, steps, decades):
    values = multiples(rng := np.random.default_rng(seed), steps)
    values += rng.uniform(1, 2) * 10.0**decades * steps
    assert not share_grid(values / values[0])


@given(st.integers(0, 2**32), st.integers(-15, 0))
def test_so_does_one_that_is_all_of_the_lowest_value(seed, decades):
    rng = np.random.default_rng(seed)
    term = rng.uniform(1, 2) * 10.0**decades * (1 + 1e-15 * rng.random(16))  # its last digits vary
    values = np.arange(16) // 4 + term
    assert not share_grid(values / values.min())


@pytest.mark.parametrize("shorten", [float, np.float32, "{:.2e}".format, "{:.9e}".format])
@pytest.mark.parametrize("power", [1, 2])
def test_values_with_few_digits_are_noticed(power, shorten):
    x = np.array([1e-6, 2.0, 3e9])
    found, _ = drive(
        has_digits(asked, x, x), lambda y: float(shorten(abs(y / x - 1).sum() ** power))
    )
    assert found is (shorten is float)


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
    assert count <= 16
