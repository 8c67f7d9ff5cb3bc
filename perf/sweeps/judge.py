"""The one judge of all sweeps.

A success is false if the value can be lowered by clearly more than the tolerances while no variable
changes by more than its own size. Anything further off is another minimum or a plateau.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult


@dataclass
class Trial:
    result: OptimizeResult
    solved: bool  # whether x is the best point that the problem has
    value: Callable  # the objective without rounding or noise; inf where a point is not allowed
    leads: Callable[[np.ndarray], Iterable]  # from x: points towards which the value may fall
    clear: float  # a gain that is clearly more than the tolerances
    faults: tuple = ()


def is_false(trial):
    if trial.solved or not trial.result.success:
        return False
    x = trial.result.x
    here = trial.value(x)
    for lead in trial.leads(x):
        furthest = np.min(abs(x) / abs(lead - x), initial=1.0, where=lead != x)
        for share in furthest * np.geomspace(1, 1e-3, 10):
            if trial.value(x + share * (lead - x)) < here - trial.clear:
                return True
    return bool(here == np.inf)


def judged(sweep, seed, variant=None, **options):
    """A trial of a sweep, and its faults."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial = sweep.trial(seed, variant, **options)
        return trial, [*["false success"] * is_false(trial), *trial.faults]
