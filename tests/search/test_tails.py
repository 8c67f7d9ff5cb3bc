"""Fits whose peak has left the data. Its tail fits their mean and slope, on a level floor."""

import numpy as np
import pytest

from nbcma import minimize
from perf import peaks
from tests.helpers import truthful

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def fit(model, truth, noise, size, x0, seed, data_seed=0):
    """The result, and whether it is as good as the true parameters."""
    y = model(truth)
    y = y + np.random.default_rng(data_seed).normal(0, noise, y.size)
    result = minimize(lambda p: size(model(p) - y).sum(), x0, maxfev=35_000, rng=seed)
    return result, result.fun <= size(model(truth) - y).sum()


@pytest.mark.parametrize("seed", [8, 10, 11])
def test_a_plateau_is_not_taken_for_the_rounding_of_a_gentle_slope(seed):
    def pulse(p):
        return p[0] * np.exp(-0.5 * ((1.7e9 + np.arange(60) - p[1]) / p[2]) ** 2) + p[3]

    result, best = fit(pulse, [50, 1.7e9 + 25, 6, 1e3], 1, abs, [10, 1.7e9 + 30, 100, 1], seed)
    level = np.ptp(pulse(result.x)) == 0
    assert best or level or not result.success


@pytest.mark.parametrize("seed", [1, 4, 13, 14])
def test_a_far_resonance_is_no_minimum(seed):
    hertz = 1e10 + np.linspace(-5e4, 5e4, 50)

    def line(p):
        return p[0] / (1 + 4 * p[2] ** 2 * (hertz / p[1] - 1) ** 2) + p[3]

    result, _ = fit(line, [1e-3, 1e10 + 3e3, 5e5, 1e-4], 1e-5, np.square, [1, 1e10, 1e3, 1], seed)
    assert hertz[0] < result.x[1] < hertz[-1] or not result.success


def test_a_rate_that_hardly_matters_alone_is_followed_back():
    def level(p):
        hours = np.arange(25)
        return p[0] * p[1] / (p[1] - p[2]) * (np.exp(-p[2] * hours) - np.exp(-p[1] * hours))

    result, best = fit(level, [2e-6, 1.2, 0.15], 3e-8, abs, [1, 1, 0.1], 11, data_seed=8)
    assert best or not result.success


@pytest.mark.parametrize("seed", [*range(4), 523])
def test_random_peaks(seed):
    assert truthful(peaks.trial(seed))
