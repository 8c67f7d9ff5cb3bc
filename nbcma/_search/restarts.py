"""IPOP and BIPOP (Hansen 2009): which run comes next."""

import contextlib
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from .._checks import UNLIMITED
from .._kernels.run import Run
from .._native.jit import Floats
from .._problem.settings import Settings
from .._variants import Method
from .assembly import plan
from .runs import Start, age_limit


@dataclass
class Schedule:
    """The account of one search's restarts."""

    doublings: int = 0
    in_large: bool = True
    began: int = 0  # nfev at the latest restart
    spent_large: int = 0
    spent_small: int = 0
    popsize: int = 0  # of the latest restart
    level: float = inf  # the lowest median at which a run ended: one lucky value cannot set it

    def remain(self, settings: Settings) -> bool:
        return bool(settings.restarts) and self.doublings < settings.restarts.doublings

    def limit(self, run: Run, popsize: int, patient: bool) -> None:
        """Give a run up sooner: another is a better bet than one that crawls. Patience grows with
        each doubling. A `patient` run may creep for as long as it gets anywhere."""
        record, n = run.record, run.dist.n
        record.max_crawl = inf if record.discrete else 1e6
        if patient:
            return
        patience = 3.0 ** min(self.doublings, 10)
        record.max_condition = 1e6 * patience
        # With many points, C learns so fast that a healthy run shrinks it while sigma grows.
        # Nor does sigma say much where the steps of integers are held up.
        few = len(run.batch.keys) <= 10 + 2 * n
        record.max_creep = 1e3 * patience if few and not record.discrete else inf
        record.max_age = age_limit(n, popsize)

    def gap(self, n: int) -> float:
        """How many times its own progress a run may stay above an earlier one. A large run must
        outlast a long valley, where progress is slow but steady."""
        return 20.0 * n**2 if self.in_large else 20.0 + 2 * n

    def _spent(self, nfev: int) -> tuple[int, int]:
        used = nfev - self.began
        if self.in_large:
            return self.spent_large + used, self.spent_small
        return self.spent_large, self.spent_small + used

    def propose(self, settings: Settings, run: Run, steps: Floats, method: Method[Any]) -> Start:
        """The run after the current one. This changes nothing, not even the generator."""
        space, nfev, rng = settings.space, run.tally.nfev, np.random.default_rng(run.tally.rng)
        x, width = space.x0.copy(), space.width
        # Default steps far below the width say that the bounds only stand for "any size".
        boxed = width < (inf if space.sigma0 is not None else 5 * steps)
        x[boxed] = rng.uniform(space.ends[0][boxed], space.ends[1][boxed])
        if space.logs:
            x[boxed & space.log] = space.x0[boxed & space.log] * np.exp(x[boxed & space.log])
        x = np.clip(x, space.low, space.high)
        large, small = self._spent(nfev)
        lam, scale, max_nfev = settings.popsize * 2 ** (self.doublings + 1), 1.0, UNLIMITED
        if settings.restarts.strategy == "bipop" and self.doublings and small < large:
            u, v = rng.random(2)
            lam = int(settings.popsize * 2.0 ** (self.doublings * u * u))
            scale, max_nfev = 10 ** (-2 * v), nfev + large // 2
        with contextlib.suppress(ValueError, MemoryError):
            plan(settings, method, lam)
            return Start(method, lam, x, steps, scale, max_nfev)
        # A population that cannot grow stays.
        return Start(method, self.popsize or settings.popsize, x, steps, scale, max_nfev)

    def accept(self, start: Start, nfev: int) -> None:
        self.spent_large, self.spent_small = self._spent(nfev)
        self.began, self.in_large, self.popsize = nfev, start.max_nfev == UNLIMITED, start.popsize
        self.doublings += self.in_large
