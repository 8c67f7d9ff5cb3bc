"""Beginning a run, handing over to it from the one before, and widening one."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import numpy as np

from .._checks import UNLIMITED
from .._kernels.distribution import measure
from .._kernels.run import Run
from .._kernels.stopping import NONE, REPORTS
from .._native.jit import Floats, compiled
from .._problem.parsing import LARGEST
from .._problem.settings import Settings
from .._problem.space import Space
from .._variants import Method
from .assembly import blank
from .mapping import box_table, mean_and_stds, to_search
from .outcomes import CONVERGED


@dataclass
class Start:
    """How a run begins."""

    method: Method[Any]
    popsize: int
    x: Floats
    steps: Floats
    scale: float = 1.0  # on the steps
    max_nfev: int = UNLIMITED
    correlation: Floats | None = None  # of the steps, as an upper triangular root
    settled: bool = False  # whether the categories start at those of x, and not all alike


def age_limit(n: int, lam: int) -> float:
    """Generations after which a run at CMA-ES's pace is given up."""
    return 100 + 150 * (n + 3) ** 2 / sqrt(lam)


def _start_categories(run: Run, space: Space, start: Start) -> None:
    own, counts = run.categories, space.width[space.choices].astype(int)
    own.columns[:], own.first[:] = space.choices, space.low[space.choices]
    own.starts[1:], own.delta, own.Delta = counts.cumsum(), 1.0, 1.0
    own.q[:] = np.repeat(own.alpha / (counts - 1) if start.settled else 1 / counts, counts)
    chosen = run.box.template[own.columns] = np.rint(start.x[own.columns])
    if start.settled:
        own.q[own.starts[:-1] + (chosen - own.first).astype(int)] = 1 - own.alpha


def _start_shape(run: Run, root: Floats) -> None:
    dist, n = run.dist, run.dist.n
    scale = 1.0 if dist.triangular else float(np.exp(np.log(root.diagonal()).mean()))
    dist.U[:n, :n], dist.sigma = root / scale, dist.sigma * scale
    compiled(measure)(dist)


def new_run(settings: Settings, start: Start) -> Run:
    space, limits = settings.space, settings.limits
    run = blank(settings, start.method, start.popsize)
    dist, record, tally, n = run.dist, run.record, run.tally, space.n
    steps = start.steps
    if space.mapped:
        run.box.table[:], run.box.template[:] = box_table(space, steps), space.x0
        if space.choices.size:
            _start_categories(run, space, start)
        run.margin.cell[:] = np.rint(start.x[space.free[run.box.integers]])
        steps = steps[space.free]
    dist.mean[:n] = record.best[:n] = to_search(run, start.x)
    dist.D[:n] = dist.sigma0[:n] = record.x_unit[:n] = steps
    dist.sigma = dist.widest = start.scale
    dist.unit = max(steps.tolist(), default=0.0)
    run.batch.workers = settings.workers
    dist.stds[:n] = steps if start.scale == 1.0 else start.scale * steps
    if start.correlation is not None and dist.U.size:
        _start_shape(run, start.correlation)
    record.ftol, record.xtol, record.max_nfev = limits.ftol, limits.xtol, start.max_nfev
    record.max_age = inf if limits.given else age_limit(n, start.popsize)
    tally.maxfev, tally.maxiter, tally.ftarget = limits.maxfev, limits.maxiter, limits.ftarget
    for name in ("equal", "source", "sign", "limit") if settings.constraints else ():
        getattr(run.penalty, name)[:] = getattr(settings.constraints, name)
    return run


def carry_over(old: Run, new: Run) -> None:
    """Hand what lasts over a whole search to its next run."""
    for before, after, numbers, arrays in (
        (old.tally, new.tally, "nit nfev best_f profiling tick", "best_x rng times"),
        (
            old.penalty.standing,
            new.penalty.standing,
            "maxcv value any_finite usual",
            "ctol g amount count",
        ),
    ):
        for name in numbers.split():
            setattr(after, name, getattr(before, name))
        for name in arrays.split():
            getattr(after, name)[:] = getattr(before, name)


def widen(run: Run, method: Method[Any], steps: Floats) -> None:
    """Make a converged run's steps a thousand times as long, or 1e-4 of `steps` if that is more,
    but no longer than 0.3 of them. It keeps the shape that it has learnt."""
    dist, record, n = run.dist, run.record, run.dist.n
    real = record.continuous[:n] > 0
    shares = np.maximum(dist.stds[:n] / steps, 1e-300)
    wanted = max(1e3, 1e-4 / shares[real].max())
    factors = np.where(real, np.clip(0.3 / shares, 1.0, wanted), 1.0)
    dist.sigma *= factors.max()
    dist.D[:n] *= factors / factors.max()
    dist.stds[:n] *= factors
    if dist.U.size:  # a single axis may have vanished
        dist.U[range(n), range(n)] += 1e-4 * dist.norms[:n]
    dist.condition, dist.rounded = 0.0, 0
    run.penalty.claimed[:], run.penalty.retested = run.penalty.gamma, 1
    _reopen(run)
    method.reopen(run)


def deepen(run: Run, space: Space) -> None:
    """Let a converged run go on, with the tolerances of one that begins where it stands."""
    record, n = run.record, run.dist.n
    size = abs(mean_and_stds(run)[0][space.free]) * ~space.log[space.free]
    unit = np.maximum(10 * run.dist.stds[:n], 0.01 * size)
    record.x_unit[:n] = np.minimum(record.x_unit[:n], unit)
    record.max_unit = record.max_unit or record.f_unit
    record.f_unit = min(
        record.f_unit, max(100 * (run.batch.median - run.batch.low), abs(run.batch.low))
    )
    _reopen(run)


def extend(run: Run) -> None:
    run.record.age = run.record.trail_next = 0
    _reopen(run)


def _reopen(run: Run) -> None:
    record = run.record
    record.report, record.best_age = NONE, record.age
    record.streak = record.close = record.flat = record.resting = record.trail_size = 0
    record.recent[:] = record.least_sigma = inf


def limit_units(run: Run, space: Space, steps: Floats) -> None:
    """A sigma0 of 1e12, or a box of ±1e20, says nothing about the accuracy that is wanted."""
    size = abs(space.flat.x0)
    if 1e3 * min(size.tolist()) < run.dist.unit:
        size = np.minimum(size, LARGEST)
        size[size == 0] = max(1.0, size.max())
        run.record.x_unit[: space.n] = np.minimum(steps, 1e3 * size)[space.free]


def keep_units(old: Run, new: Run) -> None:
    """A run from the best point has small steps, but the tolerances of the one before."""
    record, n = new.record, new.dist.n
    record.best_f, record.f_unit = new.tally.best_f, old.record.f_unit
    record.error = old.record.error
    record.x_unit[:n] = np.minimum(old.record.x_unit[:n], 1e3 * record.x_unit[:n])


def _tolerances(settings: Settings, run: Run, steps: Floats, x: Floats) -> Floats:
    flat, space, stds = settings.flat, settings.space, mean_and_stds(run)[1]
    assert flat.constraints
    if run.tally.best_f <= run.tally.ftarget:  # no check follows, so wide steps must excuse nothing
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


def feasible_by_itself(settings: Settings, run: Run, steps: Floats) -> bool:
    """Give up a best point that has passed only by the tolerances of another place."""
    return not _misses(settings, run, _tolerances(settings, run, steps, run.tally.best_x))


def still_feasible(settings: Settings, run: Run, steps: Floats) -> bool:
    """Take the constraints' tolerances anew, and give up the best point if it misses them. They are
    those at that point, or where the run has converged if that is lower."""
    constraints, tally, standing = settings.constraints, run.tally, run.penalty.standing
    assert constraints
    converged = REPORTS[run.record.report] in CONVERGED
    lower = converged and run.batch.low < tally.best_f > tally.ftarget
    kept = not lower or feasible_by_itself(settings, run, steps)
    x = mean_and_stds(run)[0] if lower else tally.best_x
    standing.ctol[:] = ctol = _tolerances(settings, run, steps, x)
    if not kept or _misses(settings, run, ctol):
        return False
    if tally.best_f < inf and constraints.ctol is None:  # no change for a small excess
        np.maximum(ctol, constraints.violations(standing.g), out=standing.ctol)
    return True
