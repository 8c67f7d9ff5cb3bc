"""The steps of an objective's rounding. Under constraints the stop tests cannot see them, because
the penalties set equal values apart."""

from math import inf

from .._native.jit import kernel
from .batch import argsort
from .run import Run

COARSE = 1e-3  # of the values, and of their first spread: a larger step is no rounding


@kernel
def _same_choices(run: Run, i: int, j: int) -> bool:
    """Whether two rows share their integers and categories, whose steps are no rounding."""
    X, box, differences = run.batch.X, run.box, 0
    for k in box.integers:
        differences += X[i, box.free[k]] != X[j, box.free[k]]
    for column in run.categories.columns:
        differences += X[i, column] != X[j, column]
    return differences == 0


@kernel
def rounding_step(run: Run) -> float:
    """The least difference among values of which some are equal. It is 0 if they show no rounding,
    and inf if they show no difference."""
    batch, step, ties = run.batch, inf, 0
    values, order = batch.values, batch.order
    argsort(values, order, batch.lam)
    for rank in range(1, batch.lam):
        i, j = order[rank - 1], order[rank]
        if values[j] < inf and _same_choices(run, i, j):
            ties += values[i] == values[j]
            step = step if values[i] == values[j] else min(step, values[j] - values[i])
    fine = step <= COARSE * min(abs(values[order[0]]), max(run.record.f_unit, run.record.max_unit))
    return step if step == inf or (ties and fine) else 0.0
