"""The search within one branch."""

from collections.abc import Mapping
from math import inf, isclose, isnan, log, nan
from typing import Any

import numpy as np
from numpy.random import Generator
from optuna.trial import FrozenTrial

from .._native.jit import Floats
from .._optimizer import Optimizer
from ._ledger import Branch, Ledger, cut_short
from ._parameters import Parameter

_FIRST_STEP = 1 / 6  # of each range
_LARGEST = 8  # times the first population, after restarts


def _chosen(trial: FrozenTrial, ledger: Ledger) -> bool:
    """Whether it was enqueued, or came from elsewhere."""
    return "fixed_params" in trial.system_attrs or trial.number not in ledger.own


def _alike(params: dict[str, Any], proposed: dict[str, Any]) -> bool:
    pairs = [(value, proposed.get(name)) for name, value in params.items()]
    return bool(pairs) and all(
        isclose(a, b, rel_tol=1e-12) if type(a) is type(b) is float else a == b for a, b in pairs
    )


class Search:
    """An `Optimizer` over a branch's parameters, except the fixed ones that lead there."""

    def __init__(self, branch: Branch, fixed: dict[str, Any], rng: Generator, variant: Any) -> None:
        self._first, self._names, self._fixed = branch.first.number, frozenset(branch.given), fixed
        self.space, self._rng, self._variant = branch.space(fixed), rng, variant
        self._parameters = {name: Parameter(given) for name, given in self.space.items()}
        self._widths = np.diff([p.ends() for p in self._parameters.values()]).ravel()
        self._asked: dict[int, Floats] = {}
        self._own: set[int] = set()  # the trials that this run or an earlier one asked for
        self._told = self._popsize = 0
        self._optimizer: Optimizer

    def _point(self, params: Mapping[str, Any], default: Any) -> Floats:
        pairs = zip(self._parameters.items(), default, strict=True)
        return np.array([p.code(params[name]) if name in params else x for (name, p), x in pairs])

    def _begin(self, x0: Any, steps: Floats, popsize: int) -> None:
        each = self._parameters.values()
        self._optimizer = Optimizer(
            x0, np.maximum(steps, 1e-6 * self._widths), self._variant, popsize=popsize,
            bounds=[(p.low, p.high) for p in each], integrality=[p.integer for p in each],
            categorical=[p.categorical for p in each], log=[p.log for p in each], rng=self._rng,
        )  # fmt: skip

    def _informs(self, trial: FrozenTrial) -> bool:
        """Its own trials do, and those from before the objective gained or lost a parameter."""
        earlier = trial.number < self._first and self._fixed.items() <= trial.params.items()
        return earlier or trial.params.keys() == self._names

    def start(self, ledger: Ledger, x0: Mapping[str, Any], popsize: int | None) -> None:
        """From the best trial if there are many, or several branches. Otherwise from x0, the best
        trial that the user chose, or the centre."""
        each = list(self._parameters.values())
        default = 4 + int(3 * log(len(each)))
        lam = self._popsize = popsize or max(default, min(len(ledger.running), _LARGEST * default))
        x = np.array([p.at(0.5) for p in each])
        x = np.where(np.isnan(given := self._point(x0, x)), x, given)
        rows = [(v, self._point(t.params, x), t) for v, t in ledger.finished if self._informs(t)]
        rows = [row for row in rows if row[0] < inf and not np.isnan(row[1]).any()]
        rows.sort(key=lambda row: row[0])
        steps = _FIRST_STEP * self._widths
        if many := len(rows) >= 3 * lam:
            best = [row[1] for row in rows[: min(max(lam, len(rows) // 10), 4 * lam)]]
            spread = np.std([[p.scaled(v) for p, v in zip(each, x, strict=True)] for x in best], 0)
            steps = np.where(spread > 1e-12 * steps, np.minimum(spread, steps), steps)
        if several := len(ledger.branches) > 1:
            rows = [row for row in rows if row[2].params.keys() == self._names]
        if rows and (many or several):
            x = rows[0][1]
        elif not x0:
            x = next((point for _, point, trial in rows if _chosen(trial, ledger)), x)
        self._begin(x, steps, lam)
        self._optimizer.ask(0)
        self._told = len(ledger.finished)
        for value, point, _ in rows[:lam]:
            self._optimizer.tell(point, value)

    def _learn(self, value: float, trial: FrozenTrial) -> None:
        asked = self._asked.pop(trial.number, None)
        inside = trial.params.keys() == self._names
        if asked is None and (isnan(value) or not inside or trial.number in self._own):
            return
        if not (inside or cut_short(trial, self._names)):
            value = nan  # it ranks last, so that the search keeps to its branch
        point = self._point(trial.params, self._optimizer.mean if asked is None else asked)
        if not np.isnan(point).any():
            self._optimizer.tell(point, value)

    def ask(self, ledger: Ledger, number: int) -> dict[str, Any]:
        for value, trial in ledger.finished[self._told :]:
            self._learn(value, trial)
        self._told = len(ledger.finished)
        if self._optimizer.stop:
            x0 = [p.at(self._rng.random()) for p in self._parameters.values()]
            steps, popsize = _FIRST_STEP * self._widths, self._optimizer.result.popsize
            try:
                self._begin(x0, steps, min(2 * popsize, _LARGEST * self._popsize))
            except ValueError:  # a population that cannot grow stays
                self._begin(x0, steps, popsize)
            self._asked.clear()
        params = self._propose(number)
        # Another process with the same results proposes the same minimizer of its model.
        others = ledger.running + [trial for _, trial in ledger.finished[-2 * self._popsize :]]
        if any(trial.number not in self._own and _alike(trial.params, params) for trial in others):
            params = self._propose(number)
        return params

    def _propose(self, number: int) -> dict[str, Any]:
        self._own.add(number)
        x = self._asked[number] = self._optimizer.ask(1)[0]
        pairs = zip(self._parameters.items(), x.tolist(), strict=True)
        return self._fixed | {name: parameter.value(value) for (name, parameter), value in pairs}
