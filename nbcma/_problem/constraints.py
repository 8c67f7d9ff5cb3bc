"""SciPy's forms of constraint and the objective's outputs, as one vector g(x) ≤ 0 or g(x) = 0."""

import contextlib
import copy
import hashlib
import inspect
import reprlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from .. import _checks
from .._kernels.penalty import linear
from .._native import overloads
from .._native.jit import Floats, compiled
from .failures import FAILED, Failures, exception_types
from .objective import Outcome, as_numbers, unwrap
from .parsing import Mask
from .space import Space

_COMPILED = 16  # constraint objects: the loop is compiled for each list of them

Row = list[NDArray[Any] | None]  # what each constraint gave at one point; None where it failed


@dataclass(frozen=True, eq=False)
class OutputConstraint:
    """Says that the objective returns `(value, outputs)`, and that `lb <= outputs <= ub`.

    A number applies to every output.
    """

    lb: ArrayLike = -inf
    ub: ArrayLike = inf


class _Block(NamedTuple):
    """low ≤ fun(x, *args) ≤ high. Without a function it limits the objective's outputs."""

    name: str
    low: Floats
    high: Floats
    matrix: Floats | None = None
    fun: Any = None
    args: tuple[Any, ...] = ()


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
    return _Block(name, low, high, None, fun, _arguments(fun, args))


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
    if not isinstance(
        constraint, LinearConstraint | NonlinearConstraint | OutputConstraint | Bounds
    ):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint, an OutputConstraint,"
            f" Bounds or a dict, got {reprlib.repr(constraint)}"
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible set, but fun is evaluated at infeasible points too"
        )
    low, high = (_checks.floats(name, side).reshape(-1) for side in (constraint.lb, constraint.ub))
    if (
        len({low.size, high.size} - {1}) > 1
        or not ((low <= high) & (low < inf) & (high > -inf)).all()
    ):
        raise ValueError(f"{name} needs lb <= ub, got {low} and {high}")
    if isinstance(constraint, OutputConstraint | Bounds):
        return _Block(name, low, high, None, np.array if isinstance(constraint, Bounds) else None)
    if isinstance(constraint, NonlinearConstraint):
        return _pointwise(name, constraint.fun, (), low, high)
    given: Any = constraint.A
    A = _checks.floats(name, given.toarray() if issparse(given) else given)
    if A.shape[1] != n or not np.isfinite(A).all():
        raise ValueError(
            f"the matrix of {name} must be finite with {n} columns, got shape {A.shape}"
        )
    return _Block(name, low, high, A, compiled(linear), (A,))


def directions(n: int) -> Floats:
    """Three steps of at most 1 in each variable, in no special direction."""
    return np.asarray(np.sin(np.outer([1.0, 2.0, 3.0], np.arange(1.0, n + 1) ** 2)))


def _answers(part: NDArray[Any]) -> list[bool]:
    return [isinstance(value, bool | np.bool_) for value in part]


class Constraints:
    """All of a problem's constraints. Functions are evaluated at x0, to learn their number of
    values, and near it if two of those may be opposite. The number of outputs, or of the values of
    a function that failed at x0, is a guess until they first come: see `learn`."""

    to_user: Callable[[Floats], Floats] | None = None  # for points in other coordinates
    # Surrounds the calls that belong to no evaluation of the objective.
    guard: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext

    def __init__(
        self, given: list[Any], ctol: Any, space: Space, catch: tuple[type[Exception], ...] = ()
    ) -> None:
        self.given, self.given_ctol, self._catch, self._space = given, ctol, catch, space
        self._blocks = [_block(f"constraints[{i}]", c, space.x0.size) for i, c in enumerate(given)]
        if (count := sum(block.fun is None for block in self._blocks)) > 1:
            raise ValueError(f"constraints may hold one OutputConstraint, got {count}")
        self.outputs, first = bool(count), self.at(space.x0)
        # For each block that has been seen, which of its values are True or False.
        self.answers: list[list[bool] | None]
        self.lay_out([None if part is None else _answers(part) for part in first], first)

    def lay_out(self, answers: list[Any], first: Row | None = None) -> None:
        """Derive the list of g from the kinds of values, and from what x0 has given."""
        parts = []
        for block, kinds in zip(self._blocks, answers, strict=True):
            size = max(block.low.size, block.high.size) if kinds is None else len(kinds)
            if {block.low.size, block.high.size} - {1, size}:
                what = f"{block.name} returns {size} values"
                what = what if block.fun else f"fun returns {size} outputs for {block.name}"
                raise ValueError(f"{what}, which lb and ub do not match")
            # Limits that admit True and False alike mean that it must be True.
            true = np.array(kinds or [False] * size, bool) & (block.low <= 0) & (block.high >= 1)
            limits = np.where(true, 1.0, block.low), np.where(true, inf, block.high)
            parts.append([*limits, np.full(size, block.fun is None)])
        sizes = [part[0].size for part in parts]
        self.ctol = self._per_value(sizes, None not in answers)
        self.answers, self._sizes = answers, sizes
        low, high, paid = np.concatenate(parts, axis=1)
        upper, lower = np.flatnonzero(high < inf), np.flatnonzero((low > -inf) & (low < high))
        self.source = np.concatenate([upper, lower])
        self.limit = np.concatenate([high[upper], low[lower]])
        self.sign = np.repeat([1.0, -1.0], [upper.size, lower.size])
        self.returned, self.paid = low.size, paid[self.source] > 0
        self.equal = (low == high)[self.source]
        self.equal |= self._opposed(self.table([first or self.at(self._space.x0)])[0])

    def learn(self, rows: Sequence[Row]) -> bool:
        """Lay the constraints out anew if one shows its values for the first time."""
        answers = self.answers.copy()
        for row in rows if None in answers else ():
            for i, part in enumerate(row):
                if answers[i] is None and part is not None:
                    answers[i] = _answers(part)
        if changed := answers != self.answers:
            twin = copy.copy(self)  # bad rows must change nothing
            twin.lay_out(answers)
            twin.table(rows)
            vars(self).update(vars(twin))
        return changed

    def _opposed(self, g: Floats) -> Mask:
        """The inequalities that come both ways. They are equalities: no sample could meet them."""
        rows = ~self.equal & np.isfinite(g)
        if np.unique(abs(g[rows])).size == rows.sum() or not np.isin(-g[rows], g[rows]).any():
            return np.zeros(g.size, bool)
        space, x = self._space, self._space.x0
        pattern = abs(directions(x.size))
        steps = np.r_[0.1 * pattern * (abs(x) + 1), -0.1 * pattern * abs(x)]
        steps = np.where(space.integer, np.rint(np.r_[pattern, -pattern]), steps)
        G = np.vstack([g, self(np.clip(x + steps, space.low, space.high))]).T
        known = set(map(tuple, G[rows].tolist()))
        opposed = [tuple(row) in known and len(set(row)) > 1 for row in (-G).tolist()]
        return np.asarray(rows & opposed)

    @classmethod
    def parse(
        cls, constraints: Any, ctol: Any, space: Space, catch: Any = ()
    ) -> "Constraints | None":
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
        return (
            cls(given, ctol, space, exception_types(catch))
            if (given := list(constraints))
            else None
        )

    def after(self, mapping: Callable[[Floats], Floats]) -> "Constraints":
        """These constraints on points that `mapping` turns into those that they take now."""
        twin = copy.copy(self)
        twin.to_user = mapping
        return twin

    def _per_value(self, sizes: list[int], final: bool) -> Floats | None:
        ctol, total = self.given_ctol, sum(sizes)
        if ctol is None:
            return None
        if ctol.size in (1, len(sizes), total):
            return np.asarray(ctol.repeat(sizes if ctol.size == len(sizes) else total // ctol.size))
        if final:
            raise ValueError(
                f"ctol needs one entry, one per constraint ({len(sizes)}) or one per value"
                f" that they return ({total}), got {ctol.size}"
            )
        return np.asarray(np.resize(ctol, max(total, ctol.size)))

    def digest(self) -> str:
        """Identifies the limits and matrices; what a function computes cannot be compared."""
        parts = [[None if a is None else a.tolist() for a in block[1:4]] for block in self._blocks]
        outputs = [block.name for block in self._blocks if block.fun is None]
        return hashlib.sha256(repr([*parts, *outputs]).encode()).hexdigest()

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
        if None in self.answers:
            return None
        targets = [overloads.find(*unwrap(b.fun, b.args), several=True) for b in self._blocks]
        pairs = zip(targets, self._sizes, strict=True)
        found = tuple((*target[:3], size) for target, size in pairs if target)
        return found if len(found) == len(targets) <= _COMPILED else None

    def at(
        self, x: Floats, outputs: Any = None, failed: Callable[[Exception], Any] | None = None
    ) -> Row:
        """Call each function. An error that `failed` lets pass ends the row."""
        row = self.blank()
        for i, block in enumerate(self._blocks):
            try:
                returned = block.fun(x.copy(), *block.args) if block.fun else None
            except Exception as error:
                if failed:
                    failed(error)
                    return self.blank()
                if not isinstance(error, self._catch):
                    raise
            else:
                row[i] = (
                    as_numbers(f"the value of {block.name}", returned) if block.fun else outputs
                )
        return row

    def complete(self, failures: Failures, x: Floats, outcome: Outcome) -> tuple[float, Row]:
        """The rest of an evaluation. If the objective or a constraint fails, all of it has."""
        if outcome is FAILED:
            return nan, self.blank()
        value, outputs = outcome if isinstance(outcome, tuple) else (outcome, None)
        errors: list[float] = []
        row = self.at(x, outputs, lambda error: errors.append(failures.value(error, x)))
        return nan if errors else value, row

    def blank(self) -> Row:
        """The row of an evaluation that has failed."""
        return [None] * len(self._blocks)

    def table(self, rows: Sequence[Row]) -> Floats:
        """g for each row. A NaN or a failure counts as infinitely violated."""
        C, start = np.full((len(rows), self.returned), nan), 0
        for i, (block, size) in enumerate(zip(self._blocks, self._sizes, strict=True)):
            for k, row in enumerate(rows if self.answers[i] is not None else ()):
                if (part := row[i]) is not None and part.size != size:
                    raise ValueError(
                        f"{block.name if block.fun else 'fun'} must return the same number of"
                        f" {'values' if block.fun else 'outputs'} at every point,"
                        f" got {size} and then {part.size}"
                    )
                C[k, start : start + size] = nan if part is None else part
            start += size
        G = self.sign * (C[:, self.source] - self.limit)
        return np.where(np.isnan(G), inf, G)

    def __call__(self, X: Floats) -> Floats:
        """g for each row of X, without the objective. So it is inf for the outputs."""
        with self.guard():
            return self.table([self.at(x) for x in (self.to_user(X) if self.to_user else X)])

    def violations(self, G: Floats) -> Floats:
        return np.where(self.equal, abs(G), np.maximum(G, 0.0))
