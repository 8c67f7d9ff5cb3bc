"""Filling the disk cache ahead of time, for images and cluster nodes."""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from . import functions
from ._kernels.loop import tell
from ._kernels.single import LEAST
from ._minimize import minimize
from ._native.jit import compiled
from ._solver import Solver
from ._variants import VARIANTS

_N = LEAST + 10  # enough for the kernels of large problems, and for every variant


def compile_all() -> str:
    """Run each variant and feature briefly. Returns where the cache is.

    The loop around a user's own Numba objective with args, or Numba constraints, depends on their
    types. That small part compiles on first use.
    """
    kinds = np.eye(3, _N, dtype=bool)
    features: list[dict[str, Any]] = [{"variant": name} for name in VARIANTS]
    features += [
        {"bounds": [(1, 5)], "integrality": kinds[0], "categorical": kinds[1], "log": kinds[2]},
        {"bounds": [(1, 5)], "categorical": True},
        {"constraints": LinearConstraint(np.ones(_N), 1)},
        {"noise": True, "history": True},
        {"cov0": np.eye(_N)},
        {},
    ]
    for options in features:
        for fun in functions.sphere, lambda x: x @ x:
            steps = None if "cov0" in options else 1.0
            minimize(fun, np.full(_N if options else 2, 3.0), steps, maxiter=3, rng=0, **options)
    corner: dict[str, Any] = {"constraints": LinearConstraint([1, 1], 1), "bounds": [(0, 1)]}
    for variant in "cma", "lq-cma":  # some probes cannot be projected
        minimize(lambda x: x[0], np.ones(2), None, variant, hessian=True, rng=0, **corner)
    minimize(functions.sphere, np.ones(2), hessian=True, rng=0)
    minimize(lambda x: x @ x, np.ones(2), integrality=True, catch=ValueError, rng=0)
    Solver(2).solve(functions.sphere, np.ones(2))
    minimize(functions.sphere, np.ones(2), restarts="ipop", max_restarts=1, rng=0)
    for name in functions.__all__:
        if not name.endswith("_noise"):
            getattr(functions, name)(np.ones(2))
    path = getattr(getattr(compiled(tell), "stats", None), "cache_path", None)
    if not path:
        raise OSError("Numba has no cache: set NUMBA_CACHE_DIR to a folder that can be written")
    return str(path)
