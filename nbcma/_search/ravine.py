"""A level valley without a Hessian: its floor is sharp, its values are rounded, or it has constraints.

A run that seeks lower values shrinks onto such a floor, and stalls. So these runs seek the far ends
of the region whose values are only a little higher. That is a corridor with room for their steps,
and it leads through any dip of the floor.
"""

from math import inf, sqrt

import numpy as np

from .._native.jit import Floats
from .chart import REACH, Chart
from .probing import Procedure, Values
from .rerun import Trial
from .rungs import CLEAR

_HEIGHT = 1e3  # of the corridor, in slacks
_FURTHER = 1.5  # times a variable's longest way so far: progress
_GENERATIONS = 300  # for each variable
_ENOUGH = 0.01  # of the value: a gain from which the search's own run can go on


def _stretch(
    values: Values, chart: Chart, f: float, slack: float, signs: Floats, trial: Trial
) -> Procedure[Floats | None]:
    """Move every variable far, in the direction of its sign if it has one. Returns the farthest
    point of the corridor, or None after a large gain."""
    steps, k = np.minimum(sqrt(_HEIGHT / CLEAR) * chart.h, 1.0), signs.size
    end, record, ways, rested = np.zeros(k), 0.0, steps.copy(), 0
    for age in range(_GENERATIONS * k):
        V = steps * trial.ask()
        rises = (yield from values(chart(np.clip(V, -REACH, REACH)))) - f
        if rises.min() < -max(_ENOUGH * abs(f), _HEIGHT * slack):
            return None
        way = np.minimum(np.where(signs, signs * V, abs(V)), 2 * REACH - abs(V))
        scores, inside = np.arcsinh(way / steps).sum(axis=1), rises < _HEIGHT * slack
        if inside.any() and scores[best := np.where(inside, scores, -inf).argmax()] > record:
            end, record = V[best], scores[best]
        longest = way[inside].max(axis=0, initial=0.0)
        further = longest > _FURTHER * ways
        ways[further], rested = longest[further], (rested + 1) * (not further.any())
        # Beyond a wall, only the way back to the corridor counts.
        keys = (((V - end) / steps) ** 2).sum(axis=1), np.where(inside, -scores, rises), ~inside
        trial.tell(np.lexsort(keys).argsort() - age * trial.lam)  # ranks that fall end no run
        if trial.ended or rested > 10 + 5 * k:
            break
    return end


def trek(values: Values, chart: Chart, f: float, slack: float, popsize: int) -> Procedure[None]:
    """Go to one end of the corridor around the chart's point, and then to the other."""
    rng, signs = np.random.default_rng(0), np.zeros(chart.h.size)
    for _ in range(2):
        trial = Trial(np.zeros(signs.size), None, popsize, rng)
        if (end := (yield from _stretch(values, chart, f, slack, signs, trial))) is None:
            return
        signs = -np.sign(end)
