"""The variables as the user states them: start, first steps, bounds and kinds."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import inf, log
from typing import Any

import numpy as np

from .. import _checks
from .._kernels.variables import HUGE, LARGEST, TINY
from .._native.jit import Floats, Ints
from . import parsing
from .parsing import Mask

_CHOICES = 1_000_000  # of all categorical variables together
_CONVERGED = 1e-3  # of a variable: a smaller deviation in cov0 is what an earlier run has left
_MOVE = 0.03  # of a variable: by so much a minimum is expected to have moved since


def _refuse(wrong: Mask, message: str) -> None:
    if wrong.any():
        raise ValueError(message.format(f"x[{wrong.argmax()}]"))


@lru_cache(maxsize=8)
def _unbounded(n: int) -> tuple[Floats, Floats, Mask, Mask, Mask, Ints, Ints]:
    high, none, free = np.full(n, inf), np.zeros(n, bool), np.arange(n)
    return -high, high, none, none, none, free, free[:0]


@dataclass(eq=False)
class Space:
    """The checked description of a problem's variables.

    The Gaussian covers the `free` ones: those that are neither fixed nor categorical. Steps and
    widths of a logarithmic variable are in natural logarithms.
    """

    x0: Floats
    sigma0: Floats | None  # if it was given, or cov0
    low: Floats
    high: Floats
    integer: Mask  # the whole numbers, categories among them
    log: Mask
    categorical: Mask
    free: Ints
    choices: Ints  # the categorical variables that are not fixed
    integers: int = 0  # how many of the free variables are
    logs: int = 0
    mapped: bool = False  # whether the user's points differ from the search's
    correlation: Floats | None = None  # of cov0, as an upper triangular root
    widens: bool = True  # whether a converged run's cov0 is `widened`

    @classmethod
    def parse(
        cls, x0: Any, sigma0: Any, bounds: Any, integrality: Any,
        log: Any = None, categorical: Any = None, cov0: Any = None,
    ) -> "Space":  # fmt: skip
        x = parsing.start_point(x0)
        n = x.size
        if bounds is None and integrality is None and log is None and categorical is None:
            steps = None if sigma0 is None else parsing.step_sizes(sigma0, n)
            space = cls(x, steps, *_unbounded(n))
        else:
            low, high = parsing.limits([(None, None)] if bounds is None else bounds, n)
            kinds = {"integrality": integrality, "log": log, "categorical": categorical}
            space = cls.of_kinds(x, low, high, *(parsing.mask(*kind, n) for kind in kinds.items()))
            if sigma0 is not None:
                steps = parsing.step_sizes(sigma0, n, space.integer | space.on_bound)
                space = replace(space, sigma0=space.capped(steps))
        if cov0 is None:
            return space
        if sigma0 is not None:
            raise ValueError("cov0 holds the first steps already: leave out sigma0")
        steps, correlation = parsing.covariance(cov0, n, space.free)
        steps = space.capped(steps / np.where(space.log, space.x0, 1.0))
        return replace(space, sigma0=steps, correlation=correlation)

    @classmethod
    def of_kinds(
        cls, x: Floats, low: Floats, high: Floats, integer: Mask, log: Mask, categorical: Mask
    ) -> "Space":
        if (outside := np.flatnonzero((x < low) | (x > high))).size:
            _checks.warn(f"x0 is outside the bounds, first at x0[{outside[0]}], and was clipped")
        if log.any():
            _refuse(log & categorical, "{} cannot be both log and categorical")
            negative = (high <= 0) | ((low < 0) & (low > -inf))
            _refuse(log & negative, "log needs bounds from 0 up, which {} does not have")
            _refuse(log & (np.clip(x, low, high) <= 0), "log needs a positive x0 for {}")
            low = np.where(log, np.maximum(low, np.where(integer, 1.0, 0.0)), low)
        integer = integer | categorical
        if integer.any():
            low, high = (
                np.where(integer, np.ceil(low), low),
                np.where(integer, np.floor(high), high),
            )
            _refuse(low > high, "bounds of {} hold no integer")
            x = np.where(integer, np.rint(x), x)
        if categorical.any():
            _refuse(categorical & np.isinf([low, high]).any(axis=0), "categorical {} needs bounds")
            if (high[categorical] / 2 - low[categorical] / 2).sum() > _CHOICES / 2:
                raise ValueError(f"the bounds give categorical over {_CHOICES:,} choices")
        free, choices = (
            np.flatnonzero((low < high) & kind) for kind in (~categorical, categorical)
        )
        mapped = bool(integer.any() or np.isfinite(low).any() or np.isfinite(high).any())
        return cls(
            np.clip(x, low, high), None, low, high, integer, log, categorical, free, choices,
            int(integer[free].sum()), int(log[free].sum()), mapped,
        )  # fmt: skip

    @property
    def n(self) -> int:
        return self.free.size

    @property
    def discrete(self) -> int:
        """How many integer and categorical variables can move."""
        return self.integers + self.choices.size

    @property
    def countable(self) -> bool:
        """Whether all that can move are such."""
        return self.discrete > 0 and self.integers == self.n

    @property
    def categories(self) -> int:
        """With the fixed ones."""
        return int(np.count_nonzero(self.categorical)) if self.mapped else 0

    @property
    def fixed(self) -> bool:
        return not (self.n or self.choices.size)

    @property
    def on_bound(self) -> Mask:
        """The variables that start on a bound, as far as a converged run can tell."""
        gap = np.minimum(self.x0 / 2 - self.low / 2, self.high / 2 - self.x0 / 2)
        return np.asarray(gap <= 1e-12 * abs(self.x0))

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """Of the box, in the units of the steps, with the outer halves of integers' cells."""
        low, high = self.low - 0.5 * self.integer, self.high + 0.5 * self.integer
        if self.logs:
            with np.errstate(divide="ignore"):
                for end in low, high:
                    end[self.log] = np.log(end[self.log]) - np.log(self.x0[self.log])
        return low, high

    @cached_property
    def width(self) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(self.ends[1] - self.ends[0])

    def capped(self, steps: Floats) -> Floats:
        """Steps of at most a third of the box."""
        return np.where(self.low < self.high, np.clip(self.width / 3, 1 / LARGEST, steps), steps)

    @cached_property
    def widened(self) -> tuple[Floats, Floats] | None:
        """If cov0 is that of a converged run: steps of a useful size, and the root of the
        correlations. A variable on a bound has neither, as the bound has squeezed it."""
        if self.sigma0 is None or self.correlation is None or not self.widens:
            return None
        x, steps, real = self.x0, self.sigma0, ~self.integer & (self.low < self.high)
        largest = abs(x[real & ~self.log]).max(initial=0.0) or 1.0
        sizes = np.where(self.log, 1.0, np.maximum(abs(x), 1e-6 * largest))
        known = real & (steps < _CONVERGED * sizes)
        if 2 * known.sum() < max(real.sum(), 1):
            return None
        gap = np.minimum(x / 2 - self.low / 2, self.high / 2 - x / 2)
        held = real & (gap <= 50 * steps * np.where(self.log, x, 1.0))
        sizes = np.where(abs(x) > 1e-6 * largest, sizes, np.where(self.log, 1.0, largest))
        ratio = (steps / sizes)[known & ~held].max(initial=0.0) or _MOVE
        wider = np.maximum(steps, np.minimum(_MOVE * steps / ratio, 10 * _MOVE * sizes))
        R, apart = self.correlation.T @ self.correlation, held[self.free]
        R[apart], R[:, apart] = 0.0, 0.0
        np.fill_diagonal(R, 1 + 1e-12)
        steps = np.where(held, _MOVE * sizes, np.where(real, wider, steps))
        return self.capped(steps), np.asarray(np.linalg.cholesky(R).T, float)

    def default_popsize(self) -> int:
        more = 2 if self.integers and not self.choices.size else 0  # chosen on bbob-mixint
        return 4 + more + int(3 * log(self.n + self.choices.size or 1))

    # Procedures that choose their own points work where a logarithmic real variable is ln(x / x0).

    @cached_property
    def _bent(self) -> Ints:
        return self.free[(self.log & ~self.integer)[self.free]]

    @property
    def flat(self) -> "Space":
        """The same problem in those coordinates."""
        return self._flat if self.logs and self._bent.size else self

    @cached_property
    def _flat(self) -> "Space":
        x0, low, high, log = self.x0.copy(), self.low.copy(), self.high.copy(), self.log.copy()
        j = self._bent
        x0[j], low[j], high[j], log[j] = 0.0, self.ends[0][j], self.ends[1][j], False
        return replace(self, x0=x0, low=low, high=high, log=log, logs=self.logs - j.size)

    def flatten(self, x: Floats) -> Floats:
        if not (self.logs and (j := self._bent).size):
            return x
        t = x.copy()
        t[j] = np.log(np.maximum(x[j], TINY)) - np.log(self.x0[j])
        return np.clip(t, self.flat.low, self.flat.high)

    def unflatten(self, T: Floats, known: Floats | None = None) -> Floats:
        """The coordinates of a `known` point come back exactly."""
        if not (self.logs and (j := self._bent).size):
            return T
        X = T.copy()
        with np.errstate(over="ignore"):
            X[..., j] = np.clip(self.x0[j] * np.exp(T[..., j]), TINY, HUGE)
        if known is not None and known.size:
            X = np.where(self.flatten(known) == T, known, X)
        return np.clip(X, self.low, self.high)
