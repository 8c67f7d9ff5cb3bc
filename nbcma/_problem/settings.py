"""Everything that defines a search, checked."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

from .. import _checks
from .._variants import AUTO, Method
from .constraints import Constraints
from .space import Space


@dataclass
class Limits:
    """When to stop. These may change between the calls that share a checkpoint."""

    maxfev: int
    maxiter: int
    ftarget: float
    xtol: float
    ftol: float
    given: bool  # whether the user set a budget, which replaces a run's own limit on generations

    @classmethod
    def parse(
        cls, maxfev: Any, maxiter: Any, ftarget: Any, xtol: Any, ftol: Any, timed: bool = False
    ) -> "Limits":
        return cls(
            _checks.budget("maxfev", maxfev, 1),
            _checks.budget("maxiter", maxiter, 0),
            -inf if ftarget is None else _checks.real("ftarget", ftarget),
            _checks.real("xtol", xtol, 0.0, inf, "[)"),
            _checks.real("ftol", ftol, 0.0, inf, "[)"),
            timed or maxfev is not None or maxiter is not None,
        )


@dataclass
class Restarts:
    strategy: str | None
    doublings: int

    @classmethod
    def parse(cls, restarts: Any, max_restarts: Any) -> "Restarts":
        strategy = restarts.lower() if isinstance(restarts, str) else restarts
        if strategy is not None and not (
            isinstance(strategy, str) and strategy in ("ipop", "bipop")
        ):
            raise ValueError(
                f"restarts must be None, 'ipop' or 'bipop', got {restarts!r};"
                " max_restarts sets their number"
            )
        return cls(strategy, _checks.budget("max_restarts", max_restarts, 0))

    def __bool__(self) -> bool:
        return bool(self.strategy and self.doublings)


@dataclass
class Settings:
    space: Space
    method: Method[Any]
    popsize: int
    limits: Limits
    restarts: Restarts
    noise: bool
    constraints: Constraints | None
    ends: bool  # whether x0 is evaluated first and the final mean last, each on its own
    workers: int = 1
    auto: bool = False  # whether the search chooses its methods
    hessian: bool = False
    history: bool = False  # whether the compiled loop is to keep many generations for it

    @property
    def memo(self) -> bool:
        """Whether points recur, so that their values are worth keeping."""
        return self.ends and self.space.countable

    @property
    def flat(self) -> "Settings":
        """The same in the coordinates of `Space.flat`."""
        if self.space.flat is self.space:
            return self
        constraints = self.constraints and self.constraints.after(self.space.unflatten)
        return replace(self, space=self.space.flat, constraints=constraints)


def with_variant(settings: Settings, variant: Any) -> Settings:
    """The settings, completed for "auto" if that is the variant."""
    if not (isinstance(variant, str) and variant.lower() == AUTO):
        return settings
    if not settings.limits.given:
        raise ValueError(
            "variant='auto' spends a budget: give maxfev" + " or maxtime" * settings.ends
        )
    if settings.restarts.strategy:
        raise ValueError("variant='auto' restarts by itself: leave out restarts")
    return replace(settings, auto=True, restarts=Restarts("bipop", _checks.UNLIMITED))


def with_popsize(settings: Settings, given: Any) -> Settings:
    """The settings with the given population, or else with the method's default."""
    if given is not None:
        return replace(settings, popsize=_checks.whole("popsize", given, 2))
    if settings.noise or settings.constraints or settings.space.discrete:
        return settings
    return replace(settings, popsize=settings.method.population(settings.space.n, settings.popsize))
