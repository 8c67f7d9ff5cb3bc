"""Where the objective runs: the arguments that decide it, and the pool that they lead to."""

import concurrent.futures
import inspect
import sys
from math import inf
from typing import Any

from .. import _checks
from .._native import overloads
from .._problem.objective import Objective
from .executors import Applier, Executor, Mapper, MultiprocessingPool, Threads
from .pool import Pool
from .task import Work

_COUNT, _DASK, _POOL, _EXECUTOR, _MAP = range(5)


def _is(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a module that the value cannot come from."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _classify(workers: Any, immediate: bool) -> tuple[int, Any]:
    # A pool's `map` stands for the pool, which can do more.
    bound = getattr(workers, "__name__", None) in ("map", "imap")
    owner = getattr(workers, "__self__", workers) if bound else workers
    if _is(owner, "distributed", "Client") or _is(
        owner, "distributed.cfexecutor", "ClientExecutor"
    ):
        return _DASK, owner
    # gevent and ipyparallel mean something else by that name.
    apply = getattr(owner, "apply_async", None)
    if _is(owner, "multiprocessing.pool", "Pool") or (
        inspect.ismethod(apply) and "error_callback" in inspect.signature(apply).parameters
    ):
        return _POOL, owner
    maps, submits = (callable(getattr(owner, name, None)) for name in ("map", "submit"))
    if isinstance(owner, concurrent.futures.Executor) or (submits and (immediate or not maps)):
        return _EXECUTOR, owner
    if callable(getattr(workers, "map", None)):
        return _MAP, workers.map
    return _MAP if callable(workers) else _COUNT, workers


class Workers:
    """`workers`, `eval_timeout` and `updating`, checked against each other and the objective."""

    def __init__(self, workers: Any, timeout: Any, updating: Any, objective: Objective) -> None:
        if not isinstance(updating, str) or updating not in ("deferred", "immediate"):
            raise ValueError(f"updating must be 'deferred' or 'immediate', got {updating!r}")
        self._objective, immediate = objective, updating == "immediate"
        self.given: Any
        workers = 1 if workers is None else workers
        self.kind, self.given = (
            (_COUNT, workers) if type(workers) is int else _classify(workers, immediate)
        )
        self._timeout = (
            inf if timeout is None else _checks.real("eval_timeout", timeout, 0.0, inf, "(]")
        )
        mortal = concurrent.futures.BrokenExecutor in objective.failures.kinds
        self._isolated = self._timeout < inf or mortal  # only a process can be ended, or replaced
        self.size = self._count()  # 0 if it is not known
        self._check(immediate, mortal)
        self.counted = self.kind == _COUNT
        single = self.counted and self.size == 1
        self.needed = self._isolated or not single
        self.immediate = immediate and not single  # one worker has nobody to wait for

    def _count(self) -> int:
        given = self.given
        if self.kind == _DASK:
            from . import cluster

            return cluster.size(given)
        if self.kind != _COUNT:  # the standard library and loky have no public name for it
            names = "_max_workers", "_processes", "max_workers", "num_workers"
            sizes = [getattr(getattr(given, "__self__", given), name, None) for name in names]
            return next((size for size in sizes if type(size) is int and size > 0), 0)
        if _checks.real("workers", given) == -1:
            from loky import cpu_count

            return int(cpu_count())
        return _checks.whole("workers", given, 1)

    def _check(self, immediate: bool, mortal: bool) -> None:
        if self._objective.vectorized:
            for name, given in [
                ("workers", self.kind != _COUNT or self.given != 1),
                ("eval_timeout", self._timeout < inf),
                ("updating='immediate'", immediate),
                ("catch=BrokenExecutor", mortal),
            ]:
                if given:
                    raise ValueError(f"vectorized and {name} cannot be combined: choose one")
        if self._timeout < inf and self.kind != _COUNT:
            raise ValueError(
                "eval_timeout can only end nbcma's own processes: give workers a count, or let the"
                " objective raise after a time, as subprocess.run(timeout=...) does, and use catch"
            )
        if mortal and self.kind not in (_COUNT, _DASK):
            raise ValueError(
                "catch=BrokenExecutor needs workers that can be replaced: a count or a Dask client"
            )
        if immediate and self.kind == _MAP:
            raise ValueError(
                "updating='immediate' needs workers that take single points: a count, an executor"
                " with submit, a pool with apply_async or a Dask client, not a map-like callable"
            )

    def open(self) -> Pool:
        """The pool, which the caller must close."""
        objective, given = self._objective, self.given
        failures, work = objective.failures, Work(*objective.given, objective.outputs)
        if self.kind == _DASK:
            from .cluster import Cluster

            return Cluster(failures, work, given)
        if self.kind == _MAP:
            return Mapper(failures, work, given)
        if self.kind != _COUNT:
            kind: type[Executor] = Applier if self.kind == _POOL else Executor
            if _is(given, "multiprocessing.pool", "Pool"):
                kind = MultiprocessingPool
            return kind(failures, work, given, self.size)
        nogil = getattr(objective.fun, "targetoptions", {}).get("nogil")
        if nogil and not (
            self._isolated or overloads.needs_workqueue(objective.fun, objective.args)
        ):
            return Threads(failures, work, self.size)
        from .processes import Processes

        return Processes(failures, work, self.size, self._timeout)
