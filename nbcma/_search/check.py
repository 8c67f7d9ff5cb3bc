"""The check of a best point: can anything nearby improve it?

The probes of single variables come first. Then follow those of valleys, of kinks, and of the
constraints that hold the point.
"""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats, Ints
from .._problem.parsing import Mask
from .._problem.settings import Settings
from .axes import LOCAL, MOVED
from .curvature import FAINT, hessian, principal_axes
from .face import Faces, Probes, other_units
from .findings import Brief, Finding
from .first_steps import scales
from .gauge import Gauge, effects, gauge, lengthened
from .kinks import Doubt, Stakes, unkink
from .plain import Plain
from .probing import NOISE, Log, Procedure, evaluate, reach
from .projection import BAND
from .ravine import Ravine
from .rungs import CLEAR, RUNG
from .together import Together
from .trough import Trough
from .valley import Valley
from .vanishing import GONE
from .vicinity import Vicinity

_NEWTON = 30  # linearizations on the way to a feasible mean
_MOVES = 3  # to a probe that is better by too little to count
_SAME = 1e-12  # relative: a move that only lowers what the rounding of x has left
_FAR = 1e3  # times a variable's size and step: an extent that may be far too long
_BOUNDED = 10.0  # times the value: a change over that extent which no wall makes
_FINE = 0.01  # of the slack: values that can differ by less are not rounded
_COARSE = 1e-6  # of the value: on such steps of rounding a retest stalls where the run did
_ROUNDINGS = 30  # of x: by so much may the steps of a Hessian seem to be off


class _Check(Together):
    def __init__(self, settings: Settings, brief: Brief, log: Log) -> None:
        super().__init__(settings, brief, log)
        self.checked = log.f  # the value at which the ladders began
        self.doubt, self.quiet = Doubt.NONE, True
        self.enclosed = np.zeros(self.x.size, bool)  # variables that no valley leads far from x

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

    def faces(self) -> Faces:
        brief, slopes = self.brief, self.rungs.slopes()
        units = other_units(self.settings.space, self.x, brief.steps, slopes, brief.logs)
        point = self.x, self.f, self.g
        values = self._try, self._values, self._lagrangian
        probes = Probes(*values, brief.pairs, self._stakes, self._note)
        sizes = scales(self.settings.space, self.x, brief.steps)
        sizes = np.where(self.enclosed & ~brief.logs, sizes[0], sizes)
        return Faces(self.settings, *point, brief.slack, brief.ctol, sizes, units, probes)

    def _stakes(self) -> Stakes | None:
        """None if there is a descent already, or the noise would hide one along a kink."""
        if not self.quiet or self.refuted:
            return None
        brief, space = self.brief, self.settings.space
        idle = np.minimum(abs(self.x), abs(self.x - space.x0)) < 1e-3 * brief.steps
        value = abs(self.f) * (not self.zero)
        wide = brief.steps > 1e-3 * scales(space, self.x, brief.steps)[1]  # as a retest must be
        coarse = self.decisive > self.grain > _COARSE * abs(self.f) > _COARSE * self.decisive
        rounding = partial(self.only_rounding, self.rungs.slopes)
        return Stakes(
            value=value or inf,
            decisive=self.decisive,
            claimed=brief.decisive > 0,
            turns=brief.turns and bool(wide[space.free].all()) and not coarse,
            idle=bool(idle[space.free].any()),
            agreed=brief.smooth or self.vanished,
            residue=rounding if brief.decisive > 0 and value else None,
            settled=bool(self.residue or (self.negligible and self.trusted)),
        )

    def _note(self, doubt: Doubt) -> None:
        self.doubt = max(self.doubt, doubt)

    def _lagrangian(self, X: Floats) -> Procedure[Floats]:
        probed, gamma = (yield from evaluate(X, self.settings.popsize)), self.brief.multipliers
        with np.errstate(all="ignore"):
            return np.asarray(
                probed.values + (probed.G - self.g)[:, gamma != 0] @ gamma[gamma != 0]
            )

    def _slide(self, step: Floats) -> Procedure[float]:
        """Go up a ladder both ways until the values rise. Returns the curvature over the step."""
        x, box = self.x, reach(self.settings.space, self.x)
        Y, lowest, bends = np.array([step, -step]), np.zeros(2), []
        while Y.any() and (abs(Y) <= np.maximum(abs(x), self.brief.steps)).all():
            rise = (yield from self._try(np.clip(x + Y, *box))) - self.f
            falling = rise < lowest + self.brief.slack
            Y, lowest = RUNG * Y[falling], np.minimum(lowest, rise)[falling]
            bends.append(sum(rise.tolist()))
        return bends[0] if bends else 0.0

    def _scales(self) -> Procedure[Floats]:
        """A start at 0 gets an extent for ordinary units. That is too long if the values have
        levelled off within it, as a potential does: steep walls would have gone on rising."""
        space, steps = self.settings.space, self.brief.steps
        sizes, own = scales(space, self.x, steps), np.maximum(abs(self.x), steps)
        guessed = (space.x0 == 0) & ~(space.integer | self.brief.logs) & (sizes[1] > _FAR * own)
        if guessed.any():
            found = yield from effects(self._values, space, self.x, self.f, sizes[1] * guessed)
            sizes[1] = np.where(
                guessed & (found > 0) & (found < _BOUNDED * abs(self.f)), own, sizes[1]
            )
        return sizes

    def unkink(self) -> Procedure[None]:
        """Go down any sharp valley, or along the constraints, and note what doubt remains."""
        self.doubt = Doubt.NONE
        if self.project:
            yield from self.faces().explore(self.project)
        elif self.rungs:
            yield from self._unkink()

    def _unkink(self) -> Procedure[None]:
        """The kinks of a point that no constraint holds."""
        space, brief = self.settings.space, self.brief
        if not (stakes := self._stakes()):
            return
        plain = Plain(space, brief.logs, np.fmax(self.x, self.edges))
        u, sizes = plain.exp(self.x), (yield from self._scales())
        sizes = np.where(brief.logs, [u, np.maximum(u, plain.exp(space.x0))], sizes)
        sizes = np.where(self.enclosed, sizes[0], sizes)
        with np.errstate(all="ignore"):
            clear = self.rungs.clear_steps() * np.where(brief.logs, u, 1.0)
            stiff = stakes.stiff(CLEAR * brief.slack * (sizes[1] / clear) ** 2)
        if stiff.sum() < 2 and self.rungs.curve_up(~space.integer):
            return

        def rises(Y: Floats) -> Procedure[Floats]:
            return (yield from self._try(plain.log(u + Y))) - self.f

        h = np.where(space.integer, inf, self.rungs.first_rises(plain))
        room = abs(np.array(reach(plain.space, u)) - u)
        # Extrapolated steps must not lead to where the objective overflows.
        farthest = np.maximum(sizes.max(axis=0), 1e3 * h.max(axis=0, where=h < inf, initial=0))
        room = np.where(brief.logs, room, np.minimum(room, farthest))
        cramped = (RUNG**2 * h > room).any(axis=0)  # for the longer probes that would show a kink
        h[:, self.curved & ~stiff & cramped] = inf
        around = Vicinity(rises, room, brief.slack, self.settings.popsize)
        self._note((yield from unkink(around, h, sizes, stakes)))

    def _with(self, columns: Ints, part: Floats) -> Procedure[Floats]:
        """The values with these variables set to each row. They are inf outside the box."""
        X, found = np.tile(self.x, (len(part), 1)), np.full(len(part), inf)
        X[:, columns], box, popsize = (
            part,
            reach(self.settings.space, self.x),
            self.settings.popsize,
        )
        inside = np.flatnonzero((np.isfinite(X) & (np.clip(X, *box) == X)).all(axis=1))
        for k in range(0, inside.size, popsize):
            found[inside[k : k + popsize]] = yield from self._try(X[inside[k : k + popsize]])
        return found

    def combine(self, walk: bool) -> Procedure[None]:
        """Look for a descent that no one variable has: by a ladder in the direction of least
        curvature, and then by a walk along any level valley."""
        space, x, h = self.settings.space, self.x, self.rungs.clear_steps()
        low, high = reach(space, x)
        columns = np.flatnonzero((h > 0) & (x - h > low) & (x + h < high) & ~space.integer)
        if columns.size < 2:
            return
        h, step = h[columns], np.zeros(x.size)
        H = yield from hessian(self._values, x, self.f, columns, h)
        blur = _ROUNDINGS * EPS * (np.maximum(abs(x), self.brief.logs)[columns] / h).max()
        least, step[columns] = np.linalg.eigvalsh(H)[0], h * principal_axes(H)[0]
        # Values with few digits leave some curvature in any Hessian, but not along the valley.
        measured = yield from self._slide(step)
        rounding = 2 * columns.size * self.grain
        self.isolated = bool(2 * measured > least > max(FAINT, blur) * H.max() + rounding)
        yield from self.excuse()
        if walk and not (self.improved or self.residue) and (H.diagonal() > 0).all():
            valley = Valley(x[columns], self.f, h, self.brief.slack, self.brief.logs[columns])
            yield from valley.explore(partial(self._with, columns), H)

    @property
    def smooth(self) -> bool:
        """Whether a Hessian can be trusted to show any valley."""
        fine = self.grain < _FINE * self.brief.slack and self.brief.smooth and not self.project
        return (fine or self.isolated) and self.rungs.curve_up(~self.settings.space.integer)

    def _straight(self, free: Mask) -> Procedure[None]:
        """Follow any valley of these variables that is straight without the logarithms."""
        space, brief = self.settings.space, self.brief
        plain = Plain(space, brief.logs, np.fmax(self.x, self.edges))
        u, h = plain.exp(self.x), self.rungs.first_rises(plain).min(axis=0)

        def rises(Y: Floats) -> Procedure[Floats]:
            return (yield from self._try(np.where(free, plain.log(u + Y), self.x))) - self.f

        room = abs(np.array(reach(plain.space, u)) - u)
        slack = max(brief.slack, min(self.grain, self.decisive))
        around = Vicinity(rises, room, slack, self.settings.popsize)
        trough = Trough(around.only(np.flatnonzero(free)), h[free], abs(self.f))
        yield from trough.explore()
        whole = (free | space.integer)[space.free].all()
        if self.doubt is Doubt.OPEN and whole and not self.refuted:
            if (yield from trough.attracts(self.decisive)):
                self.doubt = Doubt.NONE

    def trek(self) -> Procedure[None]:
        """Follow any level valley in which no Hessian serves."""
        brief, h = self.brief, self.rungs.clear_steps()
        if not self._stakes() or self.residue or abs(self.f) <= self.decisive:
            return
        free = (h > 0) & (h < inf) & ~self.settings.space.integer
        if self.project:
            free &= ~self.project.tied(self.x, equalities=True).any(axis=0)
        if free.sum() > 1:
            yield from self._straight(free)
        if free.sum() > 1 and not self.refuted:
            ravine = Ravine(self.x[free], self.f, h[free], brief.slack, brief.logs[free])
            values = partial(self._with, np.flatnonzero(free))
            closed = yield from ravine.explore(values, self.settings.popsize)
            self.enclosed = free & (closed and not (self.project and self.project.thin))
            if self.enclosed.any() and self.doubt is Doubt.OPEN:  # a far start has raised it
                yield from self.unkink()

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
    kinked, adrift, state.checked = False, False, state.f
    walked = np.full(state.x.size, inf)  # where the latest walks along valleys began
    for moves in range(1 + _MOVES if repeatable and state.f < inf else 0):
        if settings.space.choices.size:
            yield from state.choose()
        kinked |= yield from state.climb()
        if not moves:
            yield from state.wake()
        adrift = adrift or (yield from state.adrift())
        fresh = abs(state.f) > gone and not (abs(state.x - walked) <= LOCAL * abs(state.x)).all()
        if not state.project and state.rungs and brief.pairs and not state.refuted:
            yield from state.combine(walk=brief.smooth and fresh)
        yield from state.unkink()
        if fresh and brief.pairs and state.rungs and (kinked or not state.smooth):
            yield from state.trek()
        walked = state.x if fresh else walked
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
