"""Objectives that worker processes can import, and ways to see what they did."""

import contextlib
import os
import time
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
