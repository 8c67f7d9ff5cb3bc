"""One generation as `ask` and `tell`."""

from math import inf

from .._native.calls import invoke
from .._native.jit import kernel
from .batch import rank
from .distribution import keep_in_range
from .noise import needs_longer_steps, reevaluations
from .run import Run
from .stopping import NONE, RECENT, watch_progress, watch_steps, watch_values
from .tally import OTHER, RANKING, SAMPLING, UPDATE, lap, limit_met
from .variables import fill


@kernel
def ask(run: Run) -> None:
    """Draw a generation into X, and mark the rows that wait for values."""
    batch, tally = run.batch, run.tally
    lap(tally, OTHER)
    for k in range(4):
        batch.rng_before[k] = tally.rng[k]
    for i in range(batch.lam):
        batch.injected[i] = 0
    batch.start = batch.cursor = 0
    batch.end = batch.lam
    invoke(run.on_sample, run)
    if run.on_repeat:
        invoke(run.on_repeat, run)
    invoke(run.on_place, run)
    if run.on_draw:
        invoke(run.on_draw, run)
    if run.on_choose:
        invoke(run.on_choose, run)
    lap(tally, SAMPLING)


@kernel
def clean_values(run: Run) -> None:
    """Count the waiting rows as evaluated. Values that are not finite become inf."""
    batch = run.batch
    values = batch.values
    run.tally.nfev += 0 if batch.counted else batch.end - batch.start
    for i in range(batch.start, batch.end):
        if not abs(values[i]) < inf:
            run.record.overflowed |= values[i] == -inf
            values[i] = inf


@kernel
def count(run: Run) -> None:
    """Enter the waiting rows' values into the tally."""
    clean_values(run)
    batch, tally = run.batch, run.tally
    values, best = batch.values, batch.start
    for i in range(batch.start, batch.end):
        if values[i] < values[best]:
            best = i
    if values[best] < tally.best_f:
        tally.best_f = values[best]
        best_x, x = tally.best_x, batch.X[best]
        for j in range(x.size):
            best_x[j] = x[j]


@kernel
def note_run_best(run: Run) -> None:
    """Keep the run's best point, to go back to."""
    record, dist, values, best = run.record, run.dist, run.batch.values, 0
    for i in range(run.batch.lam):
        if values[i] < values[best]:
            best = i
    if values[best] < record.best_f:
        record.best_f, record.best_age = values[best], record.age
        point, mean, D, y = record.best, dist.mean, dist.D, run.batch.Y[best]
        for j in range(dist.n):
            point[j] = mean[j] + dist.sigma * D[j] * y[j]


@kernel
def _update(run: Run) -> None:
    dist, record = run.dist, run.record
    if record.lost or record.f_unit == 0.0:
        # Go back to where there was something better, or else look further.
        back = record.lost and record.best_f < inf
        for j in range(dist.n if back else 0):
            dist.mean[j] = record.best[j]
        dist.sigma *= 0.5 if back else 1.5
        fill(run.batch.w, 0.0)  # no point is selected
    else:
        if run.on_discrete:
            invoke(run.on_discrete, run)
        if run.on_demote:
            invoke(run.on_demote, run)
        if run.on_centre:
            invoke(run.on_centre, run)
        invoke(run.on_update, run)
        if needs_longer_steps(run.noise, dist.widest):
            dist.sigma *= 1.0 + 2.0 / (dist.n + 10)
    lap(run.tally, UPDATE)
    keep_in_range(dist)
    if run.on_limit:
        invoke(run.on_limit, run)
    if run.on_margin:
        invoke(run.on_margin, run)


@kernel
def tell(run: Run) -> None:
    """Learn from the values of the waiting rows, and apply the stop tests."""
    dist, batch, record, tally = run.dist, run.batch, run.record, run.tally
    lap(tally, OTHER)
    invoke(run.on_count, run)
    record.report = NONE
    if run.on_model:  # it either fills in the other rows' values, or marks more rows as waiting
        told = batch.end
        invoke(run.on_model, run)
        if batch.start == told:
            run.needed = batch.end - batch.start
            run.halted = limit_met(tally, run.needed)
            return
    if run.on_penalize:
        invoke(run.on_penalize, run)
    else:
        note_run_best(run)
    if run.on_compare:
        invoke(run.on_compare, run)
    else:
        for i in range(batch.lam):
            batch.keys[i] = batch.values[i]
    rank(batch)
    batch.start = batch.end = 0
    record.recent[tally.nit % RECENT] = batch.low
    tally.nit += 1
    lap(tally, RANKING)
    watch_values(record, dist, batch)
    watch_progress(record, dist.n, batch, run.rates.pace)
    lap(tally, OTHER)
    _update(run)
    watch_steps(record, dist, batch, tally.nfev)
    run.needed = cost(batch.lam, run.on_repeat != 0)
    run.halted = record.report or limit_met(tally, run.needed)


@kernel
def cost(lam: int, noisy: bool) -> int:
    """The evaluations of a generation. Under noise one is held back for the final mean."""
    return lam + reevaluations(lam) + 1 if noisy else lam
