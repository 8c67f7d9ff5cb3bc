"""The constraints' tolerances at the best point, and what is known of them at x0."""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from .._kernels.run import Run
from .._kernels.stopping import FTOL, PRECISION
from .._native.jit import Floats
from .._problem.parsing import Mask
from .._problem.settings import Settings
from .._problem.tolerances import EQUALITY_TOLERANCE, homogeneous, scale_of, tolerances
from .mapping import mean_and_stds


@dataclass
class Gauge:
    """What the tolerances depend on besides the best point."""

    stale: bool = False  # whether they are to be taken anew, which Ctrl-C may put off
    scales: list[float] = field(default_factory=list)  # of each g, by its latest slopes

    def note(self, J: Floats, x: Floats, steps: Floats) -> None:
        """Take the slopes at x. An offset far beyond the steps is no part of a variable's size."""
        sizes = np.clip(abs(x), 1e-6 * steps, np.maximum(10 * steps, 1e-6 * abs(x)))
        self.stale |= not self.scales
        self.scales = (abs(J) @ sizes).tolist()


def usable(settings: Settings, steps: Floats, paid: Floats | float = inf) -> Mask:
    """The constraints that can tell how far to go from x0: none through it or the origin does.
    `paid` is the g that an evaluation of x0 has shown."""
    flat = settings.flat
    space, constraints, logs = flat.space, flat.constraints, settings.space.log & ~flat.space.log
    assert constraints
    scale = scale_of(constraints, space, space.x0, steps * ((space.x0 != 0) | logs))
    scale = np.where(constraints.paid, np.maximum(abs(constraints.limit), 1e-6), scale)
    g = np.where(constraints.paid, paid, constraints(space.x0[None])[0])
    clear = abs(g) > EQUALITY_TOLERANCE * scale
    return np.asarray(clear & ~homogeneous(constraints, space, space.x0, logs))


def _tolerances(settings: Settings, run: Run, steps: Floats, x: Floats, gauge: Gauge) -> Floats:
    flat, space, stds = settings.flat, settings.space, mean_and_stds(run)[1]
    assert flat.constraints
    if run.tally.best_f <= run.tally.ftarget:  # no poll follows, so wide steps must excuse nothing
        stds = np.zeros(stds.size)
    logs = space.log & ~flat.space.log
    # Before any slope is known, the spread of the samples can only make a tolerance finer.
    known = gauge.scales or np.minimum(run.penalty.reach, 1.0)
    paid = np.maximum(known, np.minimum(abs(flat.constraints.limit), 1.0))
    going = bool(stds.any()) and not FTOL <= run.record.report <= PRECISION
    return tolerances(
        flat.constraints, flat.space, space.flatten(x), steps, stds, logs, paid, going
    )


def _misses(settings: Settings, run: Run, ctol: Floats) -> bool:
    """Whether the best point misses these tolerances. If so it is given up, and they hold."""
    assert settings.constraints
    tally, standing = run.tally, run.penalty.standing
    if tally.best_f < inf and (settings.constraints.violations(standing.g) > 2 * ctol).any():
        standing.value, tally.best_f, run.penalty.run_f = tally.best_f, inf, inf
        standing.ctol[:] = ctol
        return True
    return False


def still_feasible(settings: Settings, run: Run, steps: Floats, gauge: Gauge) -> bool:
    """Take the constraints' tolerances anew, and give up the best point if it misses them. They are
    those at that point, or where the run has converged if that is lower."""
    constraints, tally, standing = settings.constraints, run.tally, run.penalty.standing
    assert constraints
    converged = FTOL <= run.record.report <= PRECISION
    lower = converged and run.batch.low < tally.best_f > tally.ftarget
    at_best = _tolerances(settings, run, steps, tally.best_x, gauge)
    ctol = _tolerances(settings, run, steps, mean_and_stds(run)[0], gauge) if lower else at_best
    kept = not _misses(settings, run, at_best)
    standing.ctol[:] = ctol
    if not kept or _misses(settings, run, ctol):
        return False
    if tally.best_f < inf and constraints.ctol is None:  # no change for a small excess
        np.maximum(ctol, constraints.violations(standing.g), out=standing.ctol)
    return True
