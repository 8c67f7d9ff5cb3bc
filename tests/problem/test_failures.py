"""`catch`, `eval_timeout`, and what an exception carries."""

import os
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

from nbcma import minimize
from nbcma._search.search import Search
from nbcma.functions import sphere
from tests.helpers import Spy, assert_same, check
from tests.problem.simulations import alive, append, luck

X0 = np.full(3, 3.0)
posix = pytest.mark.skipif(os.name == "nt", reason="needs process groups")


def fragile(x):
    if x[0] * 1e9 % 1 > 0.9:
        raise ValueError("the mesh is tangled")
    return np.sum((x - 1) ** 2)


compiled = numba.njit(nogil=True)(fragile)


def as_nan(x):
    return np.nan if x[0] * 1e9 % 1 > 0.9 else np.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variant": "lq-cma"},
        {"noise": True, "maxiter": 50},
        {"constraints": LinearConstraint([1, 0, 0], 2)},
    ],
    ids=lambda options: next(iter(options), "plain"),
)
@pytest.mark.parametrize(
    ("fun", "workers"), [(fragile, 1), (compiled, 1), (compiled, 2), (fragile, map)]
)
def test_a_caught_exception_counts_as_nan(fun, workers, options):
    if workers == 2 and "variant" in options:
        options = options | {"variant": "cma"}  # lq-cma suits its batches to the workers
    spy = Spy(as_nan)
    expected = minimize(spy, X0, rng=0, **options)
    assert expected.nfailed == 0 < np.isnan(spy.values).sum()
    expected["nfailed"] = np.isnan(spy.values).sum()
    assert_same(minimize(fun, X0, catch=ValueError, workers=workers, rng=0, **options), expected)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")
def test_catch_keeps_the_loop_compiled(monkeypatch):
    asked, ask = [], Search.ask
    monkeypatch.setattr(Search, "ask", lambda self: asked.append(1) or ask(self))
    result = minimize(compiled, X0, 1, catch=[KeyError, ValueError], rng=0)
    check(result, np.ones(3))
    assert len(asked) < result.nit / 4 < result.nfailed


@pytest.mark.parametrize("workers", [1, map])
def test_catch_hides_nothing_else(workers):
    with pytest.raises(ValueError, match="tangled"):
        minimize(fragile, X0, catch=KeyError, workers=workers, rng=0)
    with pytest.raises(TypeError, match="one real number"):
        minimize(lambda x: None, X0, catch=Exception, workers=workers)
    with pytest.raises(ZeroDivisionError):
        minimize(compiled, X0, catch=Exception, workers=workers, callback=lambda x: 1 / 0)


def test_a_vectorized_call_fails_as_a_whole():
    failed = []

    def fun(X):
        if luck(X) < 0.1:
            failed.append(len(X))
            raise ValueError
        return np.sum((X - 1) ** 2, axis=1)

    result = minimize(fun, X0, vectorized="rows", catch=ValueError, rng=0)
    check(result, np.ones(3))
    assert result.nfailed == sum(failed) > 0


def test_if_everything_fails_the_message_gives_the_first_error(tmp_path):
    def fun(x):
        raise OSError("no licence" if (x == X0).all() else "a later one")

    for maxfev in 20, None:
        result = minimize(fun, X0, catch=OSError, maxfev=maxfev, checkpoint=tmp_path / "run.npz")
        assert (result.success, result.stop, result.nfailed) == (False, "nonfinite", result.nfev)
        assert result.message.endswith("the first with OSError: no licence")


@pytest.mark.parametrize("variant", ["cma", "lq-cma"])
def test_nfailed_survives_a_checkpoint(variant, tmp_path):
    def interrupted(calls):
        def fun(x):
            if len(spy.points) > calls:
                raise KeyboardInterrupt
            return fragile(x)

        return (spy := Spy(fun))

    options = {"variant": variant, "catch": ValueError, "rng": 0}
    for calls in [6, 7, 9, 10] * 2:  # so that some batch is cut short after a failure
        with pytest.raises(KeyboardInterrupt):
            minimize(interrupted(calls), X0, checkpoint=tmp_path / "run.npz", **options)
    resumed = minimize(fragile, X0, checkpoint=tmp_path / "run.npz", **options)
    assert resumed.nfailed > 0
    assert_same(resumed, minimize(fragile, X0, **options))


@pytest.mark.parametrize(("fun", "workers"), [(fragile, 1), (compiled, 1), (fragile, map)])
def test_an_exception_carries_the_result_so_far(fun, workers):
    spy = Spy(as_nan)
    minimize(spy, X0, 1, popsize=2, rng=1)
    first = np.flatnonzero(np.isnan(spy.values))[0]
    told = first - (first - 1) % 2
    with pytest.raises(ValueError, match="tangled") as caught:
        minimize(fun, X0, 1, popsize=2, workers=workers, history=True, rng=1)
    result = caught.value.nbcma_result
    assert (result.nfev, result.success, result.message) == (told, False, "Ended by ValueError.")
    assert_array_equal(result.x, spy.points[np.argmin(spy.values[:told])])
    assert len(result.history.nit) == result.nit > 0
    if sys.version_info >= (3, 11):
        (note,) = caught.value.__notes__
        assert str(spy.points[first].tolist()) in note
        assert f"{result.fun:.6g}" in note


@dataclass(frozen=True)
class Frozen(Exception):
    code: int = 0


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, Frozen])
def test_any_exception_from_anywhere_carries_it(kind):
    def callback(intermediate_result):
        if intermediate_result.nit == 3:
            raise kind

    with pytest.raises(kind) as caught:
        minimize(sphere, X0, 1, callback=callback, rng=0)
    assert (caught.value.nbcma_result.nit, caught.value.nbcma_result.nfev) == (3, 22)


@posix
@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_crashes_and_hangs_at_one_point_in_ten(updating, tmp_path):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        append(tmp_path / "calls", ".")
        if (chance := luck(x)) < 0.1:
            append(tmp_path / "failures", ".")
            program = subprocess.Popen(["sleep", "600"])
            (tmp_path / str(program.pid)).touch()
            if chance < 0.02:
                program.wait()
            if chance < 0.04:
                os.kill(os.getpid(), 9)
            raise ValueError
        return (x - 1) @ (x - 1)

    options = {"workers": 2, "eval_timeout": 1, "catch": (ValueError, BrokenExecutor)}
    result = minimize(fun, [3, 3], 1, ftarget=1e-4, updating=updating, rng=0, **options)
    check(result, [1, 1], atol=0.01)
    calls, failures = (len((tmp_path / name).read_text()) for name in ("calls", "failures"))
    given_up = updating == "immediate"  # the other worker's last point
    assert calls <= result.nfev <= calls + given_up
    assert 0 < failures - given_up <= result.nfailed <= failures
    assert not alive(tmp_path)


def test_only_the_point_that_killed_its_worker_fails():
    spy = Spy(lambda x: np.nan if len(spy.points) == 3 else x @ x)
    expected = minimize(spy, X0, 1, maxiter=3, rng=0)
    expected["nfailed"], fatal = 1, spy.points[2]

    def fun(x):
        return os._exit(1) if (x == fatal).all() else x @ x

    assert_same(minimize(fun, X0, 1, maxiter=3, catch=BrokenExecutor, rng=0), expected)


@posix
def test_an_overdue_evaluation_unwinds_and_its_programs_end(tmp_path):
    def fun(x):
        stubborn = subprocess.Popen(["sh", "-c", "trap '' TERM; exec sleep 600"])
        apart = subprocess.Popen(["sleep", "600"], start_new_session=True)
        for pid in os.getpid(), stubborn.pid, apart.pid:
            (tmp_path / str(pid)).touch()
        try:
            time.sleep(600)
        finally:
            (tmp_path / "unwound").touch()

    result = minimize(fun, X0, maxfev=1, eval_timeout=1)
    assert result.nfailed == 1
    assert "no value within eval_timeout = 1 s" in result.message
    assert (tmp_path / "unwound").exists()
    assert not alive(tmp_path)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")
def test_compiled_code_is_ended_too_and_compiling_does_not_count():
    def spin(x):
        while x[0] == 3:
            x[1] = -x[1]
        return x[0]

    def slow_to_compile(x):
        raise NotImplementedError

    def fun(x, done=[]):  # noqa: B006
        if not done:
            numba.extending.overload(slow_to_compile)(lambda x: time.sleep(1.1) or spin)
            done.append(numba.njit(lambda x: slow_to_compile(x)))
        return done[0](x)

    result = minimize(fun, X0, 1, maxiter=1, eval_timeout=1, rng=0)
    assert (result.nfev, result.nfailed) == (9, 1)


@pytest.mark.parametrize(
    ("error", "text", "options"),
    [
        (TypeError, "catch must", {"catch": "ValueError"}),
        (TypeError, "catch must", {"catch": ValueError()}),
        (TypeError, "catch must", {"catch": (ValueError, KeyboardInterrupt)}),
        (ValueError, "eval_timeout must", {"eval_timeout": 0}),
        (TypeError, "eval_timeout must", {"eval_timeout": "1"}),
        (ValueError, "updating must", {"updating": "async"}),
        (
            ValueError,
            "eval_timeout can only",
            {"eval_timeout": 1, "workers": ThreadPoolExecutor(1)},
        ),
        (ValueError, "BrokenExecutor needs", {"catch": BrokenExecutor, "workers": map}),
        (ValueError, "immediate.*map-like", {"updating": "immediate", "workers": map}),
        (ValueError, "vectorized and eval_timeout", {"vectorized": True, "eval_timeout": 1}),
        (ValueError, "vectorized and updating", {"vectorized": True, "updating": "immediate"}),
        (ValueError, "vectorized and catch", {"vectorized": True, "catch": BrokenExecutor}),
    ],
)
def test_what_makes_no_sense_is_refused(error, text, options):
    with pytest.raises(error, match=text):
        minimize(lambda x: pytest.fail("evaluated"), X0, **options)
