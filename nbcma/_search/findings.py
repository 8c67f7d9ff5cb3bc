"""What the check of a best point is told, and what it tells the verdict."""

from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from .._native.jit import Floats, Ints
from .gauge import Gauge
from .vanishing import Shape


@dataclass(frozen=True)
class Brief:
    """What the check is told of the run that has ended."""

    mean: Floats
    stds: Floats | None  # None unless the run has converged at the best point
    steps: Floats  # the search's first steps
    slack: float  # a difference of values that does not count
    ctol: Floats
    shape: Shape | None  # of the run's steps, if its values are too near 0 to have settled
    pairs: bool  # whether a probe for each pair of variables is cheap beside the run
    multipliers: Floats
    logs: NDArray[np.bool_]  # the real variables that stand for logarithms
    smooth: bool = False  # whether the run's values agreed at the point before rounding set in
    unit: float = 0.0  # of the values, as the run's tolerances assume it, if that is to be tested
    turns: bool = False  # whether the run's steps can turn to follow any straight valley or wall
    decisive: float = 0.0  # if the point may be confirmed, a gain that is sure to count
    vague: bool = True  # whether x has as few digits as a value near 0
    deeper: bool = False  # whether the run may still go on with finer tolerances
    restart: bool = False  # whether one follows if the point is not confirmed


@dataclass(frozen=True)
class Finding:
    value: float  # of the point that was checked
    x: Floats  # that point: under noise the run's mean, made feasible
    steps: Floats  # for a run from the best point
    repeatable: bool = True  # whether the point gave its value again
    kinked: bool = False
    flat: bool = False  # whether the first probes all gave that same value
    basin: bool = False  # whether it lies on a plateau from which the values rise without a jump
    unresolved: bool = False  # whether the value has neither settled nor been seen to vanish
    lowest: tuple[float, Floats] | None = None  # the best probe along an axis
    vanished: Ints | None = None  # logarithmic variables that are too small, if there are any
    grain: float = inf  # the least change of the value that a probe made
    gauge: Gauge | None = None  # the units at the point, if they are far below the run's
    raised: bool = False  # under constraints, whether it lies on a plateau above x0
    unproven: bool = False  # whether a kink may have a way down that neither probes nor run find
    quiet: bool = True  # whether the point's value has no noise
    residue: bool = False  # whether it is 0 but for rounding, so that a lower one is only luck
