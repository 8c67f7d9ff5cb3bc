"""Checked options as an object, for many solves from Python or from compiled code."""

import threading
from collections.abc import Callable
from copy import deepcopy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload_method
from numpy.typing import ArrayLike

from . import _checks
from ._kernels.stopping import TOLERANCE
from ._minimize import DEFAULTS, minimize
from ._native import embedding, overloads
from ._native.embedding import GIVE_UP, GO_ON, plan_of, target
from ._native.jit import Floats, compiled
from ._problem import parsing
from ._problem.arguments import parse
from ._problem.failures import DOMAIN
from ._problem.objective import unwrap
from ._search import whole
from ._search.assembly import plan
from ._variants import Variant


class Solution(NamedTuple):
    x: Floats
    fun: float
    success: bool
    status: int
    nfev: int


def _handle(error: BaseException, far: int, _: int) -> int:
    """Numba drops an exception on the threads of a `prange` loop, so there it becomes a status."""
    if far and isinstance(error, DOMAIN):
        return GO_ON
    if threading.current_thread().name.startswith("Dummy"):  # Python did not start this thread
        _checks.warn(f"the objective raised {error!r}: that solve has the status 7 and no answer")
        return GIVE_UP
    raise error


FIELDS = tuple(Solution.__annotations__)


class Solver:
    """Solves problems in n variables that share their options. Those are `minimize`'s.

    Numba functions take it as an argument and call its `solve`, also in `prange` loops. One serves
    many threads at once.

    >>> solver = Solver(2, bounds=[(0, 5)])
    >>> solver.solve(lambda x, a: ((x - a) ** 2).sum(), [1, 1], (3.0,)).x.round(6).tolist()
    [3.0, 3.0]
    """

    def __init__(
        self,
        n: int,
        sigma0: ArrayLike | None = None,
        variant: str | Variant = "cma",
        *,
        bounds: Any = None,
        integrality: ArrayLike | None = None,
        categorical: ArrayLike | None = None,
        log: ArrayLike | None = None,
        popsize: int | None = None,
        restarts: str | None = None,
        max_restarts: int = 9,
        maxfev: float | None = None,
        maxiter: float | None = None,
        ftarget: float | None = None,
        xtol: float = TOLERANCE,
        ftol: float = TOLERANCE,
        tol: float | None = None,
    ) -> None:
        given = deepcopy({name: value for name, value in locals().items() if name in DEFAULTS})
        self.n = _checks.whole("n", n, 1)
        if isinstance(variant, str) and variant.lower() == "auto":
            raise ValueError(
                "variant='auto' runs partly in Python: choose another, or use minimize"
            )
        low, high = parsing.limits([(None, None)] if bounds is None else bounds, self.n)
        # Each solve has its own start. This one is off the bounds, where any sigma0 must do.
        near = np.clip(1.0, low, high)
        x0 = np.clip(near + np.outer([-0.5, 0.5], np.where(near, near, 1.0)), low, high).mean(0)
        self._settings = parse(DEFAULTS | given | {"x0": x0}, True)
        plan(self._settings, self._settings.method, self._settings.popsize)
        # `tol` is known by identity with the default, which a pickle would lose.
        self.options: dict[str, Any] = given | {
            "xtol": self._settings.limits.xtol,
            "ftol": self._settings.limits.ftol,
            "tol": None,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Solver, **self.options), (self.n,)

    def new_plan(self, handler: Callable[[BaseException, int, int], int]) -> whole.Plan:
        made = whole.make_plan(self._settings)
        made.handler, vars(made)["handles"] = id(handler), handler
        return made

    @cached_property
    def plan(self) -> whole.Plan:
        return self.new_plan(_handle)

    def solve(self, fun: Any, x0: ArrayLike, args: Any = (), seed: int = 0) -> Solution:
        """What `minimize(fun, x0, args=args, rng=seed)` gives with these options."""
        x, seed = parsing.start_point(x0), _checks.whole("seed", seed, 0)
        if x.size != self.n:
            raise ValueError(f"x0 must have the solver's {self.n} entries, got {x.size}")
        found = overloads.find(
            *unwrap(fun, args if isinstance(args, tuple) else (args,)), build=True
        )
        if found and (not self._settings.space.logs or x.min() > 0):
            return Solution(x, *compiled(whole.solve)(self.plan, found[:3], x, seed, 0))
        result = minimize(fun, x, args=args, rng=seed, **self.options)
        return Solution(*(result[name] for name in FIELDS))


embedding.expose(Solver, whole.Plan)
_solve = whole.solve


@overload_method(embedding.Handle, "solve")
def _compiled_solve(solver, fun, x0, args=(), seed=0):  # type: ignore[no-untyped-def]
    def solve(solver, fun, x0, args=(), seed=0):  # type: ignore[no-untyped-def]  # Numba compares
        made, x = plan_of(solver), np.empty(len(x0))
        if x.size != made.size:
            raise ValueError("x0 must have as many entries as the solver has variables")
        for j in range(x.size):
            x[j] = x0[j]
        value, success, status, nfev = _solve(made, target(fun, args), x, int(seed), 0)
        return Solution(x, value, success, status, nfev)

    return solve
