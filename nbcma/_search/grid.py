"""Whether a value is nothing but the rounding of some residuals.

A residual near 0 is a difference of two close numbers, and so a whole multiple of their last digit.
Sums of such residuals or of their squares lie on one grid through 0, in any unit. A further term,
however small, takes them off it, unless it is too small to change their last digit.
"""

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .probing import Procedure, Values

_SHIFTS = EPS * np.geomspace(1, 32, 16)  # relative changes of x: they must double the value
_ERROR = 16 * EPS  # of a ratio of two values
_FINEST = 10_000  # steps of the grid in the value: far fewer than a term in single precision has
_LEVELS = 3  # above the lowest value
_DIGITS = 1e-12  # relative: a change that the values must be able to show,
_FAR = 0.01  # at this share of the sizes


def share_grid(ratios: Floats) -> bool:
    """Whether 1 and these larger numbers are all whole multiples of one step."""
    ratios = np.sort(ratios[ratios < np.inf])
    levels = ratios[1:][ratios[1:] > (1 + 1 / _FINEST) * ratios[:-1]]
    if levels.size < _LEVELS:
        return False
    # The next level sets the limit: beside it, a tiny first value would fit some grid by chance.
    multiples = np.outer(np.arange(1, _FINEST / levels[0]), ratios)
    return bool((abs(multiples - np.round(multiples)) <= _ERROR * multiples).all(axis=1).any())


def on_grid(values: Values, x: Floats, f: float, sizes: Floats) -> Procedure[bool]:
    """By the values within some roundings of x. A norm has the grid in its square."""
    steps = _SHIFTS[:, None] * sizes * np.random.default_rng(0).normal(size=(_SHIFTS.size, x.size))
    found = np.r_[f, (yield from values(x + steps))]
    if not 0 < 2 * found.min() < found.max(initial=0, where=found < np.inf):
        return not found.min()
    with np.errstate(over="ignore"):
        return share_grid(ratios := found / found.min()) or share_grid(ratios**2)


def has_digits(values: Values, x: Floats, sizes: Floats) -> Procedure[bool]:
    """Values in single precision, or printed to a few digits, agree too easily to prove much."""
    step = _FAR * sizes * np.random.default_rng(0).normal(size=x.size)
    found = yield from values(x + np.outer([1, -1, 1 + _DIGITS, -1 - _DIGITS], step))
    return bool((found[:2] != found[2:]).any())
