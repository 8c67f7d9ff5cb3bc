"""What the trials of a study say: its branches, their parameters, and which ones lead there."""

import os
from collections import Counter
from math import inf
from typing import Any

from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from ._parameters import score

Distributions = dict[str, BaseDistribution]
Names = frozenset[str]
_MISSES = 10  # in a row, after which the objective is taken to have lost a branch
_CHANGES = 3  # of a parameter's range, after which it is taken to depend on other parameters


class Branch:
    """The trials that have the same parameters."""

    def __init__(self, first: FrozenTrial) -> None:
        self.first, self.best, self.value, self.given = first, first, inf, first.distributions
        self.values: list[float] = []
        discrete = (k for k, d in self.given.items() if not isinstance(d, FloatDistribution))
        self.seen: dict[str, set[str]] = {name: set() for name in discrete}
        self.misses = 0  # trials in a row that were meant for it, and went elsewhere
        self.elusive = False  # it has been missed repeatedly
        self._newest, self._changes = (False, -1), Counter[str]()

    def add(self, value: float, trial: FrozenTrial, own: bool) -> None:
        self.misses = 0
        self.values.append(value if value < inf else inf)
        if value < self.value:
            self.value, self.best = value, trial
        for name, seen in self.seen.items():
            seen.add(repr(trial.params[name]))
        # Only our own trials are sure to have the ranges of the present objective.
        if (own, trial.number) > self._newest:
            before, self.given, self._newest = self.given, trial.distributions, (own, trial.number)
            self._changes.update(k for k in before if own and before[k] != self.given[k])

    def space(self, fixed: dict[str, Any]) -> Distributions:
        free = [k for k in sorted(self.given) if k not in fixed and self._changes[k] < _CHANGES]
        return {k: self.given[k] for k in free if not self.given[k].single()}


class Ledger:
    """Each trial is read once."""

    def __init__(self, study: Study) -> None:
        self._owner = study.study_name, os.getpid()
        self.branches: dict[Names, Branch] = {}
        self.finished: list[tuple[float, FrozenTrial]] = []
        self.running: list[FrozenTrial] = []
        self.own: dict[int, Branch | None] = {}  # this sampler's trials, and what each aimed at
        self._sign = -1.0 if study.directions[0] == StudyDirection.MAXIMIZE else 1.0
        self._read: set[int] = set()
        self._unfinished: list[int] = []
        self._known = 0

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
                self._note(score(trial, self._sign), trial)

    def _note(self, value: float, trial: FrozenTrial) -> None:
        self.finished.append((value, trial))
        names = frozenset(trial.params)
        if not names or cut_short(trial, *self.branches):
            return
        if (aim := self.own.get(trial.number)) and aim.given.keys() != names:
            aim.misses += 1
            aim.elusive |= aim.misses > 2
            self.branches = {k: b for k, b in self.branches.items() if b.misses < _MISSES}
        if names not in self.branches:
            kept = {k: b for k, b in self.branches.items() if not cut_short(b.best, names)}
            self.branches = kept | {names: Branch(trial)}
        self.branches[names].add(value, trial, trial.number in self.own)

    def switches(self, branch: Branch) -> dict[str, Any]:
        """The values that lead to it. If it is elusive, any that never varied there may."""
        constant = (name for name, seen in branch.seen.items() if len(seen) == 1)
        names = (name for name in constant if branch.elusive or self._leads(name, branch))
        return {k: branch.best.params[k] for k in names}

    def _leads(self, name: str, branch: Branch) -> bool:
        """A choice does if it shares no branch with another, and an integer if none of them do."""
        mine, count = branch.seen[name], isinstance(branch.given[name], IntDistribution)
        others = [b.seen[name] for b in self.branches.values() if b.seen.get(name, mine) != mine]
        return bool(others) and all(len(s) == 1 for s in others if count or mine <= s)


def cut_short(trial: FrozenTrial, *branches: Names) -> bool:
    """Whether it may have failed or been pruned on its way into one of these."""
    return trial.state != TrialState.COMPLETE and any(trial.params.keys() < b for b in branches)
