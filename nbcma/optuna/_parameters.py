"""Optuna's parameters as variables of an `Optimizer`, and its trials as values."""

from math import atan, exp, inf, isfinite, log, nan, pi
from typing import Any, cast

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

# Only ranks count, so each kind of trial has its own band of values.
_COMPLETE, _INFEASIBLE, _PRUNED = 1e70, 1e120, 1e200
_STEPS = 1e6  # of a pruned trial, beyond which they no longer count


class Parameter:
    """A float stands for itself, and so does a logarithmic integer. Others are numbered from 0."""

    def __init__(self, distribution: BaseDistribution) -> None:
        given = self._given = cast(Any, distribution)
        self.categorical = isinstance(distribution, CategoricalDistribution)
        self.log = not self.categorical and bool(given.log)
        self.integer = self.categorical or given.step is not None
        self._type = int if isinstance(distribution, IntDistribution) else float
        self._numbered = self.integer and not self.log
        self.low: float = 0 if self._numbered else given.low
        self.high: float = 0 if self._numbered else given.high
        if self.categorical:
            self.high = len(given.choices) - 1
        elif self._numbered:
            self.high = round((given.high - given.low) / given.step)

    def value(self, x: float) -> Any:
        given = self._given
        if self.categorical:
            return given.choices[int(x)]
        if self._numbered:
            return self._type(min(given.low + int(x) * given.step, given.high))
        return self._type(x)

    def code(self, value: Any) -> float:
        """The inverse of `value`. It is NaN for a value that the distribution does not hold."""
        given = self._given
        try:
            x = float(given.to_internal_repr(value))
        except ValueError:
            return nan
        if self._numbered and not self.categorical:
            x = (x - given.low) / given.step
        if self.integer and isfinite(x):
            x = round(x) if abs(x - round(x)) < 1e-6 else nan
        return x if self.low <= x <= self.high else nan

    def scaled(self, x: float) -> float:
        return log(x) if self.log else x

    def ends(self) -> tuple[float, float]:
        """Of the range in the units of its steps, with the outer halves of whole numbers' cells."""
        return self.scaled(self.low - self.integer / 2), self.scaled(self.high + self.integer / 2)

    def at(self, share: float) -> float:
        """The variable that lies this share of the way through its range."""
        low, high = self.ends()
        x = (1 - share) * low + share * high
        x = exp(x) if self.log else x
        return float(min(max(np.rint(x) if self.integer else x, self.low), self.high))


def score(trial: FrozenTrial, sign: float) -> float:
    """Feasible trials rank first, then infeasible ones by their violation, then pruned ones by how
    far they came and their last value. Failed ones are NaN."""
    if trial.state == TrialState.PRUNED:
        step = trial.last_step
        last = inf if step is None else sign * trial.intermediate_values[step]
        share = atan(last) / pi if last == last else 0.5
        return _PRUNED * (_STEPS + 2 - (-1 if step is None else min(step, _STEPS)) + share)
    if trial.state != TrialState.COMPLETE or trial.value is None:
        return nan
    violation = sum(g if g > 0 else 0.0 if g <= 0 else inf for g in trial.constraints.values())
    if violation:
        return _INFEASIBLE * min(max(violation, 1e-40), _COMPLETE)
    return min(max(sign * trial.value, -_COMPLETE), _COMPLETE)
