"""Between the search's coordinates and the user's: the Python side of `_kernels/bounds.py`."""

from math import inf, nan

import numpy as np

from .._kernels.bounds import FLOOR, ORIGIN, STRAIGHT_HIGH, STRAIGHT_LOW, decode, encode
from .._kernels.run import Run
from .._native.jit import Floats, compiled
from .._problem.parsing import LARGEST
from .._problem.space import HUGE, TINY, Space


def box_table(space: Space, steps: Floats) -> Floats:
    """The rows of `Box.table`. The bent margins follow the steps, so units do not matter."""
    (low, high), width = space.ends, space.width
    margin = np.minimum(width / 2, steps / 8)
    outer = np.where(space.integer, inf, margin)  # integers are clipped, not mirrored or bent
    inner = np.where(space.integer, -inf, margin)
    widest = np.maximum(width / 3, 1 / LARGEST)
    bend = 0.25 / np.maximum(margin, 1 / LARGEST)
    table = np.array(
        [low, high, low - outer, high + outer, low + inner, high - inner, bend, widest,
         space.x0 * space.log, space.low, space.high]
    )  # fmt: skip
    if space.logs:
        table[FLOOR:, space.log] = np.clip(table[FLOOR:, space.log], TINY, HUGE)
    return table[:, space.free]


def to_user(run: Run, T: Floats) -> Floats:
    """The user's points for rows of search coordinates."""
    n = run.dist.n
    if not run.on_limit:
        return T[:, :n].copy()
    X = np.empty((len(T), run.box.template.size))
    X[:, :n] = T[:, :n]
    compiled(decode)(run.box, X, len(X))
    return X


def to_search(run: Run, x: Floats, near: Floats | None = None) -> Floats:
    """Search coordinates for a user's point: the mirror image that is closest to `near`."""
    if not run.on_limit:
        return x
    out = np.empty(run.dist.n)
    compiled(encode)(run.box, np.array(x), np.full(out.size, nan) if near is None else near, out)
    return out


def mean(run: Run) -> Floats:
    """Under noise, once the run only wanders, its average over time."""
    centre = run.noise.average if run.on_repeat and run.noise.count else run.dist.mean
    return np.asarray(to_user(run, centre[None])[0])


def slopes(run: Run) -> Floats | float:
    """How far each free variable of the user's moves per unit of search, around the mean."""
    if not run.on_limit:
        return 1.0
    box, n = run.box, run.dist.n
    centre, stds = run.dist.mean[:n], run.dist.stds[:n]
    below, above = centre - stds, centre + stds
    straight = (below >= box.table[STRAIGHT_LOW]) & (above <= box.table[STRAIGHT_HIGH])
    if straight.all() and not box.logs.size:
        return 1.0
    X = to_user(run, np.array([below, centre, above]))[:, box.free]
    unit = np.where(box.table[ORIGIN], X[1], 1.0)
    X[:, box.logs] = np.log(X[:, box.logs])
    down, up = X[1] - X[0], X[2] - X[1]
    with np.errstate(all="ignore"):
        ratios = np.where(abs(down) > abs(up), down, up) / stds
    return np.asarray(unit * np.where(straight | (stds == 0), 1.0, ratios))


def stds(run: Run) -> Floats:
    """The deviation of each of the user's variables."""
    searched = run.dist.stds[: run.dist.n]
    if not run.on_limit:
        return searched.copy()
    out = np.zeros(run.box.template.size)
    out[run.box.free] = searched * np.abs(slopes(run))
    return out
