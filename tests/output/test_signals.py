"""Signals from a job scheduler, a checkpoint that cannot be replaced, and the notebook's bar."""

import os
import signal
import stat
import subprocess
import sys

import numpy as np
import pytest
import tqdm
from scipy.optimize import OptimizeWarning

from nbcma import Optimizer, minimize
from nbcma._output import archive
from nbcma._search.search import Search
from nbcma.functions import sphere
from tests.helpers import assert_same, command, environment
from tests.problem.simulations import alive

X0 = np.full(4, 3.0)
posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@posix
def test_sigterm_saves_ends_the_workers_and_then_the_process(path, tmp_path):
    code = f"""
        import os, pathlib, signal, time, nbcma
        nbcma._output.checkpoint.Saver.due = lambda *a: False  # only the last save is left
        def fun(x):
            pathlib.Path(str(os.getpid())).touch()
            if os.path.exists("late"):
                os.kill(os.getppid(), signal.SIGTERM)
                time.sleep(600)
            return x @ x
        def callback(intermediate_result):
            if intermediate_result.nit == 5:
                print("buffered")
                pathlib.Path("late").touch()
        options = dict(workers=2, callback=callback, checkpoint="run.npz", rng=0)
        nbcma.minimize(fun, {X0.tolist()}, 1, **options)
    """
    done = subprocess.run(
        command(code), env=environment(), cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, "buffered\n", "")
    assert not alive(tmp_path)
    assert Optimizer.load(path).result.nit == 5
    assert_same(minimize(sphere, X0, 1, checkpoint=path, rng=0), minimize(sphere, X0, 1, rng=0))


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1", "SIGINT"])
def test_a_handler_of_the_users_waits_for_a_consistent_state(name, path, monkeypatch):
    limit = {"type": "ineq", "fun": lambda x: x.sum() - 1}  # so that Python sees each generation
    options = {"constraints": limit, "maxiter": 30, "rng": 0}
    number, after = getattr(signal, name), Search._told

    def handler(*_):
        sys.exit(7)

    def midway(search, nit):
        search.run.dist.sigma *= 2
        signal.raise_signal(number)
        search.run.dist.sigma /= 2
        return after(search, nit)

    previous = signal.signal(number, handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(Search, "_told", midway)
            for nit in 0, 1, 2:
                with pytest.raises(SystemExit) as caught:
                    minimize(sphere, X0, 1, checkpoint=path, **options)
                assert (caught.value.code, caught.value.nbcma_result.nit) == (7, nit)
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, previous)
    assert_same(*(minimize(sphere, X0, 1, checkpoint=p, **options) for p in (path, None)))


def refuse(monkeypatch, times):
    replace, attempts = os.replace, []

    def refusing(source, target):
        if str(target).endswith(".npz"):
            attempts.append(target)
            if len(attempts) <= times:
                raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(archive, "_PAUSES", (0, 0))


@pytest.mark.filterwarnings("error")
def test_a_refused_replace_is_tried_again(path, monkeypatch):
    refuse(monkeypatch, 2)
    Optimizer(X0, 1).save(path)
    assert Optimizer.load(path).result.nfev == 0


@pytest.mark.parametrize("times", [3, np.inf])
def test_a_save_that_fails_does_not_end_the_run(times, path, monkeypatch):
    refuse(monkeypatch, times)
    with pytest.warns(OptimizeWarning, match="Access is denied") as warned:
        result = minimize(sphere, X0, checkpoint=path, rng=0)
    assert_same(result, minimize(sphere, X0, rng=0))
    if times == np.inf:
        assert ["lacks" in str(warning.message) for warning in warned] == [False, True]
        assert not list(path.parent.iterdir())
    else:
        assert Optimizer.load(path).result.nfev == result.nfev


@posix
def test_the_file_is_synced_before_it_is_renamed_and_the_folder_afterwards(path, monkeypatch):
    seen = []

    def sync(descriptor):
        seen.append((folder := stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))
        if folder:
            raise OSError(22, "Invalid argument")  # as some file systems answer

    monkeypatch.setattr(os, "fsync", sync)
    Optimizer(X0, 1).save(path)
    assert seen == [(False, False), (True, True)]


def test_a_folder_that_cannot_sync_fails_first(path, monkeypatch):
    def over_quota(descriptor):
        raise OSError(122, "Disk quota exceeded")

    monkeypatch.setattr(os, "fsync", over_quota)
    with pytest.raises(OSError, match="checkpoint: Disk quota"):
        minimize(lambda x: pytest.fail("evaluated"), X0, checkpoint=path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("stem", ["a" * 120, "é" * 120, "[a]*"][: 2 if os.name == "nt" else 3])
def test_a_call_clears_up_its_own_scratch_files_only(stem, tmp_path):
    mine, theirs = (tmp_path / f"{stem}{i}.npz" for i in range(2))
    with archive._scratch(mine) as stale, archive._scratch(theirs) as busy:
        stale.touch()
        busy.touch()
        minimize(sphere, X0, 1, maxiter=1, checkpoint=mine)
        assert set(tmp_path.iterdir()) == {mine, busy}


def test_only_an_error_leaves_the_bar_short(monkeypatch):
    """A notebook paints a bar red that is closed before it is full."""
    short = []

    class Bar(tqdm.tqdm):
        def close(self):
            if not self.disable:
                short.append(self.n < self.total)
            super().close()

    monkeypatch.setattr("tqdm.auto.tqdm", Bar)
    assert minimize(sphere, X0, maxfev=1e6, disp=True, rng=0).success
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0, X0, maxfev=1e6, disp=True)
    assert short == [False, True]
