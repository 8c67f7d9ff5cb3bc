"""Building the state of a new run."""

import functools
import os
from collections.abc import Hashable
from math import inf, prod, sqrt

import numpy as np

from ._checks import UNLIMITED
from ._kernels import covariance, loop
from ._kernels.jit import Floats
from ._kernels.native import PHASES, hook
from ._kernels.state import State, padded, row_length
from ._kernels.stopping import FIXED, TRAIL
from ._space import Space
from ._variants import Shapes, Variant

_VECTORS = (
    "mean", "D", "norms", "stds", "p_sigma", "p_c", "z_w", "y_w", "t", "sigma0", "x_unit",
    "run_mean", "rest_mean",
)  # fmt: skip
_PER_POINT = "values", "keys", "order", "injected", "w", "w_cov", "weights", "weights_cov"


@functools.cache
def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows commits memory when it is asked for
        return inf


def _too_large(shapes: Shapes, n: int, lam: int) -> MemoryError:
    advice = "Use a smaller popsize (or max_popsize)."
    if "U" in shapes and n > lam:
        advice = "The variants 'sep-cma' and 'lm-ma' need no n by n matrix."
    return MemoryError(
        f"{n} variables and {lam} points need {_bytes(shapes) / 1e9:,.1f} GB,"
        f" more than this machine has. {advice}"
    )


def _bytes(shapes: Shapes) -> int:
    # The result's covariance takes two more matrices, and the objective a copy of the batch.
    return 8 * sum(map(prod, (*shapes.values(), shapes["X"], *[shapes.get("U", (0,))] * 2)))


def plan(space: Space, variant: Variant, lam: int) -> Shapes:
    """The arrays of a run. Raises if the variant or the memory does not allow it."""
    n, size = max(space.n, 1), space.x0.size
    if space.n:
        variant._check(n, lam, size)
    lam = variant._capacity(n, lam)
    batch = padded(lam), row_length(n)
    shapes: Shapes = {
        "rng": (4,), "rng_asked": (4,), "times": (len(PHASES),), "trail": (2, TRAIL),
        "best_x": (size,), "X": (lam, size), "Z": batch, "Y": batch,
        **dict.fromkeys(_VECTORS, batch[1:]), **dict.fromkeys(_PER_POINT, (lam,)),
        **space.shapes(), **variant._shapes(n, lam),
    }  # fmt: skip
    if _bytes(shapes) > _memory():
        raise _too_large(shapes, n, lam)
    return shapes


def age_limit(n: int, lam: int) -> float:
    """Generations after which a run at CMA-ES's pace is given up."""
    return 100 + 150 * (n + 3) ** 2 / sqrt(lam)


def _identities(s: State) -> None:
    s.norms[: s.n] = 1.0
    for matrix in s.U, s.M:
        if matrix.size:
            matrix.reshape(-1)[: s.n * matrix.shape[1] : matrix.shape[1] + 1] = 1.0


def reset_shape(s: State) -> None:
    """Forget the covariance and the paths."""
    for array in s.U, s.M, s.directions, s.gram, s.p_sigma, s.p_c:
        array.fill(0.0)
    _identities(s)
    s.stale = s.steps = s.condition = 0


def _build(space: Space, variant: Variant, lam: int) -> State:
    """All of a new state that depends only on sizes and settings."""
    s, n = State(), space.n
    shapes = plan(space, variant, lam)
    try:
        s.allocate(shapes)
    except MemoryError:
        raise _too_large(shapes, n, lam) from None
    s.n, s.lam, s.triangular, s.doubtful = n, lam, variant._triangular, variant._collapses
    s.raw, s.boost, s.pace, s.c_m = 1, 1.0, 1.0, 1.0
    s.best_f = s.rival = s.run_f = s.low = s.level = s.high = inf
    s.pause = s.run_maxfev = UNLIMITED
    s.max_age, s.max_condition = age_limit(n, lam), 1e11
    s.max_creep = s.max_gap = s.least_sigma = inf
    _identities(s)
    if n:
        variant._start(s, space.free)
    else:
        s.verdict = FIXED
    s.on_sample, s.on_update = map(hook, variant._kernels)
    s.on_refactor = hook(covariance.refactor) if s.M.size else 0
    s.on_ask, s.on_tell = hook(loop.ask), hook(loop.tell)
    return s


# Building a small state takes as long as solving a small problem, so recent ones are copied.
_PATTERNS: dict[Hashable, State] = {}


def new_state(space: Space, variant: Variant, lam: int, start: Floats, scale: float) -> State:
    """A run from the user's point `start`, with step sizes of `scale` times sigma0."""
    key = variant, lam, space.x0.size, space.free.tobytes(), *space.shapes().values()
    if pattern := _PATTERNS.get(key):
        s = pattern.clone()
    else:
        s = _build(space, variant, lam)
        if s.Z.size + s.U.size < 10_000:
            if len(_PATTERNS) >= 32:
                _PATTERNS.clear()
            _PATTERNS[key] = s.clone()
    s.sigma = scale
    space.install(s, start)
    np.multiply(s.D, scale, out=s.stds)
    return s
