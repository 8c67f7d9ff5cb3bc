"""Probes along the constraints that hold a point.

A probe of one variable leaves some constraint, and the price of that hides a descent. So do the
walls of a narrow valley that runs along the constraints.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from .._kernels.stopping import EPS
from .._native.jit import Floats, Ints
from .._problem.settings import Settings
from .._problem.space import Space
from .curvature import hessian, principal_axes
from .gauge import gauge
from .kinks import Doubt, Stakes, unkink
from .plain import Plain
from .probing import Procedure, Values, evaluate, reach
from .projection import Projection
from .sides import Sides
from .vicinity import SIGNS, Vicinity, moved

_RUNGS = np.logspace(-9, -1, 9)  # of the first steps
_MISFIT = 100.0  # a ratio of a variable's size and its first step that puts the step in doubt
_PLAY = 0.03  # of the slack: more than a probe can gain by where its projection lands
_CLEAR = 100.0  # times the slack: a curvature that the projection's play cannot spoil


@dataclass(frozen=True)
class Probes:
    """What the check lends."""

    values: Values
    objective: Values  # feasible or not
    lagrangian: Values  # the same, with each constraint's change at the run's multiplier
    pairs: bool  # whether the curvature is worth its cost
    stakes: Callable[[], Stakes | None]  # None if kinks need no probes
    note: Callable[[Doubt], None]


@dataclass(frozen=True)
class _Face:
    """The probes of one linearization."""

    x: Floats
    f: float
    slack: float
    box: tuple[Floats, Floats]
    popsize: int
    scales: Floats
    project: Projection
    probes: Probes

    def _rises(self, Y: Floats) -> Procedure[Floats]:
        """After each step and its projection. NaN where that found nothing feasible."""
        rises = np.full(len(Y), np.nan)
        for k in range(0, len(Y), self.popsize):
            probes = map(self.project, np.clip(self.x + Y[k : k + self.popsize], *self.box))
            X, feasible = map(np.array, zip(*probes, strict=True))
            if feasible.any():
                rises[k + np.flatnonzero(feasible)] = yield from self.probes.values(X[feasible])
        return np.asarray(rises - self.f)

    def _slide(self, directions: Iterator[Floats]) -> Procedure[None]:
        """Go up a ladder in each direction until the values rise."""
        while (Y := np.array(list(islice(directions, self.popsize)))).size:
            lowest = np.zeros(len(Y))
            for h in _RUNGS:
                rise = yield from self._rises(h * Y)
                falling = ~(rise > lowest + self.slack)
                Y, lowest = Y[falling], np.fmin(lowest, rise)[falling]

    def _clear_steps(self, Z: Floats) -> Procedure[Floats]:
        """Along each row, a step whose effect both ways, summed, is well above the slack."""
        h, level, clear = np.zeros(len(Z)), np.arange(len(Z)), max(_CLEAR * self.slack, 1e-300)
        for rung in _RUNGS[1:-1]:
            rises = yield from self._rises(rung * np.vstack([Z[level], -Z[level]]))
            bends = abs(rises.reshape(2, level.size).sum(axis=0))
            # Further out, the values may grow much faster than a parabola.
            over = np.fmin(np.fmax(bends, clear), 100 * clear) / clear
            h[level], level = rung / np.sqrt(over), level[~(bends > clear)]
        return h

    def _curve(self) -> Procedure[None]:
        """Slide along the principal axes of the curvature. Each smooth valley follows one."""
        if (k := len(Z := self.project.tangents(self.x))) < 2:
            return
        h = yield from self._clear_steps(Z)
        H = yield from hessian(lambda U: self._rises(U @ Z), np.zeros(k), 0.0, np.arange(k), h)
        if H.any():
            U = np.vstack([axes := principal_axes(H), -axes]) * h
            yield from self._slide(iter(U / abs(U).max(axis=1, keepdims=True) @ Z))

    def _first_rises(self, around: Vicinity) -> Procedure[Floats]:
        h = np.where(around.room > 0, np.inf, 0.0)
        for rung in _RUNGS[:-1]:
            side, column = np.nonzero(h == np.inf)
            rises = yield from around.rises(moved(0 * around.inward, column, rung * SIGNS[side, 0]))
            h[side, column] = np.where(abs(rises) > _CLEAR * self.slack, rung, np.inf)
        return np.where(h < np.inf, h, _RUNGS[-2])

    def _along_axes(self, values: Values) -> Vicinity:
        """In the variables themselves, each in units of its size in the projection."""
        x, sizes = self.x, self.project.sizes

        def rises(U: Floats) -> Procedure[Floats]:
            found = yield from values(np.clip(x + U * sizes, *self.box))
            return np.where(np.isnan(found), np.inf, found - self.f)

        farthest = np.maximum(sizes, self.scales[1]) * (sizes > 0)
        room = np.minimum(abs(np.array(self.box) - x), farthest) / np.where(sizes, sizes, 1.0)
        return Vicinity(rises, room, self.slack, self.popsize)

    def _rough(self, walled: bool) -> Procedure[bool]:
        """Whether the problem has a kink or a wall here. Where the constraints cancel the
        objective's, as after a rough change of variables, the Lagrangian holds up no run."""
        around, rng = self._along_axes(self.probes.objective), np.random.default_rng(0)
        h = yield from self._first_rises(around)
        if not (yield from Sides(around, h, rng).rough()):
            return walled
        return (yield from Sides(self._along_axes(self.probes.lagrangian), h, rng).rough())

    def _projected(self, X: Floats) -> Procedure[Floats]:
        return np.asarray(self.f + (yield from self._rises(X - self.x)))

    def _unkink(self) -> Procedure[None]:
        if not (stakes := self.probes.stakes()):
            return
        project = self.project
        if not (walled := project.rough(self.x)):
            steps, room, scales = project.coordinates(self.x, self.scales)
            room = room * np.maximum(1.0, scales[1])
            around = Vicinity(lambda U: self._rises(steps(U)), room, self.slack, self.popsize)
            if room.any(axis=0).sum() < 2:
                return
            h = yield from self._first_rises(around)
            # A constraint holds the point from as far away as the values cannot tell.
            walled = project.rough(self.x, within=float(h[h > 0].min()))
        if walled:  # no projection follows such a constraint
            around = self._along_axes(self._projected if project.thin else self.probes.values)
            scales = self.scales / np.where(project.sizes, project.sizes, 1.0)
            if around.room.any(axis=0).sum() < 2:
                return
            h = yield from self._first_rises(around)
        stakes = replace(stakes, rough=partial(self._rough, walled))
        self.probes.note((yield from unkink(around, h, scales, stakes)))

    def explore(self) -> Procedure[None]:
        """Slide along the edges, and down any valley."""
        yield from self._slide(self.project.edges(self.x))
        if self.probes.pairs:
            yield from self._curve()
        yield from self._unkink()

    def gains_by_growing(self, j: int) -> Procedure[bool]:
        """Whether a positive variable had better be over ten times as large. However little that
        gains, it may be the entrance to a valley."""
        Y = np.outer(_RUNGS, self.project.raising(self.x, j))
        for step in Y[Y[:, j] > 10 * self.x[j]]:
            if abs(rise := (yield from self._rises(step[None]))[0]) > _PLAY * self.slack:
                return bool(rise < 0)
        return False


def other_units(
    space: Space, x: Floats, steps: Floats, slopes: Floats, logs: NDArray[np.bool_]
) -> list[Floats]:
    """Where x0 is 0 the first steps are a mere guess. These replace any that are far from the
    variable's size, or any whose effect on the value is far below another's."""
    real, size = ~space.integer & (space.width > 0), np.maximum(abs(x), abs(space.x0))
    with np.errstate(all="ignore"):
        sound = real & ~((space.x0 != 0) & (steps > _MISFIT * size))
        even = np.minimum((slopes * steps)[sound].max(initial=0.0) / slopes, space.width)
        misfits = [
            (size, (size > 0) & (abs(np.log(size / steps)) > np.log(_MISFIT))),
            (even, (slopes > 0) & (even < np.inf) & (even / steps > _MISFIT**2)),
        ]
    real &= ~logs  # a logarithm has no units to get wrong
    return [np.where(real & odd, units, steps) for units, odd in misfits if (real & odd).any()]


@dataclass(frozen=True)
class Faces:
    """The same probes in each of the units that may suit the point."""

    settings: Settings
    x: Floats
    f: float
    g: Floats
    slack: float
    ctol: Floats
    scales: Floats  # the variables' sizes and extents
    others: list[Floats]  # units besides the first steps
    probes: Probes

    def explore(self, first: Projection) -> Procedure[None]:
        settings, constraints, x = self.settings, self.settings.constraints, self.x
        assert constraints
        space, box = settings.space, reach(settings.space, x)
        rest = [Projection(constraints, space, x, own, self.ctol, self.g) for own in self.others]
        for project in first, *rest:
            face = _Face(
                x, self.f, self.slack, box, settings.popsize, self.scales, project, self.probes
            )
            yield from face.explore()

    def straighten(self, steps: Floats, logs: NDArray[np.bool_], edges: Floats) -> Procedure[Ints]:
        """Probe without the logarithms.

        `edges` are where they begin to matter. Returns those that are too small to matter, though
        larger would help.
        """
        space, popsize = self.settings.space, self.settings.popsize
        assert self.settings.constraints

        plain = Plain(space, logs, np.fmax(np.maximum(self.x, space.x0), edges))
        u, log, moving = plain.exp(self.x), plain.log, logs & (space.width > 0)
        constraints = self.settings.constraints.after(log)
        box, vanished = reach(plain.space, u), set()
        choices = [np.where(logs, 1.0, units) for units in (steps, *self.others)]

        def values(U: Floats) -> Procedure[Floats]:
            return (yield from evaluate(log(U), popsize)).values

        # Neither x0 nor an edge need say how large a variable that has vanished should be.
        longest = np.where(logs, 1 / EPS, steps)
        found = yield from gauge(values, plain.space, u, self.f, longest, np.zeros_like(logs))
        if found and (abs(np.log(found.steps[moving])) > np.log(_MISFIT)).any():
            choices.append(found.steps)
        probes = replace(
            self.probes,
            values=lambda U: self.probes.values(log(U)),
            objective=lambda U: self.probes.objective(log(U)),
            lagrangian=lambda U: self.probes.lagrangian(log(U)),
        )
        scales = np.where(logs, u, self.scales)
        for sizes in choices:
            project = Projection(constraints, plain.space, u, sizes, self.ctol, self.g)
            face = _Face(u, self.f, self.slack, box, popsize, scales, project, probes)
            yield from face.explore()
            for j in np.flatnonzero(moving).tolist():
                if (yield from face.gains_by_growing(j)):
                    vanished.add(j)
        return np.array(sorted(vanished), int)
