"""Moving a point onto the feasible set, by Newton's method on the constraints alone.

Where k constraints meet, one sample in 2^k is feasible, and with an equality next to none is. So a
run can converge on a solution without ever having seen it.
"""

from collections.abc import Callable
from math import inf

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from .._kernels.nearest import advance, dual, margins, primal, snap
from .._kernels.run import Run
from .._kernels.stopping import EPS
from .._native.jit import Floats, compiled
from .._problem.constraints import Constraints
from .._problem.settings import Settings
from .._problem.space import Space
from .feasibility import Gauge
from .mapping import mean_and_stds
from .procedure import Procedure, along_axes, evaluate, reach

_ITERATIONS = 8
_NEWTON = 30  # linearizations on the way to a feasible point
_BLIND = np.logspace(0, 2.5, 50)  # first steps
_DIFFERENCE = 1e-7  # of a variable's size: about the root of the rounding error
_ACTIVE = 1e-6  # of the first steps: within it a constraint or a bound holds a point
_BAND = 1e-6  # of ctol: how closely an equality keeps the value that it aims at


Measure = Callable[[Floats], Procedure[Floats]]  # g for rows of points


def _shortest(A: Floats, b: Floats) -> Floats | None:
    """The shortest d with A d ≤ b, for rows of length 1 (Lawson and Hanson 1974, chapter 23)."""
    if not 0 < (size := -b.min()) < inf:  # rounding or overflow has left no step to find
        return None
    E, d, goal = np.empty((b.size, A.shape[1] + 1)), np.empty(A.shape[1]), np.zeros(A.shape[1] + 1)
    rows, goal[-1] = compiled(dual)(A, b, size, E), 1.0
    try:
        u = nnls(E[:rows].T, goal, maxiter=30 * rows)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return size * d if compiled(primal)(E, u, d) else None


class Projection:
    """Linearizes the constraints at one point, and projects points near it."""

    def __init__(
        self, constraints: Constraints, space: Space, sizes: Floats, measure: Measure
    ) -> None:
        """A variable without a size stays where it is."""
        self._constraints, self._space, self._measure = constraints, space, measure
        self._real = real = space.free[(~space.integer & (sizes > 0))[space.free]]
        self._sizes, self.sizes = sizes[real], np.zeros(sizes.size)  # 0 where it cannot move
        self.sizes[real] = self._sizes
        self._box = np.array([space.low[real], space.high[real]])

    def linearize(self, x: Floats, ctol: Floats, aim: Floats, gauge: Gauge) -> Procedure[None]:
        """`aim` is the violation, within ctol, that each constraint may keep."""
        constraints, real = self._constraints, self._real
        J = yield from self._slopes(x)
        if constraints.outputs:
            gauge.note(J, x[real], self._sizes)
        with np.errstate(all="ignore"):
            rounding = 2 * EPS * (abs(J) @ abs(x[real]))
            self._J = J * self._sizes
            self._norms = np.linalg.norm(self._J, axis=1)
            normals = np.ascontiguousarray(self._J / self._norms[:, None])
        band = np.minimum(np.maximum(_BAND * ctol, 4 * rounding), ctol)
        centre = np.clip(aim, band - ctol, ctol - band)
        upper = np.where(constraints.equal, centre + band, np.clip(aim, 0, ctol))
        lower = np.where(constraints.equal, centre - band, -inf)
        self._upper = upper
        self._table = np.column_stack([lower, upper, self._norms, rounding, constraints.equal])
        self._A = np.vstack([normals, -normals])

    def _slopes(self, x: Floats) -> Procedure[Floats]:
        """The Jacobian, by differences to one side where the bounds allow."""
        space, real, (g,) = self._space, self._real, (yield from self._measure(x[None]))
        h = np.minimum(_DIFFERENCE * np.maximum(abs(x), self.sizes), space.width / 2)
        moved = np.where(np.clip(x + h, space.low, space.high) == x + h, x + h, x - h)[real]
        rows = []
        for part in (slice(k, k + 64) for k in range(0, real.size, 64)):
            rows.append((yield from self._measure(along_axes(x, real[part], moved[part]))))
        with np.errstate(all="ignore"):
            J = (np.vstack([np.zeros((0, g.size)), *rows]) - g).T / (moved - x[real])
        return np.where(np.isfinite(J), J, 0.0)

    def _step(self, x: Floats, A: Floats, b: Floats) -> Floats | None:
        """The shortest that keeps these margins, in units of the sizes."""
        step, held = None, np.zeros(self._real.size, bool)
        down, up = (self._box - x[self._real]) / self._sizes
        while (d := _shortest(A, b)) is not None:  # bounds join as they get in the way
            step, out = d, (((d < down) | (d > up)) & ~held).nonzero()[0]
            if not out.size:
                break
            held[out], signs = True, np.where(d > up, 1.0, -1.0)[out]
            A = np.concatenate([A, along_axes(np.zeros(d.size), out, signs)])
            b = np.concatenate([b, np.where(signs > 0, up[out], -down[out])])
        return step  # where a bound leaves no inside to aim at, clipping may still meet both

    def onto(self, x: Floats, binding: NDArray[np.bool_]) -> Procedure[Floats]:
        """x moved to where the binding inequalities meet."""
        rows = (binding | self._constraints.equal) & (self._norms > 0) & (self._norms < inf)
        norms, x, space = self._norms[rows], x.copy(), self._space
        for _ in range(_ITERATIONS * bool(rows.any())):
            (g,) = yield from self._measure(x[None])
            gaps = np.where(self._constraints.equal, 0.0, g - self._upper)[rows]
            if not np.isfinite(gaps).all():
                break
            step = np.linalg.lstsq(self._J[rows] / norms[:, None], gaps / norms, rcond=1e-6)[0]
            x[self._real] -= np.clip(step, -1, 1) * self._sizes
            x = np.clip(x, space.low, space.high)
        return x

    def __call__(self, x: Floats) -> Procedure[tuple[Floats, bool]]:
        """A point near x that is closer to feasible, and whether it is feasible."""
        best, feasible = yield from self._newton(x.copy(), np.zeros(x.size, bool))
        if feasible:
            return best, True
        snapped, feasible = yield from self.snapped(best)
        return snapped if feasible else best, feasible

    def snapped(self, x: Floats) -> Procedure[tuple[Floats, bool]]:
        """x exactly on the bounds that it is near, and whether that is another feasible point."""
        if not self._snap(moved := x.copy()) or (moved == x).all():
            return x, False
        return (yield from self._newton(moved, moved != x))

    def _snap(self, x: Floats) -> bool:
        """Put x on the bounds that hold it, or at 0 where it is as near to that. Nothing else may
        be feasible, as under the constraint |p| ≤ 0 of a switch that is off."""
        return compiled(snap)(x, self._space.low, self._space.high, _ACTIVE * self.sizes)

    def _newton(self, x: Floats, held: NDArray[np.bool_]) -> Procedure[tuple[Floats, bool]]:
        best, least, b = x.copy(), inf, np.empty(len(self._A))
        pinned, A = bool(held.any()), self._A * ~held[self._real]
        for attempt in range(_ITERATIONS):
            if pinned:
                self._snap(x)
            (g,) = yield from self._measure(x[None])
            if (distance := compiled(margins)(self._table, g, 4.0**attempt, pinned, b)) < 0:
                return x, True
            if distance < least:
                best, least = x.copy(), distance
            if distance == inf or distance > 10 * least:
                break
            with np.errstate(all="ignore"):
                d = self._step(x, A, b)
            if d is None or not compiled(advance)(x, self._real, d, self._sizes, self._box):
                break
        return best, False


def _blind(settings: Settings, steps: Floats, ctol: Floats, measure: Measure) -> Procedure[None]:
    """A feasible point ever further from x0, for constraints that only say yes or no. Every other
    try moves all variables the same way."""
    space, constraints = settings.space, settings.constraints
    assert constraints
    rng, box = np.random.default_rng(0), reach(space, space.x0)
    for length in _BLIND:
        U = rng.normal(size=(4, steps.size))
        with np.errstate(all="ignore"):
            X = space.x0 + length * steps * np.r_[U, abs(U[:2]), -abs(U[2:])]
            X = np.clip(np.where(space.integer, np.rint(X), X), *box)
        met = (constraints.violations((yield from measure(X))) <= ctol).all(axis=1)
        if met.any():
            yield X[met.argmax()][None]
            return


def outset(run: Run) -> list[float]:
    """What `project` needs to know of the best point."""
    tally, standing = run.tally, run.penalty.standing
    walls = ((standing.amount > 0) & (standing.amount < inf)).any()
    return [tally.best_f, float(walls), *standing.ctol, *standing.g, *tally.best_x]


def project(
    settings: Settings, run: Run, steps: Floats, start: list[float], gauge: Gauge
) -> Procedure[None]:
    """Try a finished run's mean, moved onto the feasible set and onto the constraints that bind."""
    flat, m, lost, walls = settings.flat, run.penalty.equal.size, start[0] == inf, start[1]
    space, constraints = flat.space, flat.constraints
    assert constraints

    def measure(X: Floats) -> Procedure[Floats]:
        """Outputs must be paid for."""
        return (yield from evaluate(X, run.batch.lam)).G if constraints.outputs else constraints(X)

    ctol, g, best = np.split(np.array(start[2:]), [m, 2 * m])
    mean, best = map(settings.space.flatten, (mean_and_stds(run)[0], best))
    projection = Projection(constraints, space, steps, measure)
    # A run that has found nothing feasible may sit where the constraints have no slope.
    for x in [mean, space.x0, best] if lost else [mean]:
        for _ in range(_NEWTON):
            yield from projection.linearize(x, ctol, 0 * ctol, gauge)
            before, (x, feasible) = x, (yield from projection(x))
            if feasible or (x == before).all():
                break
        if feasible:
            # The best point may have gained by its violations, though it lies further off.
            if not lost and constraints.violations(g).any():
                yield from projection.linearize(x, ctol, g, gauge)
            binding, met = yield from projection(
                (yield from projection.onto(x, run.penalty.gamma > 0))
            )
            tried = [x, binding] if met and (binding != x).any() else [x]
            exact, met = yield from projection.snapped(tried[-1])
            yield np.array([exact] * met + tried)
            return
    if lost and walls:
        yield from _blind(flat, steps, ctol, measure)
