"""Starts at 0, on a tiny bound or at 1 say nothing about the size of a variable."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import pdist

from nbcma import minimize

seeds = pytest.mark.parametrize("seed", range(2))

# H2, O2, H2O, H, O and OH: their potentials, and the atoms in them.
POTENTIALS = np.array([0, 0, -23.2, 19.9, 19.3, 2.8])
BALANCE = LinearConstraint([[2, 0, 2, 1, 0, 1], [0, 2, 1, 0, 1, 1]], [2, 1.5], [2, 1.5])


@seeds
@pytest.mark.parametrize(
    ("trace", "options"),
    [
        (1e-30, {}),
        (1e-300, {}),
        (1e-30, {"sigma0": [0.1] * 2 + [1e-31] * 4}),
        (1e-10, {"log": True}),
    ],
)
def test_products_that_start_on_a_tiny_bound(trace, options, seed):
    result = minimize(
        lambda x: x @ (POTENTIALS + np.log(x / x.sum())),
        [1, 0.75] + [trace] * 4,
        bounds=[(trace, 10)],
        constraints=BALANCE,
        rng=seed,
        **options,
    )
    assert result.success
    assert result.fun == pytest.approx(-23.8255, abs=1e-4)


@seeds
@pytest.mark.parametrize("sigma0", [None, [1, 1e-101]])
def test_a_tiny_start_without_constraints(sigma0, seed):
    result = minimize(lambda x: ((x - 2) ** 2).sum() + 1, [1, 1e-100], sigma0, rng=seed)
    assert result.success
    assert_allclose(result.x, 2, rtol=1e-4)


@seeds
@pytest.mark.parametrize("decades", [(-40, -40), (-25, -50), (-12, 12), (0, 15), (9, 18)])
def test_a_linear_fit_from_ones(decades, seed):
    t, units = np.linspace(0.1, 3, 20), 10.0 ** np.array(decades)
    basis = np.c_[t, t * t]
    y = basis @ [1.3, -0.7] + np.random.default_rng(0).normal(0, 0.01, t.size)
    result = minimize(lambda p: ((basis @ (p / units) - y) ** 2).sum(), [1, 1], rng=seed)
    assert result.success
    assert_allclose(result.x / units, np.linalg.lstsq(basis, y)[0], rtol=1e-5)


@seeds
@pytest.mark.parametrize("unit", [1e-7, 1e-12])
@pytest.mark.parametrize("top", [1e6, 1e12])
def test_a_wide_box_does_not_loosen_an_equality(top, unit, seed):
    """Problem 9 of Hock and Schittkowski. At its start the second variable has no effect."""
    result = minimize(
        lambda x: np.sin(np.pi * x[0] / 12) * np.cos(np.pi * x[1] / 16),
        [0, 0],
        bounds=[(-10, 10), (-top, top)],
        constraints=LinearConstraint([4 * unit, -3 * unit], 0, 0),
        rng=seed,
    )
    assert result.success
    assert 4 * result.x[0] == pytest.approx(3 * result.x[1], rel=1e-4)


@seeds
def test_a_start_that_misses_one_equality_only_by_rounding(seed):
    def acetic_acid(x):
        h, oh, ion, acid = x
        return [h * oh - 1e-14, h * ion - 1.8e-5 * acid, ion + acid - 0.1, h - oh - ion]

    balances = {"type": "eq", "fun": acetic_acid}
    x0 = [1e-7, 1e-7, 0.05, 0.05]
    result = minimize(lambda x: 0.0, x0, bounds=[(0, 1)], constraints=balances, rng=seed)
    assert result.success
    assert result.x[0] == pytest.approx(1.3327e-3, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_an_idle_generator_is_switched_off(seed):
    """Its power must then be 0 exactly, where the constraint meets the bound."""
    limits = LinearConstraint(np.c_[-2.5e8 * np.eye(3), np.eye(3)], ub=0)
    result = minimize(
        lambda x: x @ [500, 300, 100, 10e-6, 14e-6, 25e-6],
        [1, 1, 1, 0, 0, 0],
        bounds=[(0, 1)] * 3 + [(0, None)] * 3,
        integrality=np.arange(6) < 3,
        constraints=[limits, LinearConstraint(np.arange(6) >= 3, lb=3.2e8)],
        rng=seed,
    )
    assert result.success
    assert ((result.x[3:] > 1) == result.x[:3]).all()


@seeds
@pytest.mark.parametrize("unit", [1, 1e-10])
def test_a_cluster_that_can_turn_freely_in_metres(unit, seed):
    def lennard_jones(x):
        attraction = (3.4 * unit / pdist(x.reshape(-1, 3))) ** 6
        return 4 * np.sum(attraction**2 - attraction)

    result = minimize(
        lennard_jones, unit * np.array([0, 0, 0, 4, 0, 0, 0, 4, 0, 4, 4, 0]), rng=seed
    )
    assert result.success
    assert result.fun == pytest.approx(-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("offset", [-3, 3])
def test_a_corner_at_the_origin_is_no_plateau(offset, seed):
    line = LinearConstraint([4e-9, -3e-9], 0, 0)
    options = {"bounds": [(0, 10), (0, 1e6)], "constraints": line, "rng": seed}
    result = minimize(lambda x: offset + x[0] + x[1] ** 2, [1, 1], **options)
    assert result.success
    assert result.fun == pytest.approx(offset)


@seeds
@pytest.mark.parametrize("start", [1e-30, 1e-9, 0.1, 100])
@pytest.mark.parametrize("low", [-np.inf, 0], ids=["inequality", "equality"])
@pytest.mark.parametrize("ratio", [1, 2])
def test_a_constraint_through_the_origin_sets_no_scale(ratio, low, start, seed):
    line = LinearConstraint([1, -ratio], low, 0)
    result = minimize(lambda x: ((x - [3, 1]) ** 2).sum(), [start] * 2, constraints=line, rng=seed)
    assert result.success
    assert_allclose(result.x, [[2, 2], [2.8, 1.4]][ratio - 1], rtol=1e-4)


@seeds
@pytest.mark.parametrize("unit", [1, 1e12])
def test_an_equality_written_as_two_inequalities(unit, seed):
    both = {"type": "ineq", "fun": lambda x: [x[0] - 2 * x[1], 2 * x[1] - x[0]]}
    result = minimize(
        lambda x: ((x / unit - [1, 2]) ** 2).sum(), [0, 0], constraints=both, rng=seed
    )
    assert result.success
    assert_allclose(result.x / unit, [1.6, 0.8], rtol=1e-4)


@seeds
def test_ctol_0_keeps_two_opposite_inequalities_exact(seed):
    both = {"type": "ineq", "fun": lambda x: [x[0] - 2 * x[1], 2 * x[1] - x[0]]}
    options = {"constraints": both, "ctol": 0, "rng": seed}
    result = minimize(lambda x: ((x - [1, 2]) ** 2).sum(), [0, 0], **options)
    assert result.x[0] == 2 * result.x[1]
    assert_allclose(result.x, [1.6, 0.8], rtol=1e-4)


def test_inequalities_that_only_agree_at_the_start_stay_inequalities():
    others = {"type": "ineq", "fun": lambda x: [x[0], -x[1], x[0] + x[1] + 1, 1 - x[0] - x[1]]}
    result = minimize(lambda x: ((x - [2, -2]) ** 2).sum(), [0, 0], constraints=others, rng=0)
    assert_allclose(result.x, [2, -2], rtol=1e-4)


@seeds
def test_the_offset_of_a_clock_does_not_loosen_an_equality(seed):
    now, minute = 1.7e9, LinearConstraint([-1, 1], 60, 60)
    options = {"bounds": [(now, None)], "constraints": minute, "rng": seed}
    result = minimize(lambda x: x[1] - now, [now, now], **options)
    assert result.success or result.stop == "unconfirmed"  # a return's steps follow the offset
    assert_allclose(result.x - now, [0, 60], atol=1e-3)


@seeds
def test_a_narrow_line_in_a_wide_box(seed):
    def fun(x):
        return 1 + (((x - 4.3e14) / 300 - [1, 2]) ** 2).sum()

    result = minimize(fun, [4.3e14] * 2, bounds=[(0, 8.6e14)], rng=seed)
    assert result.fun < 1 + 1e-6


@seeds
def test_factors_that_start_at_0_matter_together(seed):
    result = minimize(lambda x: (x[0] * x[1] - 1) ** 2 + x[2] ** 2, [0, 0, 3], rng=seed)
    assert result.fun < 1e-10


@seeds
def test_a_switch_that_is_off_leaves_only_0(seed):
    limits = {"type": "ineq", "fun": lambda x: 1e3 * x[2:] - abs(x[:2])}
    result = minimize(
        lambda x: ((x[:2] - [3, 1]) ** 2).sum(),
        np.zeros(4),
        bounds=[(None, None)] * 2 + [(0, 1)] * 2,
        integrality=[0, 0, 1, 1],
        constraints=[limits, LinearConstraint([0, 0, 1, 1], 1, 1)],
        rng=seed,
    )
    assert result.success
    assert_allclose(result.x[:2], [3, 1] * result.x[2:], rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_terms_of_a_ratio_do_not_vanish_together(seed):
    quotient = {"type": "eq", "fun": lambda x: x[0] * x[1] / (x[2] * x[3]) - 4}
    options = {"bounds": [(0, None)], "constraints": quotient, "rng": seed}
    with np.errstate(all="ignore"):
        result = minimize(lambda x: ((x - [1, 2, 3, 1]) ** 2).sum(), np.ones(4), **options)
    assert result.fun == pytest.approx(0.66695, rel=1e-4)


@seeds
@pytest.mark.parametrize("trace", [1e-12, 1e-20])
@pytest.mark.parametrize("tie", [lambda x: x[0] / x[1] - 2, lambda x: x[0] - 2 * x[1]])
def test_nor_do_they_stay_on_a_tiny_bound(tie, trace, seed):
    options = {"bounds": [(trace, 1e6)], "log": True, "constraints": {"type": "eq", "fun": tie}}
    result = minimize(
        lambda x: ((x - [1, 2, 3]) ** 2).sum(), [trace, trace, 1], rng=seed, **options
    )
    assert result.success
    assert result.fun == pytest.approx(1.8, rel=1e-4)


@seeds
@pytest.mark.parametrize("unit", [1e-6, 1e-12])
def test_a_target_is_not_bought_by_a_far_start(unit, seed):
    parabola = {"type": "eq", "fun": lambda x: unit * x[1] - x[0] ** 2}
    options = {"constraints": parabola, "ftarget": 0.826, "rng": seed}
    result = minimize(lambda x: ((x / unit - [2, 1]) ** 2).sum(), [1, 1], **options)
    assert result.success
    assert unit * result.x[1] == pytest.approx(result.x[0] ** 2, rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("cost", "equality", "x0"),
    [
        (
            lambda n, r, h: 2 * n * r * (r + h) + 100 / n,
            lambda n, r, h: n * r * r * h / 30,
            [1, 0, 0],
        ),
        (lambda n, r, h: n * r + (h - 1) ** 2 + n, lambda n, r, h: r**n / 100, [1, 1, 1]),
    ],
    ids=["tanks", "stages"],
)
def test_an_integer_does_not_loosen_an_equality(cost, equality, x0, seed):
    units = np.array([1, 1 if x0[1] else 1e-6, 1])
    result = minimize(
        lambda x: cost(*x / units),
        x0,
        bounds=[(1, 20), (0, None), (0, None)],
        integrality=[1, 0, 0],
        constraints={"type": "eq", "fun": lambda x: 3e-8 * (equality(*x / units) - 1)},
        rng=seed,
    )
    assert result.success
    assert equality(*result.x / units) == pytest.approx(1, rel=1e-4)


def test_the_ladder_ends_for_a_huge_variable_without_effect():
    result = minimize(lambda x: 1 + (x[0] - 2) ** 2, [1, 1e80], maxfev=20_000, rng=0)
    assert result.stop == "ftol"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@seeds
@pytest.mark.parametrize(
    ("fun", "equality", "start", "best"),
    [
        (lambda x: -x[0] * x[1], lambda x: 2 * x[0] + x[1] - 100, 1, [25, 50]),
        (lambda x: x[0] * x.sum(), lambda x: x[0] ** 2 * x[1] - 2e-3, 1e-3, [0.1, 0.2]),
    ],
    ids=["fence", "can"],
)
def test_logarithms_that_vanish_from_an_equality(fun, equality, start, best, seed):
    equality = {"type": "eq", "fun": equality}
    result = minimize(fun, [start] * 2, log=True, constraints=equality, rng=seed)
    assert result.success
    assert_allclose(result.x, best, rtol=1e-3)


@seeds
def test_an_equality_beside_a_power_that_is_pinned_at_0(seed):
    def ranges(x):
        return np.r_[x[:3] * [4.5e8, 3.5e8, 2e8] - x[3:], x[3:] - x[:3] * 5e7]

    result = minimize(
        lambda x: x @ [500, 400, 200, 5.3e-6, 5.5e-6, 7e-6] + 4e-15 * x[3:] @ x[3:],
        np.zeros(6),
        bounds=[(0, 1)] * 3 + [(0, None)] * 3,
        integrality=np.arange(6) < 3,
        constraints=[{"type": "ineq", "fun": ranges}, LinearConstraint(np.arange(6) > 2, 6e8, 6e8)],
        rng=seed,
    )
    assert result.success
    assert ((result.x[3:] > 0) == result.x[:3]).all()


@seeds
def test_a_fixed_cost_does_not_pass_for_steps_that_are_too_short(seed):
    result = minimize(
        lambda x: 1e7 + 1e-3 * x[0] + 1e3 / x[1] + x[2],
        [1, 1, 1],
        bounds=[(1e-9, None)],
        constraints={"type": "ineq", "fun": lambda x: x[0] * x[2] - 100 * x[1] ** 2},
        rng=seed,
    )
    assert result.success
    assert result.fun - 1e7 == pytest.approx(50.2973, abs=1e-3)


def test_fun_belongs_to_x_where_every_violation_is_infinite():
    nowhere = {"type": "eq", "fun": lambda x: np.inf}
    result = minimize(lambda x: x @ x, [3, 4], constraints=nowhere, rng=0)
    assert result.stop == "infeasible"
    assert result.fun == result.x @ result.x
