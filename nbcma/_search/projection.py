"""Moving a point onto the feasible set, by Newton's method on the constraints alone.

Where k constraints meet, one sample in 2^k is feasible, and with an equality next to none is. So a
run can converge on a solution without ever having seen it.
"""

from collections.abc import Callable, Iterator
from math import inf

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space, qr
from scipy.optimize import nnls

from .._kernels.nearest import advance, dual, margins, primal, snap
from .._kernels.stopping import EPS
from .._native.jit import Floats, compiled
from .._problem.constraints import Constraints
from .._problem.space import Space
from .probing import along_axes

_ITERATIONS = 8
_DIFFERENCE = 1e-7  # of a variable's size: about the root of the rounding error
_ACTIVE = 1e-6  # of the first steps: within it a constraint or a bound holds a point
_KINKED = 0.3  # of a gradient: a difference between its sides that Newton's method cannot bridge
BAND = 1e-6  # of ctol: how closely an equality keeps the value that it aims at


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
        self,
        constraints: Constraints,
        space: Space,
        x: Floats,
        sizes: Floats,
        ctol: Floats,
        aim: Floats,
    ) -> None:
        """`aim` is the violation, within ctol, that each constraint may keep. A variable without a
        size stays where it is."""
        self._constraints, self._space, self._ctol = constraints, space, ctol
        self._real = real = space.free[(~space.integer & (sizes > 0))[space.free]]
        self._sizes, self.sizes = sizes[real], np.zeros(x.size)  # 0 where a variable cannot move
        self.sizes[real] = self._sizes
        self.thin = bool(constraints.equal.any())  # whether next to no point is feasible by itself
        self._g = constraints(x[None])[0]
        J = self._slopes(x, 1.0)
        with np.errstate(all="ignore"):
            rounding = 2 * EPS * (abs(J) @ abs(x[real]))
            self._J = J * self._sizes
            self._norms = np.linalg.norm(self._J, axis=1)
            normals = np.ascontiguousarray(self._J / self._norms[:, None])
        band = np.minimum(np.maximum(BAND * ctol, 4 * rounding), ctol)
        centre = np.clip(aim, band - ctol, ctol - band)
        upper = np.where(constraints.equal, centre + band, np.clip(aim, 0, ctol))
        lower = np.where(constraints.equal, centre - band, -inf)
        self._table = np.column_stack([lower, upper, self._norms, rounding, constraints.equal])
        self._A = np.vstack([normals, -normals])
        self._box = np.array([space.low[real], space.high[real]])

    def _slopes(self, x: Floats, sign: float, least: float = 0.0) -> Floats:
        """The Jacobian, by differences to one side where the bounds allow. They span at `least`
        this share of the sizes."""
        space, real, g = self._space, self._real, self._g
        h = np.maximum(_DIFFERENCE * np.maximum(abs(x), self.sizes), least * self.sizes)
        h = sign * np.minimum(h, space.width / 2)
        moved = np.where(np.clip(x + h, space.low, space.high) == x + h, x + h, x - h)[real]
        rows = [
            self._constraints(along_axes(x, real[k : k + 64], moved[k : k + 64]))
            for k in range(0, real.size, 64)
        ]
        with np.errstate(all="ignore"):
            J = (np.vstack([np.zeros((0, g.size)), *rows]) - g).T / (moved - x[real])
        return np.where(np.isfinite(J), J, 0.0)

    def _active(self, norms: Floats, within: float = 0.0) -> NDArray[np.bool_]:
        """The equalities, and the inequalities that are near for gradients of these lengths."""
        return np.asarray(self._constraints.equal | (self._g >= -max(_ACTIVE, within) * norms))

    def rough(self, x: Floats, within: float = 0.0) -> bool:
        """Whether a constraint that holds x has a kink or a jump there, or `within` this share of
        the sizes."""
        with np.errstate(all="ignore"):
            ahead = self._slopes(x, 1.0, within) * self._sizes if within else self._J
            back = self._slopes(x, -1.0, within) * self._sizes
            norms = np.linalg.norm([ahead, back], axis=2).max(axis=0)
            holding = self._active(norms, within)
            kinked = np.linalg.norm(back - ahead, axis=1) > _KINKED * norms
        # Rounding can put x beyond a jump, where there is no slope at all.
        return bool((kinked & holding).any() or ((norms == 0) & (self._g > self._ctol)).any())

    def _step(self, x: Floats, b: Floats) -> Floats | None:
        """The shortest that keeps these margins, in units of the sizes."""
        A, step, held = self._A, None, np.zeros(self._real.size, bool)
        down, up = (self._box - x[self._real]) / self._sizes
        while (d := _shortest(A, b)) is not None:  # bounds join as they get in the way
            step, out = d, (((d < down) | (d > up)) & ~held).nonzero()[0]
            if not out.size:
                break
            held[out], signs = True, np.where(d > up, 1.0, -1.0)[out]
            A = np.concatenate([A, along_axes(np.zeros(d.size), out, signs)])
            b = np.concatenate([b, np.where(signs > 0, up[out], -down[out])])
        return step  # where a bound leaves no inside to aim at, clipping may still meet both

    def beyond(self, x: Floats, binding: NDArray[np.bool_], factor: float) -> Floats:
        """x pushed outwards across the binding inequalities. Its projection lies on all of them."""
        rows = binding & ~self._constraints.equal & (self._norms > 0) & (self._norms < inf)
        norms, x = self._norms[rows], x.copy()
        distance = abs(self._g[rows] / norms).max(initial=0.0)
        x[self._real] += factor * distance * self._sizes * (self._J[rows].T @ (1 / norms))
        return np.clip(x, self._space.low, self._space.high)

    def onto(self, x: Floats, binding: NDArray[np.bool_]) -> Floats:
        """x moved to where the binding inequalities meet, which a push misses in a narrow wedge."""
        rows = (binding | self._constraints.equal) & (self._norms > 0) & (self._norms < inf)
        norms, x, space = self._norms[rows], x.copy(), self._space
        for _ in range(_ITERATIONS * bool(rows.any())):
            gaps = np.where(self._constraints.equal, 0.0, self._constraints(x[None])[0])[rows]
            if not np.isfinite(gaps).all():
                break
            step = np.linalg.lstsq(self._J[rows] / norms[:, None], gaps / norms, rcond=1e-6)[0]
            x[self._real] -= np.clip(step, -1, 1) * self._sizes
            x = np.clip(x, space.low, space.high)
        return x

    def _holding(self, x: Floats) -> tuple[NDArray[np.bool_], ...]:
        """The constraints that hold x, and the real variables with room downwards and upwards."""
        space, real = self._space, self._real
        rows = (self._norms > 0) & (self._norms < inf) & self._active(self._norms)
        down, up = (
            abs(bound - x)[real] > _ACTIVE * self._sizes for bound in (space.low, space.high)
        )
        return rows, down, up

    def tied(self, x: Floats, equalities: bool = False) -> NDArray[np.bool_]:
        """The variables in each constraint that holds x, or in each of the equalities, as rows."""
        rows = self._constraints.equal if equalities else self._active(self._norms)
        ties = np.zeros((rows.sum(), x.size), bool)
        ties[:, self._real] = self._J[rows] != 0
        return ties

    def tangents(self, x: Floats) -> Floats:
        """A basis of the steps that keep to all that holds x, as rows."""
        rows, down, up = self._holding(x)
        free = down & up
        J = (self._J[rows] / self._norms[rows, None])[:, free]
        basis = null_space(J, rcond=1e-6).T if J.size else np.eye(free.sum())
        steps = np.zeros((len(basis), x.size))
        steps[:, self._real[free]] = basis * self._sizes[free]
        return steps

    def coordinates(
        self, x: Floats, scales: Floats
    ) -> tuple[Callable[[Floats], Floats], Floats, Floats]:
        """A map from rows of coordinates to steps, the room down and up each, and their scales.

        Some variables keep the constraints that hold x. Each of the others is a coordinate, and so
        is the distance from each of those inequalities. No n by n matrix is needed.
        """
        rows, down, up = self._holding(x)
        J, basic = self._J[rows] / self._norms[rows, None], np.zeros(down.size, bool)
        inverse = np.zeros(J.T.shape)
        if J.size:
            R, order = qr(J * (down & up), mode="r", pivoting=True)
            basic[order[: (abs(R.diagonal()) > 1e-6 * abs(R[0, 0])).sum()]] = True
            inverse = np.linalg.pinv(J * basic, rcond=1e-6)
        exits = -inverse.T[~self._constraints.equal[rows]]
        exits = exits[exits.any(axis=1)]
        exits /= abs(exits).max(axis=1, keepdims=True, initial=0.0)
        own = ~basic & (down | up)

        def steps(U: Floats) -> Floats:
            D, Y = np.zeros((len(U), own.size)), np.zeros((len(U), x.size))
            D[:, own] = U[:, len(exits) :]
            Y[:, self._real] = (D - D @ J.T @ inverse.T + U[:, : len(exits)] @ exits) * self._sizes
            return Y

        room = np.c_[np.tile([[0.0], [1.0]], len(exits)), [down[own], up[own]]]
        return (
            steps,
            room,
            np.c_[np.zeros((2, len(exits))), (scales[:, self._real] / self._sizes)[:, own]],
        )

    def raising(self, x: Floats, j: int) -> Floats:
        """A step of variable j by its size, with what the others must add to keep to all else."""
        rows, down, up = self._holding(x)
        J, own = self._J[rows] / self._norms[rows, None], self._real == j
        step = np.zeros(x.size)
        others = np.linalg.pinv(J * (down & up & ~own), rcond=1e-6) @ J @ own if J.size else 0.0
        step[self._real] = (own - others) * self._sizes
        return step

    def edges(self, x: Floats) -> Iterator[Floats]:
        """Steps that keep to all that holds x, or leave one constraint or bound and keep to the
        rest. Every feasible direction is a positive sum of them (Lewis and Torczon 2000)."""
        real, equal = self._real, self._constraints.equal
        rows, down, up = self._holding(x)
        free = down & up
        if not rows.any():
            return
        J = self._J[rows] / self._norms[rows, None]
        inverse = np.linalg.pinv(J * free, rcond=1e-6)

        def steps() -> Iterator[Floats]:
            yield from -inverse.T[~equal[rows]]
            for j in range(real.size):
                d = -inverse @ J[:, j]
                d[j] += 1.0
                yield from [d] * bool(up[j]) + [-d] * bool(down[j])

        for d in steps():
            if (longest := abs(d).max()) > 1e-6:  # at a vertex no step keeps to everything
                step = np.zeros(x.size)
                step[real] = d / longest * self._sizes
                yield step

    def __call__(self, x: Floats) -> tuple[Floats, bool]:
        """A point near x that is closer to feasible, and whether it is feasible."""
        best, feasible = self._newton(x.copy(), pinned=False)
        if feasible or not self._snap(snapped := best.copy()):
            return best, feasible
        snapped, feasible = self._newton(snapped, pinned=True)
        return snapped if feasible else best, feasible

    def _snap(self, x: Floats) -> bool:
        """Put x on the bounds that hold it, or at 0 where it is as near to that. Nothing else may
        be feasible, as under the constraint |p| ≤ 0 of a switch that is off."""
        return compiled(snap)(x, self._space.low, self._space.high, _ACTIVE * self.sizes)

    def _newton(self, x: Floats, pinned: bool) -> tuple[Floats, bool]:
        best, least, b = x.copy(), inf, np.empty(len(self._A))
        for attempt in range(_ITERATIONS):
            if pinned:
                self._snap(x)
            g = self._constraints(x[None])[0]
            if (distance := compiled(margins)(self._table, g, 4.0**attempt, pinned, b)) < 0:
                return x, True
            if distance < least:
                best, least = x.copy(), distance
            if distance == inf or distance > 10 * least:
                break
            with np.errstate(all="ignore"):
                d = self._step(x, b)
            if d is None or not compiled(advance)(x, self._real, d, self._sizes, self._box):
                break
        return best, False
