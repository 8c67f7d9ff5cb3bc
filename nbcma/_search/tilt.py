"""Whether a straight valley falls, however far out rounding hides that from a single value.

Rounding grows with the way along such a valley, as any gain does. So probes on the floor of a level
one would be lower by luck. Instead, several points high on its walls all take the same step. What
that step has across the valley raises some and lowers others, and rounding scatters them. Only a
tilt lowers them all alike.
"""

from dataclasses import replace
from math import inf, sqrt

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .probing import Procedure
from .rerun import PATIENCE, rerun
from .vicinity import Vicinity

_HEIGHT, _CHANGE = 3e3, 30.0  # slacks: of the points, and what a step should do to them
_SPARE = 8  # points beyond those that the patterns can fit
_STAGES = 16  # in which a step finds its length
_GROWTH = 1e3  # in one stage
_REPEATS = 1 + 0.01 * np.arange(1, 4)  # lengths of a step, for the same gain and other rounding
_WALLS = 6  # gentler ones: each needs new points, and so as many probes as all before
_SURE = 5.0  # standard errors
_LADDER = 10 ** (np.arange(8) / 8)


def _size(changes: Floats) -> float:
    return sqrt(changes @ changes / changes.size)


class Tilt:
    """The `steps` so far each change the `points` in a way of their own: a row of `patterns`. The
    first row stands for a tilt. The points are random sums of the `spans`."""

    def __init__(self, around: Vicinity, x: Floats, h: Floats) -> None:
        """The steps h raise the value at x clearly."""
        self.around, self.x, self.rng = around, x, np.random.default_rng(0)
        self.spans, self.steps = np.diag(h), np.zeros((1, h.size))

    def _rises(self, Y: Floats) -> Procedure[Floats]:
        """NaN beyond the bounds."""
        rises, inside = np.full(len(Y), np.nan), self.around.holds(Y)
        rises[inside] = yield from self.around.rises(Y[inside])
        return rises

    def _widen(self) -> Procedure[None]:
        """The slack must be above the rounding at x, which a run that is stuck has not seen."""
        around, jitter = self.around, 10 * EPS * self.x * self.rng.normal(size=(6, self.x.size))
        rises = yield from around.rises(jitter)
        rounding = float(abs(rises[np.isfinite(rises)]).max(initial=0.0))
        self.around = replace(around, slack=max(around.slack, 3 * rounding))

    def _sized(self, spans: Floats) -> Procedure[Floats]:
        """These steps, as long as they must be to reach the points' height."""
        spans, rows, goal = spans.copy(), np.arange(len(spans)), _HEIGHT * float(self.around.slack)
        for _ in range(_STAGES // 2):
            both = (yield from self._rises(np.r_[spans[rows], -spans[rows]])).reshape(2, -1)
            rises = both.max(axis=0, where=both < inf, initial=-inf)
            heights = np.where(rises > -inf, rises.clip(0.01 * goal, 1e12 * goal) / goal, 100.0)
            spans[rows] /= np.sqrt(heights)[:, None]
            if not (rows := rows[(heights < 0.2) | (heights > 5)]).size:
                break
        return spans

    def _spread(self) -> Procedure[bool]:
        """Draw the points anew. Returns whether enough of them are high and feasible."""
        k, around = self.x.size, self.around
        self.points, self.rises = np.zeros((0, k)), np.zeros(0)
        both = self.spans, -self.spans
        ahead, behind = (np.where(around.holds(Y)[:, None], Y, -Y) for Y in both)
        for leads in np.arange(4 * (k + _SPARE)).reshape(-1, 4) % k:
            # Kinks divide the walls into faces, and some are met only where one span leads.
            U = self.rng.normal(size=(4, k)) * 10 ** self.rng.uniform(-1.5, -0.5, (4, 1))
            U[np.arange(4), leads] = 1.0
            Y = around.reflected(np.r_[U, -U].clip(0) @ ahead + np.r_[-U, U].clip(0) @ behind)
            rises = yield from around.rises(Y)
            high = (rises > 10 * _CHANGE * around.slack) & (rises < inf)
            self.points, self.rises = np.r_[self.points, Y[high]], np.r_[self.rises, rises[high]]
            if self.rises.size > 2 * k + _SPARE:
                break
        self.patterns = np.ones((len(self.steps), self.rises.size))
        for pattern, step in zip(self.patterns[1:], self.steps[1:], strict=True):
            pattern[:] = yield from self._changes(step)
        return self.rises.size > k + _SPARE and bool(np.isfinite(self.patterns).all())

    def _changes(self, step: Floats) -> Procedure[Floats]:
        """In slacks, or NaN. A point that cannot take the step takes it backwards."""
        changes = np.full(self.rises.size, np.nan)
        for sign in 1.0, -1.0:
            rows = np.isnan(changes)
            found = (yield from self._rises(self.points[rows] + sign * step)) - self.rises[rows]
            changes[rows] = np.where(abs(found) / 1e100 < self.around.slack, sign * found, np.nan)
        return np.asarray(changes / self.around.slack)

    def _split(self, step: Floats, changes: Floats) -> tuple[Floats, float, Floats]:
        """The step without its shares of the earlier ones, its tilt, and its own pattern."""
        shares = np.linalg.lstsq(self.patterns.T, changes, rcond=None)[0]
        return step - shares @ self.steps, shares[0], changes - shares @ self.patterns

    def _lengthen(self, step: Floats) -> Procedure[tuple[Floats, Floats] | None]:
        """A step that does enough which the earlier ones do not, and what it does."""
        for _ in range(_STAGES):
            if np.isnan(changes := (yield from self._changes(step))).any():
                break
            rest, tilt, own = self._split(step, changes)
            new, whole = _size(own + tilt), _size(changes)
            if new > max(_CHANGE, whole) / 3 and whole < 10 * _CHANGE:
                return step, changes
            factor = _CHANGE / max(new or 1.0, max(_CHANGE, whole) / _GROWTH)
            step = rest * max(factor, sqrt(factor))  # a curvature would make the lengths swing
        return None

    def _repeat(self, step: Floats) -> Procedure[Floats]:
        """What it does, in a row for each new rounding."""
        rows = []
        for length in _REPEATS:
            rows.append((yield from self._changes(length * step)) / length)
        return np.array(rows)

    def _downhill(self, step: Floats, changes: Floats) -> Floats | None:
        """The step with less across the valley, if it lowers all points beyond doubt."""
        step, tilt, own = self._split(step, changes)
        scatter = np.linalg.norm(own) / sqrt(own.size - len(self.steps))
        error = scatter * np.linalg.norm(np.linalg.pinv(self.patterns.T)[0])
        return step if -tilt > max(_SURE * error, 1.0) else None

    def _descend(self, step: Floats) -> Procedure[float]:
        """Returns the gain. Single values can scatter by as much as they fall."""
        lowest = 0.0
        for decade in np.logspace(-1, 20, 22):
            rises = yield from self.around.rises(decade * _LADDER[:, None] * step)
            if not (rises < lowest).any():
                break
            lowest = float(np.nanmin(rises))
        return -lowest

    def _add_wall(self, j: int, step: Floats) -> Procedure[bool]:
        """Along this step the floor rises both ways. So it is a gentler wall, with no points on it
        yet. Returns whether there are points to go on with."""
        self.spans[j] = (yield from self._sized(10 * step[None]))[0]
        self.steps = np.r_[self.steps, step[None]]
        ready = yield from self._spread()
        if ready and 10 * self.patterns[-1].std() < _size(self.patterns[-1]):  # a bound bars a way
            self.steps, self.patterns = self.steps[:-1], self.patterns[:-1]
        return ready

    def _run(self) -> Procedure[None]:
        """Kinks or bounds can make the way down from x another than from the points."""

        def rises(U: Floats) -> Procedure[Floats]:
            return (yield from self._rises(U @ self.spans))

        k = self.x.size
        shaped = replace(self.around, values=rises, room=np.full((2, k), 10.0))
        yield from rerun(shaped, np.zeros(k), np.full(k, 0.1), True, self.rng, PATIENCE * k)

    def explore(self) -> Procedure[None]:
        """Each variable's step loses what the earlier ones can make up for, as in Gram-Schmidt."""
        yield from self._widen()
        self.spans = yield from self._sized(self.spans)
        ready, tilted, walls = (yield from self._spread()), False, 0
        cramped = (self.around.room < 10 * self.spans.diagonal()).any(axis=0)
        for j in np.argsort(cramped, kind="stable").tolist():  # lest a bound stop the others
            first = self.spans[j] * _CHANGE / _HEIGHT
            if not (ready and (found := (yield from self._lengthen(first)))):
                continue
            if abs(found[0][j]) < 10 * abs(first[j]):  # the points are on its walls already
                self.steps = np.r_[self.steps, found[0][None]]
                self.patterns = np.r_[self.patterns, found[1][None]]
                continue
            step, tilt, _ = self._split(*found)
            step = -step if tilt > 0 else step
            if np.isnan(repeats := (yield from self._repeat(step))).any():
                continue
            way = self._downhill(step, changes := repeats.mean(axis=0))
            if way is not None and (yield from self._descend(way)) > _CHANGE * self.around.slack:
                return
            tilted |= way is not None
            if _size(changes) > 3 * _size(repeats.std(axis=0)):
                ready = (walls := walls + 1) <= _WALLS and (yield from self._add_wall(j, step))
            else:  # rounding blurs what it does, but a run needs every direction of the floor
                self.spans[j] = 10 * step
        if tilted:
            yield from self._run()
