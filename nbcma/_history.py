"""The record of a run, thinned as it grows so that its memory is bounded."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    """Keeps every `stride`-th generation. When it is full, the stride doubles."""

    def __init__(self, n: int) -> None:
        self.capacity = min(10_000, max(32, 1_000_000 // n))
        self.stride = 1
        self.rows: list[Row] = []

    def due(self, nit: int) -> int:
        """The next generation to record after `nit`."""
        return nit - nit % self.stride + self.stride

    def add(self, row: Row) -> None:
        self.rows.append(row)
        while len(self.rows) > self.capacity:
            self.stride *= 2
            self.rows = [kept for kept in self.rows if kept["nit"] % self.stride == 0]

    def columns(self, last: Row, append: bool) -> dict[str, NDArray[Any]]:
        """The record by column, with `last` as the pattern of a row and, if asked, as its end."""
        rows = [*self.rows, last] if append else self.rows
        return {name: np.array([row[name] for row in rows or [last]])[: len(rows)] for name in last}

    def history(self, last: Row) -> History:
        """The record so far, which always ends with the latest generation."""
        recorded = self.rows[-1]["nit"] if self.rows else 0
        columns = self.columns(last, append=last["nit"] > recorded)
        vectors = {name: columns.pop(name) for name in VECTORS}
        history = History(columns)
        vars(history).update(vectors)
        return history
