"""Whether a value is nothing but the rounding of some residuals.

A residual near 0 is a difference of two close numbers, and so a whole multiple of their last digit.
Sums of such residuals or of their squares lie on one grid through 0, in any unit. A further term,
however small, takes them off it, unless it is too small to change their last digit.
"""

from itertools import permutations
from math import lcm

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .probing import Procedure, Values

_SHIFTS = EPS * np.logspace(0, 6, 48)  # relative changes of x,
_BLUR = 32 * EPS  # and those that must double the value
_ERROR = 16 * EPS  # of a ratio of two values
_FINEST = 1e10  # steps of the grid in the value
_HIGH = 1e3  # times the value
_COMMON = 8  # a divisor that a few whole numbers can share by chance


def denominator(ratios: Floats) -> int:
    """A small whole number whose products with these are nearly whole: the first entry of a short
    vector in the lattice of Lenstra, Lenstra and Lovász (1982, proposition 1.39)."""
    scale, k = round(1 / _ERROR), ratios.size
    basis = [[1, *(round(scale * ratio) for ratio in ratios.tolist())]]
    basis += [[scale * (i == j) for i in range(-1, k)] for j in range(k)]

    def dot(a: list[int], b: list[int]) -> int:
        return sum(p * q for p, q in zip(a, b, strict=True))

    shortened = True
    while shortened:
        shortened = False
        for a, b in permutations(basis, 2):
            along, length = dot(a, b), dot(b, b)
            if 2 * abs(along) > length:
                times, shortened = (2 * along + length) // (2 * length), True
                a[:] = (p - times * q for p, q in zip(a, b, strict=True))
    return abs(min(basis, key=lambda a: dot(a, a))[0])


def share_grid(ratios: Floats) -> bool:
    """Whether 1 and these larger numbers do."""
    ratios = np.unique(ratios[ratios < 1 / _ERROR])
    if ratios.size < 10:
        return False
    # Three at a time: with more, reducing pairs of vectors no longer finds the shortest.
    if not 0 < (steps := lcm(*map(denominator, ratios[1:10].reshape(3, 3)))) < _FINEST:
        return False
    multiples = steps * ratios[steps * ratios * _ERROR < 0.5]
    whole, high = np.round(multiples).astype(np.int64), multiples > _HIGH * steps
    if (abs(multiples - whole) > _ERROR * multiples).any():
        return False
    # A fine enough grid contains any coarse one that misses 0.
    if int(np.gcd.reduce(np.diff(whole))) ** 2 * steps > _FINEST:
        return False
    # Values in single precision, or printed to a few digits, have one that coarsens as they grow.
    return 0 < int(np.gcd.reduce(whole[high])) <= _COMMON


def on_grid(values: Values, x: Floats, f: float, sizes: Floats) -> Procedure[bool]:
    """By the values within some roundings of x. A norm has the grid in its square."""
    steps = _SHIFTS[:, None] * sizes * np.random.default_rng(0).normal(size=(_SHIFTS.size, x.size))
    found = np.r_[f, (yield from values(x + steps[_SHIFTS <= _BLUR]))]
    if not 0 < 2 * found.min() < found.max(initial=0, where=found < np.inf):
        return not found.min()
    found = np.r_[found, (yield from values(x + steps[_SHIFTS > _BLUR]))]
    with np.errstate(all="ignore"):
        return share_grid(ratios := found / found.min()) or share_grid(ratios**2)
