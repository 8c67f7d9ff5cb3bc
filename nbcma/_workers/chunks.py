"""Running one task on many chunks of data, on any kind of workers."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Any

import cloudpickle

from . import _COUNT, _DASK, _MAP, _POOL, Workers, _is
from .executors import Watch, applied
from .task import Raised


def _run(task: bytes, chunk: tuple[Any, ...]) -> Any:
    try:
        return pickle.loads(task)(*chunk)
    except Exception as error:
        return Raised(error)


def _outcomes(replies: Any) -> Iterator[list[Any]]:
    """The results come before the error, so that none is lost."""
    replies = list(replies)
    yield [reply for reply in replies if not isinstance(reply, Raised)]
    for reply in replies:
        if isinstance(reply, Raised):
            raise reply.error


def scatter(
    workers: Workers, task: Callable[..., Any], chunks: Iterator[tuple[Any, ...]], seconds: float
) -> Iterator[list[Any]]:
    """Yields what `task(*chunk)` has returned since the last time, at least every so many seconds.
    Only a few chunks are out at once."""
    kind, given, room = workers.kind, workers.given, 2 * (workers.size or 32)
    watch = None
    run: Callable[[Any], Any] = functools.partial(_run, cloudpickle.dumps(task))
    if kind == _MAP:
        while some := list(islice(chunks, room)):
            yield from _outcomes(given(run, some))
        return
    with contextlib.ExitStack() as stack:
        if kind == _COUNT:
            from loky import ProcessPoolExecutor

            given = ProcessPoolExecutor(workers.size)
            stack.callback(given.shutdown, kill_workers=True)
        elif kind == _DASK and hasattr(given, "get_executor"):
            given = given.get_executor(pure=False)
        elif _is(given, "multiprocessing.pool", "Pool"):
            watch = stack.enter_context(contextlib.closing(Watch()))
            run = watch.over(run)
        submit = functools.partial(applied, given) if kind == _POOL else given.submit
        out: set[Future[Any]] = set()
        stack.callback(lambda: [future.cancel() for future in out if kind != _COUNT])
        while out := out | {submit(run, chunk) for chunk in islice(chunks, room - len(out))}:
            done, out = wait(out, seconds, FIRST_COMPLETED)
            yield from _outcomes(future.result() for future in done)
            if watch:
                watch.check()
