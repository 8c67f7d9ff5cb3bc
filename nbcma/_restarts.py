"""IPOP and BIPOP (Hansen 2009): which run comes next, and what the finished ones found."""

from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._kernels.jit import Floats, Words
from ._kernels.state import State
from ._setup import age_limit
from ._space import Space


class Run(NamedTuple):
    """How a run starts."""

    popsize: int
    start: Floats
    scale: float  # on sigma0
    maxfev: int
    large: bool


@dataclass
class Schedule:
    """The account of one call's runs."""

    strategy: str | None
    max_restarts: int
    doublings: int = 0
    in_large: bool = True
    began: int = 0  # nfev at the start of the current run
    spent_large: int = 0
    spent_small: int = 0
    best_f: float = inf  # of the best finished run,
    best_stop: str = ""  # and why that run ended

    @classmethod
    def parse(cls, restarts: Any, max_restarts: Any) -> "Schedule":
        strategy = restarts.lower() if isinstance(restarts, str) else restarts
        if strategy is not None and (
            not isinstance(strategy, str) or strategy not in ("ipop", "bipop")
        ):
            raise ValueError(
                f"restarts must be None, 'ipop' or 'bipop', got {restarts!r};"
                " max_restarts sets their number"
            )
        return cls(strategy, _checks.budget("max_restarts", max_restarts, 0))

    def hurry(self, s: State, popsize: int) -> None:
        """Another run is a better bet than one that crawls. Patience grows with each doubling."""
        if self.strategy and self.max_restarts:
            patience = 3.0 ** min(self.doublings, 10)
            s.max_condition = 1e6 * patience
            # With many points, C learns so fast that a healthy run shrinks it while sigma grows.
            s.max_creep = 1e3 * patience if len(s.X) <= 10 + 2 * s.n else inf
            s.max_age = age_limit(s.n, popsize)
            # A large run must outlast a long valley, where progress is slow but steady.
            s.max_gap = 20.0 * s.n**2 if self.in_large else 20.0 + 2 * s.n

    def _spent(self, nfev: int) -> tuple[int, int]:
        used = nfev - self.began
        return self.spent_large + used * self.in_large, self.spent_small + used * (
            not self.in_large
        )

    def propose(self, space: Space, popsize: int, nfev: int, words: Words) -> Run | None:
        """The run after the current one. This changes nothing, not even the generator."""
        if self.strategy is None or self.doublings >= self.max_restarts:
            return None
        rng = np.random.default_rng(words)
        start = space.x0.copy()
        with np.errstate(over="ignore"):
            boxed = space.high - space.low < inf
        start[boxed] = rng.uniform(space.low[boxed], space.high[boxed])
        large, small = self._spent(nfev)
        if self.strategy == "bipop" and self.doublings and small < large:
            u, v = rng.random(2)
            lam = int(popsize * 2.0 ** (self.doublings * u * u))
            return Run(lam, start, 10 ** (-2 * v), nfev + large // 2, False)
        return Run(popsize * 2 ** (self.doublings + 1), start, 1.0, _checks.UNLIMITED, True)

    def accept(self, run: Run, nfev: int) -> None:
        self.spent_large, self.spent_small = self._spent(nfev)
        self.began, self.in_large = nfev, run.large
        self.doublings += run.large
