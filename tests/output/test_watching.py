"""History, plots, the progress bar, profiles and the command line."""

import pickle

import numba
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import nbcma
from nbcma import minimize
from nbcma.__main__ import STARTS, main
from nbcma.functions import rastrigin, rosenbrock, sphere
from tests.helpers import NAMES, Spy, assert_same, dimension, step

X0 = np.full(3, 3.0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_history_records_each_generation():
    spy = Spy(rosenbrock)
    result = minimize(spy, X0, 1, maxiter=30, history=True, rng=0)
    h = pickle.loads(pickle.dumps(result)).history
    table, values = pd.DataFrame(h), np.reshape(spy.values[1:-1], (30, -1))
    assert_array_equal(table[["best", "median", "worst"]], np.sort(values)[:, [0, 3, 6]])
    assert_array_equal(table["nfev"], 1 + 7 * table["nit"])
    assert_array_equal(h["mean"][-1], result.mean)
    assert_allclose(h.axes[-1] ** 2, np.linalg.eigvalsh(result.cov)[::-1])
    assert "30 generations" in repr(h)
    assert "median" in repr(result)
    del result["history"]
    assert_same(result, minimize(rosenbrock, X0, 1, maxiter=30, rng=0))


@pytest.mark.parametrize("bounds", [None, [(2, 9)]])
@pytest.mark.parametrize("variant", ["cma", "sep-cma", "lq-cma"])
def test_the_compiled_loop_keeps_the_same_history(variant, bounds):
    def solve(**options):
        given = {"bounds": bounds, "maxiter": 200, "history": True, "rng": 0}
        return minimize(rosenbrock, np.full(30, 3.0), 1, variant, **given, **options)

    assert_same(solve(), solve(callback=lambda x: None))


def test_interpolated_axes_are_close_and_the_last_are_exact():
    opt, axes = nbcma.Optimizer(np.full(30, 3.0), 1, history=True, rng=0), []
    for _ in range(150):
        axes.append(np.linalg.eigvalsh(step(opt, rosenbrock).cov)[::-1] ** 0.5)
    np.testing.assert_allclose(opt.result.history.axes, axes, rtol=0.1)
    np.testing.assert_allclose(opt.result.history.axes[[0, -1]], np.array(axes)[[0, -1]])


def test_history_thins_out():
    opt = nbcma.Optimizer(X0, history=True, rng=0)
    opt._recorder._capacity = 16
    for _ in range(101):
        opt.tell(opt.ask(), np.arange(7))
    assert opt.result.history.nit.tolist() == [*range(8, 101, 8), 101]


@pytest.mark.parametrize("variant", NAMES)
def test_plot(variant):
    result = minimize(
        rastrigin, np.full(dimension(variant, 2), 3), 2, variant, maxiter=60, history=True, rng=0
    )
    figure = nbcma.plot(result)
    figure.canvas.draw()
    assert len(figure.axes) == 4 + (variant in ("lra-cma", "xnes-lra", "psa-cma"))
    assert_array_equal(figure.axes[1].lines[0].get_ydata(), result.history.mean[:, 0])


def test_plot_marks_restarts_and_needs_a_history():
    result = minimize(
        lambda x: sphere(x) - 5, X0, restarts="ipop", max_restarts=2, history=True, rng=0
    )
    assert sum(line.get_linestyle() == ":" for line in nbcma.plot(result).axes[0].lines) == 2
    with pytest.raises(ValueError, match="history=True"):
        nbcma.plot(minimize(sphere, X0))


def test_disp(capsys):
    result = minimize(sphere, X0, disp=True, rng=0)
    out, err = capsys.readouterr()
    assert f"best={result.fun:.6g}, sigma=" in err
    assert out.startswith(result.message)
    assert_same(result, minimize(sphere, X0, rng=0))


@pytest.mark.parametrize("options", [{}, {"noise": True}, {"restarts": "ipop", "max_restarts": 1}])
@pytest.mark.parametrize("fun", [sphere, lambda x: x @ x])
def test_profile(fun, options):
    report = nbcma.profile(fun, X0, 1, rng=0, **options)
    assert_same(report.result, minimize(fun, X0, 1, rng=0, **options))
    compiling, *phases = report.seconds.values()
    assert compiling >= 0 < min(phases)
    assert all(
        name in str(report)
        for name in ("compiling", "objective", "sampling", "ranking", "update", "factorization")
    )


def test_profile_sees_the_objective_compile():
    assert nbcma.profile(numba.njit(lambda x: x[0] ** 2), X0).seconds["compiling"] > 0


def test_command_line(capsys, tmp_path):
    assert (
        main(["rosenbrock", "--dim", "20", "--profile", "--plot", str(tmp_path / "run.png")]) == 0
    )
    out = capsys.readouterr().out
    assert "x = [1. 1. 1." in out
    assert "factorization" in out
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert main(["scipy.optimize:rosen", "--dim", "2", "--variant", "XNES"]) == 0
    assert main(["sphere", "--maxfev", "50"]) == 1


@pytest.mark.parametrize(
    ("argv", "text"),
    [
        ("spere", "'sphere'"),
        ("nowhere:f", "nowhere"),
        ("math:pi", "no function"),
        ("sphere --dim 0", "--dim"),
        ("sphere --variant lm-ma", "lm-ma needs"),
        ("sphere --plot a.txt", "png"),
        ("sphere --plot no/a.png", "cannot write"),
    ],
)
def test_command_line_errors(argv, text, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv.split())
    assert text in capsys.readouterr().err


def test_functions_match_their_formulas():
    x = np.array([0.3, -1.2, 2.1])
    a, b, pi = x[:-1], x[1:], np.pi
    expected = {
        "sphere": x @ x,
        "ellipsoid": x**2 @ [1, 1e3, 1e6],
        "cigar": x**2 @ [1, 1e6, 1e6],
        "rosenbrock": sum(100 * (a**2 - b) ** 2 + (a - 1) ** 2),
        "ackley": 20
        - 20 * np.exp(-0.2 * np.mean(x**2) ** 0.5)
        + np.e
        - np.exp(np.cos(2 * pi * x).mean()),
        "rastrigin": 30 + sum(x**2 - 10 * np.cos(2 * pi * x)),
        "bohachevsky": sum(
            a**2 + 2 * b**2 - 0.3 * np.cos(3 * pi * a) - 0.4 * np.cos(4 * pi * b) + 0.7
        ),
        "schaffer": sum((a**2 + b**2) ** 0.25 * (np.sin(50 * (a**2 + b**2) ** 0.1) ** 2 + 1)),
        "griewank": x @ x / 4000 - np.cos(x / np.sqrt([1, 2, 3])).prod() + 1,
        "schwefel1": 3 * 418.9829 - x @ np.sin(abs(x) ** 0.5),
        "schwefel2": abs(x).sum() + abs(x).prod(),
    }
    assert {name: getattr(nbcma.functions, name)(x) for name in STARTS} == pytest.approx(expected)


@pytest.mark.parametrize("fun", [sphere, lambda x: x @ x])
def test_noise_models(fun):
    x, rng = np.ones(5), np.random.default_rng(0)
    added, multiplied = (
        nbcma.functions.additive_noise(fun, 4, 0),
        nbcma.functions.multiplicative_noise(fun, 1, 0),
    )
    values = [added(x) for _ in range(20_000)]
    assert_allclose([np.mean(values), np.std(values)], [5, 2], atol=0.05)
    a, b = (rng.normal(size=(2, 10**5)) + rng.standard_cauchy((2, 10**5)) / 10) / 10
    quantiles = [0.05, 0.25, 0.5, 0.75, 0.95]
    expected = np.quantile(5 * (np.exp(a.clip(max=99)) + b), quantiles)
    assert_allclose(
        np.quantile([multiplied(x) for _ in range(20_000)], quantiles), expected, rtol=0.02
    )


def test_a_plot_of_categories_alone(tmp_path):
    result = minimize(sphere, [3, 3], bounds=[(0, 4)], categorical=True, history=True, rng=0)
    nbcma.plot(result).savefig(tmp_path / "run.png")
    assert (tmp_path / "run.png").stat().st_size
