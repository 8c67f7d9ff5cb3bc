"""Evaluating a batch on threads, processes or the user's executor."""

import contextlib
import functools
import os
import pickle
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .. import _checks
from .._native.jit import Floats
from .objective import Objective, as_value


class WorkerTraceback(Exception):
    """The traceback of an exception that was raised in a worker."""


class _Raised:
    """An exception on its way back as a value, so that no kind of pool can alter or swallow it."""

    def __init__(self, error: Exception) -> None:
        self.error, self.text = error, traceback.format_exc()

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        def survives(value: Any) -> bool:
            try:
                copy = pickle.loads(cloudpickle.dumps(value))
            except Exception:
                return False
            return not isinstance(value, Exception) or str(copy) == str(value)

        error = self.error
        if survives(error):
            return vars(self)
        # Pickle calls the constructor with `args`, which fails for many classes of users'.
        args = tuple(arg if survives(arg) else repr(arg) for arg in error.args)
        state = {name: value for name, value in vars(error).items() if survives(value)}
        return {"parts": (type(error), args, state), "text": self.text}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.text = state["text"]
        if "error" in state:
            self.error = state["error"]
        else:
            kind, args, attributes = state["parts"]
            self.error = kind.__new__(kind)
            self.error.args = args
            vars(self.error).update(attributes)
        self.error.__cause__ = WorkerTraceback(self.text)


def _work(fun: Any, args: tuple[Any, ...], task: tuple[str, Floats]) -> float | _Raised:
    try:
        return as_value(fun(task[1].copy(), *args))  # a cluster may deliver x read-only
    except Exception as error:
        return _Raised(error)


_installed: list[Callable[[Any], float | _Raised]] = []  # in a worker process: its objective


def _follow(parent: int) -> None:
    """End this worker once its parent is gone: one that was killed cannot shut the pool down."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _install(work: Callable[[Any], float | _Raised], parent: int) -> None:
    _installed[:] = [work]
    if os.name == "posix":
        threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _work_installed(task: tuple[str, Floats]) -> float | _Raised:
    return _installed[0](task)


def _submit_all(pool: Any, work: Any, tasks: list[Any]) -> Iterator[Any]:
    """`map`, except that it cancels nothing: loky cannot kill a pool with cancelled futures."""
    return (future.result() for future in [pool.submit(work, task) for task in tasks])


def _spread(mapper: Any, work: Any, X: Floats) -> list[float]:
    # Dask computes equal tasks once. The tag keeps equal points apart, so that each is evaluated.
    tag = uuid.uuid4().hex
    values = []
    for value in mapper(work, [(f"{tag}-{i}", x) for i, x in enumerate(X)]):
        if isinstance(value, _Raised):
            raise value.error
        if not isinstance(value, float):
            raise TypeError(
                f"workers must map to results, but gave {type(value).__name__};"
                " with Dask, pass client.get_executor()"
            )
        values.append(value)
    if len(values) != len(X):
        raise ValueError(f"workers gave {len(values)} results for {len(X)} points")
    return values


def parse(workers: Any, objective: Objective) -> Any:
    """A count of workers, or a map-like callable."""
    if callable(getattr(workers, "map", None)):
        workers = workers.map
    elif not callable(workers):
        if _checks.real("workers", workers) == -1:
            from loky import cpu_count

            workers = -cpu_count()
        else:
            workers = _checks.whole("workers", workers, 1)
    if objective.vectorized and workers != 1:
        raise ValueError("vectorized and workers cannot be combined: choose one")
    return workers if callable(workers) else abs(workers)


@contextlib.contextmanager
def running(workers: Any, objective: Objective) -> Iterator[None]:
    """Spread the objective's batches while the block runs. Pools made here end with it."""
    if workers == 1:
        yield
        return
    work: Any = functools.partial(_work, objective.fun, objective.args)
    with contextlib.ExitStack() as stack:
        if callable(workers):
            mapper = workers
        elif getattr(objective.fun, "targetoptions", {}).get("nogil"):
            threads = ThreadPoolExecutor(workers)
            stack.callback(threads.shutdown, cancel_futures=True)
            mapper = threads.map
        else:
            from loky import ProcessPoolExecutor
            from loky.backend import get_context

            # The objective and its data travel once, not with every point.
            processes = ProcessPoolExecutor(
                workers,
                context=get_context("loky"),
                initializer=_install,
                initargs=(work, os.getpid()),
            )
            stack.callback(processes.shutdown, kill_workers=True)
            mapper, work = functools.partial(_submit_all, processes), _work_installed
        objective.spread = functools.partial(_spread, mapper, work)
        yield
