"""A sampler for Optuna: `optuna.create_study(sampler=nbcma.optuna.Sampler())`."""

import os
import threading
import zlib
from collections import Counter
from collections.abc import Mapping
from math import inf, isclose, isnan, log
from typing import Any

import numpy as np

try:
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler
    from optuna.study import Study, StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError("nbcma.optuna needs Optuna 5.1 or later: pip install optuna") from error

from . import _checks
from ._native.jit import Floats
from ._optimizer import Optimizer
from ._problem.parameters import Parameter, score
from ._variants import AUTO, Variant, resolve

__all__ = ["Sampler"]

Distributions = dict[str, BaseDistribution]
_CHANGES = 3  # of a parameter's range, after which it is taken to depend on other parameters
_FIRST_STEP = 1 / 6  # of each range
_LARGEST = 8  # times the first population, after restarts


def _chosen(trial: FrozenTrial) -> bool:
    """Whether the user enqueued or added it."""
    return "fixed_params" in trial.system_attrs or trial.datetime_start == trial.datetime_complete


def _alike(params: dict[str, Any], proposed: dict[str, Any]) -> bool:
    pairs = [(value, proposed.get(name)) for name, value in params.items()]
    return bool(pairs) and all(
        isclose(a, b, rel_tol=1e-12) if type(a) is type(b) is float else a == b for a, b in pairs
    )


class _Ledger:
    """What the finished trials of one study say. Each trial is read once."""

    def __init__(self, study: Study) -> None:
        self._owner = study.study_name, os.getpid()
        self.space: Distributions = {}  # of every parameter so far, conditional ones too
        self.finished: list[tuple[float, FrozenTrial]] = []
        self._sign = -1.0 if study.directions[0] == StudyDirection.MAXIMIZE else 1.0
        self._read: set[int] = set()
        self._unfinished: list[int] = []
        self.running: list[FrozenTrial] = []
        self._known = 0
        self._newest, self._changes = -1, Counter[str]()

    def covers(self, study: Study, trial: FrozenTrial) -> bool:
        """A forked process needs its own, and so does another study, even of the same name."""
        return self._owner == (study.study_name, os.getpid()) and trial.number not in self._read

    def _unread(self, trials: list[FrozenTrial]) -> list[FrozenTrial]:
        if not trials or trials[-1].number >= len(trials) or len(trials) < self._known:
            return [trial for trial in trials if trial.number not in self._read]  # one bracket
        numbers = [*self._unfinished, *range(self._known, len(trials))]
        self._known = len(trials)
        self._unfinished = [k for k in numbers if not trials[k].state.is_finished()]
        return [trials[k] for k in numbers if k not in self._read]

    def read(self, study: Study) -> None:
        unread = self._unread(study.get_trials(deepcopy=False))
        self.running = [trial for trial in unread if trial.state == TrialState.RUNNING]
        for trial in unread:
            if trial.state.is_finished():
                self._read.add(trial.number)
                self.finished.append((score(trial, self._sign), trial))
                self._note(trial)

    def _note(self, trial: FrozenTrial) -> None:
        newest, self._newest = trial.number > self._newest, max(trial.number, self._newest)
        for name, distribution in trial.distributions.items():
            known = self.space.get(name)
            if known == distribution or (known and not newest) or self._changes[name] > _CHANGES:
                continue
            self._changes[name] += 1
            space = self.space | {name: distribution}
            if distribution.single() or self._changes[name] > _CHANGES:
                del space[name]
                self._changes[name] -= known is None
            if space != self.space:
                self.space = dict(sorted(space.items()))


class _Search:
    """An `Optimizer` over one space of parameters."""

    def __init__(self, space: Distributions, rng: np.random.Generator, variant: Any) -> None:
        self.space, self._rng, self._variant = space, rng, variant
        self._parameters = {name: Parameter(given) for name, given in space.items()}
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

    def start(self, ledger: _Ledger, x0: Mapping[str, Any], popsize: int | None) -> None:
        """From the best trials if there are many. Otherwise from x0, the best trial that the user
        chose, or the centre."""
        each = list(self._parameters.values())
        default = 4 + int(3 * log(len(each)))
        lam = self._popsize = popsize or max(default, min(len(ledger.running), _LARGEST * default))
        x = np.array([p.at(0.5) for p in each])
        x = np.where(np.isnan(given := self._point(x0, x)), x, given)
        rows = [(value, self._point(t.params, x), t) for value, t in ledger.finished if value < inf]
        rows = sorted((row for row in rows if not np.isnan(row[1]).any()), key=lambda row: row[0])
        steps = _FIRST_STEP * self._widths
        if len(rows) >= 3 * lam:
            best = [row[1] for row in rows[: min(max(lam, len(rows) // 10), 4 * lam)]]
            spread = np.std([[p.scaled(v) for p, v in zip(each, x, strict=True)] for x in best], 0)
            x, steps = best[0], np.where(spread > 0, np.minimum(spread, steps), steps)
        elif not x0:
            x = next((point for _, point, trial in rows if _chosen(trial)), x)
        self._begin(x, steps, lam)
        self._optimizer.ask(0)
        self._told = len(ledger.finished)
        for value, point, _ in rows[:lam]:
            self._optimizer.tell(point, value)

    def _learn(self, value: float, trial: FrozenTrial) -> None:
        asked = self._asked.pop(trial.number, None)
        if asked is None and (isnan(value) or not trial.params or trial.number in self._own):
            return
        point = self._point(trial.params, self._optimizer.mean if asked is None else asked)
        if not np.isnan(point).any():
            self._optimizer.tell(point, value)

    def ask(self, ledger: _Ledger, number: int) -> dict[str, Any]:
        for value, trial in ledger.finished[self._told :]:
            self._learn(value, trial)
        self._told = len(ledger.finished)
        if self._optimizer.stop:
            x0 = [p.at(self._rng.random()) for p in self._parameters.values()]
            popsize = min(2 * self._optimizer.result.popsize, _LARGEST * self._popsize)
            self._begin(x0, _FIRST_STEP * self._widths, popsize)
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
        return {name: parameter.value(value) for (name, parameter), value in pairs}


class Sampler(BaseSampler):
    """CMA-ES over floats, integers and categories, for studies with one objective.

    Parameters
    ----------
    seed
        With one worker, the same seed gives the same trials. Processes that share a study draw
        different points under one seed.
    x0
        Values by name for the first trial, and the centre of the first samples.
    variant, popsize
        As in `minimize`. By default the population is at least the number of running trials.
    """

    def __init__(
        self,
        seed: int | None = None,
        x0: Mapping[str, Any] | None = None,
        *,
        variant: str | Variant = "lq-cma",
        popsize: int | None = None,
    ) -> None:
        if x0 is not None and not isinstance(x0, Mapping):
            raise TypeError(f"x0 must be a dict from names to values, got {x0!r}")
        resolve(variant)
        if str(variant).lower() == AUTO:
            raise ValueError("variant='auto' needs a budget, which a sampler is not told")
        self._seed = np.random.SeedSequence(
            None if seed is None else _checks.whole("seed", seed, 0)
        )
        self._x0, self._variant = dict(x0 or {}), variant
        self._popsize = None if popsize is None else _checks.whole("popsize", popsize, 2)
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._ledger: _Ledger | None = None
        self._search: _Search | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The search is not kept: it starts again from the study's best trials."""
        return {name: vars(self)[name] for name in ("_seed", "_x0", "_variant", "_popsize")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _rng(self, study: Study, trial: FrozenTrial, *key: int) -> np.random.Generator:
        """No two processes get a trial of the same number."""
        if len(study.directions) > 1:
            raise ValueError("nbcma's sampler needs a study with one objective")
        return np.random.default_rng([*self._seed.generate_state(4), trial.number, *key])

    def _ledger_of(self, study: Study, trial: FrozenTrial) -> _Ledger:
        if not (self._ledger and self._ledger.covers(study, trial)):
            self._ledger, self._search = _Ledger(study), None
            self._ledger.read(study)
        return self._ledger

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        with self._lock:
            ledger = self._ledger_of(study, trial)
            ledger.read(study)
            return ledger.space

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        with self._lock:
            ledger, search = self._ledger_of(study, trial), self._search
            if not search or search.space != search_space:
                search = _Search(search_space, self._rng(study, trial), self._variant)
                if not search_space:
                    return {}
                search.start(ledger, self._x0, self._popsize)
                self._search = search
            return search.ask(ledger, trial.number)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """For a parameter that no finished trial has: x0's value at first, and then any."""
        rng = self._rng(study, trial, zlib.crc32(param_name.encode()))
        parameter = Parameter(param_distribution)
        if trial.number or param_name not in self._x0:
            return parameter.value(parameter.at(rng.random()))
        if isnan(x := parameter.code(self._x0[param_name])):
            raise ValueError(f"x0[{param_name!r}] is not a value of {param_distribution}")
        return parameter.value(x)
