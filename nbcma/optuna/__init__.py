"""A sampler for Optuna: `optuna.create_study(sampler=nbcma.optuna.Sampler())`."""

import threading
import zlib
from collections.abc import Mapping
from math import isnan
from typing import Any

import numpy as np

try:
    from optuna import __version__ as _found
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler
    from optuna.study import Study
    from optuna.trial import FrozenTrial

    if tuple(map(int, _found.split(".")[:2])) < (5, 1):
        raise ImportError(f"found Optuna {_found}")
except ImportError as error:
    raise ImportError(f"nbcma.optuna needs Optuna 5.1 or later: {error}") from error

from .. import _checks
from .._variants import AUTO, Variant, resolve
from ._choice import choose
from ._ledger import Branch, Distributions, Ledger
from ._parameters import Parameter
from ._search import Search

__all__ = ["Sampler"]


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
        self._ledger: Ledger | None = None
        self._searches: dict[tuple[Branch, bool], Search] = {}
        self._plans: dict[int, dict[str, Any]] = {}  # the values for each running trial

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

    def _plan(self, ledger: Ledger, number: int, rng: np.random.Generator) -> dict[str, Any]:
        branch, params = choose(ledger, rng)
        aim = branch if len(ledger.branches) > 1 else None
        fixed = ledger.switches(aim) if aim else {}
        space = branch.space(fixed) if branch else {}
        ledger.own[number] = aim if space else None
        if not (branch and space):
            return params
        search = self._searches.get(key := (branch, aim is None))
        if not search or search.space != space:
            search = Search(branch, fixed, rng, self._variant)
            search.start(ledger, self._x0, self._popsize)
            self._searches[key] = search
        return search.ask(ledger, number)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """Empty, as Optuna raises if the objective then asks for other choices than are stated."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        rng = self._rng(study, trial)
        with self._lock:
            if not (self._ledger and self._ledger.covers(study, trial)):
                self._ledger, self._searches, self._plans = Ledger(study), {}, {}
            self._ledger.read(study)
            plan = self._plans[trial.number] = self._plan(self._ledger, trial.number, rng)
        return {name: plan[name] for name in search_space if name in plan}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """The planned value if the distribution holds it. Else x0's at first, and then any."""
        parameter, plan = Parameter(param_distribution), self._plans.get(trial.number, {})
        if param_name in plan and not isnan(x := parameter.code(plan[param_name])):
            return parameter.value(x)
        rng = self._rng(study, trial, zlib.crc32(param_name.encode()))
        if trial.number or param_name not in self._x0:
            return parameter.value(parameter.at(rng.random()))
        if isnan(x := parameter.code(self._x0[param_name])):
            raise ValueError(f"x0[{param_name!r}] is not a value of {param_distribution}")
        return parameter.value(x)

    def after_trial(self, study: Study, trial: FrozenTrial, state: Any, values: Any) -> None:
        self._plans.pop(trial.number, None)
