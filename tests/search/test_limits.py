"""A start of ones can lie in a limit of the model, where the value is level over many decades."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nbcma import minimize
from perf.sweeps import limits

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
seeds = pytest.mark.parametrize("seed", range(2))

POSITIVE = {
    "free": {},
    "bounds": {"bounds": [(0, None)]},
    "log": {"log": True},
    "constraint": {"constraints": {"type": "ineq", "fun": lambda p: p}},
}


def residuals(model, truth, t, noise=0.01):
    y = model(truth, t)
    y = y + noise * np.ptp(y) * np.random.default_rng(1).normal(size=t.size)
    return lambda p: model(p, t) - y


@seeds
@pytest.mark.parametrize("kind", POSITIVE)
@pytest.mark.parametrize(
    "loss",
    [lambda r: abs(r).sum(), lambda r: abs(r).max(), lambda r: np.float32(r @ r)],
    ids=["absolute", "largest", "single"],
)
def test_a_saturation_is_not_left_as_a_straight_line(loss, kind, seed):
    truth = [4e-9, 5e-8]
    misfit = residuals(limits.MODELS["saturation"][0], truth, np.geomspace(1e-9, 1e-6, 15))
    result = minimize(lambda p: loss(misfit(p)), [1, 1], rng=seed, **POSITIVE[kind])
    # Free parameters can turn negative, where the limit is the lowest place.
    if kind != "free" or result.x[1] > 0:
        assert_allclose(result.x, truth, rtol=0.2)
    assert result.success or kind == "constraint"


@pytest.mark.parametrize(
    ("start", "log", "seed"), [(1, True, 4), (1, True, 11), (0, False, 10), (0, False, 665)]
)
def test_nor_is_a_smooth_fit_with_three_parameters(start, log, seed):
    truth = [3e-8, 2e-5, 3e-4]
    misfit = residuals(limits.inhibition, truth, np.geomspace(1e-6, 1e-3, 15))
    result = minimize(lambda p: np.sum(misfit(p) ** 2), [start] * 3, log=log, rng=seed)
    assert result.success
    assert_allclose(result.x, truth, rtol=0.1)


@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.parametrize(
    "rounded", [lambda f: round(f, 6), np.float32], ids=["6 decimals", "single"]
)
def test_rounding_does_not_hide_the_slope_of_a_sharp_curved_valley(rounded, seed):
    def diode(p, current):
        return p[1] * 0.02585 * np.log1p(current / p[0]) + p[2] * current

    truth = [2e-12, 1.5, 2]
    misfit = residuals(diode, truth, np.geomspace(1e-6, 0.1, 25), noise=0.002)
    result = minimize(lambda p: rounded(float(abs(misfit(p)).sum())), [1, 1, 1], rng=seed)
    assert_allclose(result.x, truth, rtol=0.1)


@seeds
def test_a_sharp_valley_that_stays_level_is_a_minimum(seed):
    result = minimize(lambda p: 1 + abs(p[0] * p[1] - 6), [1, 1], rng=seed)
    assert result.success
    assert result.x.prod() == pytest.approx(6)


@pytest.mark.parametrize("seed", [6, 16, 19])
def test_a_far_probe_that_gains_one_step_of_rounding_is_checked_in_turn(seed):
    t = np.linspace(0, 0.05, 25)

    def hinge(p):
        return p[0] * np.maximum(t - p[1], 0) + p[2]

    def fun(p):
        y = hinge([0.4, 0.018, 2e-4])
        return round(abs(hinge(p) - y).max() / y.max(), 6)

    x0 = [2.651083631768566, 0.18162236174849078, 0.16211700495314824]
    result = minimize(fun, x0, rng=seed)
    assert not result.success or fun(result.x * [1, 1, 0.9]) >= result.fun


@pytest.mark.parametrize("seed", [1, 4])
def test_coarse_rounding_does_not_end_a_sharp_valley_early(seed):
    def hardening(p, strain):
        return p[0] + p[1] * (1 - np.exp(-p[2] * strain)) + p[3] * strain

    truth, strain = [2.5e8, 1.8e8, 25, 3e8], np.linspace(0, 0.3, 30)
    y = hardening(truth, strain) * (1 + 0.03 * np.random.default_rng(122).normal(size=31)[1:])

    def exact(p):
        return abs(hardening(p, strain) - y).max() / y.max()

    bounds = [(0, 1e4 * value) for value in truth]
    result = minimize(lambda p: round(exact(p), 6), np.ones(4), bounds=bounds, rng=seed)
    assert not result.success or result.fun < minimize(exact, result.x, rng=0).fun + 5e-6


def test_the_bend_of_a_level_valley_does_not_pass_for_a_minimum():
    """A logistic has become an exponential, and gains again 1e10 times lower."""
    t = np.arange(1900, 2021, 5.0)
    misfit = residuals(lambda p, t: p[0] / (1 + np.exp(p[1] * (p[2] - t))), [4e8, 0.025, 1975], t)

    def fun(p):
        return np.sum(misfit(p) ** 2)

    for seed in range(30):
        result = minimize(fun, [1e10, 0.1, 1e5], bounds=[(0, None)], maxfev=15_000, rng=seed)
        (top, rate, middle), shifts = result.x, np.log(10) * np.arange(1, 19)
        lower = [fun([top * np.exp(-shift), rate, middle - shift / rate]) for shift in shifts]
        assert not (result.success and np.nanmin(lower) < (1 - 1e-6) * result.fun), seed


@pytest.mark.parametrize(
    ("seed", "kind"), [(589, "bounds"), (1137, "bounds"), (1665, "bounds"), (3219, "constraint")]
)
def test_a_logistic_is_followed_out_of_its_exponential_limit(seed, kind):
    """The valley is too bent for a corridor, or falls only 1e12 times nearer to the bound."""
    rng, t = np.random.default_rng(seed), np.arange(1900, 2021, 5.0)

    def model(p):
        return p[0] / (1 + np.exp(p[1] * (p[2] - t)))

    truth = [10 ** rng.uniform(-3, 10), rng.uniform(0.015, 0.08), rng.uniform(1940, 2010)]
    y = model(truth) + 0.01 * model(truth).std() * rng.normal(size=t.size)
    x0 = 10 ** rng.uniform([-1, -2.5, 3.3], [2, -0.5, 5]) * [truth[0], 1, 1]
    result = minimize(lambda p: np.sum((model(p) - y) ** 2), x0, rng=seed, **POSITIVE[kind])
    assert not result.success or result.fun <= np.sum((model(truth) - y) ** 2)
