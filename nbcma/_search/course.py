"""What a search knows of its own progress, besides what its parts keep."""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from .._native.jit import Floats


@dataclass
class Course:
    """Its steps, and its runs so far."""

    steps: Floats  # of the first run
    wide: Floats  # of the runs that look further
    warm: bool = False  # whether those come from an earlier search, and may be far too small
    box_due: bool = False  # whether a run over the whole box is still to come
    follow_up: bool = False  # whether the current run began at the best point
    popsize: int = 0  # with which it began
    nrestarts: int = 0


@dataclass
class Ends:
    """The two evaluations outside the generations."""

    started: bool = False
    closed_at: int = -1  # nit when the final mean was evaluated
    final_x: Floats = field(default_factory=lambda: np.zeros(0))
    final_f: float = inf
    final_maxcv: float = 0.0
