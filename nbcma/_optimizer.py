"""The driver: it holds a run's state and talks to the user."""

import os
from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from . import _checkpoint, _checks, _report, _snapshot
from ._evaluate import as_values
from ._history import Recorder
from ._injection import match_rows
from ._kernels import loop
from ._kernels.jit import Floats
from ._kernels.native import direct
from ._kernels.stopping import NAMES, decide
from ._outcome import outcome
from ._setup import new_state
from ._space import Space
from ._variants import Variant, resolve

TOLERANCE = 1e-11


@dataclass(eq=False)
class Optimizer:
    """An ask-and-tell optimizer, for users who own the loop. The arguments are `minimize`'s.

    They are read once, here: assigning to them later changes nothing.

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
    integrality: ArrayLike | None = None
    popsize: int | None = None
    maxfev: float | None = None
    maxiter: float | None = None
    ftarget: float | None = None
    xtol: float = TOLERANCE
    ftol: float = TOLERANCE
    rng: Any = None
    seed: Any = None
    history: bool = False

    def __post_init__(self) -> None:
        space = self._space = Space.parse(self.x0, self.sigma0, self.bounds, self.integrality)
        self._variant = resolve(self.variant)
        lam = space.default_popsize() if self.popsize is None else self.popsize
        self._popsize0 = _checks.whole("popsize", lam, 2)
        self._limits = {
            "maxfev": _checks.budget("maxfev", self.maxfev, 1),
            "maxiter": _checks.budget("maxiter", self.maxiter, 0),
            "ftarget": -inf if self.ftarget is None else _checks.real("ftarget", self.ftarget),
            "xtol": _checks.real("xtol", self.xtol, 0.0, inf, "[)"),
            "ftol": _checks.real("ftol", self.ftol, 0.0, inf, "[)"),
        }
        self._budgeted = self.maxfev is not None or self.maxiter is not None
        self._recorder: Recorder | None = None
        if _checks.flag("history", self.history):
            self._keep_history()
        self._nrestarts = 0
        self._unit = float(space.sigma0[space.free].max(initial=0.0))
        words = _checks.generator_state(self.rng, self.seed)
        self._begin(self._popsize0, space.x0, 1.0)
        self._state.rng[:], self._state.best_x[:] = words, space.x0
        decide(self._state)

    def _begin(self, lam: int, start: Floats, scale: float) -> None:
        s = self._state = new_state(self._space, self._variant, lam, start, scale)
        self.popsize = self._run_popsize = lam
        for name, value in self._limits.items():
            setattr(s, name, value)
        if self._budgeted:  # the user's budget replaces the limit that guarantees an end
            s.max_age = inf

    def _restart(self, lam: int, start: Floats, scale: float) -> None:
        """Begin a new run. The counts, the best point and the generator carry over."""
        old = self._state
        self._begin(lam, start, scale)
        s = self._state
        s.nit, s.nfev, s.best_f, s.tick = old.nit, old.nfev, old.best_f, old.tick
        s.rng[:], s.best_x[:], s.times[:] = old.rng, old.best_x, old.times
        s.rival = min(old.rival, old.level)  # a median, which one lucky value cannot set
        self._nrestarts += 1

    def _keep_history(self) -> None:
        self._recorder = Recorder(self._space.x0.size)

    def _record(self) -> None:
        """Add the generation that has just ended to the history, if it is due."""
        if self._recorder and self._state.nit % self._recorder.stride == 0:
            self._recorder.add(_report.row(self))

    def ask(self) -> Floats:
        """A new batch of shape (popsize, n). It replaces one that has not been told."""
        s = self._state
        if not s.n:
            raise ValueError("the bounds fix every variable: there is nothing to ask for")
        direct(loop.ask)(s)
        return np.array(s.X[: s.lam])

    def tell(self, X: ArrayLike, values: ArrayLike) -> None:
        """Learn from the last batch. Its rows may come in any order, and any may be replaced."""
        s = self._state
        if not s.asked:
            raise RuntimeError("tell needs a batch: call ask before each tell")
        asked = s.X[: s.lam]
        points = _checks.floats("X", X)
        if points.shape != asked.shape:
            raise ValueError(
                f"X must have the shape {asked.shape} that ask gave, got {points.shape}"
            )
        numbers = as_values(values, s.lam)
        if points.tobytes() == asked.tobytes():
            s.values[: s.lam] = numbers
        else:
            s.values[match_rows(s, self._space, self._variant, points)] = numbers
        direct(loop.tell)(s)
        self.popsize = s.lam
        self._record()

    @property
    def stop(self) -> str | None:
        """None, or the name of the criterion that says the run is over."""
        return NAMES[self._state.stop]

    @property
    def mean(self) -> Floats:
        """The centre of the search distribution."""
        return _report.mean(self)

    @property
    def sigma(self) -> float:
        """The overall step size. It starts at the largest entry of sigma0."""
        return self._state.sigma * self._unit

    @property
    def cov(self) -> Floats:
        """The covariance of the sampling distribution, step size included."""
        if not self._state.U.size:
            raise AttributeError(f"{self._variant} keeps no covariance matrix: see result.stds")
        return _report.covariance(self)

    @property
    def result(self) -> OptimizeResult:
        """The best point so far and the state of the search."""
        s = self._state
        stop = "nonfinite" if self.stop and s.nit and s.best_f == inf else self.stop
        return _report.result(self, outcome(stop, s.ftarget))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically. A batch that waits for `tell` is kept."""
        _checkpoint.write(path, _snapshot.capture(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Optimizer":
        """The optimizer in a checkpoint. It continues exactly as the saved one would have."""
        opt = cls.__new__(cls)
        with _checkpoint.reading(path) as saved:
            opt.__setstate__(saved)
        return opt

    def __getstate__(self) -> _snapshot.Snapshot:
        return _snapshot.capture(self)

    def __setstate__(self, saved: _snapshot.Snapshot) -> None:
        Optimizer.__init__(self, **_snapshot.arguments(saved))
        _snapshot.restore(self, saved)
