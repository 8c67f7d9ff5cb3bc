"""A value that rounding could explain counts as 0 only if no objective lies beneath it."""

import numpy as np
import pytest
from nbcma._search.residue import _Floor, is_residue
from nbcma._search.vanishing import Descent, Shape
from scipy.optimize import LinearConstraint

from nbcma import Optimizer, minimize
from perf import exact, mixes, systems, valleys
from tests.helpers import seeds, truthful
from tests.search.test_procedures import asked, drive


@pytest.mark.parametrize(
    ("here", "there", "match"),
    [
        ([1, 2, 3, 4], [2, 3, 4, 5], True),
        ([1, 2, 3, 4], np.nextafter([1, 2, 3, 4], 9), False),
        ([1, 2, 3, 4], [3, 4, 5, 6], False),
        ([1e-3, 2, 3, 4], [2, 3, 4, 5], False),
        ([1, 1.01, 1.02], [1, 1.01, 1.02], False),
        ([1, 2, 3, 4], [], False),
    ],
    ids=["same", "last digit", "few", "only high", "crowded", "nothing"],
)
def test_two_floors_match_by_their_lowest_values(here, there, match):
    here, there = (_Floor(asked, 4, None, None, np.array(v, float)) for v in (here, there))
    assert here.matches(there) is there.matches(here) is match


@pytest.mark.parametrize("variant", ["cma", "sep-cma", "map-cma", "xnes"])
@pytest.mark.parametrize(("weight", "power"), [(1e16, 1), (1e20, 1), (1e30, 1), (1e30, 2)])
@pytest.mark.parametrize("start", [[0.25, 0.25, 0.5], [1, 2, 3]], ids=["feasible", "rough"])
@pytest.mark.parametrize("log", [False, True])
def test_a_huge_penalty_on_an_equality_hides_no_objective(log, start, weight, power, variant):
    def fun(x):
        with np.errstate(over="ignore"):
            return weight * abs(x.sum() - 1) ** power + ((x - [0.6, 0.3, 0.1]) ** 2).sum() + 1

    result = minimize(fun, start, variant=variant, log=log, maxfev=8000, rng=0)
    assert result.fun < 1.001 or not result.success


@pytest.mark.parametrize("n", [5, 128])
@pytest.mark.parametrize(
    ("bowl", "ftol", "residue"), [(0, 10, True), (1, 10, False), (0, 0.1, False)]
)
def test_an_objective_shows_beneath_a_penalty_that_no_point_meets(bowl, ftol, residue, n):
    """Without the bowl the least value is 1, which only a larger ftol can excuse."""

    def fun(x):  # no sum near 128 ends in these digits
        return 1e14 * abs(x.sum() - 128 - 1e-14) + bowl * np.mean((x / x0 - np.arange(n) % 2) ** 2)

    x0 = np.full(n, 128 / n)
    settings = Optimizer(x0, 1.0, popsize=12, ftol=ftol)._search.settings
    found, _ = drive(is_residue(asked, settings, x0, fun(x0), x0, np.ones(n)), fun)
    assert found is residue


@pytest.mark.parametrize("seed", [54021, 54058, 54988])
def test_a_value_of_a_few_roundings_is_no_proof(seed):
    assert truthful(valleys.trial(seed))


@pytest.mark.parametrize("seed", [10024, 10189, 10380, 10452, 10900, 11369, 11754, 12229, 13595])
def test_rounding_excuses_no_value_above_ftol(seed):
    assert truthful(valleys.trial(seed, huge=True))


@pytest.mark.parametrize("variant", ["cma", "sep-cma", "map-cma", "lq-cma"])
@pytest.mark.parametrize(("unit", "weight"), [(1e-15, 1e9), (1e-22, 1e2), (1e-24, 1e-4)])
@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.parametrize("constrained", [False, True])
def test_an_objective_below_ftol_is_not_lost_beneath_a_penalty(
    constrained, n, unit, weight, variant
):
    best = np.linspace(1, 2, n)

    def fun(x):
        return weight * (x @ x - best @ best) ** 2 + unit * (((x - best) ** 2).sum() + 1)

    constraints = LinearConstraint(np.ones(n), ub=100) if constrained else ()
    result = minimize(
        fun, 2 * best[::-1], None, variant, constraints=constraints, maxfev=8000, rng=0
    )
    assert abs(result.x - best).max() < 0.01 or not result.success


@pytest.mark.parametrize("seed", [10001, 10012, 10015, 10043, 10068, 10090, 10162, 10400, 10617])
def test_a_run_that_has_collapsed_proves_nothing_about_a_tiny_value(seed):
    assert truthful(valleys.trial(seed, huge=True, tiny=True))


@pytest.mark.parametrize(
    "seed", [10056, 10136, 11035, 11097, 11139, 11141, 11266, 11385, 12260, 12351]
)
def test_an_objective_below_ftol_and_below_the_rounding_of_a_penalty_is_seen(seed):
    assert truthful(valleys.trial(seed, huge=True, tiny=True))


@pytest.mark.parametrize("seed", [116, 445, 467, 512, 542])
def test_an_objective_beneath_the_rounding_of_many_residuals_is_seen(seed):
    assert truthful(exact.trial(seed, beneath=True))


@pytest.mark.parametrize("unit", [0, 1e-28, 1e-34, 1e-40])
@pytest.mark.parametrize("loss", [np.sum, np.mean])
@pytest.mark.parametrize("seed", range(2))
def test_a_value_that_vanishes_in_a_valley_too_large_for_a_hessian(seed, loss, unit):
    rng = np.random.default_rng(seed)
    A, best = rng.normal(size=(7, 14)), rng.uniform(0.5, 2, 14)

    def fun(x):
        return loss((A @ x - A @ best) ** 2) + unit * ((x - best) ** 2).sum()

    result = minimize(fun, rng.uniform(1, 5, 14), maxfev=8000, rng=seed)
    assert result.fun < 1e-20
    assert result.success is (unit == 0)


@pytest.mark.parametrize("beneath", [False, True])
def test_random_systems_of_equations(beneath):
    assert all(truthful(systems.trial(seed, beneath)) for seed in range(4))


def test_a_restart_that_rounds_lower_does_not_undo_a_confirmed_zero():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(4, 6)), rng.normal(size=4)
    for maxfev in range(4000, 12000, 1000):
        result = minimize(
            lambda x: ((A @ x - b) ** 2).sum(), np.ones(6), None, "auto", maxfev=maxfev, rng=0
        )
        assert result.success


@seeds
@pytest.mark.parametrize("rank", [29, 30])
def test_a_descent_returns_to_a_bowl_and_not_to_a_point_of_a_valley(rank, seed):
    n, rng = 30, np.random.default_rng(seed)
    A = (np.linalg.qr(rng.normal(size=(n, n)))[0] * np.linspace(1, 2, n))[:rank]
    x, shape = np.ones(n), Shape(np.arange(n), np.full(n, 1e-9), None)
    descent = Descent(Optimizer(x, 1.0)._search.settings, shape, x, 0.0)
    returned, count = drive(descent.returns(x), lambda y: ((A @ (y - 1)) ** 2).sum())
    assert returned is (rank == n)
    assert count < 12 * n or not returned


def test_a_blurred_valley_under_constraints_is_not_passed_as_smooth():
    assert truthful(valleys.trial(1361, huge=True))


T = np.linspace(0, 3, 12)
EXACT = {
    "one equation": lambda x: x[0] + 2 * x[1] - x[2] - 1,
    "product": lambda x: x[0] * x[1] * np.exp(-x[2] * T) - 1.7 * np.exp(-0.8 * T),
    "collinear": lambda x: (x[0] - 1.1) * T + (x[1] - 0.7) * (2 * T + 1) + x[2] - 0.3,
    "determined": lambda x: x[0] * np.exp(-x[1] * T) + x[2] - 1.7 * np.exp(-0.8 * T) - 0.3,
}


@seeds
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("name", EXACT)
def test_an_exact_fit_is_confirmed(name, power, seed):
    result = minimize(lambda x: (abs(EXACT[name](x)) ** power).sum(), [2, 1, 0.5], rng=seed)
    assert result.success
    assert np.max(abs(EXACT[name](result.x))) < 1e-7


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("name", "options"), [("determined", {}), ("collinear", {"ftol": 1.0})])
def test_an_exact_fit_in_large_units_needs_one_place_or_a_larger_ftol(name, options, power):
    def fun(x):
        return (abs(1e12 * EXACT[name](x)) ** power).sum()

    result = minimize(fun, [2, 1, 0.5], rng=0, **options)
    assert result.success
    assert np.max(abs(EXACT[name](result.x))) < 1e-7


def test_random_exact_fits():
    outcomes = [exact.trial(seed) for seed in range(20)]
    assert all(solved for _, solved, _ in outcomes)
    assert sum(result.success for _, _, result in outcomes) >= 15


@seeds
@pytest.mark.parametrize(
    "shape",
    [
        lambda z: z[0] ** 2 + 100 * np.linalg.norm(z[1:]),
        lambda z: np.sqrt((abs(z) ** [2, 4, 6]).sum()),
        lambda z: abs(z[0]) + z[1:] @ z[1:],
    ],
    ids=["sharp ridge", "different powers", "one kink"],
)
def test_a_sharp_minimum_at_the_origin_is_confirmed(shape, seed):
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    result = minimize(lambda x: shape(Q @ x), [1, 2, 3], rng=seed)
    assert result.success
    assert abs(result.x).max() < 1e-12
    assert result.nfev < 6000


@pytest.mark.parametrize("shorten", [np.float32, "{:g}".format, "{:.2e}".format])
@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("seed", range(3))
def test_values_with_few_digits_prove_neither_a_bowl_nor_a_level_floor(seed, n, shorten):
    rng = np.random.default_rng(seed)
    A, best = rng.normal(size=(n - 1, n)), rng.uniform(0.5, 2, n)

    def fun(x):
        return float(shorten(((A @ (x - best)) ** 2).sum() + 1e-36 * ((x - best) ** 2).sum()))

    result = minimize(fun, rng.uniform(1, 5, n), maxfev=8000, rng=seed)
    assert abs(result.x - best).max() < 0.01 or not result.success


@pytest.mark.parametrize("unit", [1e-28, 1e-29, 1e-30])
@pytest.mark.parametrize("seed", range(4))
def test_an_objective_in_single_precision_is_not_taken_for_rounding(seed, unit):
    rng = np.random.default_rng(seed)
    A, best = rng.normal(size=(3, 6)), rng.uniform(0.5, 2, 6)

    def fun(x):
        return ((A @ (x - best)) ** 2).sum() + float(np.float32(unit * ((x - best) ** 2).sum()))

    result = minimize(fun, rng.uniform(1, 5, 6), maxfev=12000, rng=seed)
    assert abs(result.x - best).max() < 0.01 or not result.success


@pytest.mark.parametrize("seed", [1139, 1484, 2369])
def test_an_objective_that_is_all_of_the_lowest_value_fits_no_grid(seed):
    assert truthful(systems.trial(seed, beneath=True))


@pytest.mark.parametrize("unit", [1e-32, 1e-40, 1e-50])
@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.parametrize("centre", [0.0, 1.1])
@pytest.mark.parametrize("seed", range(2))
def test_a_variable_is_not_lost_in_what_a_vanished_value_leaves(seed, centre, power, unit):
    def fun(x):
        return abs(x[0] - centre) ** power + unit * (x[1] - 2) ** 2

    result = minimize(fun, [3, 3], maxfev=5000, rng=seed)
    assert abs(result.x[1] - 2) < 0.01 or not result.success


@pytest.mark.parametrize("unit", [1e-20, 1e-30, 1e-40])
@pytest.mark.parametrize(("n", "integers"), [(4, 4), (3, 2), (4, 1)])
@pytest.mark.parametrize("constraints", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_an_integer_with_a_tiny_effect_is_not_left_behind(seed, constraints, n, integers, unit):
    best, weights = 2.0 + 3 * np.arange(n), np.r_[unit, np.ones(n - 1)]

    def fun(x):
        return weights @ (x - best) ** 2

    result = minimize(
        fun,
        np.full(n, 30.0),
        integrality=np.arange(n) < integers,
        constraints=LinearConstraint(np.ones(n), ub=1000) if constraints else (),
        maxfev=4000,
        rng=seed,
    )
    lowest = min(fun(result.x + step * np.eye(n)[0]) for step in (-1, 1))
    assert lowest >= result.fun or not result.success
    assert constraints or result.x[0] == 2 or not result.success


@seeds
def test_a_tiny_least_value_is_confirmed_with_integers(seed):
    best, mask = 2.0 + 3 * np.arange(4), np.arange(4) < 1
    x0 = np.full(4, 30.0)
    result = minimize(lambda x: ((x - best) ** 2).sum() + 1e-25, x0, integrality=mask, rng=seed)
    assert result.success
    assert abs(result.x - best).max() < 1e-9


def test_a_value_near_0_with_no_real_variable_to_follow_it_down():
    outcome = mixes.trial(8193)
    assert (outcome.solved, outcome.success, bool(outcome.faults)) == (True, True, False)
