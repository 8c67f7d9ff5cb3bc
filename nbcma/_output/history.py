"""The record of a run, thinned as it grows so that its memory is bounded."""

from math import log2, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.watching import SCALARS, TRACED, trace
from .._native.calls import direct, hook
from .._native.jit import Floats
from .._search.mapping import scales
from .._search.search import Search

_COUNTS = "nit", "nfev", "restart", "popsize"
_EXACT = 20  # variables up to which the axes are computed for every row
VECTORS = "mean", "stds", "axes"


class History(dict[str, NDArray[Any]]):
    """A dict of scalar columns, with one entry per recorded generation.

    The two-dimensional `mean`, `stds` and `axes` are not among its keys, so that
    `pandas.DataFrame(history)` works. All columns can be had by name or as attributes.
    """

    def __missing__(self, name: str) -> NDArray[Any]:
        return vars(self)[name]  # type: ignore[no-any-return]

    def __getattr__(self, name: str) -> NDArray[Any]:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __repr__(self) -> str:
        return f"<History of {len(self['nit'])} generations: {', '.join([*self, *vars(self)])}>"


class Recorder:
    """Keeps every `stride`-th generation of a search. When it is full, the stride doubles.

    The compiled loop writes the rows, and stops only where Python has something to add.
    """

    def __init__(self, search: Search) -> None:
        self._search, space = search, search.settings.space
        self._capacity = min(10_000, max(32, 1_000_000 // space.x0.size))
        self._adapted = list(search.adapted)
        self._scalars = [*TRACED, "restart", *self._adapted]
        # Axes take as long as many generations, and change little in n² / 50 of them.
        self._axes_gap = 1 if space.n <= _EXACT else 2 ** int(log2(space.n**2 / 48))
        self._tables: list[Floats] = []  # the scalars, mean, stds and axes; those may be NaN
        self._size, self.stride = 0, 1

    def due(self) -> int:
        """Set the compiled loop to write rows, and return the generation at which it must stop."""
        run, stride = self._search.run, self.stride
        run.on_trace, run.trace_stride, nit = hook(trace), stride, run.tally.nit
        room = min(len(run.traced), self._capacity + 1 - self._size) - run.trace_size
        gap = max(stride, 1 if self._adapted or run.record.age < 1 else self._axes_gap)
        return min(nit - nit % gap + gap, nit - nit % stride + stride * room)

    def _take(self, exact: bool) -> Floats:
        """The rows that the run holds. The last is of its present state."""
        search, run, space = self._search, self._search.run, self._search.settings.space
        traced, run.trace_size = run.traced[: run.trace_size], 0
        adapted = search.method.adapted(run)  # a return may be by another variant
        first, n = len(self._scalars), space.n
        table = np.full((len(traced), first + 2 * space.x0.size + n), nan)
        table[:, :SCALARS] = traced[:, :SCALARS]
        table[:, SCALARS:first] = (
            search.course.nrestarts,
            *(adapted.get(k, nan) for k in self._adapted),
        )
        table[:, first : table.shape[1] - n] = traced[:, SCALARS:]
        axes = table[:, table.shape[1] - n :]
        if not run.dist.U.size:  # without a matrix, the sorted deviations
            axes[:] = -np.sort(-traced[:, SCALARS + space.x0.size + space.free])
        elif exact:
            axes[-1] = np.linalg.svd(run.dist.U[:n, :n] * scales(run), compute_uv=False)
        return table

    def _keep(self, table: Floats) -> None:
        self._tables.append(table)
        self._size += len(table)
        while self._size > self._capacity:
            self.stride *= 2
            self._tables = [
                np.vstack([part[part[:, 0] % self.stride == 0] for part in self._tables])
            ]
            self._size = len(self._tables[0])

    def record(self) -> None:
        """Add the generation that has just ended, if it is due."""
        run, rows = self._search.run, self._search.course.probed
        probed = run.batch.values[:rows] if rows else None
        nit = run.tally.nit
        if nit % self.stride:
            return self._flush()
        if not run.trace_size or run.traced[run.trace_size - 1, 0] != nit:
            self._flush()
            direct(trace)(run)
        ends = probed is None and (run.record.age <= 1 or run.record.report > 0)
        exact = ends or nit % self._axes_gap == 0
        if probed is not None:
            run.traced[0, 4:7] = np.sort(probed)[[0, probed.size // 2, -1]]
        self._keep(self._take(exact))

    def _flush(self) -> None:
        if self._search.run.trace_size:
            self._keep(self._take(False))

    def _split(self, table: Floats) -> dict[str, NDArray[Any]]:
        size, first = self._search.settings.space.x0.size, len(self._scalars)
        scalars = dict(zip(self._scalars, table.T, strict=False))
        columns = {name: scalars[name].astype(int) for name in _COUNTS}
        columns |= {name: column.copy() for name, column in scalars.items() if name not in _COUNTS}
        return columns | dict(
            zip(VECTORS, np.hsplit(table[:, first:], [size, 2 * size]), strict=True)
        )

    def _latest(self) -> Floats:
        self._flush()
        direct(trace)(self._search.run)
        return self._take(True)

    def columns(self) -> dict[str, NDArray[Any]]:
        """The record by column, for a checkpoint."""
        self._flush()
        space = self._search.settings.space
        width = len(self._scalars) + 2 * space.x0.size + space.n
        return self._split(np.vstack([np.zeros((0, width)), *self._tables]))

    def restore(self, columns: dict[str, NDArray[Any]], stride: int) -> None:
        self.stride = stride
        self._keep(np.column_stack([columns[name] for name in (*self._scalars, *VECTORS)]))

    def history(self) -> History:
        """It ends with the latest generation."""
        last = self._latest()
        table = np.vstack([*self._tables, last])
        if last[0, 0] == (table[-2, 0] if len(table) > 1 else 0):
            table, first = table[:-1], last.shape[1] - self._search.settings.space.n
            table[-1:, first:] = np.where(
                np.isnan(table[-1:, first:]), last[:, first:], table[-1:, first:]
            )
        columns = self._split(table)
        _fill_gaps(columns["axes"], columns["sigma"])
        vectors = {name: columns.pop(name) for name in VECTORS}
        history = History(columns)
        vars(history).update(vectors)
        return history


def _fill_gaps(axes: Floats, sigma: Floats) -> None:
    """Rows without axes lie between their neighbours, in units of sigma."""
    missing = np.isnan(axes[:, :1]).any(axis=1)
    known, gaps = np.flatnonzero(~missing), np.flatnonzero(missing)
    if gaps.size and known.size:
        place = np.interp(gaps, known, np.arange(known.size))
        before, share = place.astype(int), (place % 1)[:, None]
        shapes = np.log(np.maximum(axes[known] / sigma[known, None], 1e-300))
        after = np.minimum(before + 1, known.size - 1)
        axes[gaps] = sigma[gaps, None] * np.exp(
            shapes[before] * (1 - share) + shapes[after] * share
        )
