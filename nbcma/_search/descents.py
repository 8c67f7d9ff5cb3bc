"""Probes for a way down that no single variable has: along a valley, a kink or the constraints."""

from dataclasses import replace
from functools import partial
from math import inf, sqrt

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats, Ints
from .._problem.parsing import Mask
from .._problem.settings import Settings
from .curvature import FAINT, hessian, principal_axes
from .face import Faces, Probes, other_units
from .findings import Brief
from .first_steps import scales
from .gauge import effects
from .kinks import Doubt, Stakes, unkink
from .plain import Plain
from .probing import Log, Procedure, evaluate, reach
from .ravine import Ravine
from .rungs import CLEAR, RUNG
from .tilt import Tilt
from .together import Together
from .trough import Trough
from .valley import Valley
from .vicinity import Vicinity

_FAR = 1e3  # times a variable's size and step: an extent that may be far too long
_BOUNDED = 10.0  # times the value: a change over that extent which no wall makes
_FINE = 0.01  # of the slack: values that can differ by less are not rounded
_COARSE = 1e-6  # of the value: on such steps of rounding a retest stalls where the run did
_MARGIN = 0.01  # of the value
_ROUNDINGS = 30  # of x: by so much may the steps of a Hessian seem to be off


class Descents(Together):
    def __init__(self, settings: Settings, brief: Brief, log: Log) -> None:
        super().__init__(settings, brief, log)
        self.doubt, self.quiet = Doubt.NONE, True
        self.enclosed = np.zeros(self.x.size, bool)  # variables that no valley leads far from x
        self.gap = inf  # the least difference between a Hessian's values
        self.overlooked = False  # whether it misses a variable beside a bound, or a logarithm's 0
        self.endless = False  # whether a valley may go on beyond the probes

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

    def _plain(self) -> tuple[Plain, Floats, Vicinity]:
        """The space, the point and its vicinity without the logarithms."""
        plain = Plain(self.settings.space, self.brief.logs, np.fmax(self.x, self.edges))
        x, u = self.x, plain.exp(self.x)

        def rises(Y: Floats) -> Procedure[Floats]:
            return (yield from self._try(np.where(Y == 0, x, plain.log(u + Y)))) - self.f

        room = abs(np.array(reach(plain.space, u)) - u)
        return plain, u, Vicinity(rises, room, self.brief.slack, self.settings.popsize)

    def _unkink(self) -> Procedure[None]:
        """The kinks of a point that no constraint holds."""
        space, brief = self.settings.space, self.brief
        if not (stakes := self._stakes()):
            return
        (plain, u, around), sizes = self._plain(), (yield from self._scales())
        sizes = np.where(brief.logs, [u, np.maximum(u, plain.exp(space.x0))], sizes)
        sizes = np.where(self.enclosed, sizes[0], sizes)
        with np.errstate(all="ignore"):
            clear = self.rungs.clear_steps() * np.where(brief.logs, u, 1.0)
            stiff = stakes.stiff(CLEAR * brief.slack * (sizes[1] / clear) ** 2)
        if stiff.sum() < 2 and self.rungs.curve_up(~space.integer):
            return
        h = np.where(space.integer, inf, self.rungs.first_rises(plain))
        # Extrapolated steps must not lead to where the objective overflows.
        farthest = np.maximum(sizes.max(axis=0), 1e3 * h.max(axis=0, where=h < inf, initial=0))
        room = np.where(brief.logs, around.room, np.minimum(around.room, farthest))
        cramped = (RUNG**2 * h > room).any(axis=0)  # for the longer probes that would show a kink
        h[:, self.curved & ~stiff & cramped] = inf
        self._note((yield from unkink(replace(around, room=room), h, sizes, stakes)))

    def _with(self, columns: Ints, part: Floats) -> Procedure[Floats]:
        """The values with these variables set to each row. They are inf outside the box."""
        X, found = np.tile(self.x, (len(part), 1)), np.full(len(part), inf)
        X[:, columns], space, popsize = part, self.settings.space, self.settings.popsize
        # A walk may come any number of decades nearer to a bound, but not onto it.
        inside = np.flatnonzero((((space.low < X) & (space.high > X)) | (self.x == X)).all(axis=1))
        for k in range(0, inside.size, popsize):
            found[inside[k : k + popsize]] = yield from self._try(X[inside[k : k + popsize]])
        return found

    def _measure(self, X: Floats) -> Procedure[Floats]:
        values = yield from self._values(X)
        self.gap = np.diff(np.unique(values[values < inf])).min(initial=self.gap)
        return values

    def combine(self, walk: bool) -> Procedure[None]:
        """Look for a descent that no one variable has: by a ladder in the direction of least
        curvature, and then by a walk along any level valley."""
        space, x, h = self.settings.space, self.x, self.rungs.clear_steps()
        low, high = reach(space, x)
        real, roomy = (h > 0) & (h < inf) & ~space.integer, (x - h > low) & (x + h < high)
        if self.project:  # the probes along the constraints serve the others
            real &= ~self.project.tied(x).any(axis=0)
        columns, vanishing = np.flatnonzero(real & roomy), self.brief.logs & (h > 1)
        self.overlooked = bool((real & (vanishing | ~roomy)).any())
        if columns.size < 2:
            return
        h, step = h[columns], np.zeros(x.size)
        H = yield from hessian(self._measure, x, self.f, columns, h)
        blur = _ROUNDINGS * EPS * (np.maximum(abs(x), self.brief.logs)[columns] / h).max()
        (least, second), step[columns] = np.linalg.eigvalsh(H)[:2], h * principal_axes(H)[0]
        # Values with few digits leave some curvature in any Hessian, but not along the valley.
        measured = yield from self._slide(step)
        faint = max(FAINT, blur) * H.max() + 2 * columns.size * min(self.grain, self.gap)
        isolated = bool(2 * measured > least > faint)
        if not self.project:
            self.isolated = isolated
            yield from self.excuse()
        # A bend can pass for a curvature here, and for an end in `trek`. So only kinks bar a walk.
        walk &= self.brief.smooth or isolated or self.rungs.curve_up(~space.integer)
        if walk and not (self.improved or self.residue) and (H.diagonal() > 0).all():
            valley = Valley(x[columns], self.f, h, self.brief.slack, self.brief.logs[columns])
            yield from valley.explore(values := partial(self._with, columns), H)
            if second < faint and not self.refuted:
                yield from valley.explore_floor(values)
            # Logarithms bend a straight valley, which gives its floor a curvature.
            self.endless |= bool(valley.tangents) and (any(valley.logs) or not isolated)

    @property
    def _fine(self) -> bool:
        """Whether the run's values have agreed, and not by rounding."""
        return self.grain < _FINE * self.brief.slack and self.brief.smooth

    @property
    def smooth(self) -> bool:
        """Whether a Hessian can be trusted to show any valley."""
        trusted = ((self._fine and not self.project) or self.isolated) and not self.overlooked
        return trusted and self.rungs.curve_up(~self.settings.space.integer)

    def _walkers(self) -> Mask:
        """The variables whose valleys are worth following."""
        brief, h = self.brief, self.rungs.clear_steps()
        free = (h > 0) & (h < inf) & ~self.settings.space.integer
        settled = not self._stakes() or self.residue or abs(self.f) <= self.decisive
        # Only a success must rule out a valley. To rescue a failure, a restart is the better bet.
        if settled or (brief.restart and (not brief.decisive or self.doubt is Doubt.OPEN)):
            return np.zeros(h.size, bool)
        if self.project:
            free &= ~self.project.tied(self.x, equalities=True).any(axis=0)
        return np.asarray(free & (free.sum() > 1))

    def _among(self, free: Mask) -> Procedure[tuple[Vicinity, Floats, Floats]]:
        """These variables without the logarithms: the vicinity, the point, and steps that rise."""
        plain, u, around = self._plain()
        around = replace(around, slack=max(around.slack, (yield from self.rounding(free))))
        h = self.rungs.first_rises(plain).min(axis=0)
        return around.only(np.flatnonzero(free)), u[free], h[free]

    def _straight(self, free: Mask) -> Procedure[None]:
        """Follow any valley of these variables that is straight without the logarithms."""
        space, (around, _, h) = self.settings.space, (yield from self._among(free))
        trough = Trough(around, h, abs(self.f))
        self.endless |= not (yield from trough.explore())
        whole = (free | space.integer)[space.free].all()
        doubted = self.doubt is Doubt.OPEN and whole and not self.refuted
        # A return proves nothing if its margin is much of all that there is to gain.
        telling = self.decisive < _MARGIN * abs(self.f)
        if doubted and telling and (yield from trough.attracts(self.decisive)):
            self.doubt = Doubt.NONE

    def trek(self, kinked: bool) -> Procedure[None]:
        """Follow any level valley in which no Hessian serves."""
        brief, h = self.brief, self.rungs.clear_steps()
        if not (free := self._walkers()).any():
            return
        ravine = Ravine(self.x[free], self.f, h[free], brief.slack, brief.logs[free])
        enough = self.f - max(ravine.ample, self.decisive)
        # If only constraints bar the Hessian, a corridor that ends close by hides no other.
        kinked |= bool(self.rungs.sharp(free).all(axis=0).any())
        if murky := kinked or not (self.project and self._fine):
            yield from self._straight(free)
        if self.lowest[0] < enough:
            return
        values = partial(self._with, np.flatnonzero(free))
        closed = yield from ravine.explore(values, self.settings.popsize)
        self.enclosed = free & (closed and not (self.project and self.project.thin))
        if self.enclosed.any() and self.doubt is Doubt.OPEN:  # a far start has raised it
            yield from self.unkink()
        if not (murky or closed or self.lowest[0] < enough):
            yield from self._straight(free)

    def tilt(self) -> Procedure[bool]:
        """Look beyond the probes along a straight valley, and return whether there may be one. If
        terms as large as the variables cancel, their rounding can have made it seem to end."""
        if not (free := self._walkers()).any():
            return False
        around, u, h = yield from self._among(free)
        coarse = EPS * abs(u) / sqrt(around.slack / abs(self.f) / CLEAR) > h
        if suspect := self.endless or bool(coarse.any()):
            yield from Tilt(around, u, h).explore()
        return suspect
