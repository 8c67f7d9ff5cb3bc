"""A smooth valley. Its Hessian shows the way, and Newton's method finds the floor."""

from collections.abc import Generator
from functools import partial
from math import inf, sqrt

import numpy as np

from .._native.jit import Floats, Ints
from .curvature import hessian
from .floor import GROWTH, LEVEL, Floor, Walk
from .probing import Procedure, Values
from .rungs import CLEAR, RUNG

_CORRECTIONS = 3
_ABOVE = 0.25  # of the slack: a walk that far above a level floor leaves x the best point
_MOST_NESTED = 8  # variables: each value on a floor takes some 6 probes for each of its walls
_STRAIGHT = 0.3  # the longest step for its Hessian
_NEAR = 1e5  # slacks: a point that is no higher has reached the floor


class Valley(Floor):
    def _correct(self, v: Floats, walls: Ints, goal: float) -> Generator[Floats, Floats, float]:
        """A goal of -inf stands for the floor itself."""
        value, R = float((yield v[None])[0]), self.R[np.ix_(walls, walls)]
        steps = np.eye(v.size)[walls] * self.h
        for _ in range(_CORRECTIONS * (1 if goal > -inf else 2)):
            if not goal < value < inf:
                break
            ahead, behind = ((yield np.concatenate([v + steps, v - steps])) - value).reshape(2, -1)
            if not (abs(np.r_[ahead, behind]) < 1e300).all() or (ahead + behind).min() <= 0:
                break
            roots = np.sqrt(ahead + behind)  # the walls may steepen, but are taken not to turn
            slopes = (ahead - behind) / 2 / roots
            z = np.linalg.solve(R, slopes)
            needed = value - goal if goal > -inf else self.slack
            if slopes @ z < needed:  # even twice the predicted gain would not do
                break
            short = sqrt(2 * _ABOVE * self.slack / max(float(slopes @ z), self.slack))
            v -= (1 - short) * z / roots @ steps
            value = float((yield v[None])[0])
        return value

    def _split(self) -> None:
        """The variables that are fixed to the most digits form the walls. The others walk."""
        walls, widths, self.tangents = np.zeros(0, int), self.h / self.roots, {}
        for j in np.argsort(self.h, kind="stable").tolist():
            shares = np.linalg.solve(self.R[np.ix_(walls, walls)], self.R[walls, j])
            if 1 - shares @ self.R[walls, j] > LEVEL:
                walls = np.append(walls, j)
                continue
            tangent = np.zeros(self.h.size)
            tangent[j], tangent[walls] = 1.0, -shares * widths[walls] / widths[j]
            self.tangents[j] = walls, tangent
        self.walls = walls

    def explore(self, values: Values, H: Floats) -> Procedure[None]:
        """H is the Hessian in units of the steps h."""
        self.roots = np.sqrt(H.diagonal())
        self.R = H / self.roots / self.roots[:, None]
        self._split()
        walks = [
            self._walk(j, walls, way, GROWTH * self.h[j])
            for j, (walls, tangent) in self.tangents.items()
            for way in (tangent, -tangent)
        ]
        yield from self._follow(walks, values)

    def _floor(self, values: Values, known: list[Floats], W: Floats) -> Procedure[Floats]:
        """Its values where the walkers are at each row. Newton's method starts from the nearest
        point that is `known` on it."""
        walkers, found = list(self.tangents), np.full(len(W), inf)
        tangents = np.array([tangent for _, tangent in self.tangents.values()])

        def descend(row: int) -> Walk:
            v = min(known, key=lambda v: abs(v[walkers] - W[row]).max())
            v = v + (W[row] - v[walkers]) @ tangents
            found[row] = yield from self._correct(v, self.walls, -inf)
            if found[row] < self.f + _NEAR * self.slack:
                known.append(v)

        yield from self._keep_step([descend(row) for row in range(len(W))], values)
        return found

    def explore_floor(self, values: Values) -> Procedure[None]:
        """A floor that several variables walk on can have a valley of its own, whose walls are too
        gentle for the first Hessian. So has a far peak's: it fits the data's mean and slope."""
        walkers = list(self.tangents)
        if len(walkers) < 2 or not self._rims or self.h.size > _MOST_NESTED:
            return
        floor = partial(self._floor, values, [np.zeros(self.h.size)])
        h, rises = self.h[walkers], np.zeros(len(walkers))
        while (low := (rises < CLEAR * self.slack) & (RUNG * h < _STRAIGHT)).any():
            h[low] *= RUNG
            both = yield from floor(np.vstack([np.diag(h)[low], -np.diag(h)[low]]))
            rises[low] = both.reshape(2, -1).mean(axis=0) - self.f
        columns = np.flatnonzero((rises > RUNG * self.slack) & (rises < inf))
        if (k := columns.size) < 2:
            return

        def part(W: Floats) -> Procedure[Floats]:
            return (yield from floor(W @ np.eye(h.size)[columns]))

        steps = h[columns] * np.sqrt(RUNG * CLEAR * self.slack / rises[columns])
        H = yield from hessian(part, np.zeros(k), self.f, np.arange(k), steps)
        if (H.diagonal() > 0).all():
            inner = Valley(np.zeros(k), self.f, steps, self.slack, np.ones(k, bool))
            yield from inner.explore(part, H)
