"""Objectives that worker processes can import, and ways to see what they did."""

import contextlib
import os
import sys
import threading
import time
import types
import zlib

import numpy as np
import psutil

MODULE_RNG = np.random.default_rng(1)


def luck(x):
    """A uniform number that depends on the point alone."""
    return zlib.crc32(np.ascontiguousarray(x)) / 2**32


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def alive(folder):
    """Which of the processes that signed in `folder` still run."""
    pids = [int(path.name) for path in folder.iterdir() if path.name.isdigit()]
    assert pids
    assert os.getpid() not in pids

    def runs(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 10  # a signal takes effect when its target is next scheduled
    while any(map(runs, pids)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return list(filter(runs, pids))


class Cargo:
    """An objective that notes each time it is unpickled, which takes so many seconds."""

    def __init__(self, folder, seconds=0.0):
        self.folder, self.seconds = folder, seconds

    def __setstate__(self, state):
        vars(self).update(state)
        append(self.folder / "loads", ".")
        time.sleep(self.seconds)

    def __call__(self, x, *data):
        return float((x - 1) @ (x - 1) + sum(np.sum(item) for item in data))


def loads(folder):
    return len((folder / "loads").read_text())


def die(x):
    os._exit(3)


def _made():
    class Hidden(ValueError):
        pass

    return Hidden


Hidden = _made()  # pickle cannot look it up


def awkward(x, how):
    """Beyond x[0] = 0, it raises a ValueError that is hard to send."""
    if x[0] <= 0:
        return x @ x
    kind = Hidden if how == "hidden" else ValueError
    if how == "locked":
        kind = type("Locked", (ValueError,), {"lock": threading.Lock()})
    if how == "foreign":  # of a module that only the worker has
        module = sys.modules["foreign"] = types.ModuleType("foreign")
        kind = module.Error = type("Error", (ValueError,), {"__module__": "foreign"})
    error = kind("diverged" + "." * (11_000 if how == "long" else 0))
    if how == "laden":
        error.retry, error.lock = lambda: None, threading.Lock()
    raise error


def check_awkward(run, how):
    """Such an error is caught, or raised with its message, as in a serial run."""
    import pytest  # here, since the workers import this module

    result = run(awkward, args=how, catch=Hidden if how == "hidden" else ValueError)
    assert 0 < result.nfailed < result.nfev
    with pytest.raises(ValueError, match="diverged") as caught:
        run(awkward, args=how, catch=KeyError)
    assert len(str(caught.value)) == 8 + 11_000 * (how == "long")


AWKWARD = "long", "hidden", "locked", "foreign", "laden"


def nested(options):
    """A call with workers of its own, for use in a worker."""
    from nbcma import minimize

    return minimize(np.linalg.norm, [1, 1], 1, maxiter=2, rng=0, **options)


def drawing(x, log, *generators):
    numbers = [generator.random() for generator in (*generators, MODULE_RNG)]
    append(log, " ".join(map(repr, numbers)) + "\n")
    return x @ x + sum(numbers)


def recording(x, log, *models):
    numbers = [float(model(np.ones(3))) for model in models]
    append(log, " ".join(map(repr, numbers)) + "\n")
    return x @ x + sum(numbers)


def draws(log):
    return np.loadtxt(log)
