"""The first steps, where the user gives no sigma0.

x0 and the box give a guess. Then each variable is moved alone, by that guess and by powers of ten
of it, until its step has the size of the way down along it.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats, Ints
from .._problem.constraints import EQUALITY_TOLERANCE
from .._problem.parsing import LARGEST, Mask
from .._problem.settings import Settings
from .._problem.space import Space
from .probing import NOISE, Probed, Procedure, along_axes, evaluate, reach

_SHARE = 0.3  # of |x0|, or of 1 where x0 is 0
_NEAR = 0.1  # of |x0|, for the probes: on NIST's regressions longer steps end in more side minima
_HARM = 3.0  # times the largest gain, for a step that gains nothing
_SENSIBLE = 30  # a box up to this many times as wide as the scale of x0 is the range to search
_NO_BOUND = 1e4  # one this many times as wide as the step only stands for "any size"
_DECADES = 24  # by which a step may differ from its guess, or twice as many while one gains
_BLIND = 8  # decades without an effect, after which the start is taken for 0
_ROUNDING = 1e-13  # of the guess: a shorter step counts only if it gains
_MATERIAL = 1e-3  # this share of the value
_MOST = 100  # variables: above, the probes would cost as much as a hundred generations

_Merit = Callable[[Probed], Floats]


def _boxed(space: Space) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
    """The variables whose box is clearly the range to search."""
    size = np.minimum(abs(space.x0), LARGEST)
    return space.width <= np.where(space.integer, _NO_BOUND * np.maximum(size, 1), _SENSIBLE * size)


def _within(space: Space, steps: Floats) -> Floats:
    steps = np.clip(steps, 1 / LARGEST, LARGEST)
    return space.capped(steps) if space.mapped else steps


def _local_guess(space: Space, share: float) -> Floats:
    steps = np.where(space.x0 == 0, _SHARE, share * abs(space.x0))
    return np.where(space.log, 1.0, np.where(space.integer, np.maximum(steps, 1.0), steps))


def guess(space: Space) -> Floats:
    """Steps from x0 and the bounds alone."""
    width = space.width
    boxed = _boxed(space) | ((space.x0 == 0) & (width < _NO_BOUND))
    return _within(space, np.where(boxed & (width > 0), width / 4, _local_guess(space, _SHARE)))


def scales(space: Space, x: Floats, steps: Floats) -> Floats:
    """The size of each variable, and its extent: how far off a better point may lie. Steep walls
    shrink the first steps, and can drive a run towards 0, so neither bounds the extent."""
    start = np.maximum(steps, guess(space))
    return np.array([abs(x), np.maximum(start, np.minimum(abs(x), abs(x - space.x0)))])


def given(space: Space) -> tuple[Floats, bool]:
    """The user's steps, and whether they come from an earlier run's end.

    Such steps may be too small to change x, above all on a bound. They are raised until they do.
    """
    assert space.sigma0 is not None
    if not space.mapped and space.correlation is None:
        return space.sigma0, False
    least = (
        1e3 * EPS * np.where(space.log, 1.0, np.where(space.x0, abs(space.x0), guess(space.flat)))
    )
    known = space.correlation is not None
    vanished = (space.on_bound | space.integer | known) & (space.sigma0 < least) & (space.width > 0)
    vanished &= (space.x0 != 0) | (space.sigma0 <= 1 / LARGEST)  # at 0 any other step counts
    steps = np.where(vanished, _within(space, least), space.sigma0)
    return steps, known or bool(vanished.any())


def needs_survey(space: Space) -> bool:
    unclear = ~(_boxed(space) | space.integer)[space.free]
    return space.n <= _MOST and bool(unclear.any())


def _merits(settings: Settings, logs: Mask) -> list[_Merit]:
    """What the probes compare: the violations if x0 has any, and then the value."""
    constraints, space, x0 = settings.constraints, settings.space, settings.space.x0
    if not constraints:
        return [lambda probed: probed.values]
    g = constraints(x0[None])[0]
    first = constraints.violations(g)
    # A constraint through x0 or through the origin does not tell how far to go.
    scale = constraints.scale(space, x0, guess(space) * ((x0 != 0) | logs))
    clear = (abs(g) > EQUALITY_TOLERANCE * scale) & ~constraints.homogeneous(space, x0, logs)
    violated, kept = clear & (first > 0) & (first < inf), clear & (first == 0)
    return [
        lambda p: (constraints.violations(p.G)[:, violated] / first[violated]).sum(axis=1),
        lambda p: np.where((p.G[:, kept] <= 0).all(axis=1), p.values, inf),
    ][not violated.any() :]


def survey(settings: Settings, seed: int, logs: Mask) -> Procedure[tuple[Floats, Floats]]:
    """Steps for a run near x0, and steps for runs that look further. The variables in `logs` stand
    for logarithms."""
    space, local = settings.space, guess(settings.space)
    if not needs_survey(space):
        return local, local.copy()
    real = space.free[~space.integer[space.free]]
    for k, merit in enumerate(_merits(settings, logs)):
        if not real.size or not (found := (yield from _scan(settings, merit, real, seed))):
            return _with_box(space, _within(space, local)) if k else (local, local.copy())
        steps, seen = found
        local[real], real = np.where(seen | (not k), steps, local[real]), real[~seen]
    return _with_box(space, _within(space, local))


def _scan(
    settings: Settings, merit: _Merit, real: Ints, seed: int
) -> Procedure[tuple[Floats, Mask] | None]:
    """Steps for these variables, and whether each had an effect. None if x0 has no merit."""
    space, x0 = settings.space, settings.space.x0
    start = _within(space, _local_guess(space, _NEAR))[real]
    start *= np.random.default_rng(seed).uniform(0.8, 1.0, real.size)  # never in step with a period
    low, high = reach(space, x0)
    steps, widest = start.copy(), np.minimum(space.width[real] / 4, LARGEST)
    direction = np.zeros(real.size)  # 1 while a step grows and -1 while it shrinks
    gains, effects = np.zeros((2, real.size))
    active, seen = np.arange(real.size), np.zeros(real.size, bool)
    trial = start.copy()
    for decade in range(2 * _DECADES):
        columns, h = real[active], trial[active]
        ends = np.clip([x0[columns] - h, x0[columns] + h], low[columns], high[columns])
        X = along_axes(x0, np.tile(columns, 2), ends.ravel())
        probed = yield from evaluate(X if decade else np.vstack([X, x0, x0, x0]), settings.popsize)
        if not decade:
            least, f0, most = np.sort(merit(probed)[-3:])
            if f0 == inf:
                return None
            # A difference is real if it stands out from rounding and from noise.
            visible = max(1e3 * EPS * abs(f0), 10 * min(f0 - least, most - f0))
            noisy = settings.noise or most - least > NOISE * abs(f0)
        change = merit(probed)[: len(X)].reshape(2, -1) - f0
        gain, effect = -change.min(axis=0), abs(change).max(axis=0)
        gain[gain <= visible] = 0.0
        # On the floor of a steep valley, the shortest steps gain what x0's rounding has cost.
        gain[(h < _ROUNDING * start[active]) & (gain < _MATERIAL * abs(f0))] = 0.0
        with np.errstate(invalid="ignore"):  # the parabola through the three values, at 10 h
            further = ~(change.sum(axis=0) > 0.15 * gain) | (ends == x0[columns]).any(axis=0)
        way, unseen = direction[active], effect <= visible
        seen[active] |= ~unseen
        # A longer step stands if it gains three times as much, or if nothing was seen before.
        taken = (way <= 0) | (effects[active] <= visible) | (gain >= 3 * gains[active])
        chosen = active[taken]
        steps[chosen], gains[chosen], effects[chosen] = h[taken], gain[taken], effect[taken]
        # Noise hides any effect on a bounded objective, however long the step.
        promising = (unseen & (not noisy)) | ((gain > 0) & further)
        grow = (way >= 0) & taken & promising & (h < widest[active])
        # Without a gain, a step shrinks until it does no more harm than the others do good.
        shrink = (way <= 0) & (gain == 0) & ~unseen & (effect > _HARM * gains.max())
        blind = (way < 0) & unseen
        # Walls on both sides of x0, as where constraints meet, give no scale.
        useful = gains.any() & (h > _ROUNDING * abs(x0[columns]))
        steps[active[blind]] = np.where(useful, 10 * h, start[active])[blind]
        direction[active] = np.where(grow, 1, -1)
        # A start that has shown no effect for so long may only stand for 0.
        longer = np.maximum(10 * h, _ROUNDING * (unseen & (decade >= _BLIND)))
        trial[active] = np.where(grow, np.minimum(longer, widest[active]), h / 10)
        active = active[grow | shrink]
        if not active.size or (decade >= _DECADES - 1 and not (grow & (gain > 0)).any()):
            break
    lost = np.union1d(active, np.flatnonzero(~seen))
    steps[lost] = start[lost]  # no scale was found
    return steps, seen


def _with_box(space: Space, local: Floats) -> tuple[Floats, Floats]:
    """A box that fits the local steps is the range to search. Otherwise both get a run."""
    quarter, boxed = space.width / 4, _boxed(space)
    plausible = (quarter > 0) & (boxed | (quarter <= _NO_BOUND * local))
    wide = np.where(plausible, quarter, np.maximum(local, _within(space, _SHARE * abs(space.x0))))
    if (plausible & ~boxed & (quarter > _SENSIBLE * local)).any():
        return local, wide
    return np.where(plausible, quarter, local), wide
