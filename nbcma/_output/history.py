"""The record of a run, thinned as it grows so that its memory is bounded."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._native.jit import Floats
from .._search import mapping
from .._search.search import Search
from .result import scales, sigma

Row = dict[str, Any]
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
    """Keeps every `stride`-th generation of a search. When it is full, the stride doubles."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self.capacity = min(10_000, max(32, 1_000_000 // search.settings.space.x0.size))
        self.stride = 1
        self.rows: list[Row] = []

    def due(self, nit: int) -> int:
        """The next generation to record after `nit`."""
        return nit - nit % self.stride + self.stride

    def _axes(self, step: float) -> Floats:
        """Principal axis lengths, longest first. Without a matrix, the sorted deviations."""
        run = self._search.run
        dist, n = run.dist, run.dist.n
        if not dist.U.size:
            return -np.sort(-mapping.stds(run)[self._search.settings.space.free])
        if n > 50 and self.rows and run.tally.nit - (last := self.rows[-1])["nit"] < dist.stale:
            return np.asarray(last["axes"] * (step / last["sigma"]))  # U has not changed
        return np.asarray(np.linalg.svd(dist.U[:n, :n] * scales(run), compute_uv=False), float)

    def row(self) -> Row:
        """The latest generation."""
        search, run, step = self._search, self._search.run, sigma(self._search)
        batch, tally = run.batch, run.tally
        best, median, worst = batch.low, batch.median, batch.high
        if search.probed is not None:
            best, median, worst = np.sort(search.probed)[[0, search.probed.size // 2, -1]]
        return {
            "nit": tally.nit, "nfev": tally.nfev, "restart": search.course.nrestarts,
            "popsize": batch.lam, "fun": tally.best_f, "best": best, "median": median,
            "worst": worst, "sigma": step, **search.method.adapted(run),
            "mean": mapping.mean(run), "stds": mapping.stds(run), "axes": self._axes(step),
        }  # fmt: skip

    def record(self) -> None:
        """Add the generation that has just ended, if it is due."""
        if self._search.run.tally.nit % self.stride == 0:
            self.rows.append(self.row())
        while len(self.rows) > self.capacity:
            self.stride *= 2
            self.rows = [kept for kept in self.rows if kept["nit"] % self.stride == 0]

    def columns(self, latest: bool) -> dict[str, NDArray[Any]]:
        """The record by column. If asked, it ends with the latest generation."""
        last = self.row()
        missing = latest and last["nit"] > (self.rows[-1]["nit"] if self.rows else 0)
        rows = [*self.rows, last] if missing else self.rows
        return {name: np.array([row[name] for row in rows or [last]])[: len(rows)] for name in last}

    def history(self) -> History:
        columns = self.columns(latest=True)
        vectors = {name: columns.pop(name) for name in VECTORS}
        history = History(columns)
        vars(history).update(vectors)
        return history
