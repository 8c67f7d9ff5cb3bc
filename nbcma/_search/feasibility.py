"""The constraints' tolerances at the best point, and what is known of them at x0."""

from math import inf

import numpy as np

from .._kernels.run import Run
from .._kernels.stopping import FTOL, PRECISION
from .._native.jit import Floats
from .._problem.constraints import EQUALITY_TOLERANCE
from .._problem.parsing import Mask
from .._problem.settings import Settings
from .mapping import mean_and_stds


def usable(settings: Settings, steps: Floats) -> Mask:
    """The constraints that can tell how far to go from x0: none through it or the origin does."""
    flat = settings.flat
    space, constraints, logs = flat.space, flat.constraints, settings.space.log & ~flat.space.log
    assert constraints
    scale = constraints.scale(space, space.x0, steps * ((space.x0 != 0) | logs))
    clear = abs(constraints(space.x0[None])[0]) > EQUALITY_TOLERANCE * scale
    return np.asarray(clear & ~constraints.homogeneous(space, space.x0, logs))


def _tolerances(settings: Settings, run: Run, steps: Floats, x: Floats) -> Floats:
    flat, space, stds = settings.flat, settings.space, mean_and_stds(run)[1]
    assert flat.constraints
    if run.tally.best_f <= run.tally.ftarget:  # no poll follows, so wide steps must excuse nothing
        stds = np.zeros(stds.size)
    logs = space.log & ~flat.space.log
    return flat.constraints.tolerances(flat.space, space.flatten(x), steps, stds, logs)


def _misses(settings: Settings, run: Run, ctol: Floats) -> bool:
    """Whether the best point misses these tolerances. If so it is given up, and they hold."""
    assert settings.constraints
    tally, standing = run.tally, run.penalty.standing
    if tally.best_f < inf and (settings.constraints.violations(standing.g) > 2 * ctol).any():
        standing.value, tally.best_f, run.penalty.run_f = tally.best_f, inf, inf
        standing.ctol[:] = ctol
        return True
    return False


def still_feasible(settings: Settings, run: Run, steps: Floats) -> bool:
    """Take the constraints' tolerances anew, and give up the best point if it misses them. They are
    those at that point, or where the run has converged if that is lower."""
    constraints, tally, standing = settings.constraints, run.tally, run.penalty.standing
    assert constraints
    converged = FTOL <= run.record.report <= PRECISION
    lower = converged and run.batch.low < tally.best_f > tally.ftarget
    ctol = _tolerances(settings, run, steps, tally.best_x)
    kept = not _misses(settings, run, ctol)
    if lower:
        ctol = _tolerances(settings, run, steps, mean_and_stds(run)[0])
    standing.ctol[:] = ctol
    if not kept or _misses(settings, run, ctol):
        return False
    if tally.best_f < inf and constraints.ctol is None:  # no change for a small excess
        np.maximum(ctol, constraints.violations(standing.g), out=standing.ctol)
    return True
