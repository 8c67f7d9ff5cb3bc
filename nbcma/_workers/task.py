"""One evaluation, as it travels to a worker and back."""

import contextlib
import pickle
import sys
import threading
import traceback
from typing import Any, NamedTuple

from .._native import overloads
from .._native.jit import Floats
from .._problem.objective import as_value, unwrap
from .._problem.streams import Streams

_WORKQUEUE = threading.Lock()


def flush_output() -> None:
    """Save what the objective has printed, for a process that may end without clean-up."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


class WorkerTraceback(Exception):
    """The traceback of an exception that was raised in a worker."""


class Raised:
    """An exception on its way back, wrapped so that no kind of pool can alter or swallow it."""

    def __init__(self, error: BaseException, catchable: bool = True) -> None:
        self.error = error
        self.catchable = catchable  # False for a fault of the set-up, which `catch` must not hide

    def __repr__(self) -> str:  # for the logs of a cluster
        return repr(self.error)

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        def survives(value: Any) -> bool:
            try:
                copy = pickle.loads(cloudpickle.dumps(value))
            except Exception:
                return False
            return not isinstance(value, BaseException) or str(copy) == str(value)

        error = self.error
        state = {"text": "".join(traceback.format_exception(error)), "catchable": self.catchable}
        if survives(error):
            return state | {"error": error}
        # Pickle calls the constructor with `args`, which fails for many classes of users'.
        args = tuple(arg if survives(arg) else repr(arg) for arg in error.args)
        attributes = {name: value for name, value in vars(error).items() if survives(value)}
        return state | {"parts": (type(error), args, attributes)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.catchable = state["catchable"]
        if "error" in state:
            self.error = state["error"]
        else:
            kind, args, attributes = state["parts"]
            self.error = kind.__new__(kind)
            object.__setattr__(self.error, "args", args)  # the class may be frozen
            vars(self.error).update(attributes)
        object.__setattr__(self.error, "__cause__", WorkerTraceback(state["text"]))


class Job(NamedTuple):
    tag: str  # no two are alike: Dask computes equal tasks once
    number: int
    x: Floats
    drawing: frozenset[int]  # see `Streams`


class Reply(NamedTuple):
    outcome: float | Raised
    drawing: frozenset[int] = frozenset()


class Work:
    """The objective with its args. A pickled copy draws other random numbers for every job."""

    def __init__(self, fun: Any, args: tuple[Any, ...]) -> None:
        self.fun, self.args = fun, args
        self._sent: Streams | None = None
        self._streams: Streams | None = None  # only in a copy
        self._exclusive: bool | None = None

    def __getstate__(self) -> tuple[Any, ...]:
        self._sent = self._sent or Streams(self.fun, self.args)
        return self.fun, self.args, self._sent

    def __setstate__(self, state: tuple[Any, tuple[Any, ...], Streams]) -> None:
        self.fun, self.args, self._streams = state
        self._sent = self._exclusive = None
        self._streams.arrive(self.fun)

    def __call__(self, job: Job, args: tuple[Any, ...] | None = None) -> Reply:
        if self._streams:
            self._streams.seed(b"%d %b" % (job.number, job.x.tobytes()), job.drawing)
        outcome = self._evaluate(job.x, self.args if args is None else args)
        return Reply(outcome, self._streams.drawing()) if self._streams else Reply(outcome)

    def _evaluate(self, x: Floats, args: tuple[Any, ...]) -> float | Raised:
        if self._exclusive is None:
            self._exclusive = overloads.needs_workqueue(*unwrap(self.fun, args))
        try:
            with _WORKQUEUE if self._exclusive else contextlib.nullcontext():
                value = self.fun(x.copy(), *args)  # a cluster may deliver x read-only
        except BaseException as error:  # `sys.exit` would end a worker that is not ours
            return Raised(error)
        try:
            return as_value(value)
        except Exception as error:
            return Raised(error, catchable=False)
