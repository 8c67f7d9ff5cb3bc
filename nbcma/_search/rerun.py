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


def rerun(
    around: Vicinity, start: Floats, steps: Floats, straight: bool, rng: np.random.Generator
) -> Procedure[tuple[float, Floats]]:
    """How far above the point the run ends, and how many of its first steps away.

    The usual map into the box flattens steep walls near a corner, which draws a run there even
    uphill. It also bends a steep valley, so that every run stalls at the same place. With
    `straight` there is no map, and the bounds are walls themselves.
    """
    with np.errstate(over="ignore"):
        box = SIGNS * around.room / (steps := np.maximum(steps, TINY))
    space = Space.parse(np.clip(start / steps, *box), 1.0, None if straight else list(box.T), None)
    lam = around.popsize * -(-space.default_popsize() // around.popsize)  # in whole batches
    limits, method = Limits.parse(None, None, None, TOLERANCE**2, TOLERANCE), resolve(choice.SURE)
    settings = Settings(space, method, lam, limits, Restarts(None, 0), False, None, False)
    run = new_run(settings, Start(method, lam, space.x0, space.capped(np.ones(steps.size))))
    run.tally.rng[:], run.record.f_unit = rng.integers(1, 2**63, 4), 1.0
    ask, tell, lowest = direct(loop.ask), direct(loop.tell), inf
    level, rested, place = 0.0, 0, np.full(steps.size, inf)
    while not run.record.report:
        ask(run)
        rises = yield from around.rises(steps * (U := run.batch.X[:lam]))
        rises[(np.clip(U, *box) != U).any(axis=1)] = inf
        rises = np.sort(values := np.where(np.isnan(rises), inf, rises))
        if rises[0] < lowest:
            lowest, place = float(rises[0]), run.batch.X[values.argmin()].copy()
        if not level - around.slack < lowest <= rises[lam // 4] < level + around.slack:
            level, rested = min(lowest, 0.0), 0
        if (rested := rested + 1) > 10 + 10 * steps.size / lam:  # and is not just crawling past
            break
        with np.errstate(over="ignore"):
            run.batch.values[:lam] = values / around.slack * 100 * TOLERANCE
        tell(run)
    return lowest, place
