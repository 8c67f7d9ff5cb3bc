"""Saving, resuming, and files that must be refused."""

import io
import os
import signal
import subprocess
import time
import zipfile

import numpy as np
import pytest
from numpy.lib import format as npy
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

from nbcma import Optimizer, minimize
from nbcma._search.search import Search
from nbcma.functions import rastrigin, rosenbrock, sphere
from tests.helpers import NAMES, Spy, assert_same, command, dimension, environment

X0 = np.full(4, 3.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def failing(fun, calls):
    spy = Spy(lambda x: fun(x) if len(spy.points) <= calls else {}["crash"])
    return spy


def rough(x):
    """Noise that is a function of x, so that a resumed run meets the same."""
    return rastrigin(x) + 0.1 * np.sin(1e12 * x.sum())


@pytest.mark.parametrize("variant", NAMES)
@pytest.mark.parametrize("features", ["restarts", "everything"])
def test_a_resumed_run_continues_bit_for_bit(variant, features, path):
    n = 2 * dimension(variant, 1) + 1
    fun, options = (
        rastrigin,
        {"restarts": "bipop", "maxfev": 6000, "tol": 1e-2, "history": True, "rng": 0},
    )
    if features == "everything":
        fun = rough
        options |= {
            "noise": True,
            "bounds": [(-4, 5)],
            "integrality": np.arange(n) == 0,
            "maxfev": 3000,
        }
        options["constraints"] = LinearConstraint(np.ones(n), 1)
    problem = np.full(n, 3), 1, variant
    for calls in 0, 1, 333, 777, 1111:
        with pytest.raises(KeyError):
            minimize(failing(fun, calls), *problem, checkpoint=path, **options)
    assert Optimizer.load(path).result.nit > 0
    assert_same(
        minimize(fun, *problem, checkpoint=path, **options), minimize(fun, *problem, **options)
    )


@pytest.mark.parametrize(
    "options", [{}, {"maxiter": 9}, {"noise": True}, {"restarts": "ipop", "max_restarts": 1}]
)
def test_a_finished_run_is_returned_as_it_was(options, path):
    first = minimize(sphere, X0, checkpoint=path, **options)
    # One call shows that the objective is still the same.
    assert_same(minimize(failing(sphere, 1), X0, checkpoint=path, **options), first)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"maxfev": 300}, {"maxfev": 700}),
        ({"maxiter": 9}, {}),
        ({"ftarget": 1}, {}),
        ({"callback": lambda x: True}, {}),
        ({"restarts": "ipop", "max_restarts": 1}, {"restarts": "ipop", "max_restarts": 2}),
    ],
)
def test_a_larger_budget_continues(small, large, path):
    spy = Spy(rosenbrock)
    minimize(spy, X0, checkpoint=path, rng=0, **small)
    result, whole = (
        minimize(spy, X0, checkpoint=path, rng=0, **large),
        minimize(rosenbrock, X0, rng=0, **large),
    )
    assert_array_equal(result.cov, whole.cov)
    assert result.nfev == len(spy.points) - 1 <= whole.nfev + 1  # the first call's final mean


def test_a_tighter_tolerance_continues(path):
    assert minimize(rosenbrock, X0, tol=1e-2, checkpoint=path, rng=0).fun > 1e-10
    assert minimize(rosenbrock, X0, checkpoint=path, rng=0).fun < 1e-12


def test_a_call_without_history_does_not_lose_it(path):
    minimize(sphere, X0, maxiter=3, history=True, checkpoint=path)
    assert "history" not in minimize(sphere, X0, maxiter=6, checkpoint=path)
    assert minimize(
        sphere, X0, maxiter=8, history=True, checkpoint=path
    ).history.nit.tolist() == list(range(1, 9))


def test_slow_generations_are_each_saved(path, monkeypatch):
    saved, now = [], [0.0]

    def slow(x):
        now[0] += 1
        saved.append(Optimizer.load(path).result.nit if path.exists() else None)
        return sphere(x)

    for module in "nbcma._call", "nbcma._output.checkpoint":
        monkeypatch.setattr(f"{module}.perf_counter", lambda: now[0])
    minimize(slow, X0, 1, popsize=2, maxiter=3, checkpoint=path)
    assert saved == [None, 0, 0, 1, 1, 2, 2, 3]


def test_ctrl_c_waits_for_a_consistent_state(path, monkeypatch):
    options = {"constraints": LinearConstraint(np.ones(4), 1), "maxiter": 30, "rng": 0}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            tell = Search.tell
            patch.setattr(Search, "tell", lambda *a: (signal.raise_signal(signal.SIGINT), tell(*a)))
            for _ in range(4):  # the first tells x0
                with pytest.raises(KeyboardInterrupt):
                    minimize(lambda x: x @ x, X0, checkpoint=path, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert Optimizer.load(path).result.nit == 3
    assert_same(minimize(sphere, X0, checkpoint=path, **options), minimize(sphere, X0, **options))


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_sigkill_at_random_moments(path):
    options = {"restarts": "bipop", "maxfev": 3e6, "max_restarts": 99, "rng": 0}
    expected = minimize(rastrigin, np.full(30, 3), 2, **options)
    code = f"""
        import nbcma
        nbcma._output.checkpoint._SHARE = 1.0  # so that kills land inside writes too
        from nbcma.functions import rastrigin
        nbcma.minimize(rastrigin, [1], maxiter=1)
        print(flush=True)
        nbcma.minimize(rastrigin, [3] * 30, 2, checkpoint={str(path)!r}, **{options})
    """
    for pause in np.random.default_rng(0).uniform(0.1, 0.4, 5):
        with subprocess.Popen(command(code), env=environment(), stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            while not path.exists() and child.poll() is None:
                time.sleep(0.01)
            time.sleep(pause)
            child.kill()
    assert path.exists()
    assert_same(minimize(rastrigin, np.full(30, 3), 2, checkpoint=path, **options), expected)
    assert list(path.parent.iterdir()) == [path]


def refused(path, text, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=text) as caught:
        minimize(
            failing(sphere, 0), **{"x0": X0, "sigma0": 1, "rng": 0, "checkpoint": path, **changes}
        )
    assert path.name in str(caught.value)
    assert path.read_bytes() == before


@pytest.fixture
def saved(path):
    minimize(sphere, X0, 1, maxiter=3, rng=0, checkpoint=path)
    return path


@pytest.mark.parametrize(
    "change",
    [
        {"x0": X0 + 1},
        {"x0": X0[:3]},
        {"sigma0": 2},
        {"variant": "xnes"},
        {"bounds": [(0, 9)]},
        {"popsize": 20},
        {"restarts": "ipop"},
        {"noise": True},
        {"integrality": True},
        {"rng": 1},
        {"constraints": LinearConstraint(np.ones(4), 1)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_set_up_is_refused(change, saved):
    refused(saved, f"different set-up.*{next(iter(change))}", **change)


def test_damaged_and_foreign_files_are_refused(saved):
    whole, flipped = saved.read_bytes(), bytearray(saved.read_bytes())
    flipped[whole.index(X0.tobytes())] ^= 1
    for content in b"", b"notes", whole[:100], whole[:-30], flipped:
        saved.write_bytes(content)
        refused(saved, "damaged")
    np.savez(saved, data=X0)
    refused(saved, "not an nbcma checkpoint")
    Optimizer(X0, 1).save(saved)
    refused(saved, "Optimizer.load")


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("nbcma_format", 4, "newer"),
        ("mean", np.full(4, np.nan), "damaged"),
        ("sigma", np.inf, "damaged"),
        ("sigma", 0.0, "damaged"),
        ("factor", np.full((4, 4), np.inf), "damaged"),
        ("p_c", np.full(4, np.nan), "damaged"),
        ("mean", np.zeros(9), "mean"),
        ("popsize", 10**12, "popsize"),
        ("stop.trail_size", 10**6, "trail_size"),
        ("sigma", "a", "sigma"),
        ("factor", None, "factor"),
        ("mean", np.array([{}]), "mean"),
    ],
)
def test_wrong_contents_are_refused(name, value, text, saved):
    with np.load(saved) as file:
        members = dict(file) | {name: value}
    np.savez(saved, **{key: array for key, array in members.items() if array is not None})
    refused(saved, text)
    with pytest.raises(ValueError, match=text):
        Optimizer.load(saved)


def test_declared_sizes_are_checked_before_allocating(saved):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)})
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("huge.npy", header.getvalue())
    refused(saved, "does not hold the array it declares")


def test_an_unwritable_path_fails_first(tmp_path):
    for path in tmp_path / "missing" / "run.npz", tmp_path:
        with pytest.raises(OSError, match=tmp_path.name):
            minimize(failing(sphere, 0), X0, checkpoint=path)


def test_a_failed_write_keeps_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        Optimizer(X0).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
