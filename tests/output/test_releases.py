"""Checkpoints and pickles that earlier releases wrote. Those files are never written again."""

import pickle

import numpy as np
import optuna
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

import nbcma
from nbcma import Optimizer, minimize
from nbcma.functions import rosenbrock, sphere
from tests.helpers import RANK_BASED, ROOT, check, step

X0 = np.full(4, 3.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


RENAMED = {"first_popsize": "course.popsize"}
FILES = ROOT / "tests" / "checkpoints"


@pytest.mark.parametrize("variant", RANK_BASED)
def test_format_1_opens_whole(variant, path):
    """These files hold 12 generations on Rosenbrock, and are never written again."""
    source = FILES / f"format1-{variant}.npz"
    opt = Optimizer.load(source)
    opt.save(path)
    with np.load(source) as old, np.load(path) as new:
        for name in old.keys() - {"nbcma_format", "stop.verdict"}:
            # Format 1 also held fixed rates, and other variants' fields as zeros.
            if name in new or (old[name].any() and not name.startswith("eta_")):
                assert_array_equal(new[RENAMED.get(name, name)], old[name])
    before = opt.result
    assert (before.nit, before.fun) == (12, pytest.approx(rosenbrock(before.x)))
    assert step(opt, rosenbrock, 300).result.fun < before.fun


def format_1_call(path, maxfev):
    return minimize(
        sphere,
        X0,
        1,
        bounds=[(-5, 5)],
        integrality=[1, 0, 0, 0],
        constraints=LinearConstraint([0, 1, 1, 0], 2),
        noise=True,
        restarts="bipop",
        history=True,
        popsize=12,
        maxfev=maxfev,
        rng=0,
        checkpoint=path,
    )


def test_format_1_of_a_call_resumes(path):
    path.write_bytes((FILES / "format1-minimize.npz").read_bytes())
    with np.load(path) as old:
        result = format_1_call(path, 12_000)
        assert_array_equal(result.history.best[: old["nit"]], old["history.best"])
        assert result.nit > old["nit"] > 0 < old["nrestarts"]
    assert result.fun == pytest.approx(2, rel=1e-4)


def resumed(name, path, *args, **options):
    path.write_bytes((FILES / f"{name}.npz").read_bytes())
    return minimize(*args, rng=0, checkpoint=path, **options)


def test_format_1_with_the_default_steps_of_its_release_resumes(path):
    problem = {"fun": rosenbrock, "x0": [0.5, 10, 4], "bounds": [(None, None), (0, None), (0, 8)]}
    assert resumed("format1-default-steps", path, maxiter=15, **problem).nfev == 107
    assert minimize(maxiter=20, rng=0, checkpoint=path, **problem).nfev == 107 + 5 * 7 + 1
    check(minimize(rng=0, checkpoint=path, **problem), [1, 1, 1])
    with pytest.raises(ValueError, match="sigma0"):
        resumed("format1-default-steps", path, sigma0=1, **problem)


def test_format_1_with_an_equality_resumes(path):
    plane = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    check(
        resumed("format1-equality", path, sphere, [3, 3, 3], constraints=plane),
        [1, 1, 0],
        atol=1e-4,
    )


def test_format_1_of_a_finished_call_resumes(path):
    before = Optimizer.load(FILES / "format1-finished.npz").result
    result = resumed("format1-finished", path, sphere, [3, 3, 3])
    assert result.success
    assert result.fun <= before.fun
    assert result.nfev < before.nfev + 100


def unpickled(name, release="0.1"):
    return pickle.loads((ROOT / "tests" / "pickles" / f"release-{release}-{name}.pkl").read_bytes())


def test_a_pickled_optimizer_of_release_0_1():
    opt, X, before = unpickled("optimizer")
    for name in "x", "fun", "nfev", "mean", "stds", "cov":
        np.testing.assert_allclose(opt.result[name], before[name], rtol=1e-12)
    assert_array_equal(opt.result.history.mean, before.history.mean)
    opt.tell(X, [rosenbrock(x) for x in X])
    while not opt.stop:
        step(opt, rosenbrock)
    check(opt.result, [1, 1, 1])


def test_pickled_results_of_release_0_1():
    result = unpickled("result")
    assert result.history.nit.tolist() == [1, 2, 3, 4, 5, 6]
    assert len(nbcma.plot(result).axes) == 4
    assert "objective" in str(unpickled("profile"))


def test_pickled_settings_of_release_0_1():
    settings = unpickled("settings")
    assert settings[:3] == [nbcma.CMA(active=False), nbcma.MAPCMA(2), nbcma.LRACMA(eta_mean=0.5)]
    for variant in settings:
        assert minimize(sphere, np.ones(30), 0.1, variant, maxiter=20, rng=0).fun < 30


def test_format_1_with_integers_resumes(path):
    """Its default population is not today's, and its fixed variable has no step."""
    given = {"bounds": [(1, 1), (-5, 5), (-5, 5)], "integrality": [1, 1, 0]}
    assert Optimizer.load(FILES / "format1-integers.npz").ask().shape == (8, 3)
    check(resumed("format1-integers", path, sphere, [1, 2, 3], **given), [1, 0, 0], atol=1e-4)


KINDS = {
    "bounds": [(1e-3, 9), (0, 5), (0, 3), (None, None)], "log": [1, 0, 0, 0],
    "integrality": [0, 1, 0, 0], "categorical": [0, 0, 1, 0], "history": True,
    "constraints": LinearConstraint([1, 0, 0, 1], 2, 2), "restarts": "bipop", "max_restarts": 1,
}  # fmt: skip
# Each call was cut off at the first budget, and reaches the value given with the second.
FORMAT_2 = {
    "survey": ({"x0": X0}, 12, 0),
    "check": ({"x0": X0, "sigma0": 1, "tol": 1e-6}, 635, 0),
    "kinds": ({"x0": X0, **KINDS}, 400, 2),
    "noise": ({"x0": X0, "cov0": np.eye(4) + 0.5, "noise": True}, 200, 0),
    "lq-cma": ({"x0": X0, "sigma0": 1, "variant": "lq-cma"}, 17, 0),
    "lq-cma-popsize": ({"x0": np.ones(6), "sigma0": 1, "variant": "lq-cma"}, 17, 0),
    "auto": ({"x0": X0, "sigma0": 1, "variant": "auto"}, 15, 0),
    "large": ({"x0": np.ones(40), "sigma0": 1}, 120, 0),
}


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2_resumes(name, path):
    given, first, value = FORMAT_2[name]
    assert resumed(f"format2-{name}", path, sphere, maxfev=first, **given).nfev <= first
    with np.load(FILES / f"format2-{name}.npz") as old, np.load(path) as new:
        replaced = "verdict.", "probes.", "ends.started", "course.follow_up", "restarts.popsize"
        replaced += "lagrangian.claimed", "lagrangian.retested"  # by the confirmation's own state
        replaced += ("stop.stalled",)  # by the noise handling's own test of progress
        assert {key for key in old if not key.startswith(replaced)} <= new.keys()
        for key in old.keys() & {"mean", "sigma", "factor", "nit", "best_x", "pending"}:
            assert_array_equal(new[key], old[key])
    result = minimize(sphere, maxfev=20_000, rng=0, checkpoint=path, **given)
    assert result.success
    assert result.fun == pytest.approx(value, abs=1e-4)


FORMAT_3 = {
    "survey": ({"x0": X0}, 12, 0),
    "check": ({"x0": X0, "sigma0": 1, "tol": 1e-6}, 530, 0),
    "kinds": ({"x0": X0, **KINDS}, 400, 2),
    "noise": ({"x0": X0, "noise": True}, 200, 0),
    "grid": ({"x0": X0, "integrality": True}, 30, 0),
    "sqp": ({"x0": X0, "variant": "lq-cma", "constraints": LinearConstraint(np.ones(4), 4)}, 25, 4),
    "auto": ({"x0": X0, "sigma0": 1, "variant": "auto"}, 15, 0),
}


@pytest.mark.parametrize("name", FORMAT_3)
def test_format_3_resumes(name, path):
    given, first, value = FORMAT_3[name]
    assert 0 < Optimizer.load(FILES / f"format3-{name}.npz").result.nfev <= first
    result = resumed(f"format3-{name}", path, sphere, maxfev=20_000, **given)
    assert result.success
    assert result.fun == pytest.approx(value, abs=1e-4)


def test_a_call_keeps_the_default_population_of_its_checkpoint(path):
    given = FORMAT_2["lq-cma-popsize"][0]
    assert resumed("format2-lq-cma-popsize", path, sphere, maxfev=30, **given).popsize == 9
    assert minimize(sphere, maxfev=60, rng=0, checkpoint=path, **given).popsize == 9
    assert minimize(sphere, maxfev=60, rng=0, **given).popsize == 12
    with pytest.raises(ValueError, match="another popsize"):
        minimize(sphere, popsize=11, rng=0, checkpoint=path, **given)


def test_a_setting_that_the_file_lacks_must_have_its_default(path):
    given = FORMAT_2["large"][0]
    with pytest.raises(ValueError, match="another variant"):
        resumed("format2-large", path, sphere, variant=nbcma.CMA(c_c=1), maxfev=200, **given)


def test_pickles_of_release_0_2():
    opt, X, result, variant, sampler = unpickled("all", "0.2")
    opt.tell(X, [sphere(x) for x in X])
    while not opt.stop:
        step(opt, sphere)
    assert opt.result.fun == pytest.approx(2, abs=1e-4)
    assert (result.history.nit.size, variant) == (3, nbcma.LQCMA())
    study = optuna.create_study(sampler=sampler)
    assert study.ask().suggest_float("x", 0, 1) == 0.25


def kinked(x):
    return 1 + abs(x[0] - x[1]) + abs(x[0] + 2 * x[1] - 3)


@pytest.mark.parametrize("name", ["checking", "flying", "done", "restarted"])
def test_pickles_of_release_0_3_9(name):
    """The first two wait for the values of probes, from `ask()` and from `ask(4)`."""
    opt, held = unpickled("optimizers", "0.3.9")[name]
    if isinstance(held, np.ndarray):
        before = opt.result.nfev
        opt.tell(held, [kinked(x) for x in held])
        assert opt.result.nfev == before + len(held)
    else:
        for key in "x", "fun", "success", "stop", "nfev", "nrestarts", "mean", "cov":
            np.testing.assert_equal(opt.result[key], held[key])
    while not opt.stop:
        step(opt, kinked)
    check(opt.result, [1, 1], rtol=1e-8)
