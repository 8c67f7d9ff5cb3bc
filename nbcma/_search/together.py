"""Probes of variables that matter only together: the factors of a product at 0, or the terms of
a ratio that have all vanished."""

from math import inf

import numpy as np

from .._native.jit import Floats
from .._problem.parsing import Mask
from .._problem.space import TINY
from .axes import LOCAL, MOVED, Axes
from .first_steps import scales
from .gauge import effects
from .probing import FARTHEST, MOST_PAIRED, Procedure, along_axes, reach
from .projection import Projection

_TOGETHER = np.logspace(-2, 14, 9)  # of their sizes: the steps of variables without an effect
_REGROWTH = 1e3  # the ratio of the sizes at which vanished variables are tried


class Together(Axes):
    def wake(self) -> Procedure[None]:
        """Variables without any effect may have one together, as the factors of a product at 0."""
        space, x, sizes = self.settings.space, self.x, np.maximum(abs(self.x), self.brief.steps)
        idle = (space.width > 0) & ~(space.integer | self.brief.logs) & (not self.refuted)
        for sides, _, rises in self.rungs:
            idle[self.column[sides[rises != 0]]] = False
        box, rng = reach(space, x), np.random.default_rng(0)
        for h in _TOGETHER if idle.sum() > 1 else ():
            Y = h * sizes * idle * rng.choice([-1.0, 1.0], (self.settings.popsize, x.size))
            Y = np.where(np.clip(x + Y, *box) == x, -Y, Y)  # away from a bound
            X = np.clip(x + Y, *box)
            merits = yield from self._try(
                np.array([self.project(y)[0] for y in X]) if self.project else X
            )
            if self.refuted:
                self.woken = 0.3 * abs(self.lowest[1] - x)
            if self.refuted or (merits > self.f + self.decisive).all():
                return

    def regrow(self) -> Procedure[bool]:
        """Whether variables that have vanished gain by growing in proportion. Their ratio, in a
        constraint or in the objective, bars every other way."""
        space, logs, x = self.settings.space, self.brief.logs, self.x
        tiny = (abs(x) < MOVED * scales(space, x, self.brief.steps)[1]) & ~space.integer
        own = LOCAL * np.where(logs, 1.0, abs(x)) * ((logs | tiny) & (space.width > 0))
        if (k := np.count_nonzero(own)) < 2 or self.refuted or self.vanished:
            return False
        found = yield from effects(self._values, space, x, self.f, own)
        groups = [own > 0, gone := (own > 0) & (found < self.decisive)]
        if self.project:
            groups += list(gone & self.project.tied(x))
        if k <= MOST_PAIRED:
            groups += [(yield from self._needed(own))]
            sizes = np.where(logs, x, np.log(abs(x) + TINY))
            groups += [(own > 0) & (sizes <= size) for size in sizes[own > 0]]
        for group in np.unique(groups, axis=0):
            if group.sum() > 1 and (yield from self._grows(group)):
                return True
        return False

    def _needed(self, own: Floats) -> Procedure[Mask]:
        """When all grow by the shares `own`, those that it would cost something to leave behind."""
        columns, logs = np.flatnonzero(own), self.brief.logs
        y = self.x + np.where(logs, np.log1p(own * logs), own * np.sign(self.x))
        X = np.clip(
            np.vstack([y, along_axes(y, columns, self.x[columns])]),
            *reach(self.settings.space, self.x),
        )
        found = yield from self._values(X)
        return np.isin(range(y.size), columns[found[1:] > found[0]])

    def _grows(self, group: Mask) -> Procedure[bool]:
        space, logs, y = self.settings.space, self.brief.logs, self.x
        while np.where(logs, y < np.log(FARTHEST), abs(y) < FARTHEST)[group].all():
            y = point = np.where(group, np.where(logs, y + np.log(_REGROWTH), y * _REGROWTH), y)
            feasible = (np.clip(y, space.low, space.high) == y).all()
            # Twice: a projection that undoes the growth must not keep the tolerances of that size.
            for _ in range(2):
                if feasible and (constraints := self.settings.constraints):
                    sizes = np.where(logs, 1.0, abs(point))
                    ctol = constraints.tolerances(space, point, sizes, 0 * y, logs)
                    ctol = np.maximum(self.brief.ctol, ctol)
                    project = Projection(constraints, space, point, sizes, ctol, self.g)
                    point, feasible = project(point)
            rise = float((yield point[None]).values[0]) - self.f if feasible else inf
            if rise < -self.decisive:
                self.woken = 0.3 * np.where(logs, 1.0, abs(y)) * group
            if abs(rise) > self.decisive:
                return rise < 0
        return False
