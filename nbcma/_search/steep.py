"""A smooth valley whose walls are so steep that no single variable shows the slope of its floor.

A quadratic penalty with a large weight makes one. But a fit to precise data is as steep, and at a
true minimum. The Hessian tells them apart.
"""

from collections.abc import Callable

import numpy as np

from .._native.jit import Floats
from .._problem.parsing import Mask
from .curvature import newton_step
from .probing import MOST_PAIRED, Procedure
from .sides import Sides

_RISE = 1e5  # times the slack: what the Hessian's steps add to the value,
_DIGITS = 1e-11  # unless they would be a smaller share of their variables than this
_LEEWAY = 1e4  # a run in so many variables crawls on along gentler walls, and claims nothing


def hidden_valley(
    sides: Sides, scales: Floats, is_stiff: Callable[[Floats], Mask]
) -> Procedure[Mask]:
    """The variables that share such a valley, unless their Hessian settles the question."""
    around, none = sides.around, np.zeros(sides.one_sided.size, bool)
    sized = sides.sized & ~sides.walls.any(axis=0)
    bowed = sized & (sides.powers > 1.5).all(axis=0)
    kinked = sized & ~bowed & ~sides.one_sided  # or blurred by rounding
    with np.errstate(all="ignore"):
        terms, spans = (scales / np.fmin(*sides.sizes)) ** 2
        stiff = bowed & is_stiff(spans * around.slack)
    if not stiff.any() or (stiff | kinked).sum() < 2:
        return none
    shared = yield from sides.shared(bowed | kinked)
    if shared.any() and (shared != bowed | kinked).any():  # one may miss the others by chance
        shared = shared | (yield from sides.shared(bowed | kinked))
    if shared.sum() > MOST_PAIRED:
        shared = shared & stiff
    if shared.sum() > MOST_PAIRED:  # no Hessian can clear these, so only the steepest count
        with np.errstate(all="ignore"):
            return shared if is_stiff(spans[shared] * around.slack / _LEEWAY).any() else none
    if not (shared & stiff).any() or shared.sum() < 2:
        return none
    times = np.clip(_DIGITS**2 * terms[shared & bowed].max(), _RISE, 1e300)
    part, h = around.only(np.flatnonzero(shared)), np.fmin(*sides.steps(times))[shared]
    if (step := (yield from newton_step(part, h))) is None:
        return shared
    yield from part.slide(step)
    return none
