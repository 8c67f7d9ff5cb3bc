"""One evaluation, as it travels to a worker and back."""

import contextlib
import pickle
import reprlib
import sys
import threading
import traceback
from typing import Any, NamedTuple

from .._native import overloads
from .._native.jit import Floats
from .._problem.objective import Outcome, as_pair, as_value, unwrap
from .._problem.streams import Streams

_WORKQUEUE = threading.Lock()


def flush_output() -> None:
    """Save what the objective has printed, for a process that may end without clean-up."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


class WorkerTraceback(Exception):
    """The traceback of an exception that was raised in a worker."""


def _pack(value: Any) -> bytes:
    """Empty if it cannot travel. Plain pickle comes first, since it keeps a class's identity."""
    import cloudpickle

    for dumps in pickle.dumps, cloudpickle.dumps:
        with contextlib.suppress(Exception):
            copy = pickle.loads(data := dumps(value))
            if not isinstance(value, BaseException) or str(copy) == str(value):
                return bytes(data)
    return b""


def _unpack(data: bytes, default: Any = None) -> Any:
    try:
        return pickle.loads(data)
    except Exception:  # it may need a module that only the workers have
        return default


def _name(kind: type) -> tuple[str, str]:
    return kind.__module__.replace("__mp_main__", "__main__"), kind.__qualname__


class Raised:
    """An exception on its way back, wrapped so that no kind of pool can alter or swallow it."""

    def __init__(self, error: BaseException, catchable: bool = True) -> None:
        self.error = error
        self.catchable = catchable  # False for a fault of the set-up, which `catch` must not hide
        self._lineage: list[tuple[str, str]] = []

    def __repr__(self) -> str:  # for the logs of a cluster
        return repr(self.error)

    def among(self, kinds: tuple[type[Exception], ...]) -> bool:
        """By name too: a class that pickle cannot look up arrives as a copy, or as its base."""
        return isinstance(self.error, kinds) or any(_name(kind) in self._lineage for kind in kinds)

    def __getstate__(self) -> dict[str, Any]:
        error = self.error
        kinds = [kind for kind in type(error).__mro__ if issubclass(kind, BaseException)]
        return {
            "catchable": self.catchable,
            "lineage": self._lineage or list(map(_name, kinds)),
            "text": "".join(traceback.format_exception(error)),
            "whole": _pack(error),
            "kinds": list(map(_pack, kinds)),
            "args": [(_pack(arg), reprlib.repr(arg)) for arg in error.args],
            "attributes": {name: _pack(value) for name, value in vars(error).items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.catchable, self._lineage = state["catchable"], state["lineage"]
        self.error, kind = _unpack(state["whole"]), next(filter(None, map(_unpack, state["kinds"])))
        # Pickle calls the constructor with `args`, which fails for many classes of users'.
        if type(self.error) is not kind:
            args = tuple(_unpack(*arg) for arg in state["args"])
            try:
                self.error = kind.__new__(kind)
            except TypeError:  # an exception group needs them here
                self.error = _unpack(state["whole"]) or Exception(*args)
            object.__setattr__(self.error, "args", args)  # the class may be frozen
            vars(self.error).update({k: _unpack(v) for k, v in state["attributes"].items()})
        object.__setattr__(self.error, "__cause__", WorkerTraceback(state["text"]))


class Job(NamedTuple):
    tag: str  # no two are alike: Dask computes equal tasks once
    number: int
    x: Floats
    drawing: frozenset[int]  # see `Streams`


class Reply(NamedTuple):
    outcome: Outcome | Raised
    drawing: frozenset[int] = frozenset()


class Work:
    """The objective with its args. A pickled copy draws other random numbers for every job."""

    def __init__(self, fun: Any, args: tuple[Any, ...], outputs: bool) -> None:
        self.fun, self.args, self.outputs = fun, args, outputs
        self._sent: Streams | None = None
        self._streams: Streams | None = None  # only in a copy
        self._exclusive: bool | None = None

    def __getstate__(self) -> tuple[Any, ...]:
        self._sent = self._sent or Streams(self.fun, self.args)
        return self.fun, self.args, self.outputs, self._sent

    def __setstate__(self, state: tuple[Any, tuple[Any, ...], bool, Streams]) -> None:
        self.fun, self.args, self.outputs, self._streams = state
        self._sent = self._exclusive = None
        self._streams.arrive(self.fun)

    def __call__(self, job: Job, args: tuple[Any, ...] | None = None) -> Reply:
        if self._streams:
            self._streams.seed(b"%d %b" % (job.number, job.x.tobytes()), job.drawing)
        outcome = self._evaluate(job.x, self.args if args is None else args)
        return Reply(outcome, self._streams.drawing()) if self._streams else Reply(outcome)

    def _evaluate(self, x: Floats, args: tuple[Any, ...]) -> Outcome | Raised:
        if self._exclusive is None:
            self._exclusive = overloads.needs_workqueue(*unwrap(self.fun, args))
        try:
            with _WORKQUEUE if self._exclusive else contextlib.nullcontext():
                value = self.fun(x.copy(), *args)  # a cluster may deliver x read-only
        except BaseException as error:  # `sys.exit` would end a worker that is not ours
            return Raised(error)
        try:
            return as_pair(value) if self.outputs else as_value(value)
        except Exception as error:
            return Raised(error, catchable=False)
