"""`variant="auto"`: which methods a search uses, and in which order.

1. x0 is evaluated several times. Another value means noise, and from then on all runs handle it.
2. Without discrete variables or constraints, BFGS goes down as far as it gets.
3. If the variables do not interact, each is searched along its whole range.
4. Runs with BIPOP restarts take the rest of the budget, the first one from the best point.
"""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from .._native.jit import Floats
from .._problem.settings import Settings
from .._variants import Method, choice, resolve
from .descent import descend
from .probing import NOISE, Log, Procedure, evaluate
from .sweep import separable, sweep

_DESCENT = 4  # the fewest variables for which BFGS is quicker than the model


@dataclass
class Portfolio:
    """What has been found out, and what has been used."""

    noisy: bool = False
    separable: bool = False
    used: str = ""

    def use(self, name: str) -> None:
        if name not in self.used.split():
            self.used = f"{self.used} {name}".strip()

    def method(self, settings: Settings) -> Method[Any]:
        """For the next run."""
        plain = not (settings.noise or settings.constraints)
        name = choice.choose(settings.space.n, settings.popsize, self.separable, plain)
        self.use(name)
        return resolve(name)

    def explore(self, settings: Settings, log: Log, steps: Floats, wide: Floats) -> Procedure[None]:
        """Steps 1 to 3."""
        space, x = settings.space, log.x
        # Four times, since counts and rates often tie.
        values = (yield from evaluate(np.array([x] * 4), settings.popsize)).values.tolist()
        f, most = min(values), max(values)
        self.noisy |= most < inf and most - f > NOISE * abs(f)
        if self.noisy or settings.noise or f == inf or space.discrete or settings.constraints:
            return
        if _DESCENT <= space.n <= choice.MATRIX:
            self.use("bfgs")
            x, f = yield from descend(settings, x, f, steps)
        self.separable = yield from separable(settings, x, f, steps, log.seed)
        if self.separable and space.n <= choice.MATRIX:
            self.use("coordinates")
            yield from sweep(settings, x, f, wide)
