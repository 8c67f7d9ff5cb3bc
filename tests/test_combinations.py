"""The promises hold for any mix of features."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

from nbcma import minimize
from nbcma.functions import rastrigin
from perf import mixes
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
        assert result.fun == np.nanmin(np.array(spy.values)[allowed]) or result.status == 6


@pytest.mark.parametrize(
    "seed", [137, 1471, 1978, 2816, 5229, 5881, 7175, 7872, 12229, 15972, 19580, 20571, 38554]
)
def test_mixes_that_tempt_a_false_success(seed):
    """Far too wide a start, runaway multipliers, stale values, logarithms that vanish, edges."""
    assert mixes.trial(seed).faults == []


@pytest.mark.parametrize(
    ("variant", "seed"),
    [
        *(("bcma", k) for k in (59755, 60055, 61519, 66943, 605287)),
        *(("map-cma", k) for k in (61846, 67954, 79742, 91118, 106906, 136150, 137286, 162854)),
        *(("xnes-lra", k) for k in (114501, 150328, 470743, 513159)),
        *(("map-cma", k) for k in (400682, 447366)),
        *(("cma", k) for k in (192228, 290217, 416744)),
        ("lq-cma", 410765),
        ("xnes", 298968),
        ("sep-cma", 1022764),
    ],
)
def test_a_run_that_collapses_under_constraints_is_not_believed(variant, seed):
    assert mixes.trial(seed, variant).faults == []


@pytest.mark.parametrize("first", range(0, 300, 25))
def test_success_can_be_believed(first):
    outcomes = [mixes.trial(seed) for seed in range(first, first + 25)]
    assert [outcome for outcome in outcomes if outcome.faults] == []
    assert sum(outcome.solved and outcome.success for outcome in outcomes) >= 18
