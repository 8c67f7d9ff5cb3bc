"""The values around a point, in coordinates that the caller chooses."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from .._native.jit import Floats, Ints
from .._problem.parsing import Mask
from .probing import Procedure, Values

SIGNS = np.array([[-1.0], [1.0]])  # of the two sides of a coordinate: the rows of `room`


def moved(base: Floats, columns: Ints, coordinates: Floats) -> Iterator[Floats]:
    """Copies of a step, each with one coordinate changed."""
    for j, coordinate in zip(columns, coordinates, strict=True):
        step = base.copy()
        step[j] = coordinate
        yield step


@dataclass(frozen=True)
class Vicinity:
    values: Values  # above the point's, after up to `popsize` steps; NaN if unknown
    room: Floats  # for steps down and up
    slack: float
    popsize: int

    @property
    def inward(self) -> Floats:
        return np.where(self.room[1] >= self.room[0], 1.0, -1.0)

    def holds(self, Y: Floats) -> Mask:
        """Whether each of these steps keeps within the bounds."""
        return np.asarray(((-self.room[0] <= Y) & (self.room[1] >= Y)).all(axis=1))

    def reflected(self, Y: Floats) -> Floats:
        """Steps within the bounds. Near a corner few random ones are."""
        down, up = self.room
        return np.asarray(np.clip(2 * np.clip(Y, -down, up) - Y, -down, up))

    def rises(self, steps: Iterable[Floats]) -> Procedure[Floats]:
        parts, rest = [np.zeros(0)], iter(steps)
        while Y := list(islice(rest, self.popsize)):
            parts.append((yield from self.values(np.clip(Y, -self.room[0], self.room[1]))))
        return np.concatenate(parts)

    def slide(self, step: Floats) -> Procedure[float]:
        """Go up a ladder until the values rise. Returns the gain."""
        lowest = 0.0
        for rung in np.logspace(0, 20, 21):
            if not (rise := float((yield from self.rises([rung * step]))[0])) < lowest:
                break
            lowest = rise
        return -lowest

    def only(self, columns: Ints) -> "Vicinity":
        def values(Y: Floats) -> Procedure[Floats]:
            whole = np.zeros((len(Y), self.room.shape[1]))
            whole[:, columns] = Y
            return (yield from self.values(whole))

        return replace(self, values=values, room=self.room[:, columns])
