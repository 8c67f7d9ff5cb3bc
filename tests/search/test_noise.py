"""Noisy objectives."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nbcma import functions, minimize
from nbcma.functions import sphere
from tests.helpers import Spy

X0 = np.full(5, 3.0)


def test_noise_handling_gets_through_heavy_noise():
    def error(seed, noise):
        noisy = functions.multiplicative_noise(functions.ellipsoid, 1.0, seed)
        return functions.ellipsoid(minimize(noisy, -np.ones(20), 1, noise=noise, rng=seed).mean)

    assert np.median([error(seed, True) for seed in range(3)]) < 1e-9
    assert np.median([error(seed, False) for seed in range(3)]) > 1


@pytest.mark.parametrize("restarts", [None, "ipop"])
def test_under_noise_the_answer_is_a_mean(restarts):
    spy = Spy(functions.additive_noise(sphere, 1.0, 0))
    result = minimize(spy, X0, 2, noise=True, restarts=restarts, maxfev=20_000, ftarget=-2, rng=0)
    assert min(spy.values) < -2 < result.fun == spy.values[-1]
    assert not result.success
    assert_array_equal(result.x, spy.points[-1])
    assert sphere(result.x) < 1.5
    if restarts is None:
        assert_array_equal(result.x, result.mean)
        assert result.nfev == 2 + result.nit * (result.popsize + 2)
