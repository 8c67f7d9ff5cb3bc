"""The promises hold for any mix of features."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

from nbcma import minimize
from nbcma.functions import rastrigin
from tests.helpers import NAMES, Spy

X0 = np.full(5, 3.0)


@settings(max_examples=200)
@given(
    variant=st.sampled_from(NAMES),
    n=st.integers(1, 6),
    seed=st.integers(0, 999),
    maxfev=st.integers(1, 2500),
    restarts=st.sampled_from([None, "ipop", "bipop"]),
    noise=st.booleans(),
    constrained=st.booleans(),
    integers=st.booleans(),
    history=st.booleans(),
    holes=st.booleans(),
)
def test_promises_hold_in_any_combination(
    variant, n, seed, maxfev, restarts, noise, constrained, integers, history, holes
):
    rng, n = np.random.default_rng(seed), 60 if variant == "lm-ma" else n
    low, high = np.array([(-np.inf, np.inf), (-2, 3), (1, np.inf), (1, 1), (1, 2)])[
        rng.integers(5, size=n)
    ].T
    if variant == "lm-ma":
        high = high + 1
    mask = integers & (rng.random(n) < (0.1 if variant == "lm-ma" else 0.5))

    def fun(x):
        return np.nan if holes and np.sin(50 * x.sum() + 1e-3) > 0.8 else rastrigin(x)

    spy = Spy(fun)
    result = minimize(
        spy,
        np.ones(n),
        1,
        variant,
        bounds=np.c_[low, high],
        integrality=mask,
        restarts=restarts,
        noise=noise,
        constraints=[LinearConstraint(np.ones(n), n - 0.5)] * constrained,
        maxfev=maxfev,
        tol=1e-2,
        history=history,
        rng=seed,
    )
    assert len(spy.points) == result.nfev <= maxfev
    points = np.array([*spy.points, result.x, result.mean])
    assert ((low <= points) & (points <= high)).all()
    assert_array_equal(points[:, mask], np.rint(points[:, mask]))
    if result.status != 3 and not noise:
        assert result.fun == fun(result.x)
        allowed = [not constrained or x.sum() >= n - 0.5 for x in spy.points]
        values = np.where(allowed, spy.values, np.nan)
        if result.status != 6 and result.fun != np.nanmin(values):  # equal to the tolerance
            assert result.fun < np.nanmin(values) + 0.1
            assert spy.points[np.nanargmin(values)] != pytest.approx(result.x, rel=1e-3, abs=0)
