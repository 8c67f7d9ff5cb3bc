"""Straight valleys that fall only a little faster than their rounding grows."""

import numpy as np
import pytest
from nbcma._search.tilt import Tilt
from nbcma._search.vicinity import Vicinity
from perf.limits import LOSSES

from nbcma import minimize
from perf import polynomials
from tests.helpers import truthful

U, SLACK = np.arange(-16, 17) / 16, 1e-8  # the columns below have no rounding of their own


@pytest.mark.parametrize(("start", "span"), [(2460000.5, 0.125), (1.7e9, 60)])
@pytest.mark.parametrize("seed", [0, 2])
def test_a_parabola_on_a_clock_does_not_end_at_the_best_line(start, span, seed):
    u = np.linspace(-1, 1, 40)
    t = start + span * (u + 1) / 2
    y = 12 + 0.3 * u + 0.5 * u**2 + 0.02 * np.random.default_rng(seed).normal(size=u.size)
    result = minimize(lambda p: np.sum((np.polyval(p, t) - y) ** 2), np.zeros(3), rng=seed)
    assert result.fun < 0.99 * np.polyfit(u, y, 1, full=True)[1][0]


@pytest.mark.parametrize("seed", [11, 12, 139, 197, 432, 457, 665])
def test_random_fits(seed):
    assert truthful(polynomials.trial(seed, lengths=(11, 17)))


def test_rounding_that_the_run_has_not_met():
    assert truthful(polynomials.trial(20773))


def gain(loss, third, seed, low=-np.inf):
    """Of the probes from the best fit of a line, in slacks. The third column is 1e4 (1 + u / 2),
    and so redundant, but for what `third` adds."""
    y = U**2 + 0.1 * np.random.default_rng(seed).normal(size=U.size)
    V = np.c_[np.ones(U.size), U, 1e4 * (1 + U / 2) + third]
    x, seen = np.r_[polynomials.best_fit(loss, V[:, :2], y), 0.0], []

    def rises(steps):
        yield from ()
        assert (x[2] + steps[:, 2] >= low).all()
        found = np.array([LOSSES[loss](V @ (x + step) - y) for step in steps])
        seen.extend(found := found - LOSSES[loss](V @ x - y))
        return found

    around = Vicinity(rises, np.array([[np.inf, np.inf, -low], [np.inf] * 3]), SLACK, 7)
    assert not list(Tilt(around, x, np.full(3, 1e-5)).explore())
    return -min(seen) / SLACK


@pytest.mark.parametrize("low", [-np.inf, 0.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_tilt_of_some_roundings_is_followed(loss, low):
    assert min(gain(loss, 2e-11 * U**2, seed, low) for seed in range(10)) > 1e6


@pytest.mark.parametrize("low", [-np.inf, 0.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_no_probe_along_a_level_valley_is_lower_by_luck(loss, low):
    assert max(gain(loss, 0.0, seed, low) for seed in range(10)) < 1


@pytest.mark.parametrize("loss", LOSSES)
def test_a_bound_can_bar_the_way_down(loss):
    assert max(gain(loss, -2e-11 * U**2, seed, low=0.0) for seed in range(10)) < 1
