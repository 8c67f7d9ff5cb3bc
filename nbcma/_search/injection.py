"""Telling points that were reordered or replaced."""

from typing import Any

import numpy as np

from .._kernels.distribution import longest_step
from .._kernels.run import Run
from .._native.jit import Floats
from .._problem.space import Space
from .._variants import Method
from .mapping import to_search


def check_point(space: Space, x: Floats, name: str) -> None:
    if not np.isfinite(x).all():
        raise ValueError(f"{name} is not finite")
    if ((x < space.low) | (x > space.high) | (space.log & (x <= 0))).any():
        raise ValueError(f"{name} is outside the bounds")
    if (x != np.rint(x))[space.integer].any():
        raise ValueError(f"{name} is not integral where integrality or categorical asks for it")


def steps_to(run: Run, method: Method[Any], T: Floats) -> tuple[Floats, Floats]:
    """z and y for rows of search points, shortened to a plausible length (Hansen 2011)."""
    dist, n = run.dist, run.dist.n
    if not n:
        return T, T
    with np.errstate(all="ignore"):
        Y = np.nan_to_num((T - dist.mean[:n]) / (dist.sigma * dist.D[:n]))
        sizes = abs(Y).max(axis=1, keepdims=True)  # taken out first, so that nothing overflows
        Z = np.array([method.whiten(run, y) for y in Y / sizes])  # a matrix would wake BLAS
        factors = np.minimum(sizes, longest_step(n) / np.linalg.norm(Z, axis=1, keepdims=True))
        finite = np.isfinite(factors * Z).all(axis=1, keepdims=True)
        return np.where(finite, factors * Z, 0.0), np.where(finite, factors / sizes * Y, 0.0)


def match_rows(run: Run, space: Space, points: Floats) -> tuple[list[int], list[int]]:
    """The row of X that each told point belongs to, and which of the points are foreign.

    Those take the rows left over.
    """
    batch = run.batch
    waiting: dict[bytes, list[int]] = {}
    for row in reversed(range(batch.start, batch.end)):
        waiting.setdefault(batch.X[row].tobytes(), []).append(row)
    rows = [same.pop() if (same := waiting.get(x.tobytes())) else -1 for x in points]
    foreign = [i for i, row in enumerate(rows) if row < 0]
    vacant = sorted(set(range(batch.start, batch.end)).difference(rows))
    for i, row in zip(foreign, vacant, strict=True):
        check_point(space, points[i], f"X[{i}]")
        rows[i] = row
    return rows, foreign


def inject(run: Run, method: Method[Any], row: int, x: Floats) -> None:
    """Put a foreign point into a row of the batch."""
    batch, n = run.batch, run.dist.n
    batch.X[row] = x
    if row < batch.lam:
        t = to_search(run, x, run.dist.mean[:n])
        (batch.Z[row, :n],), (batch.Y[row, :n],) = steps_to(run, method, t[None])
        batch.injected[row] = 1
