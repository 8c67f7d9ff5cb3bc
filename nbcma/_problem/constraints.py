"""SciPy's three forms of constraint, as one vector function g(x) ≤ 0 or g(x) = 0."""

import contextlib
import copy
import hashlib
import inspect
import reprlib
from collections.abc import Callable, Iterable
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from .. import _checks
from .._kernels.penalty import linear
from .._native import overloads
from .._native.jit import Floats, compiled
from .objective import unwrap
from .parsing import Mask
from .space import Space

EQUALITY_TOLERANCE = 1e-6
# The scales of a constraint for which that tolerance holds as it is. Below them it is 1e-6 of
# the scale, and above them 1e-9.
_SMALL, _LARGE = 0.1, 1e3
_LEAST = 2e-6  # of a variable: 1e-9 of this is some 10 roundings
_SLOPE = 1e-3  # of a variable: a step over which even an exponential has about its slope
_NEAR_ZERO = 1e4  # deviations of a run: within them a variable may be on its way to 0

_COMPILED = 16  # constraint objects: the loop is compiled for each list of them


class _Block(NamedTuple):
    """low ≤ c(x) ≤ high, with c taking rows of points to rows of values."""

    c: Callable[[Floats], Floats]
    low: Floats
    high: Floats
    matrix: Floats | None = None
    call: tuple[Any, tuple[Any, ...]] = None, ()  # the function for one point, and its args


def _arguments(fun: Any, args: Any) -> tuple[Any, ...]:
    """SciPy unpacks an array of args. So do we, unless the function can take it as one."""
    if isinstance(args, np.ndarray) and args.ndim:
        try:
            with contextlib.suppress(ValueError):  # many builtins have no signature
                inspect.signature(fun).bind(None, args)
        except TypeError:
            return tuple(args)
    return tuple(args) if isinstance(args, tuple | list) else (args,)


def _pointwise(name: str, fun: Any, args: Any, low: Floats, high: Floats) -> _Block:
    if not callable(fun):
        raise TypeError(f"the fun of {name} must be callable, got {reprlib.repr(fun)}")
    args = _arguments(fun, args)

    def value(x: Floats) -> Floats:
        returned = fun(x, *args)
        if returned is None:
            raise TypeError(f"{name} must return real numbers, got None")
        return _checks.floats(f"the value of {name}", returned).reshape(-1)

    def c(X: Floats) -> Floats:
        rows = [value(x) for x in X.copy()]
        if len({row.size for row in rows}) > 1:
            raise ValueError(f"{name} must return the same number of values at every point")
        return np.array(rows)

    return _Block(c, low, high, call=unwrap(fun, args))


def _block(name: str, constraint: Any, n: int) -> _Block:
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(
                f"the type of {name} must be 'eq' or 'ineq', got {constraint.get('type')!r}"
            )
        if unknown := set(constraint) - {"type", "fun", "args", "jac"}:
            raise ValueError(f"{name} has the unknown key {unknown.pop()!r}")
        limits = np.zeros(1), np.array([0.0 if kind == "eq" else inf])
        return _pointwise(name, constraint.get("fun"), constraint.get("args", ()), *limits)
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint | Bounds):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint, Bounds or a dict,"
            f" got {reprlib.repr(constraint)}"
        )
    if np.any(constraint.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible set, but fun is evaluated at infeasible points too"
        )
    low, high = (_checks.floats(name, side).reshape(-1) for side in (constraint.lb, constraint.ub))
    if (
        len({low.size, high.size} - {1}) > 1
        or not ((low <= high) & (low < inf) & (high > -inf)).all()
    ):
        raise ValueError(f"{name} needs lb <= ub, got {low} and {high}")
    if isinstance(constraint, Bounds):
        return _Block(np.array, low, high)
    if isinstance(constraint, NonlinearConstraint):
        return _pointwise(name, constraint.fun, (), low, high)
    given: Any = constraint.A
    A = _checks.floats(name, given.toarray() if issparse(given) else given)
    if A.shape[1] != n or not np.isfinite(A).all():
        raise ValueError(
            f"the matrix of {name} must be finite with {n} columns, got shape {A.shape}"
        )
    product = compiled(linear)
    return _Block(
        lambda X: np.array([product(x, A) for x in np.array(X, order="C")]),
        low,
        high,
        A,
        (product, (A,)),
    )


def _pattern(n: int) -> Floats:
    """Three steps of at most 1 in each variable, in no special direction."""
    return np.asarray(np.sin(np.outer([1.0, 2.0, 3.0], np.arange(1.0, n + 1) ** 2)))


class Constraints:
    """All of a problem's constraints. They are evaluated at x0, to learn their number, and near it
    if two of them may be opposite."""

    to_user: Callable[[Floats], Floats] | None = None  # for points in other coordinates

    def __init__(self, given: list[Any], ctol: Any, space: Space) -> None:
        self.given, x0 = given, space.x0
        blocks = [_block(f"constraints[{i}]", one, x0.size) for i, one in enumerate(given)]
        first = [block.c(x0[None]) for block in blocks]
        self._blocks, self._sizes = blocks, [part.shape[1] for part in first]
        pairs = list(zip(blocks, self._sizes, strict=True))
        for i, (block, size) in enumerate(pairs):
            if {block.low.size, block.high.size} - {1, size}:
                raise ValueError(
                    f"constraints[{i}] returns {size} values, which lb and ub do not match"
                )
        low = np.concatenate([np.broadcast_to(block.low, size) for block, size in pairs])
        high = np.concatenate([np.broadcast_to(block.high, size) for block, size in pairs])
        upper, lower = np.flatnonzero(high < inf), np.flatnonzero((low > -inf) & (low < high))
        self.source = np.concatenate([upper, lower])
        self.limit = np.concatenate([high[upper], low[lower]])
        self.sign = np.repeat([1.0, -1.0], [upper.size, lower.size])
        self.returned = low.size
        self.equal = (low == high)[self.source]
        self.equal |= self._opposed(space, self._beyond_limits(first)[0])
        self.ctol = None if ctol is None else self._per_value(ctol)

    def _opposed(self, space: Space, g: Floats) -> Mask:
        """The inequalities that come both ways. They are equalities: no sample could meet them."""
        rows = ~self.equal & np.isfinite(g)
        if np.unique(abs(g[rows])).size == rows.sum() or not np.isin(-g[rows], g[rows]).any():
            return np.zeros(g.size, bool)
        x, pattern = space.x0, abs(_pattern(space.x0.size))
        steps = np.r_[0.1 * pattern * (abs(x) + 1), -0.1 * pattern * abs(x)]
        steps = np.where(space.integer, np.rint(np.r_[pattern, -pattern]), steps)
        G = np.vstack([g, self(np.clip(x + steps, space.low, space.high))]).T
        known = set(map(tuple, G[rows].tolist()))
        opposed = [tuple(row) in known and len(set(row)) > 1 for row in (-G).tolist()]
        return np.asarray(rows & opposed)

    @classmethod
    def parse(cls, constraints: Any, ctol: Any, space: Space) -> "Constraints | None":
        if type(constraints) is tuple and not constraints and ctol is None:
            return None
        if ctol is not None:
            ctol = _checks.floats("ctol", ctol)
            if ctol.ndim > 1 or not ((ctol >= 0) & (ctol < inf)).all():
                raise ValueError(
                    f"ctol must be one number from 0 up or one per constraint, got {ctol}"
                )
        if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
            constraints = [] if constraints is None else [constraints]
        return cls(given, ctol, space) if (given := list(constraints)) else None

    def after(self, mapping: Callable[[Floats], Floats]) -> "Constraints":
        """These constraints on points that `mapping` turns into those that they take now."""
        twin, outer = copy.copy(self), self.to_user
        twin.to_user = (lambda X: outer(mapping(X))) if outer else mapping
        return twin

    def _per_value(self, ctol: Floats) -> Floats:
        total = sum(self._sizes)
        if ctol.size not in (1, len(self._sizes), total):
            raise ValueError(
                f"ctol needs one entry, one per constraint ({len(self._sizes)}) or one per value"
                f" that they return ({total}), got {ctol.size}"
            )
        return ctol.repeat(self._sizes if ctol.size == len(self._sizes) else total // ctol.size)

    def _changes(self, space: Space, x: Floats, steps: Floats) -> Floats:
        """For each of the two ways, each step and each g."""
        G = self(np.clip(np.vstack([x, x + steps, x - steps]), space.low, space.high))
        with np.errstate(invalid="ignore"):
            changes = abs(G[1:] - G[0])
        return np.asarray(np.where(changes < inf, changes, 0.0).reshape(2, len(steps), -1))

    def scale(self, space: Space, x: Floats, sizes: Floats, share: float = 0.1) -> Floats:
        """How much each g changes near x when the variables change by their sizes, as this share
        of them shows. The jump of an integer hardly counts if real variables can make up the
        difference."""
        pattern = _pattern(x.size)
        steps = np.where(space.integer, 0.0, share * sizes * pattern)
        both = self._changes(space, x, steps)
        real = both.max(axis=(0, 1))
        gentle = np.where(both, both, both[::-1]).min(axis=0).max(axis=0)
        if (steep := real > 2 * gentle).any():  # one way an exponential outgrows its slope by far
            slope = 100 * self._changes(space, x, steps / 100).max(axis=(0, 1))
            real = np.where(steep, slope.clip(gentle, real), real)
        real /= share
        if not space.integer.any():
            return np.asarray(real)
        jumps = 10 * self._changes(space, x, np.rint(pattern) * space.integer).max(axis=(0, 1))
        return np.asarray(np.where(real > 0, np.maximum(real, 1e-4 * jumps), jumps))

    def homogeneous(self, space: Space, x: Floats, logs: Mask) -> Mask:
        """Which g grow as a power along the ray through x, and so have no constant term."""
        doublings = np.arange(3.0)[:, None] * ~space.integer
        X = np.where(logs, x + np.log(2) * doublings, x * 2**doublings)
        one, two, four = self(np.clip(X, space.low, space.high))
        with np.errstate(all="ignore"):
            return np.asarray((two / one > 1.1) & (abs(four / two * one / two - 1) < 1e-6))

    def _plateau_scale(self, space: Space, x: Floats, logs: Mask) -> Floats:
        """For a g without a slope at x: what is left of it, if real variables have vanished from
        it or saturated, and else its limit or its change between x, x0 and points far off."""
        grown = x + np.outer([30.0, 300.0, 1500.0] * bool(logs.any()), logs)
        far = np.clip(1e3 * np.minimum(abs(x), 1e300), 1.0, None) * ~(logs | space.integer)
        X = np.vstack([x, space.x0, x - far, x + far, x + 1e15 * np.minimum(far, 1e200), grown])
        with np.errstate(all="ignore"):  # the user's function may overflow that far off
            G = self(np.clip(X, space.low, space.high))
            changes = abs(G[1:4] - G[0])
        other = np.maximum(abs(self.limit), np.where(changes < inf, changes, 0.0).max(axis=0))
        return np.asarray(np.where((G[2:] != G[0]).any(axis=0) & (G[0] != 0), abs(G[0]), other))

    def tolerances(
        self, space: Space, x: Floats, steps: Floats, stds: Floats, logs: Mask
    ) -> Floats:
        """The violation of each g that counts as feasible near x.

        A variable at zero has no size of its own, and one far from its origin has too much. So a
        scale is large only by x, and small only if it is so by x0 and the first steps too, or by x
        and the constant term of g. Once a run's `stds` show that a variable is not at zero, or how
        near it is, x0 and the steps no longer count. The variables in `logs` stand for logarithms.
        """
        if self.ctol is not None:
            return np.asarray(self.ctol[self.source])
        if not self.equal.any():
            return np.zeros(self.equal.size)
        # No more of a variable counts than the way to it: the rest may be the offset of a clock.
        way = np.maximum(abs(x - space.x0), _NEAR_ZERO * stds)
        most = np.maximum(np.minimum(10 * steps, way), _LEAST * abs(x))
        start = np.where(space.x0, abs(space.x0), np.minimum(steps, 1.0))
        typical = np.maximum(abs(x), np.minimum(start, _NEAR_ZERO * stds))
        # While a run goes on, a probe of a step's size must be able to meet the tolerance.
        typical = np.maximum(typical, 1e-8 * steps * (stds > 0))
        near = np.maximum(10 * steps, _LEAST * abs(x))
        scale, own, large = (
            self.scale(space, x, np.where(logs, 1.0, np.minimum(size, limit)), share)
            for size, limit, share in (
                (typical, near, 0.1),
                (abs(x), near, 0.1),
                (abs(x), most, _SLOPE),
            )
        )
        if (shrunk := self.equal & (own < 0.1 * scale)).any():
            origin = np.where(logs, x - 50.0, np.where(space.integer, x, 1e-20 * x))
            constant = abs(self(np.clip(origin, space.low, space.high)[None])[0])
            known = shrunk & (constant > 1e-15 * scale)
            scale = np.where(known, np.minimum(scale, np.maximum(own, constant)), scale)
        if (level := self.equal & (scale == 0)).any():
            scale = np.where(level, self._plateau_scale(space, x, logs), scale)
        factor = np.where((scale > 0) & (scale < _SMALL), scale, np.maximum(1.0, large / _LARGE))
        return np.asarray(EQUALITY_TOLERANCE * factor * self.equal)

    def digest(self) -> str:
        """Identifies the limits and matrices; what a function computes cannot be compared."""
        parts = [[None if a is None else a.tolist() for a in block[1:4]] for block in self._blocks]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def linear(self) -> tuple[Floats, Floats, Floats] | None:
        """A, lb and ub of one `LinearConstraint` that stands for all, if all are linear."""
        if any(block.matrix is None for block in self._blocks):
            return None
        pairs = list(zip(self._blocks, self._sizes, strict=True))
        return (
            np.concatenate([np.asarray(block.matrix) for block in self._blocks]),
            np.concatenate([np.broadcast_to(block.low, size) for block, size in pairs]),
            np.concatenate([np.broadcast_to(block.high, size) for block, size in pairs]),
        )

    def native(self) -> tuple[tuple[Any, ...], ...] | None:
        """What the compiled loop needs to call them, if all are linear or compiled."""
        targets = [overloads.find(*block.call, several=True) for block in self._blocks]
        pairs = zip(targets, self._sizes, strict=True)
        found = tuple((*target[:3], size) for target, size in pairs if target)
        return found if len(found) == len(targets) <= _COMPILED else None

    def __call__(self, X: Floats) -> Floats:
        """g for each row of X. A NaN counts as infinitely violated."""
        X = self.to_user(X) if self.to_user else X
        parts = [block.c(X) for block in self._blocks]
        if [part.shape[1] for part in parts] != self._sizes:
            raise ValueError("constraints must return the same number of values at every point")
        return self._beyond_limits(parts)

    def _beyond_limits(self, parts: list[Floats]) -> Floats:
        G = self.sign * (np.concatenate(parts, axis=1)[:, self.source] - self.limit)
        return np.where(np.isnan(G), inf, G)

    def violations(self, G: Floats) -> Floats:
        return np.where(self.equal, abs(G), np.maximum(G, 0.0))
