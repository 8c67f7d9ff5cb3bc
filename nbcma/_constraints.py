"""SciPy's three forms of constraint, as one vector function g(x) ≤ 0 or g(x) = 0."""

import hashlib
import reprlib
from collections.abc import Callable, Iterable
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from . import _checks
from ._kernels.jit import Floats

EQUALITY_TOLERANCE = 1e-6


class _Block(NamedTuple):
    """low ≤ c(x) ≤ high, with c taking rows of points to rows of values."""

    c: Callable[[Floats], Floats]
    low: Floats
    high: Floats
    matrix: Floats | None = None


def _pointwise(name: str, fun: Any, args: Any) -> Callable[[Floats], Floats]:
    if not callable(fun):
        raise TypeError(f"the fun of {name} must be callable, got {reprlib.repr(fun)}")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)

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

    return c


def _block(name: str, constraint: Any, n: int) -> _Block:
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(
                f"the type of {name} must be 'eq' or 'ineq', got {constraint.get('type')!r}"
            )
        if unknown := set(constraint) - {"type", "fun", "args", "jac"}:
            raise ValueError(f"{name} has the unknown key {unknown.pop()!r}")
        c = _pointwise(name, constraint.get("fun"), constraint.get("args", ()))
        return _Block(c, np.zeros(1), np.array([0.0 if kind == "eq" else inf]))
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict,"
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
    if isinstance(constraint, NonlinearConstraint):
        return _Block(_pointwise(name, constraint.fun, ()), low, high)
    given: Any = constraint.A
    A = _checks.floats(name, given.toarray() if issparse(given) else given)
    if A.shape[1] != n or not np.isfinite(A).all():
        raise ValueError(
            f"the matrix of {name} must be finite with {n} columns, got shape {A.shape}"
        )
    return _Block(lambda X: np.einsum("ij,kj->ik", X, A), low, high, A)


class Constraints:
    """All of a problem's constraints. Their number is known after the first evaluation."""

    def __init__(self, blocks: list[_Block]) -> None:
        self._blocks = blocks
        self._sizes: list[int] | None = None
        self.equal = np.zeros(0, bool)

    @classmethod
    def parse(cls, constraints: Any, n: int) -> "Constraints | None":
        if constraints is None:
            return None
        if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
            constraints = [constraints]
        blocks = [_block(f"constraints[{i}]", one, n) for i, one in enumerate(constraints)]
        return cls(blocks) if blocks else None

    def digest(self) -> str:
        """Identifies the limits and matrices; what a function computes cannot be compared."""
        parts = [[None if a is None else a.tolist() for a in block[1:]] for block in self._blocks]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _lay_out(self, sizes: list[int]) -> None:
        for i, (block, size) in enumerate(zip(self._blocks, sizes, strict=True)):
            if {block.low.size, block.high.size} - {1, size}:
                raise ValueError(
                    f"constraints[{i}] returns {size} values, which lb and ub do not match"
                )
        pairs = list(zip(self._blocks, sizes, strict=True))
        low = np.concatenate([np.broadcast_to(block.low, size) for block, size in pairs])
        high = np.concatenate([np.broadcast_to(block.high, size) for block, size in pairs])
        upper, lower = np.flatnonzero(high < inf), np.flatnonzero((low > -inf) & (low < high))
        self._sizes, self._columns = sizes, np.r_[upper, lower]
        self._limit = np.r_[high[upper], low[lower]]
        self._sign = np.r_[np.ones(upper.size), -np.ones(lower.size)]
        self.equal = (low == high)[self._columns]

    def __call__(self, X: Floats) -> Floats:
        """g for each row of X. A NaN counts as infinitely violated."""
        parts = [block.c(X) for block in self._blocks]
        sizes = [part.shape[1] for part in parts]
        if self._sizes is None:
            self._lay_out(sizes)
        elif sizes != self._sizes:
            raise ValueError("constraints must return the same number of values at every point")
        G = self._sign * (np.concatenate(parts, axis=1)[:, self._columns] - self._limit)
        return np.where(np.isnan(G), inf, G)

    def violations(self, G: Floats) -> Floats:
        return np.where(self.equal, abs(G), np.maximum(G, 0.0))

    def feasible(self, G: Floats) -> np.ndarray[Any, np.dtype[np.bool_]]:
        return np.asarray((self.violations(G) <= EQUALITY_TOLERANCE * self.equal).all(axis=1))
