"""Many independent problems with the same options."""

import contextlib
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from numba.extending import overload
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import OptimizeResult

from . import _checks
from ._minimize import minimize
from ._native import overloads
from ._native.embedding import GIVE_UP, GO_ON
from ._native.jit import Floats, allocating, compiled
from ._problem import parsing
from ._problem.failures import DOMAIN, add_note
from ._problem.objective import Objective
from ._problem.streams import Streams
from ._search.outcomes import OUTCOMES
from ._search.whole import UNSOLVED, Plan, solve
from ._solver import FIELDS, Solver
from ._variants import Variant
from ._workers import Workers
from ._workers.chunks import scatter

Table = tuple[NDArray[Any], ...]  # the columns of a `Solution`
_GLANCE = 0.1  # seconds between looks at Ctrl-C and the progress bar
_COMPILED, _SENT = 256, 32  # problems in a chunk, at most


def _rows(each: Table, k: int) -> tuple[Any, ...]:
    return tuple(array[k] for array in each)


@overload(_rows)
def _compiled_rows(each, k):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    return (lambda each, k: (each[0][k],) + _rows(each[1:], k)) if len(each) else lambda each, k: ()  # noqa: RUF005


@allocating
def _solve_rows(
    plan: Plan, objective: Any, each: Table, out: Table, seed: int, first: int, end: int
) -> None:
    X, values, success, status, nfev = out
    for k in range(first, end):
        if not plan.cancelled:
            own = objective[0], objective[1], _rows(each, k) + objective[2]
            values[k], success[k], status[k], nfev[k] = solve(plan, own, X[k], seed + k, k)


def _blank(X0: Floats) -> Table:
    size = len(X0)
    return (
        X0,
        np.full(size, np.nan),
        np.zeros(size, bool),
        np.full(size, UNSOLVED),
        np.zeros(size, int),
    )


def _first_seed(rng: Any, seed: Any) -> int:
    """Problem k has this plus k. It is far from the next `rng`'s, so that they share no problem."""
    return int(np.random.default_rng(_checks.generator_seed(rng, seed)).integers(2**61))


class _Task:
    """The objective with all that its problems share. Calling it solves a chunk of them."""

    def __init__(self, solver: Solver, objective: Objective, seed: int) -> None:
        self._solver, self._seed, self._catch = solver, seed, objective.failures.kinds
        self._fun, self._args = objective.given
        self._streams: Streams | None = None  # for its copies in workers

    def native(self, each: Table) -> overloads.Target | None:
        plain = all(type(array) is np.ndarray and array.dtype.kind in "biufc" for array in each)
        return (
            overloads.find(self._fun, (*_rows(each, 0), *self._args), build=True) if plain else None
        )

    def on_threads(
        self, each: Table, out: Table, count: int, offset: int = 0
    ) -> Generator[None, None, None]:
        """Yields now and then, while compiled code solves the problems."""
        found, errors, size = self.native(each), list[BaseException](), len(out[0])
        assert found

        def handler(error: BaseException, far: int, k: int) -> int:
            if isinstance(error, self._catch) or (far and isinstance(error, DOMAIN)):
                return GO_ON
            add_note(error, f"nbcma: in problem {offset + k}.")
            errors.append(error)
            plan.cancelled = 1
            return GIVE_UP

        plan, step = self._solver.new_plan(handler), max(1, min(_COMPILED, size // (16 * count)))
        given = plan, (*found[:2], self._args), each, out, self._seed + offset
        compiled(_solve_rows)(*given, 0, 0)  # here, Ctrl-C can end the compiling
        firsts = iter(range(0, size, step))

        def work() -> None:
            for first in firsts:
                compiled(_solve_rows)(*given, first, min(first + step, size))

        with ThreadPoolExecutor(count) as pool:
            try:
                running = [pool.submit(work) for _ in range(count)]
                while wait(running, _GLANCE).not_done:
                    yield
            finally:
                plan.cancelled = 1
        if errors or (errors := [error for one in running if (error := one.exception())]):
            raise errors[0]

    def _solve(self, x0: Floats, args: tuple[Any, ...], seed: int) -> OptimizeResult:
        """Every chunk gets the same copy of a generator. So a problem that is the first to draw
        from one is solved again, with numbers of its own."""
        streams, options = self._streams, self._solver.options
        if streams:
            streams.seed(b"%d" % seed, known := streams.drawing())
        result = minimize(self._fun, x0, args=args, rng=seed, catch=self._catch, **options)
        return self._solve(x0, args, seed) if streams and streams.drawing() != known else result

    def in_turn(self, each: Table, out: Table, offset: int = 0) -> Generator[None, None, None]:
        """Yields after each problem."""
        for k, x0 in enumerate(out[0]):
            if not np.isfinite(x0).all():
                out[3][k] = OUTCOMES["nonfinite"][0]
                continue
            try:
                result = self._solve(x0, (*_rows(each, k), *self._args), self._seed + offset + k)
            except Exception as error:
                add_note(error, f"nbcma: in problem {offset + k}.")
                raise
            for column, name in zip(out, FIELDS, strict=True):
                column[k] = result[name]
            yield

    def __call__(self, first: int, X0: Floats, each: Table) -> tuple[int, Table]:
        out = _blank(X0.copy())  # a cluster may deliver it read-only
        fast = self.native(each)
        assert self._streams
        self._streams.arrive(self._fun)
        list(self.on_threads(each, out, 1, first) if fast else self.in_turn(each, out, first))
        return first, out

    def in_chunks(self, each: Table, out: Table, workers: Workers) -> Generator[None, None, None]:
        """Yields now and then, while workers solve the problems."""
        size, self._streams = len(out[0]), Streams(self._fun, self._args)
        step = max(1, min(_SENT, size // (8 * (workers.size or 8))))
        parts = (slice(first, first + step) for first in range(0, size, step))
        chunks = ((part.start, out[0][part], tuple(a[part] for a in each)) for part in parts)
        for solved in scatter(workers, self, chunks, _GLANCE):
            for first, table in solved:
                for column, part in zip(out, table, strict=True):
                    column[first : first + len(part)] = part
            yield


def _problems(x0: ArrayLike, each: Any) -> tuple[Floats, Table]:
    """A start for each problem, and the arrays that have a row for each."""
    if not isinstance(each, tuple | list):
        raise TypeError(
            "each must be a tuple of arrays with a row for each problem, such as (data,)"
        )
    X0, arrays = np.atleast_1d(_checks.floats("x0", x0)), tuple(map(np.asanyarray, each))
    if X0.ndim > 2 or not X0.shape[-1]:
        raise ValueError(f"x0 must have the shape (n,) or (K, n), got {X0.shape}")
    shapes = {f"each[{i}]": array.shape for i, array in enumerate(arrays)}
    shapes |= {"x0": X0.shape} if X0.ndim == 2 else {}
    if len({shape[:1] for shape in shapes.values()}) != 1 or () in shapes.values():
        got = ", ".join(f"{name} has the shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            "the arrays in each, and x0 if it is 2-D, must have one row for each problem: "
            + (got or "there is none")
        )
    if X0.ndim == 1 and not np.isfinite(X0).all():
        raise ValueError(f"x0 must be finite, got {X0}")
    return np.tile(X0, (len(arrays[0]), 1)) if X0.ndim == 1 else X0, arrays


def minimize_many(
    fun: Callable[..., Any],
    x0: ArrayLike,
    sigma0: ArrayLike | None = None,
    variant: str | Variant = "cma",
    *,
    each: Any = (),
    args: Any = (),
    workers: Any = -1,
    catch: Any = (),
    disp: bool = False,
    rng: Any = None,
    seed: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Solve K independent problems. Problem k minimizes `fun(x, *(a[k] for a in each), *args)`.

    `x0` has the shape (n,) or (K, n). A Numba objective runs on threads, and any other in chunks on
    the `workers`. The `options` are those of `Solver`, and budgets are per problem. The answers
    depend on `rng` and k alone.

    The result has the arrays `x`, `fun`, `success`, `status` and `nfev`, with K rows. An exception,
    Ctrl-C included, carries it as `error.nbcma_result`, with the status -1 where it is unfinished.
    """
    objective = Objective(fun, args, False, catch)
    X0, arrays = _problems(x0, each)
    for name in options.keys() - Solver.__init__.__kwdefaults__.keys():  # type: ignore[union-attr]
        raise TypeError(f"minimize_many takes no {name!r}: call minimize for each problem instead")
    solver = Solver(X0.shape[1], sigma0, variant, **options)
    spread = Workers(workers, None, "deferred", objective)
    if (X0[:, parsing.mask("log", options.get("log"), solver.n)] <= 0).any():
        raise ValueError("log needs a positive x0")
    task = _Task(solver, objective, _first_seed(rng, seed))
    out = _blank(X0)
    result = OptimizeResult(zip(FIELDS, out, strict=True))
    if not len(X0):
        return result
    if spread.counted and task.native(arrays):
        shared = overloads.needs_workqueue(fun, (*_rows(arrays, 0), *objective.given[1]))
        steps = task.on_threads(arrays, out, 1 if shared else spread.size)
    else:
        steps = task.in_chunks(arrays, out, spread) if spread.needed else task.in_turn(arrays, out)
    from tqdm.auto import tqdm

    try:
        with (
            tqdm(total=len(X0), unit=" problems", disable=not disp) as bar,
            contextlib.closing(steps),
        ):
            for _ in steps:
                bar.update(np.count_nonzero(result.status != UNSOLVED) - bar.n if disp else 0)
            bar.update(len(X0) - bar.n)
    except BaseException as error:
        vars(error)["nbcma_result"] = result
        raise
    return result
