"""The procedures that choose their own points, each on its own."""

from dataclasses import replace

import numpy as np
import pytest
from nbcma._search.check import check
from nbcma._search.curvature import hessian, principal_axes
from nbcma._search.findings import Brief
from nbcma._search.probing import Log, Probed
from nbcma._search.valley import Valley
from nbcma._search.vanishing import Descent, Shape
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from nbcma import Optimizer
from tests.helpers import seeds


def drive(procedure, fun, constraints=lambda X: np.zeros((len(X), 0))):
    """What the procedure returns, and how many points it asked for."""
    probed, count = None, 0
    try:
        while True:
            X = procedure.send(probed)
            probed = Probed(np.array([fun(x) for x in X], float), constraints(X))
            count += len(X)
    except StopIteration as end:
        return end.value, count


def asked(X):
    return (yield X).values


def rotated(seed, curvatures):
    n = len(curvatures)
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return axes, axes @ np.diag(curvatures) @ axes.T


@seeds
@pytest.mark.parametrize("least", [-0.01, 0.0, 0.01])
def test_the_softest_direction_is_the_least_eigenvector(least, seed):
    axes, H = rotated(seed, [least, 1, 2, 5])
    procedure = hessian(asked, np.zeros(4), 0.0, np.arange(4), np.full(4, 1e-3))
    found, count = drive(procedure, lambda x: x @ H @ x)
    assert_allclose(found, 2e-6 * H, atol=1e-18)
    assert_allclose(abs(principal_axes(found)[0] @ axes[:, 0]), 1)
    assert count == 4 * 5


def test_there_is_no_softest_direction_beside_a_failure():
    procedure = hessian(asked, np.zeros(2), 0.0, np.arange(2), np.ones(2))
    assert not principal_axes(drive(procedure, lambda x: np.inf if x[0] > 0 else 1.0)[0]).any()


def walked(fun, x):
    """The values on the walks from x."""
    x, seen = np.array(x, float), []

    def values(X):
        seen.extend((yield X).values)
        return np.array(seen[-len(X) :])

    rises = np.array([fun(x + step) - fun(x) for step in 1e-3 * np.eye(x.size)])
    h = 1e-3 * np.sqrt(1e-6 / rises)  # as in the check, each rises by 100 times the slack
    H = drive(hessian(asked, x, fun(x), np.arange(x.size), h), fun)[0]
    drive(Valley(x, fun(x), h, 1e-8, np.zeros(x.size, bool)).explore(values, H), fun)
    return np.array(seen)


@pytest.mark.parametrize(
    "floor",
    [
        lambda x: x[0] * x[1] ** 2 / 4 - 1,
        lambda x: x[0] + x[1] - 3,
        lambda x: np.log(x[0]) - 5 * (x[1] - 2) if x[0] > 0 else np.inf,
    ],
)
def test_a_walk_follows_a_level_floor_to_a_dip(floor):
    def fun(x):
        return 1 + floor(x) ** 2 - 0.01 * max(0, 1 - 10 * x[0])

    assert walked(fun, [1, 2]).min() < 0.995


def test_an_isolated_minimum_takes_no_walk():
    H = rotated(0, [1, 2, 5, 10])[1]
    assert not walked(lambda x: 1 + (x - 1) @ H @ (x - 1), np.ones(4)).size


@seeds
@pytest.mark.parametrize(("floor", "vanishes"), [(0.0, True), (1e-22, False)])
def test_a_descent_tells_zero_from_a_small_floor(floor, vanishes, seed):
    H, x = rotated(seed, [1, 2, 3, 5])[1], np.full(4, 1e-7)

    def fun(x):
        return x @ H @ x + floor

    settings = Optimizer(np.ones(4), 1.0)._search.settings
    descent = Descent(settings, Shape(np.arange(4), np.full(4, 1e-7), None), x, fun(x))
    assert drive(descent.vanishes(), fun)[0] == vanishes
    assert descent.f == fun(descent.x) <= 1.01 * floor + 1e-27


@pytest.mark.parametrize(("amplitude", "unresolved"), [(1.0, True), (2.0, False)])
def test_the_rounding_of_one_variable_excuses_no_other(amplitude, unresolved):
    """A few units in the last place of the phase are worth more than the whole value."""

    def fun(x):
        return 1e-24 * ((x[0] - 2) ** 2 + 0.1 + 100 * np.sin(x[1] - 1e14) ** 2)

    x, stds, none = np.array([amplitude, 1e14]), np.full(2, 1e-20), np.zeros(0)
    shape = Shape(np.arange(2), stds, None)
    brief = Brief(x, stds, np.ones(2), 1e-20, none, shape, False, none, np.zeros(2, bool))
    procedure = check(Optimizer(x, 1.0)._search.settings, brief, Log("check", x, fun(x)))
    assert drive(procedure, fun)[0].unresolved == unresolved


@pytest.mark.parametrize("claimed", [False, True])
@pytest.mark.parametrize("restart", [False, True])
def test_a_level_valley_is_left_to_a_restart_only_if_no_success_is_at_stake(restart, claimed):
    def fun(y):  # its sharp floor is level up to 10
        return 1 + abs(y[0] - y[1]) - np.clip(y[1] / 10 - 1, 0, 0.5)

    x, none = np.ones(2), np.zeros(0)
    brief = Brief(x, 1e-12 * x, x, 1e-9, none, None, True, none, np.zeros(2, bool), turns=True)
    brief = replace(brief, decisive=1e-9 * claimed, restart=restart)
    procedure = check(Optimizer(x, 1.0)._search.settings, brief, Log("check", x, fun(x)))
    assert (drive(procedure, fun)[0].lowest[0] < 0.99) == (claimed or not restart)


@pytest.mark.parametrize("descent", ["none", "along all", "off a constraint", "off a bound"])
@pytest.mark.parametrize(("n", "equalities"), [(4, 0), (6, 0), (6, 1), (6, 2)])
@pytest.mark.parametrize(("j", "misfit"), [(1, 1), (1, 1e-9), (1, 1e9), (0, 1e-11)])
def test_a_descent_is_found_where_constraints_meet(j, misfit, n, equalities, descent):
    """Two constraints and a bound hold the point, at prices far above the descent's slope."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, steps, A = rng.uniform(1, 2, n), 10 ** rng.uniform(-1, 1, n), rng.normal(size=(2, n))
        steps[j] *= misfit
        x[0] *= j  # then the variable with the wrong step has no size either
        normals = np.vstack([A, np.eye(n)[0]])
        multipliers = [1, -0.01 if descent == "off a constraint" else 1]
        slope = -np.r_[multipliers, -0.01 if descent == "off a bound" else 1] @ normals
        slope += 0.01 * (descent == "along all") * np.linalg.svd(normals)[2][-1]

        def fun(y, x=x, slope=slope):
            return slope @ (y - x) + (y - x) @ (y - x)

        linear = LinearConstraint(A, np.where(np.arange(2) < equalities, A @ x, -np.inf), A @ x)
        bounds = [(None, x[0]), *[(None, None)] * (n - 1)]
        settings = Optimizer(x, steps, bounds=bounds, constraints=linear)._search.settings
        brief = Brief(
            x, 1e-12 * x, steps, 1e-9, np.full(2, 1e-12), None, False, np.ones(2), np.zeros(n, bool)
        )
        procedure = check(settings, brief, Log("check", x, 0.0, settings.constraints(x[None])[0]))
        lowest = drive(procedure, fun, settings.constraints)[0].lowest[0]
        minimum = descent == "none" or (descent == "off a constraint" and equalities == 2)
        assert (lowest < -brief.slack) != minimum, (seed, lowest)


@pytest.mark.parametrize("distance", [0.0, 0.01])
@pytest.mark.parametrize("held_by", ["nothing", "an inequality", "an equality"])
@pytest.mark.parametrize("n", [3, 6])
def test_a_narrow_valley_is_followed_along_a_constraint(n, held_by, distance):
    """The minimum lies 1e-4 below the point, and no step off the valley's floor gains 1e-9."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, steps = rng.uniform(1, 2, n), 10 ** rng.uniform(-1, 1, n)
        normal, floor, *walls = np.linalg.qr(rng.normal(size=(n, n)))[0].T
        price = float(held_by != "nothing")
        A = np.vstack([floor, 1e4 * normal, 1e4 * np.array(walls)])

        def fun(y, best=x + distance * floor, A=A, slope=-price * normal):
            return slope @ (y - best) + np.sum((A @ (y - best)) ** 2)

        top = normal @ x + 1 - price
        linear = LinearConstraint([normal], top if held_by == "an equality" else -np.inf, top)
        settings = Optimizer(x, steps, constraints=linear)._search.settings
        ctol, logs = np.full(1, 1e-12), np.zeros(n, bool)
        brief = Brief(x, 1e-12 * x, steps, 1e-9, ctol, None, True, np.full(1, price), logs)
        log = Log("check", x, fun(x), settings.constraints(x[None])[0])
        gain = fun(x) - drive(check(settings, brief, log), fun, settings.constraints)[0].lowest[0]
        assert gain > 3e-5 if distance else gain < brief.slack, (seed, gain)


@pytest.mark.parametrize(("at_x0", "raised"), [(0.0, True), (1e10, False)])
def test_a_feasible_plateau_above_the_start_is_told_from_a_constant(at_x0, raised):
    x, steps = np.full(2, -9.0), np.ones(2)
    settings = Optimizer([1, 1], 1, constraints=LinearConstraint([1, 1], ub=-5))._search.settings
    brief = Brief(x, None, steps, 1e-5, np.zeros(1), None, False, np.zeros(1), np.zeros(2, bool))
    procedure = check(settings, brief, Log("check", x, 1e10, settings.constraints(x[None])[0]))
    finding = drive(procedure, lambda y: at_x0 if y.min() > 0 else 1e10, settings.constraints)[0]
    assert finding.raised == raised
