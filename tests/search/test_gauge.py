"""A start or a sigma0 that is far too large does not set the accuracy."""

import numpy as np
import pytest
from nbcma._search.gauge import gauge
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from nbcma import Optimizer, minimize
from nbcma.functions import sphere
from perf import mixes
from tests.helpers import assert_same, check, seeds, step
from tests.search.test_procedures import asked, drive

SUM = LinearConstraint([1, 1, 1], 6e-7)


def near_zero(x):
    return sphere(x - 1e-7)


def measured(fun, x, first, usual):
    space = Optimizer(x, 1)._search.settings.space
    x = np.array(x, float)
    return drive(gauge(asked, space, x, fun(x), np.array(first), x < -np.inf, usual), fun)[0]


def test_the_unit_is_the_largest_effect_of_a_variable_and_a_zero_gets_a_step_to_match():
    found = measured(lambda x: x @ [3, 1, 2e4], [2, 1, 0], [1e6, 1e-3, 1e6], 1e9)
    assert_allclose(found.unit, 6)
    assert_allclose(found.steps, [0.2, 1e-3, 1e-4])
    assert found.refutes(np.array([1e6, 1e-3, 1e-4]))
    assert not found.refutes(np.array([20, 1e-3, 1e-4]))


@pytest.mark.parametrize("width", [0.05, 3e-6, 3e-11])
@pytest.mark.parametrize("penalty", [lambda g: 1e10, lambda g: 1e10 * (1 + g), lambda g: 1e20 * g])
def test_the_unit_is_measured_inside_a_penalty(penalty, width):
    def fun(x):
        g = abs(x[0] - 2 * x[1]) - width
        return penalty(g) if g > 0 else x @ [3, 1]

    assert_allclose(measured(fun, [2, 1], [1.0, 1.0], 1e10).unit, 6, rtol=1e-3)


def test_a_penalty_far_below_the_assumed_unit_is_no_unit_either():
    found = measured(lambda x: 1e20 if abs(x[0] - 2) > 0.05 else x @ [3, 1], [2, 1], [1, 1.0], 1e30)
    assert_allclose(found.unit, 6)


def test_the_value_is_the_unit_where_every_step_meets_a_penalty():
    found = measured(lambda x: 7.0 if x[0] == x[1] else 1e10, [2, 2], [1.0, 1.0], 1e10)
    assert_allclose(found.unit, 7)


def test_a_unit_that_was_about_right_stands():
    assert measured(lambda x: x @ [3, 1], [2, 1], [1.0, 1.0], 100) is None


@seeds
def test_a_constrained_minimum_far_smaller_than_the_start(seed):
    check(minimize(near_zero, [1, 2, 3], constraints=SUM, rng=seed), np.full(3, 2e-7))


@seeds
@pytest.mark.parametrize("variant", ["cma", "map-cma"])
def test_a_vast_sigma0_on_a_kink(variant, seed):
    result = minimize(lambda x: abs(x[0] - 2.25) - 30, [1.5], 1e9, variant, rng=seed)
    check(result, [2.25], rtol=1e-6)


@seeds
@pytest.mark.parametrize("fun", [sphere, np.linalg.norm])
@pytest.mark.parametrize("top", [0, np.inf], ids=["equality", "inequality"])
def test_a_minimum_at_the_origin_has_no_unit_and_is_a_success(fun, top, seed):
    result = minimize(fun, [1, 2, 3], constraints=LinearConstraint([1, 1, 1], 0, top), rng=seed)
    check(result, np.zeros(3), atol=1e-5)


def test_a_checkpoint_keeps_the_new_units(tmp_path):
    opt = Optimizer([1, 2, 3], 1, constraints=SUM, rng=0)
    while opt._search.course.steps.max() > 1e-3:
        assert not opt.stop
        step(opt, near_zero)
    opt.save(tmp_path / "run.npz")
    twin = Optimizer.load(tmp_path / "run.npz", constraints=SUM)
    for one in opt, twin:
        while not one.stop:
            step(one, near_zero)
    assert_same(twin.result, opt.result)
    check(twin.result, np.full(3, 2e-7))


@pytest.mark.parametrize(
    ("seed", "variant"),
    [(3641, None), (5103, None), *((k, "map-cma") for k in (11152, 11658, 14438, 15822))],
)
def test_harsh_mixes_that_tempt_a_false_success(seed, variant):
    assert mixes.trial(seed, variant, harsh=True).faults == []


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_success_can_be_believed_after_a_harsh_start(first):
    outcomes = [mixes.trial(seed, harsh=True) for seed in range(first, first + 25)]
    assert [outcome for outcome in outcomes if outcome.faults] == []
    assert sum(outcome.solved and outcome.success for outcome in outcomes) >= 15
