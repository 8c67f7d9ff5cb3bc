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


@seeds
def test_a_sharp_valley_that_stays_level_is_a_minimum(seed):
    result = minimize(lambda p: 1 + abs(p[0] * p[1] - 6), [1, 1], rng=seed)
    assert result.success
    assert result.x.prod() == pytest.approx(6)


@pytest.mark.parametrize("seed", range(4))
def test_a_level_valley_is_followed_to_its_inner_end(seed):
    """From ones the logarithm is a straight line, in which all three parameters trade off."""
    truth = [1e-7, 2e-11, 50]
    misfit = residuals(limits.diode, truth, np.linspace(1e-10, 5e-9, 20))

    def fun(p):
        return np.float32(np.sum((1e7 * misfit(p)) ** 2))

    result = minimize(fun, [1, 1, 1], bounds=[(0, None)], rng=seed)
    assert result.success
    assert result.fun <= fun(truth)
