"""The phases that are written in Python, as only `auto` and constraints have them.

A procedure is a generator: it yields a few points, and receives their values. A generator cannot be
saved, so a checkpoint holds the values so far, and it is replayed. Where a later release asks for
other points, the replay ends.
"""

import zlib
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._native.jit import Floats, Ints
from .._problem.space import Space

T = TypeVar("T")


class Probed(NamedTuple):
    """What some points gave."""

    values: Floats  # inf where not finite
    G: Floats  # a row of constraint values for each


Procedure = Generator[Floats, Probed, T]


@dataclass
class Log:
    """The lasting part of a procedure in progress."""

    seed: int = 0
    marks: list[int] = field(default_factory=list)  # a checksum of each batch,
    told: list[float] = field(default_factory=list)  # and its values and G, all in a row
    start: list[float] = field(default_factory=list)  # what it began with, which its points change


class Probing:
    """Drives one procedure."""

    def __init__(self, log: Log, constraints: int, make: Callable[[], Procedure[Any]]) -> None:
        self.log, self._width, self._make = log, 1 + constraints, make
        self._procedure: Procedure[Any] | None = None
        self._points: Floats | None = None
        self._pending: Probed | None = None
        self.result: Any = None  # once it has ended

    def _advance(self, procedure: Procedure[Any], probed: Probed | None) -> None:
        try:
            self._points = procedure.send(probed)  # type: ignore[arg-type]  # None starts it
        except StopIteration as end:
            self._points, self.result = None, end.value

    def _replay(self) -> Procedure[Any]:
        procedure, log, read, width = self._make(), self.log, 0, self._width
        self._advance(procedure, None)
        for count, mark in enumerate(log.marks):
            points = self._points
            end = read + (0 if points is None else len(points)) * width
            if points is None or zlib.crc32(points.tobytes()) != mark or end > len(log.told):
                del log.marks[count:], log.told[read:]
                break
            table, read = np.reshape(log.told[read:end], (-1, width)), end
            self._advance(procedure, Probed(table[:, 0], table[:, 1:]))
        return procedure

    def points(self) -> Floats | None:
        """The points that it waits for, or None once it has ended."""
        # A procedure may call the user's constraints. If one raises, the next call replays.
        procedure, self._procedure = self._procedure, None
        probed, self._pending = self._pending, None
        if procedure is None:
            procedure = self._replay()
        elif probed:
            self._advance(procedure, probed)
        self._procedure = procedure
        return self._points

    def answer(self, probed: Probed) -> None:
        """Give it what its points gave. Rows beyond them are ignored."""
        assert self._points is not None
        count = len(self._points)
        self._pending = Probed(probed.values[:count].copy(), probed.G[:count].copy())
        self.log.marks.append(zlib.crc32(self._points.tobytes()))
        rows = np.column_stack(self._pending) if probed.G.size else self._pending.values
        self.log.told.extend(rows.ravel().tolist())


def widened(table: Floats, m: int) -> Floats:
    """Rows of a value and its g, from before the number of g was known. All of those had failed."""
    return np.column_stack([table[:, :1], np.full((len(table), m), np.inf)])


def along_axes(x: Floats, columns: Ints, coordinates: Floats) -> Floats:
    """Copies of x, each with one variable changed."""
    X = np.empty((columns.size, x.size))
    X[:] = x
    X[np.arange(columns.size), columns] = coordinates
    return X


def stencil(
    x: Floats, free: Ints, h: Floats, box: tuple[Floats, Floats], central: bool
) -> tuple[Floats, Floats]:
    """The two ends of each free variable's difference, within the box."""
    centre, low, high = x[free], box[0][free], box[1][free]
    ahead = np.where(centre + h <= high, centre + h, np.maximum(centre - h, low))
    return ahead, np.clip(2 * centre - ahead, low, high) if central else centre


def reach(space: Space, x: Floats) -> tuple[Floats, Floats]:
    """How far probes from x may go: not quite onto a bound, where many objectives are undefined."""
    with np.errstate(invalid="ignore", over="ignore"):
        low, high = (
            np.where(space.integer | ~np.isfinite(x - bound), bound, bound + 1e-12 * (x - bound))
            for bound in (space.low, space.high)
        )
    return low, high


def evaluate(X: Floats, popsize: int) -> Procedure[Probed]:
    """Any number of points, a population at a time."""
    parts = []
    for first in range(0, len(X), popsize):
        parts.append((yield X[first : first + popsize]))
    return Probed(*map(np.concatenate, zip(*parts, strict=True)))
