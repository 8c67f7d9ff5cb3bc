"""Between the search's coordinates and the user's: the Python side of `_kernels/bounds.py`."""

from math import inf, nan

import numpy as np

from .._kernels.bounds import FLOOR, encode
from .._kernels.run import Run
from .._kernels.watching import MEAN, SLOPES, STDS, describe
from .._native.calls import direct
from .._native.jit import Floats, compiled
from .._problem.parsing import LARGEST
from .._problem.space import HUGE, TINY, Space
from .vanishing import Shape

_LOG_STEP = 5.0


def box_table(space: Space, steps: Floats) -> Floats:
    """The rows of `Box.table`. The bent margins follow the steps, so units do not matter."""
    (low, high), width = space.ends, space.width
    margin = np.minimum(width / 2, steps / 8)
    outer = np.where(space.integer, inf, margin)  # integers are clipped, not mirrored or bent
    inner = np.where(space.integer, -inf, margin)
    widest = np.maximum(width / 3, 1 / LARGEST)
    if space.logs:  # towards 0 they lose all effect, and nothing else would hold their steps
        widest = np.where(space.log, np.minimum(widest, np.maximum(steps, _LOG_STEP)), widest)
    bend = 0.25 / np.maximum(margin, 1 / LARGEST)
    table = np.array(
        [low, high, low - outer, high + outer, low + inner, high - inner, bend, widest,
         space.x0 * space.log, space.low, space.high]
    )  # fmt: skip
    if space.logs:
        table[FLOOR:, space.log] = np.clip(table[FLOOR:, space.log], TINY, HUGE)
    return table[:, space.free]


def to_search(run: Run, x: Floats, near: Floats | None = None) -> Floats:
    """Search coordinates for a user's point: the mirror image that is closest to `near`."""
    if not run.on_limit:
        return x
    out = np.empty(run.dist.n)
    compiled(encode)(run.box, np.array(x), np.full(out.size, nan) if near is None else near, out)
    return out


def mean_and_stds(run: Run) -> tuple[Floats, Floats]:
    """Of each of the user's variables."""
    if run.on_describe:
        direct(describe)(run)
        shown = run.box.shown
        return shown[MEAN].copy(), shown[STDS].copy()
    dist, n = run.dist, run.dist.n
    centre = run.noise.average if run.on_repeat and run.noise.count else dist.mean
    return centre[:n].copy(), dist.stds[:n].copy()


def scales(run: Run) -> Floats:
    """What multiplies each column of U, in the user's coordinates."""
    dist, n = run.dist, run.dist.n
    if not run.on_describe:
        return dist.sigma * dist.D[:n]
    direct(describe)(run)
    return np.asarray(dist.sigma * dist.D[:n] * run.box.shown[SLOPES, :n])


def shape(run: Run, space: Space) -> Shape:
    """The steps of the real variables, in the coordinates of the procedures."""
    dist, free = run.dist, space.free
    size = np.where(space.log, mean_and_stds(run)[0], 1.0)[free]
    U = dist.U[: dist.n, : dist.n].copy() if dist.U.size else None
    return Shape(free, scales(run) / size * ~space.integer[free], U)
