"""The plain call, without sigma0."""

import numpy as np
import pytest
from scipy.optimize import rosen

from nbcma import Optimizer, minimize
from nbcma.functions import rastrigin, sphere
from tests.helpers import check, seeds

X0 = np.full(5, 3.0)


pytestmark = pytest.mark.filterwarnings("ignore:overflow")


@seeds
@pytest.mark.parametrize("top", [1e3, 1e6])
def test_a_decay_fit_in_a_loose_box(top, seed):
    t = np.linspace(0, 5, 20)
    y = 3 * np.exp(-0.7 * t) + 1

    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] - y) ** 2)

    check(minimize(misfit, [2.5, 1, 0.8], bounds=[(0, top)], rng=seed), [3, 0.7, 1])


@seeds
@pytest.mark.parametrize("rate", [1e-3, 1e-16])
def test_a_decay_fit_with_a_tiny_rate(rate, seed):
    t = np.linspace(0, 2.5 / rate, 12)
    y = 3000 + 900 * np.exp(-rate * t)

    def misfit(p):
        return np.sum((p[2] + p[1] * np.exp(-p[0] * t) - y) ** 2)

    check(minimize(misfit, [0.8 * rate, 1000, 2900], rng=seed), [rate, 900, 3000])


@seeds
@pytest.mark.parametrize("top", [1e30, 3.4e38, 1e99])
def test_a_vast_upper_bound(top, seed):
    check(
        minimize(lambda x: np.sum(x + 1 / x), [30, 20, 5], bounds=[(1e-12, top)], rng=seed),
        np.ones(3),
    )


@pytest.mark.parametrize("x0", [0.0, 1e-9, 0.5, 30.0])
@pytest.mark.parametrize("units", [[1e-12] * 3, [1e12] * 3, [1e-12, 1, 1e12]])
def test_units_do_not_matter_even_from_zero(units, x0):
    units = np.array(units)
    result = minimize(lambda x: rosen(x / units), x0 * units, rng=0)
    check(result, units)


def test_a_variable_far_from_its_origin():
    check(
        minimize(lambda x: np.hypot(1, x[0] - 1e9) + (x[1] - 2) ** 2, [1e9 + 3, 1], rng=0),
        [1e9, 2],
        atol=1e-2,
        rtol=0,
    )


@pytest.mark.parametrize("x0", [0.0, 0.01, 1.0, -4.0])
def test_a_sensible_box_is_searched_as_a_whole(x0):
    """The start lies in a small basin, and most of the box slopes to a deeper one."""

    def fun(x):
        return min(5 + 30 * sphere(x - x0), 0.2 * sphere(x - 3.5))

    for seed in range(3):
        check(minimize(fun, [x0] * 4, bounds=[(-5, 5)], rng=seed), [3.5] * 4)


def test_restarts_look_further_than_the_first_run():
    assert minimize(rastrigin, [3] * 3, restarts="bipop", ftarget=1e-8, rng=0).success


def test_probes_come_in_batches_of_popsize():
    opt = Optimizer([1e-6, 0, 300], popsize=5, rng=0)
    while not opt.stop:
        X = opt.ask()
        assert X.shape == (5, 3)
        opt.tell(X, [sphere(x / [1e-6, 1e4, 100] - 2) for x in X])
    check(opt.result, [2e-6, 2e4, 200])
    assert opt.result.nfev == 5 * opt.result.nit


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("shape", "truth", "x0"),
    [
        (lambda u: np.exp(-u * u / 2), [1200, 656.3, 0.6, 80], [3000, 656, 2, 50]),
        (lambda u: 1 / (1 + u * u), [-0.6, 6.0004e9, 3e5, 1], [-0.5, 6e9, 1e6, 1]),
        (np.tanh, [2, 8979e3, 15, 1], [5, 8979.02e3, 30, 1.5]),
    ],
    ids=["spectral line", "resonance", "edge"],
)
def test_a_narrow_peak_far_from_the_origin_is_not_stepped_over(shape, truth, x0, seed):
    t = truth[1] + truth[2] * np.linspace(-12, 10, 120)

    def model(p):
        return p[0] * shape((t - p[1]) / p[2]) + p[3]

    y = model(truth) + 0.01 * truth[0] * np.random.default_rng(1).normal(size=t.size)
    result = minimize(lambda p: np.sum((model(p) - y) ** 2), x0, rng=seed)
    assert result.success
    assert result.fun <= np.sum((model(truth) - y) ** 2)
