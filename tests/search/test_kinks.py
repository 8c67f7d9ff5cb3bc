"""A valley with a sharp floor is no minimum."""

import pickle

import numba
import numpy as np
import pytest
from nbcma._search.kinks import Doubt, Stakes, unkink
from nbcma._search.vicinity import Vicinity
from scipy.optimize import LinearConstraint, linprog

from nbcma import Optimizer, minimize
from nbcma._search import rerun
from nbcma._search.runs import new_run
from perf import kinks, mixes
from tests.helpers import check, seeds, step, truthful
from tests.search.test_procedures import drive

SLACK = 1e-11


def explore(fun, x, low=-np.inf, **known):
    """The lowest value that the probes find, their number, and the doubt that is left."""
    values = []

    def rises(Y):
        assert (x + Y >= low).all()
        values.extend(found := (yield x + Y).values)
        return found - fun(x)

    around = Vicinity(rises, np.array([x - low, np.full(x.size, np.inf)]), SLACK, 8)
    h, stakes = np.full((2, x.size), 100 * SLACK), Stakes(abs(fun(x)) or np.inf, SLACK, **known)
    doubt, count = drive(unkink(around, h, np.ones((2, x.size)), stakes), fun)
    return min(values), count, doubt


def least_absolute_fit(seed, n):
    rng = np.random.default_rng(seed)
    A, b, E = 3 + rng.normal(size=(3 * n, n)), rng.normal(size=3 * n), np.eye(3 * n)
    cost, rows = np.r_[np.zeros(n), np.ones(3 * n)], np.block([[A, -E], [-A, -E]])
    return A, b, linprog(cost, rows, np.r_[b, -b], bounds=(None, None)).x[:n]


@seeds
@pytest.mark.parametrize("n", [2, 4, 9])
def test_every_vertex_but_the_lowest_has_a_way_down(n, seed):
    A, b, best = least_absolute_fit(seed, n)

    def fun(x):
        return abs(A @ x - b).sum()

    worst = np.argsort(abs(A @ best - b))[-n:]
    vertex = np.linalg.solve(A[worst], b[worst])
    assert explore(fun, vertex)[0] < fun(vertex) - 1e-4
    lowest, count, doubt = explore(fun, best)
    assert doubt is Doubt.NONE
    assert lowest > fun(best) - SLACK
    assert count < 15 * (n + 3) ** 2


def test_a_smooth_minimum_costs_four_probes_a_variable():
    assert explore(lambda x: 1e9 * x @ x, np.zeros(5))[1] == 4 * 5


@pytest.mark.parametrize("low", [0.0, np.array([0, -np.inf])], ids=["corner", "edge"])
@pytest.mark.parametrize("slope", [-0.01, 0.01])
def test_a_valley_that_meets_a_bound_is_followed_only_inwards(slope, low):
    lowest = explore(lambda x: abs(x[0] - 2 * x[1]) + slope * min(x[0], 1), np.zeros(2), low)[0]
    assert lowest < -1e-3 if slope < 0 else lowest >= 0


@seeds
@pytest.mark.parametrize("start", [1e-40, 1e-300])
@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, -1], ub=5)], ids=["free", "held"])
def test_a_logarithm_that_has_vanished_on_a_kink_comes_back(start, constraints, seed):
    def fun(x):
        return 10 * abs(x[0] + x[1] - 3) + abs(x[0] - x[1] - 1)

    check(minimize(fun, [3, start], log=True, constraints=constraints, rng=seed), [2, 1])


@pytest.mark.parametrize("seed", [19, 45, 166, 183, 203, 295, 314, 337, 338, 414, 448, 473, 697])
def test_fits_that_tempt_a_false_success(seed):
    assert truthful(kinks.trial(seed))


def test_a_corner_of_a_yes_or_no_constraint_that_rounding_has_crossed():
    assert truthful(kinks.trial(2490, twists=["verdict"]))


def test_the_default_variant_solves_such_fits():
    outcomes = [kinks.trial(seed) for seed in range(0, 25 * 7, 7)]
    assert all(map(truthful, outcomes))
    assert sum(solved and result.success for _, solved, result in outcomes) >= 23


@pytest.mark.parametrize("n", [5, 300])
def test_kinks_of_single_variables_cost_a_few_probes_each(n):
    _, count, doubt = explore(lambda x: 1 + abs(x).sum() + x @ x, np.zeros(n))
    assert (count, doubt) == (7 * n, Doubt.NONE)


@pytest.mark.parametrize("wall", [np.inf, 1e10, None], ids=["nan", "penalty", "steep"])
@pytest.mark.parametrize("slope", [0.0, 0.01])
def test_a_slanted_wall_is_followed(slope, wall):
    def fun(x):
        gap = x[0] + 2 * x[1]
        inside = 1 + gap + (x[0] - slope) ** 2
        return inside if gap >= 0 else wall or inside - 1e8 * gap

    lowest, _, doubt = explore(fun, np.zeros(2))
    assert (lowest, doubt) == (pytest.approx(1, abs=1e-9), Doubt.NONE)
    assert explore(fun, np.zeros(2), turns=True)[2] is Doubt.RETEST


def test_a_wall_that_too_many_variables_share_leaves_the_question_open():
    assert (
        explore(lambda x: 1 + x.sum() if x.sum() >= 0 else np.inf, np.zeros(101))[2] is Doubt.OPEN
    )


@numba.njit
def few_of_many(x, wall):
    """Its minimum is 1, where the first two variables are 2 and 1."""
    rest = 1 + ((x[2:] - 1) ** 2).sum()
    if not wall:
        return rest + 10 * abs(x[0] + x[1] - 3) + abs(x[0] - x[1] - 1)
    return rest + (x[0] - 1) ** 2 + x[1] ** 2 - 2 if x[0] + x[1] >= 3 else np.nan


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("wall", [False, True], ids=["kink", "wall"])
def test_two_variables_among_many_share_one(wall, seed):
    x0 = np.r_[5.0, 1e-40, np.full(118, 2.0)]
    result = minimize(few_of_many, x0, variant="sep-cma", args=(wall,), log=x0 != 2, rng=seed)
    check(result, np.r_[2, np.ones(119)], rtol=1e-3)


@seeds
@pytest.mark.parametrize("variant", ["cma", "sep-cma"])
def test_a_value_of_zero_at_the_start_has_not_vanished(variant, seed):
    def fun(x):
        return 1e9 * abs(x[0] - x[1]) + (x[0] - 1) ** 2 + (x[1] - 1) ** 2 - 2

    result = minimize(fun, [0, 0], variant=variant, maxfev=20_000, rng=seed)
    assert result.fun < -2 + 1e-4 or not result.success


@seeds
@pytest.mark.parametrize("unit", [1e-20, 1.0])
@pytest.mark.parametrize("variant", ["cma", "sep-cma", "map-cma"])
def test_a_value_that_is_small_only_beside_a_penalty_has_not_vanished(variant, unit, seed):
    def fun(x):
        return unit * (1e12 * abs(x[0] - x[1]) + x @ x)

    result = minimize(fun, [4.0, 2.0], variant=variant, maxfev=10_000, rng=seed)
    assert abs(result.x).max() < 0.02 or not result.success


def test_a_cone_in_many_variables_is_confirmed():
    tip = np.random.default_rng(0).normal(size=200)
    cone = numba.njit(lambda x, tip: np.sqrt(((x - tip) ** 2).sum()))
    check(minimize(cone, np.full(200, 2.0), variant="sep-cma", args=(tip,), rng=0), tip)


@pytest.mark.parametrize("twist", [name for name in kinks.TWISTS if name != "many"])
def test_fits_with_a_twist(twist):
    outcomes = [kinks.trial(seed, (2, 4), [twist]) for seed in range(21)]
    assert all(map(truthful, outcomes))
    assert any(result.success for _, _, result in outcomes)


@pytest.mark.parametrize("variant", ["cma", "auto"])
@pytest.mark.parametrize("maxfev", range(3000, 9000, 700))
def test_a_success_under_noise_and_constraints_returns_the_point_that_was_checked(variant, maxfev):
    result = minimize(
        lambda x: x @ x, [30.0, 20.0], variant=variant, noise=True, maxfev=maxfev, rng=maxfev,
        restarts="ipop" if variant == "cma" else None, constraints=LinearConstraint([1, 1], 2),
    )  # fmt: skip
    check(result, [1, 1], rtol=1e-3)
    assert result.maxcv == 0


def test_a_budget_that_ends_a_check_under_noise_returns_no_probe():
    options = {"noise": True, "constraints": LinearConstraint([1, 1], 2), "rng": 3000}
    whole = minimize(lambda x: x @ x, [30.0, 20.0], **options).nfev
    for maxfev in range(whole - 600, whole, 50):
        result = minimize(lambda x: x @ x, [30.0, 20.0], maxfev=maxfev, **options)
        assert result.x @ result.x == pytest.approx(result.fun, rel=1e-6)


def test_a_copy_goes_on_in_the_middle_of_a_second_run(monkeypatch):
    def fun(x):
        return x @ x if x[0] + 2 * x[1] >= 5 else np.nan

    def finish(opt, until=lambda: False):
        while not (opt.stop or until()):
            opt.tell(X := opt.ask(), [fun(x) for x in X])
        return opt

    begun = []
    monkeypatch.setattr(rerun, "new_run", lambda *args: begun.append(0) or new_run(*args))
    opt = finish(Optimizer([4.0, 4.0], variant="sep-cma", rng=0), lambda: begun)
    copy = pickle.loads(pickle.dumps(step(opt, fun, 10)))
    assert len(begun) in (1, 2)
    first, second = finish(opt).result, finish(copy).result
    assert (first.nfev, first.fun) == (second.nfev, second.fun)
    check(second, [1, 2], rtol=1e-3)


@pytest.mark.parametrize("seed", [773, 1330, 1393])
def test_a_wide_smooth_minimum_of_logarithms_is_no_kink(seed):
    outcome = mixes.trial(seed)
    assert outcome.solved
    assert outcome.success
