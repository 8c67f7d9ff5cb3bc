"""What the probes along the axes have shown. A side is one way along one variable."""

from math import inf

import numpy as np
from numpy.typing import NDArray

from .._native.jit import Floats, Ints
from .plain import Plain

RUNG = 10.0  # the ratio of successive steps
KINK = 30.0  # from one rung to the next a smooth minimum rises 100 times, and a kink less than this
CLEAR = 100.0  # times the slack: a rise from which a curvature is taken


class Rungs(list[tuple[Ints, Floats, Floats]]):
    """The sides, distances and rises of each round of probes from x."""

    def __init__(self, x: Floats, column: Ints, sign: Floats, slack: float) -> None:
        self.x, self.column, self.sign, self.slack = x, column, sign, slack

    def joined(self) -> tuple[Ints, Floats, Floats]:
        sides, distances, rises = map(np.concatenate, zip(*self, strict=True))
        return sides, distances, rises

    def slopes(self) -> Floats:
        """For each variable, over its longest probe."""
        slopes = np.zeros(self.x.size)
        for sides, distances, rises in self:
            seen = (abs(rises) > self.slack) & (rises < inf)
            with np.errstate(all="ignore"):
                slopes[self.column[sides[seen]]] = (abs(rises) / distances)[seen]
        return slopes

    def sharp(self, real: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Down and up these variables: whether the first two clear rises leave room for a kink."""
        found = np.full((2, self.column.size), np.nan)
        for sides, _, rises in reversed(self):
            clear = rises > RUNG * self.slack
            found[:, sides[clear]] = rises[clear], found[0, sides[clear]]
        risen = real[self.column] & ~np.isnan(found[0])
        return np.asarray(risen & ~(found[1] / KINK > found[0])).reshape(2, -1)

    def curve_up(self, real: NDArray[np.bool_]) -> bool:
        return not self.sharp(real).any()

    def first_rises(self, plain: Plain) -> Floats:
        """Down and up each variable, without logarithms: a step that reaches the first rise or
        wall, and clearly so. It is inf if there was none."""
        sides, distances, rises = self.joined()
        columns, signs, h = self.column[sides], self.sign[sides], np.full((2, self.x.size), inf)
        part, centre = (
            Plain(plain.flat, plain.logs[columns], plain.origin[columns]),
            self.x[columns],
        )
        spans = abs(part.exp(centre + signs * distances) - part.exp(centre))
        risen = rises > self.slack
        longer = np.sqrt(np.maximum(4.0, CLEAR * self.slack / rises[risen]))
        steps = np.where(part.logs, spans, distances)[risen] * longer
        np.minimum.at(h, (1 * (signs[risen] > 0), columns[risen]), steps)
        return h

    def clear_steps(self) -> Floats:
        """For each variable, a step whose rise is well above the slack. It is inf if none rose."""
        sides, distances, rises = self.joined()
        columns, h = self.column[sides], np.full(self.x.size, inf)
        clear = np.flatnonzero((rises > self.slack) & (rises < inf))
        clear = clear[np.argsort(distances[clear], kind="stable")]
        # Further out than the first rise, the values may grow much faster than a parabola.
        risen, first = np.unique(columns[clear], return_index=True)
        h[risen] = distances[clear[first]] * np.sqrt(CLEAR * self.slack / rises[clear[first]])
        return h
