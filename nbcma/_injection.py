"""Telling points that were reordered or replaced."""

from math import sqrt

import numpy as np

from ._kernels.jit import Floats
from ._kernels.state import State
from ._space import Space
from ._variants import Variant


def _check(space: Space, x: Floats, row: int) -> None:
    if not np.isfinite(x).all():
        raise ValueError(f"X[{row}] is not finite")
    if ((x < space.low) | (x > space.high)).any():
        raise ValueError(f"X[{row}] is outside the bounds")
    if (x != np.rint(x))[space.integer].any():
        raise ValueError(f"X[{row}] is not integral where integrality asks for it")


def _steps(s: State, space: Space, variant: Variant, x: Floats) -> tuple[Floats, Floats]:
    """z and y for a foreign point, shortened to a plausible length (Hansen 2011)."""
    n, mean = s.n, s.mean[: s.n]
    longest = sqrt(n) + 2 * n / (n + 2)
    with np.errstate(all="ignore"):
        y = np.nan_to_num((space.to_search(x, mean) - mean) / (s.sigma * s.D[:n]))
        size = abs(y).max() or 1.0  # taken out first, so that a far point cannot overflow
        z = variant._whiten(s, y / size)
        factor = min(size, longest / np.linalg.norm(z))
        if not np.isfinite(factor * z).all():
            return np.zeros(n), np.zeros(n)
        return factor * z, factor / size * y


def match_rows(s: State, space: Space, variant: Variant, points: Floats) -> list[int]:
    """The place of each told point in the batch. Foreign points take the places left over."""
    waiting: dict[bytes, list[int]] = {}
    for place in reversed(range(s.lam)):
        waiting.setdefault(s.X[place].tobytes(), []).append(place)
    places = [same.pop() if (same := waiting.get(x.tobytes())) else -1 for x in points]
    foreign = [row for row, place in enumerate(places) if place < 0]
    for row in foreign:
        _check(space, points[row], row)
    steps = [_steps(s, space, variant, points[row]) for row in foreign]
    # Nothing can fail from here on, so an error above leaves the state as it was.
    vacant = sorted(set(range(s.lam)).difference(places))
    for row, place, (z, y) in zip(foreign, vacant, steps, strict=True):
        s.X[place], s.Z[place, : s.n], s.Y[place, : s.n] = points[row], z, y
        s.injected[place] = 1
        places[row] = place
    return places
