"""A second opinion on a point that has no gradients to go by, as against a wall of NaN.

CMA-ES with a full covariance starts afresh around it. On a slope that run comes to rest somewhere
else, higher or lower. Only at a minimum does it return to the same value.
"""

from math import inf

import numpy as np

from .._kernels import loop
from .._native.calls import direct
from .._native.jit import Floats
from .._problem.settings import TOLERANCE, Limits, Restarts, Settings
from .._problem.space import TINY, Space
from .._variants import choice, resolve
from .probing import Procedure
from .runs import Start, new_run
from .vicinity import SIGNS, Vicinity

PATIENCE = 25  # generations for each variable, in which a run finds any dip in a round corridor


class Trial:
    """A run of `cma` with first steps of 1, for a procedure that evaluates its points."""

    def __init__(
        self, start: Floats, box: Floats | None, popsize: int, rng: np.random.Generator
    ) -> None:
        space = Space.parse(start, 1.0, None if box is None else list(box.T), None)
        self.lam = lam = popsize * -(-space.default_popsize() // popsize)  # in whole batches
        limits = Limits.parse(None, None, None, TOLERANCE**2, TOLERANCE)
        method = resolve(choice.SURE)
        settings = Settings(space, method, lam, limits, Restarts(None, 0), False, None, False)
        self._run = new_run(settings, Start(method, lam, space.x0, space.capped(np.ones(space.n))))
        self._run.tally.rng[:], self._run.record.f_unit = rng.integers(1, 2**63, 4), 1.0

    @property
    def ended(self) -> bool:
        return bool(self._run.record.report)

    def ask(self) -> Floats:
        direct(loop.ask)(self._run)
        return self._run.batch.X[: self.lam].copy()

    def tell(self, values: Floats) -> None:
        self._run.batch.values[: self.lam] = values
        direct(loop.tell)(self._run)


def rerun(
    around: Vicinity,
    start: Floats,
    steps: Floats,
    straight: bool,
    rng: np.random.Generator,
    patience: float = inf,
) -> Procedure[tuple[float, Floats]]:
    """How far above the point the run ends, and how many of its first steps away.

    The usual map into the box flattens steep walls near a corner, which draws a run there even
    uphill. It also bends a steep valley, so that every run stalls at the same place. With
    `straight` there is no map, and the bounds are walls themselves. The run ends after `patience`
    generations, unless it has gained something.
    """
    with np.errstate(over="ignore"):
        box = SIGNS * around.room / (steps := np.maximum(steps, TINY))
    trial = Trial(np.clip(start / steps, *box), None if straight else box, around.popsize, rng)
    lowest, level, rested, place = inf, 0.0, 0, np.full(steps.size, inf)
    while not trial.ended and ((patience := patience - 1) >= 0 or lowest < -around.slack):
        rises = yield from around.rises(steps * (U := trial.ask()))
        rises[(np.clip(U, *box) != U).any(axis=1)] = inf
        rises = np.sort(values := np.where(np.isnan(rises), inf, rises))
        if rises[0] < lowest:
            lowest, place = float(rises[0]), U[values.argmin()]
        if not level - around.slack < lowest <= rises[trial.lam // 4] < level + around.slack:
            level, rested = min(lowest, 0.0), 0
        if (rested := rested + 1) > 10 + 10 * steps.size / trial.lam:  # and is not just crawling
            break
        with np.errstate(over="ignore"):
            trial.tell(values / around.slack * 100 * TOLERANCE)
    return lowest, place
