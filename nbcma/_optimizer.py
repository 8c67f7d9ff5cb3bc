"""The driver for users who own the loop."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from . import _checks
from ._kernels.stopping import TOLERANCE
from ._native.jit import Floats
from ._output import archive, migration, result, snapshot
from ._output.history import Recorder
from ._problem.arguments import parse
from ._problem.constraints import Row
from ._problem.objective import as_outputs, as_values
from ._search import mapping
from ._search.flight import Flight
from ._search.search import Search
from ._variants import AUTO, Variant

_CONSTRAINTS = "constraints"  # in a pickle, which unlike a checkpoint can hold their functions


@dataclass(eq=False)
class Optimizer:
    """An ask-and-tell optimizer, for users who own the loop. The arguments are `minimize`'s.

    They are read once, here: assigning to them later has no effect, and warns.

    >>> opt = Optimizer([3.0, 3.0], 1.0, rng=0)
    >>> while not opt.stop:
    ...     X = opt.ask()
    ...     opt.tell(X, [x @ x for x in X])
    >>> opt.result.success
    True
    """

    x0: ArrayLike
    sigma0: ArrayLike | None = None
    variant: str | Variant = "cma"
    _: KW_ONLY
    bounds: Bounds | Any = None
    constraints: Any = ()
    ctol: ArrayLike | None = None
    integrality: ArrayLike | None = None
    categorical: ArrayLike | None = None
    log: ArrayLike | None = None
    cov0: ArrayLike | None = None
    popsize: int | None = None
    restarts: str | None = None
    max_restarts: int = 9
    noise: bool = False
    maxfev: float | None = None
    maxiter: float | None = None
    ftarget: float | None = None
    xtol: float = TOLERANCE
    ftol: float = TOLERANCE
    rng: Any = None
    seed: Any = None
    history: bool = False

    def __post_init__(self) -> None:
        search = Search(parse(vars(self), False), _checks.generator_seed(self.rng, self.seed))
        search.decide()
        self._adopt(search, Recorder(search) if self.history else None)

    def _adopt(self, search: Search, recorder: Recorder | None) -> None:
        self.popsize = search.run.batch.lam
        self._search, self._recorder = search, recorder
        self._flight: Flight | None = None
        search.observer = recorder.record if recorder else None

    def __setattr__(self, name: str, value: Any) -> None:
        if "_search" in self.__dict__ and name in Optimizer.__dataclass_fields__:
            _checks.warn(f"assigning to {name} has no effect: make a new Optimizer instead")
        else:
            super().__setattr__(name, value)

    def ask(self, k: int | None = None) -> Floats:
        """The points that the search needs next, as rows. They replace a batch that was not told.

        There are `popsize` of them, except with `noise`, "lq-cma" and "auto". `ask(k)` gives k
        further points and discards nothing. From then on `tell` takes any of the points that wait,
        in any order, late or never.
        """
        search = self._search
        if search.settings.space.fixed:
            raise ValueError("the bounds fix every variable: there is nothing to ask for")
        if k is None and not self._flight:
            search.withdraw(forget=True)
            return search.ask().copy()
        k = search.run.batch.lam if k is None else _checks.whole("k", k, 0)
        self._flight = self._flight or Flight(search)
        return self._flight.ask(k)

    def tell(self, X: ArrayLike, values: ArrayLike, outputs: Any = None) -> None:
        """Learn from the last batch. Its rows may come in any order, and any may be replaced.

        With an `OutputConstraint`, `outputs` has a row for each point.
        """
        search = self._search
        if not (self._flight or search.run.batch.end or search.run.tally.nit):  # earlier results
            self._flight = Flight(search)
        if self._flight:
            points = np.atleast_2d(_checks.floats("X", X))
            if points.ndim > 2 or points.shape[1] != self._search.settings.space.x0.size:
                raise ValueError(
                    f"X must have a row like those of ask for each point, got shape {points.shape}"
                )
            single = np.ndim(X) == 1 and not np.iterable(values)
            numbers = as_values([values] if single else values, len(points))
            outputs = [outputs] if single and outputs is not None else outputs
            self._flight.tell(points, numbers, self._rows(points, outputs))
        else:
            self._tell_batch(X, values, outputs)
        self.__dict__["popsize"] = self._search.run.batch.lam

    def _rows(self, points: Floats, outputs: Any) -> list[Row]:
        constraints = self._search.settings.constraints
        if (outputs is not None) != bool(constraints and constraints.outputs):
            raise TypeError("tell takes outputs if, and only if, there is an OutputConstraint")
        if not constraints:
            return []
        if outputs is None:
            return [constraints.at(x) for x in points]
        if not np.iterable(outputs) or len(rows := list(outputs)) != len(points):
            raise ValueError(f"outputs must hold one row per point ({len(points)})")
        return [constraints.at(x, as_outputs(row)) for x, row in zip(points, rows, strict=True)]

    def _tell_batch(self, X: ArrayLike, values: ArrayLike, outputs: Any) -> None:
        search = self._search
        if not search.run.batch.end:
            raise RuntimeError("tell needs a batch: call ask before each tell")
        asked = search.ask()
        points = X if type(X) is np.ndarray and X.dtype == asked.dtype else _checks.floats("X", X)
        if points.shape != asked.shape:
            raise ValueError(
                f"X must have the shape {asked.shape} that ask gave, got {points.shape}"
            )
        changed = points.tobytes() != asked.tobytes()
        numbers = as_values(values, len(asked))
        search.tell(numbers, self._rows(points, outputs), points if changed else None)

    @property
    def stop(self) -> str | None:
        """None, or the name of the criterion that says the search is over."""
        return self._search.stop

    @property
    def mean(self) -> Floats:
        """The centre of the search distribution."""
        return self._search.mean

    @property
    def sigma(self) -> float:
        """The overall step size. It starts at the largest of a run's first steps."""
        return mapping.sigma(self._search.run)

    @property
    def cov(self) -> Floats:
        """The covariance of the sampling distribution, step size included."""
        if not result.has_covariance(self._search):
            settings = self._search.settings.method.settings
            raise AttributeError(f"{settings} keeps no covariance matrix: see result.stds")
        return mapping.covariance(self._search.run)

    @property
    def parameters(self) -> dict[str, Any]:
        """The weights and learning rates of the current run of "cma"."""
        return self._search.method.parameters(self._search.run)

    @property
    def paths(self) -> dict[str, Floats]:
        """The evolution paths `p_sigma` and `p_c` of the current run of "cma"."""
        return self._search.method.paths(self._search.run)

    @property
    def result(self) -> OptimizeResult:
        """The best point so far and the state of the search."""
        out = result.result(self._search, self.stop)
        if self._recorder:
            out["history"] = self._recorder.history()
        return out

    def _capture(self) -> archive.Snapshot:
        saved = snapshot.capture(self._search, self._recorder)
        return saved | snapshot.capture_flight(self._flight) if self._flight else saved

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically. A batch that waits for `tell` is kept."""
        archive.write(path, self._capture())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, constraints: Any = None) -> "Optimizer":
        """The optimizer in a checkpoint. It continues exactly as the saved one would have.

        A file cannot hold functions, so constraints that are not all linear must be given again.
        """
        opt = cls.__new__(cls)
        with archive.reading(path) as saved:
            opt.__setstate__({**saved, _CONSTRAINTS: constraints})
        return opt

    def __getstate__(self) -> dict[str, Any]:
        constraints = self._search.settings.constraints
        state: dict[str, Any] = self._capture()
        return state | {_CONSTRAINTS: constraints.given if constraints else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = dict(state)
        constraints = saved.pop(_CONSTRAINTS, None)
        migration.upgrade(saved)
        settings = snapshot.settings_of(saved, constraints)
        search = Search(settings, 0)
        recorder = snapshot.restore(search, saved)
        search.decide()
        space, limits = settings.space, settings.limits
        self.x0, self.sigma0, self.variant = space.x0, space.sigma0, settings.method.settings
        self.bounds = Bounds(*np.array([space.low, space.high]))
        self.integrality = space.integer.copy()
        self.log, self.categorical = space.log.copy(), space.categorical.copy()
        if settings.constraints:
            self.constraints, self.ctol = settings.constraints.given, settings.constraints.ctol
        self.restarts, self.max_restarts = settings.restarts.strategy, settings.restarts.doublings
        self.maxfev = limits.maxfev if limits.maxfev < _checks.UNLIMITED else None
        self.maxiter = limits.maxiter if limits.maxiter < _checks.UNLIMITED else None
        self.ftarget, self.xtol, self.ftol = limits.ftarget, limits.xtol, limits.ftol
        if settings.auto:
            self.variant, self.restarts = AUTO, None
        self.noise, self.history = settings.noise, bool(recorder)
        self._adopt(search, recorder)
        self._flight = snapshot.restore_flight(search, saved)
