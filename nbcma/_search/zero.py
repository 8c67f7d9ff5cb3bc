"""What a check knows about a value near 0.

Such a value has no digits to settle, and may be a penalty on top of a far smaller objective.
It counts as 0 if x is an isolated minimum, or if nothing but rounding is left.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from .._native.jit import Floats
from .._problem.settings import Settings
from .findings import Brief
from .first_steps import scales
from .grid import has_digits, on_grid
from .probing import Probed, Procedure, evaluate, reach
from .residue import is_residue
from .vanishing import GONE, Descent, Shape

# Of the variables near 0. An objective may divide by their powers, so the last two are for a value
# that is still above ftol.
_NEARER = 1e-90, 1e-140, 1e-290
_LEVEL = 1e-3  # relative: a change over a decade of x that is no longer a fall


class Point:
    """The point x of a check, with the value f. It moves as lower values are found."""

    def __init__(self, settings: Settings, brief: Brief, x: Floats, f: float) -> None:
        self.settings, self.brief, self.x, self.f = settings, brief, x, f
        self.decisive = max(brief.slack, brief.decisive)
        self.vanished = False  # whether the value fell to nothing
        self.zero = False  # whether it did so at the origin, and still falls there
        self.levelled = 0.0  # what it fell from, if it levels off there at a value that is not 0
        self.falling = False  # whether a descent has tried, and it has not vanished yet
        self.isolated = False  # whether it is known that no level valley passes
        self.residue: bool | None = None  # whether the value is only rounding, once that is known

    @property
    def negligible(self) -> bool:
        """Whether the run's values agreed on one that is not 0, but within its tolerance of it."""
        return self.brief.smooth and 0 < abs(self.f) <= self.decisive

    @property
    def trusted(self) -> bool:
        """Whether a negligible value needs no search for an objective beneath a steep penalty.
        One that is still falling gets further digits instead, while it can."""
        later = self.falling and self.brief.deeper
        return self.isolated or later or self.settings.limits.loose

    @property
    def doubted(self) -> bool:
        """Whether the value is as good as 0, and nothing shows yet that it hides no objective."""
        small = 0 < abs(self.f) <= self.brief.decisive and not self.zero
        return small and not (self.trusted or self.residue)

    def _merits(self, probed: Probed) -> Floats:
        if not (constraints := self.settings.constraints):
            return probed.values
        feasible = (constraints.violations(probed.G) <= self.brief.ctol).all(axis=1)
        return np.where(feasible, probed.values, inf)

    def at_origin(self, first: float) -> Procedure[bool]:
        """Whether nothing is left of a value once the variables without digits are 0. If so, the
        point moves there."""
        space, brief = self.settings.space, self.brief
        digits = inf if brief.stds is None else 1e4 * brief.stds
        zero = abs(brief.mean) < np.minimum(digits, 1e-4 * brief.steps)
        if not zero.any():
            return False
        x, zero = self.x, zero & ~space.integer

        def shrunk(*shares: float) -> Floats:
            return np.clip(np.where(zero, np.outer(shares, x), x), space.low, space.high)

        if abs(value := float(self._merits((yield shrunk(1e-40)))[0])) > GONE * first:
            return False
        self.x, self.f = shrunk(1e-40)[0], value
        self.zero = bool(0 < 2 * value < self._merits((yield shrunk(1e-39)))[0] < inf)
        for share in _NEARER if value else ():
            outer, inner = self._merits((yield shrunk(10 * share, share))).tolist()
            if abs(outer - inner) < _LEVEL * abs(inner):
                self.zero, self.levelled = False, first
            if fell := inner < self.f:
                self.x, self.f = shrunk(share)[0], inner
            if self.levelled or not fell or inner <= self.settings.limits.ftol:
                break
        return True

    def _vanishes(self, shape: Shape) -> Procedure[bool]:
        """Whether the value goes all the way to 0. The point moves as far as it does."""
        if (yield from self.at_origin(self.f)):
            return True
        descent = Descent(self.settings, shape, self.x, self.f)
        vanishes = yield from descent.vanishes()
        self.x, self.f = descent.x, descent.f
        return vanishes

    def _isolate(self, shape: Shape) -> Procedure[None]:
        """In a level valley the run's steps can shrink as if x had all its digits."""
        sizes = scales(self.settings.space, self.x, self.brief.steps).max(axis=0)
        self.isolated = yield from Descent(self.settings, shape, self.x, self.f).returns(sizes)

    def descend(self, shape: Shape) -> Procedure[bool]:
        """Follow a value near 0 down, unless x has its digits and no level valley passes. Where no
        Hessian will tell that, a descent does. Neither sees what the value hides of an integer's
        effect. Returns whether the value was followed."""
        for_integers = self.negligible and self.settings.space.discrete and not self.brief.vague
        if not (vague := self.brief.vague or for_integers):
            if self.brief.pairs or not self.negligible:
                return False
            yield from self._isolate(shape)
            if self.isolated:
                return False
        self.vanished = yield from self._vanishes(shape)
        self.falling = not (self.vanished or for_integers)
        if not self.brief.pairs:
            yield from self.excuse()
            if vague and self.negligible and self.doubted:
                yield from self._isolate(shape)
        return True

    def _real_sizes(self) -> Floats:
        """Those that set the rounding of x. They are 0 for the variables that cannot move so."""
        space, x = self.settings.space, self.x
        least = np.where(self.brief.logs, 1.0, 1e-3 * scales(space, x, self.brief.steps)[1])
        return np.asarray(np.maximum(abs(x), least) * (~space.integer & (space.width > 0)))

    def _reflected(self, X: Floats) -> Procedure[Probed]:
        box = reach(self.settings.space, self.x)
        inside = np.clip(X, *box)
        return (yield from evaluate(np.clip(inside + (inside - X), *box), self.settings.popsize))

    def _nearby(self, X: Floats) -> Procedure[Floats]:
        return self._merits((yield from self._reflected(X)))

    def _has_digits(self) -> Procedure[bool]:
        def values(X: Floats) -> Procedure[Floats]:  # feasible or not
            return (yield from self._reflected(X)).values

        return (yield from has_digits(values, self.x, self._real_sizes()))

    def excuse(self) -> Procedure[None]:
        """A few probes may show that the value is only rounding, and spare a long search."""
        if self.doubted and abs(self.f) <= self.settings.limits.ftol and self.residue is None:
            found = yield from on_grid(self._nearby, self.x, self.f, self._real_sizes())
            self.residue = (found and (yield from self._has_digits())) or None

    def only_rounding(self, slopes: Callable[[], Floats]) -> Procedure[bool]:
        if self.residue is None:
            point, fine = (self.x, self.f, self._real_sizes()), (yield from self._has_digits())
            self.residue = yield from is_residue(
                self._nearby, self.settings, *point, slopes(), fine
            )
        return self.residue
