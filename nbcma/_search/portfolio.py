"""`variant="auto"`: which methods a search uses, and in which order.

1. x0 is evaluated several times. Another value means noise, and from then on all runs handle it.
2. Without discrete variables or constraints: if the variables do not interact, each is searched
   along its whole range.
3. Then BFGS goes down as far as it gets.
4. Runs with BIPOP restarts take the rest of the budget, the first one from the best point.

Under constraints, SQP from x0 and from a few points around it takes the place of steps 1 to 3.
"""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from .._confirm.constants import MOST_AXES
from .._kernels.stopping import NOISE
from .._native.jit import Floats
from .._problem.settings import Settings
from .._variants import Method, choice, resolve
from .bfgs import descend
from .coordinates import separable, sweep
from .feasibility import Gauge
from .procedure import Log, Procedure, evaluate, reach
from .sqp import Descent, Solution

_DESCENT = 4  # the fewest variables for which BFGS is quicker than the model
_STARTS = 80  # evaluations for each variable, within which SQP begins again
_SCATTER = 3  # first steps: the deviation of those starts around x0
_CAUTION = 0.03  # of each variable: the unit of steps that are not to leave the feasible set far
_APPROACH = 10  # gradients before a sweep


def can_descend(settings: Settings) -> bool:
    """Whether SQP suits the problem."""
    space = settings.space
    return bool(settings.constraints and 0 < space.n <= MOST_AXES) and not (
        settings.noise or space.discrete
    )


def has_local_stage(settings: Settings) -> bool:
    """Whether SQP comes first: for the variants that save evaluations, and after a warm start."""
    if not can_descend(settings):
        return False
    method = settings.method
    shaped = method.triangular and "dist.U" in method.shapes(1, 2)
    return settings.auto or not method.whole_batches or bool(shaped and settings.space.widened)


def descend_again(settings: Settings, log: Log, steps: Floats, gauge: Gauge) -> Procedure[Any]:
    """SQP from the point in the log, with each variable in units that follow its size there."""
    x = np.array(log.start)
    return Descent(settings, np.where(x, np.minimum(steps, _CAUTION * abs(x)), steps), gauge)(x)


@dataclass
class Portfolio:
    """What has been found out, and what has been used."""

    noisy: bool = False
    separable: bool = False
    retried: bool = False  # by SQP, after runs that left the feasible set
    used: str = ""

    def use(self, name: str) -> None:
        if name not in self.used.split():
            self.used = f"{self.used} {name}".strip()

    def method(self, settings: Settings) -> Method[Any]:
        """For the next run."""
        n, constrained = settings.space.n, bool(settings.constraints)
        name = choice.choose(n, settings.popsize, self.separable, settings.noise, constrained)
        self.use(name)
        return resolve(name)

    def head_start(self, n: int) -> int:
        """Doublings of the first run's population. BFGS has done what a small one is good at, and
        the model makes a large one cheap."""
        return min(n // _DESCENT, 2) if "bfgs" in self.used and n <= choice.MODEL else 0

    def descend(
        self, settings: Settings, log: Log, steps: Floats, wide: Floats, gauge: Gauge
    ) -> Procedure[Solution | None]:
        """The local stage under constraints."""
        space, descent = settings.space, Descent(settings, steps, gauge)
        self.use("sqp")
        best = yield from descent(space.x0)
        if not settings.auto:
            return best
        if not best:  # noise is one reason why it may have failed
            yield from self.explore(settings, log, steps, wide)
        rng = np.random.default_rng(log.seed)
        while not self.noisy and descent.spent < _STARTS * space.n:
            x = space.x0 + _SCATTER * wide * rng.normal(size=wide.size)
            found = yield from descent(np.clip(x, *reach(space, space.x0)))
            if found and not (best and found.f >= best.f - NOISE * abs(best.f)):
                best = found
        return best

    def explore(self, settings: Settings, log: Log, steps: Floats, wide: Floats) -> Procedure[None]:
        """Steps 1 to 3."""
        space, x = settings.space, settings.space.x0
        # Four times, since counts and rates often tie.
        values = (yield from evaluate(np.array([x] * 4), settings.popsize)).values.tolist()
        f, most = min(values), max(values)
        self.noisy |= most < inf and most - f > NOISE * abs(f)
        if self.noisy or settings.noise or f == inf or space.discrete or settings.constraints:
            return
        n = space.n
        self.separable = yield from separable(settings, x, f, steps, log.seed)
        if n > choice.MATRIX:
            return
        if n >= _DESCENT:
            self.use("bfgs")
        if self.separable:
            if n >= _DESCENT:  # the sweep does not reach far
                x, f = yield from descend(settings, x, f, steps, _APPROACH)
            self.use("coordinates")
            x, f = yield from sweep(settings, x, f, wide)
        if n >= _DESCENT:  # it needs more gradients the larger the Hessian is
            yield from descend(settings, x, f, steps, min(max(10 * n, 100), 200))
