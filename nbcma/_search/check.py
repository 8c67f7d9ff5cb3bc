"""The check of a best point: can anything nearby improve it?

The probes of single variables come first. Then follow those of valleys, of kinks, and of the
constraints that hold the point.
"""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from .._native.jit import Floats
from .._problem.settings import Settings
from .axes import LOCAL, MOVED
from .descents import Descents
from .findings import Brief, Finding
from .gauge import Gauge, gauge, lengthened
from .kinks import Doubt
from .probing import NOISE, Log, Procedure, evaluate, reach
from .projection import BAND
from .rungs import CLEAR
from .vanishing import GONE

_NEWTON = 30  # linearizations on the way to a feasible mean
_BLIND = np.logspace(0, 2.5, 50)  # first steps
_MOVES = 3  # to a probe that is better by too little to count
_ELSEWHERE = 0.01  # relative: such a move that must not be left without a check
_SAME = 1e-12  # relative: a move that only lowers what the rounding of x has left


class _Check(Descents):
    def __init__(self, settings: Settings, brief: Brief, log: Log) -> None:
        super().__init__(settings, brief, log)
        self.checked = log.f  # the value at which the ladders began

    def _blind(self, otherwise: Floats) -> Floats:
        """A feasible point ever further from x0, for constraints that only say yes or no. Every
        other try moves all variables the same way."""
        space, constraints = self.settings.space, self.settings.constraints
        assert constraints
        rng, box = np.random.default_rng(0), reach(space, space.x0)
        for length in _BLIND:
            U = rng.normal(size=(4, self.x.size))
            with np.errstate(all="ignore"):
                X = space.x0 + length * self.brief.steps * np.r_[U, abs(U[:2]), -abs(U[2:])]
                X = np.clip(np.where(space.integer, np.rint(X), X), *box)
                met = (constraints.violations(constraints(X)) <= self.brief.ctol).all(axis=1)
            if met.any():
                return np.asarray(X[met.argmax()])
        return otherwise

    def _means(self) -> list[Floats]:
        """The run's mean. Under constraints it is made feasible, and put on those that bind."""
        mean = self.brief.mean
        if not self.settings.constraints:
            return [mean]
        # A run that has found nothing feasible may sit where the constraints have no slope.
        for start in [mean, self.settings.space.x0, self.x] if self.f == inf else [mean]:
            mean = start
            for _ in range(_NEWTON):
                project = self._linearize(mean)
                mean, feasible = project(mean)
                if feasible:
                    break
            if feasible:
                break
        if not feasible and self.f == inf and project.rough(mean):
            project = self._linearize(mean := self._blind(mean))
        binding = self.brief.multipliers > 0
        pushed = [
            project.onto(mean, binding),
            *(project.beyond(mean, binding, k) for k in (10, 1e3)),
        ]
        pushed = [x for x in pushed if np.isfinite(x).all()]
        exact = self._linearize(mean, exact=True)  # a violation may cost as well as gain
        return [mean, *(project(x)[0] for x in pushed), *(exact(x)[0] for x in pushed[:1])]

    def settle(self) -> Procedure[bool]:
        """Try the run's mean, and the best point again. Returns whether that kept its value."""
        X = np.clip(
            [self.x, self.x, *self._means()], self.settings.space.low, self.settings.space.high
        )
        probed = yield from evaluate(X, self.settings.popsize)
        merits = self._merits(probed)
        repeatable = self.f == inf or abs(merits[:2] - self.f).min() <= 0.1 * self.brief.slack
        first, second = probed.values[:2].tolist()
        self.quiet = not self.settings.noise or abs(first - second) <= NOISE * abs(first)
        if merits[best := 2 + merits[2:].argmin()] < self.f:
            self.x, self.f, self.g = X[best], float(merits[best]), probed.G[best]
        if self.settings.constraints and self.f < inf:
            self.project = self._linearize(self.x)
        return bool(repeatable)

    def move(self) -> bool:
        """Go to the best probe if it gains anything, but too little for a new run. The search will
        return that point, and across a plateau it can be far from the one that was checked.
        Returns whether it needs a check of its own."""
        value, x = self.lowest
        if not self.checked - self.decisive <= value < self.f:
            return False
        if constraints := self.settings.constraints:  # there every projection gains a little
            sizes = np.maximum(abs(self.x), MOVED * self.brief.steps)
            if (abs(x - self.x) <= LOCAL * sizes).all():
                return False
            self.g = constraints(x[None])[0]
            self.project = self._linearize(x)
        same = abs(self.f) <= self.decisive and (abs(x - self.x) <= _SAME * abs(x)).all()
        self.x, self.f = x, value
        return not same

    @property
    def drifting(self) -> bool:
        """Whether the best probe is elsewhere, and lower by more than rounding."""
        value, x = self.lowest
        sizes = np.where(self.brief.logs, 1.0, np.maximum(abs(self.x), MOVED * self.brief.steps))
        elsewhere = (abs(x - self.x) > _ELSEWHERE * sizes).any()
        return bool(elsewhere and value < self.f - CLEAR * self.grain)

    def raised(self) -> Procedure[bool]:
        """Whether the values are level on the way back to x0, and lower there."""
        space = self.settings.space
        start = np.where(space.integer, self.x, space.x0)
        near, far = yield from self._values(np.array([self.x + 1e-3 * (start - self.x), start]))
        return bool(far < near == self.f)

    def _longer_steps(self) -> Procedure[Gauge | None]:
        """A ladder ends where its projection fails, which can be far short of any effect."""
        brief, prices = self.brief, abs(self.brief.multipliers)
        least = 10 * min(self.decisive, 1e3 * brief.slack)  # an offset inflates the first
        assert self.settings.constraints
        spans = self.settings.constraints.scale(self.settings.space, self.x, brief.steps)
        with np.errstate(over="ignore"):
            prices = prices * (prices * spans > least)

        def changes(prices: Floats, X: Floats) -> Procedure[Floats]:
            probed = yield from evaluate(X, self.settings.popsize)
            with np.errstate(all="ignore"):
                terms = abs(probed.G - self.g)[:, prices > 0] @ prices[prices > 0]
                return np.asarray(abs(probed.values - self.f) + terms)

        # A variable may matter only through the constraints. But a stuck run's prices mislead.
        point = self.settings.space, self.x, brief.steps, brief.logs, least
        for share in [0.0, 1.0][: 1 + bool(prices.any())]:
            steps = yield from lengthened(partial(changes, share * prices), *point)
            if steps is not None:
                return Gauge(max(brief.unit, 1e3 * least), steps)
        return None

    def gauge(self) -> Procedure[Gauge | None]:
        """The units at the best probe. A value that falls to 0 at the origin has none, and one that
        levels off there is its own."""
        if self.lowest[0] < self.f:
            self.f, self.x = self.lowest
        if self.project and (longer := (yield from self._longer_steps())):
            return longer
        exact = self.f
        if self.brief.ctol.any():  # the whole value may have been bought with violations
            exact = float(self._merits((yield self._linearize(self.x, True)(self.x)[0][None]))[0])
        gone = self.zero or bool(self.levelled)
        if exact < inf and not gone:
            gone = yield from self.at_origin(exact + 100 * BAND * abs(exact - self.f))
        if gone and not self.levelled:
            return None
        brief, point = self.brief, (self.settings.space, self.x, self.f)
        units = (self.levelled, abs(self.f)) if gone else (brief.unit, 0.0)
        return (yield from gauge(self._values, *point, brief.steps, brief.logs, *units))


def check(settings: Settings, brief: Brief, log: Log) -> Procedure[Finding]:
    state = _Check(settings, brief, log)
    repeatable = yield from state.settle()
    if not state.quiet:  # only a step that the run could not see may stand out from the noise
        if not (settings.space.discrete or brief.logs.any()):
            return Finding(state.f, state.x, brief.steps, quiet=False)
        state.brief = brief = replace(brief, shape=None, unit=0.0, pairs=False)
    gone, descended = GONE * abs(state.f), False
    if brief.shape and repeatable and state.f < inf:
        descended = yield from state.descend(brief.shape)
    kinked, adrift, gazed, state.checked = False, False, False, state.f
    walked = np.full(state.x.size, inf)  # where the latest walks along valleys began
    for moves in range(1 + _MOVES if repeatable and state.f < inf else 0):
        if settings.space.choices.size:
            yield from state.choose()
        kinked |= yield from state.climb()
        if not moves:
            yield from state.wake()
        adrift = adrift or (yield from state.adrift())
        fresh = abs(state.f) > gone and not (abs(state.x - walked) <= LOCAL * abs(state.x)).all()
        if state.rungs and brief.pairs and not state.refuted:
            yield from state.combine(walk=fresh)
        yield from state.unkink()
        if fresh and brief.pairs and state.rungs and (kinked or not state.smooth):
            yield from state.trek(kinked)
        if brief.pairs and state.rungs and not gazed:  # a straight valley is the same everywhere
            gazed = yield from state.tilt()
        walked = state.x if fresh else walked
        adrift |= moves == _MOVES and state.drifting and not state.refuted
        if moves == _MOVES or state.doubt is Doubt.OPEN or not state.move():
            break
    # No probe lowers what only rounding has left, unless to nothing.
    unresolved = state.falling or adrift
    if descended and min(abs(state.checked), abs(state.lowest[0])) > gone:
        unresolved |= state.lowest[0] < state.checked
    rises = np.concatenate([np.zeros(0), *(rise[rise < inf] for _, _, rise in state.rungs[:5])])
    flat = bool(rises.size and not rises.any())
    vanished, regrown = None, bool(state.rungs and (yield from state.regrow()))
    if state.project and brief.logs.any():
        found = yield from state.faces().straighten(brief.steps, brief.logs, state.edges)
        vanished = found if found.size else None
    x, steps, found_units = state.x, state.suited_steps(), None
    raised = bool(state.project and not rises.any() and (yield from state.raised()))
    if (brief.unit or state.levelled) and repeatable and state.f < inf:
        found_units = yield from state.gauge()
    return Finding(
        state.checked,
        x,
        steps,
        repeatable,
        (kinked and not state.residue) or state.doubt is Doubt.RETEST,
        flat,
        state.basin,
        unresolved,
        state.lowest,
        vanished,
        state.grain,
        found_units,
        raised,
        adrift or regrown or state.doubt is Doubt.OPEN,
        state.quiet,
        bool(state.residue) and not adrift,
    )
