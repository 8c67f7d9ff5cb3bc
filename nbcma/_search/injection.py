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


def steps_to(run: Run, method: Method[Any], t: Floats) -> tuple[Floats, Floats]:
    """z and y for the search point t, shortened to a plausible length (Hansen 2011)."""
    dist = run.dist
    n = dist.n
    if not n:
        return t, t
    with np.errstate(all="ignore"):
        y = np.nan_to_num((t - dist.mean[:n]) / (dist.sigma * dist.D[:n]))
        size = abs(y).max() or 1.0  # taken out first, so that a far point cannot overflow
        z = method.whiten(run, y / size)
        factor = min(size, longest_step(n) / np.linalg.norm(z))
        if not np.isfinite(factor * z).all():
            return np.zeros(n), np.zeros(n)
        return factor * z, factor / size * y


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
        batch.Z[row, :n], batch.Y[row, :n] = steps_to(run, method, t)
        batch.injected[row] = 1
