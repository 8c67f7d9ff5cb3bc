"""Objectives and checks that several test files use."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import nbcma
from nbcma._kernels.bounds import decode
from nbcma._native.jit import compiled
from nbcma._native.structure import tail_of
from nbcma._variants import VARIANTS
from perf.problems import quadratic_args

ROOT = Path(__file__).parents[1]
NAMES = list(VARIANTS)
RANK_BASED = [name for name in NAMES if name != "lq-cma"]  # its model looks at the values
seeds = pytest.mark.parametrize("seed", range(5))


def dimension(variant, n=5):
    return 30 if variant == "lm-ma" else n


def ellipsoid_args(n, seed, rotated=True):
    """The args of `quadratic` for a shifted ellipsoid of condition 1e6."""
    optimum = np.random.default_rng(seed).uniform(-2, 2, n)
    return quadratic_args("ellipsoid", n, seed, rotated)[0], optimum


class Spy:
    """An objective that keeps every point and value."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(x.copy())
        self.values.append(self.fun(x))
        return self.values[-1]


def step(opt, fun, generations=1):
    for _ in range(generations):
        X = opt.ask()
        opt.tell(X, [fun(x) for x in X])
    return opt


def run_of(opt):
    return opt._search.run


def to_user(run, t):
    """The user's point for a point of the search."""
    if not run.on_limit:
        return t[: run.dist.n]
    X = np.zeros((1, run.box.template.size))
    X[0, : run.dist.n] = t[: run.dist.n]
    compiled(decode)(run.box, X, 1)
    return X[0]


def own(opt):
    """The variant's own state."""
    return tail_of(run_of(opt), opt._search.method.state)


def assert_same(a, b):
    """Two results agree bit for bit."""
    assert a.keys() == b.keys()
    np.testing.assert_equal(dict(a), dict(b))
    if "history" in a:
        np.testing.assert_equal(vars(a.history), vars(b.history))


def command(code):
    return [sys.executable, "-c", textwrap.dedent(code)]


def environment(**extra):
    """For a child process that imports the same nbcma as the tests."""
    path = os.pathsep.join([str(Path(nbcma.__file__).parents[1]), str(ROOT)])
    return os.environ | {"PYTHONPATH": path} | extra


def python(code, cwd=None, **extra):
    done = subprocess.run(
        command(code),
        env=environment(**extra),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def check(result, x, **tolerance):
    """The result is a success at x."""
    np.testing.assert_allclose(result.x, x, **(tolerance or {"rtol": 1e-3}))
    assert result.success, result.message
