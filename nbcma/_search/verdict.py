"""The one place that decides what follows when a run reports its end.

A report is only a claim. It becomes the verdict on the best point once the run is known to have
ended there, has returned there where that is in doubt, and no probe around the point is better.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import inf

import numpy as np

from .._kernels.rounding import COARSE
from .._kernels.run import Run
from .._kernels.stopping import CANCELLED, EPS, REPORTS, SINGLE, tolerances
from .._kernels.tally import Tally
from .._native.jit import Floats
from .._problem.settings import TOLERANCE, Settings
from .findings import Finding
from .mapping import mean_and_stds
from .outcomes import CONVERGED
from .probing import MOST_PAIRED
from .projection import BAND

_HOPELESS = frozenset({"fixed", "nonfinite", "diverged", "noeffect"})  # no further run can help
_LOOSE = 0.01  # of the first steps: above it a run has stopped by a loose tolerance, not collapsed
_GAP = 1e-7  # relative: between a feasible value and the Lagrangian's
_GAIN = 1e-6  # relative: between two feasible values, more than any multiplier can excuse
_APART = 1e-8  # of the first values' spread: what values may differ by at xtol's default
_DEAREST = 100.0  # times the first values' spread: the most that a multiplier's term may vary
_DIGITS = 1e-7  # of a variable: steps below it have found its value, whatever the units
_GRAINS = 1e5  # times the least difference of two values: what rounding within them may add up to
_SAME = 0.01  # of each variable: within it two points of almost equal value are one minimum
_DEPTHS = 3  # times that a run may go five further digits towards 0
_RETESTS = 3  # of one run
_SETBACKS = 4  # runs that may go on from a best point although the one before did not converge
_FOLLOW_UPS = 20  # and such runs in all, besides two for each discrete variable


class Action(Enum):
    CHECK = auto()  # probe around the best point, and ask again
    RETEST = auto()  # widen the steps: the run must return to the same value
    FOLLOW_UP = auto()  # begin a run at the best point
    RESCALE = auto()  # the same, with the steps and the tolerances that suit that point
    DEEPEN = auto()  # go on with finer tolerances
    EXTEND = auto()  # give the run its limit on generations once more
    CLOSE = auto()  # the verdict stands: restart, or end the search


def _tolerated(run: Run, value: float) -> float:
    value = abs(value) if value < inf else 0.0
    return 100 * max(tolerances(run.record, value)[1], 8 * EPS * value)


def finest_slack(run: Run, value: float) -> float:
    """The least difference from a value that counts, where no run has converged on it."""
    share = max(SINGLE, 1e4 * run.record.ftol) * abs(value)  # however small the value is
    return min(_tolerated(run, value), max(share, 100 * run.record.error) if value else inf)


def _rounded(run: Run) -> bool:
    """Whether the values have become equal by steps that are small enough to be rounding."""
    record = run.record
    return record.flat > 0 and record.spread <= COARSE * max(record.f_unit, record.max_unit)


def _strict(settings: Settings) -> bool:
    """Whether the values hold no penalties, and the user has loosened no tolerance."""
    limits = settings.limits
    return not settings.constraints and limits.ftol > 0 and not limits.loose


def near_zero(settings: Settings, run: Run, end: "Ending") -> bool:
    """Whether a run has converged on a value that is so small that few of its digits are known."""
    small = run.batch.high > run.batch.low and end.slack > SINGLE * abs(end.level)
    return bool(_strict(settings) and end.stop in CONVERGED and small)


def unsettled(settings: Settings, run: Run, end: "Ending", better: Floats | None = None) -> bool:
    """Whether a run has converged by absolute tolerances alone: both x and the value have few
    digits. That is so on the way to 0, but also where the problem's units are far below x0's.
    The digits of x are those that the run's steps leave alone, or that a `better` point shares."""
    space, (mean, stds) = settings.space, mean_and_stds(run)
    doubt = stds if better is None else abs(better - mean)
    vague = (doubt > _DIGITS * abs(mean))[~space.integer].any()
    if end.stop == "xtol" and end.slack > SINGLE:  # the digits of an offset settle no value
        vague |= (stds > COARSE * abs(mean - space.x0))[~space.integer].any()
    return bool(vague) and near_zero(settings, run, end)


def assumed_unit(settings: Settings, run: Run, end: "Ending") -> float:
    """The first values' spread if the verdict rests on it, and else 0. It does under constraints,
    and where the steps gave out before the values agreed."""
    early = not (end.sure or _rounded(run)) and end.slack > _GAIN * abs(end.level)
    rests = settings.constraints or (_strict(settings) and end.stop in CONVERGED and early)
    return max(run.record.f_unit, run.record.max_unit) if rests else 0.0


def worth_pairs(settings: Settings, run: Run, end: "Ending", follow_up: bool) -> bool:
    """Whether the check may probe each pair of variables. It is worth a larger share of the run's
    cost after a doubt, and where rounding hides differences that ftol would count."""
    n, always = settings.space.n, 100 if settings.constraints else 25
    share = 0.3 if follow_up or EPS * abs(end.level) > run.record.ftol else 0.03
    return n <= MOST_PAIRED and n * n <= max(always, share * run.record.age * run.batch.lam)


def _noisy_level(run: Run) -> float:
    return inf if run.on_penalize and run.penalty.run_f == inf else run.noise.level


@dataclass(frozen=True)
class Ending:
    """What a run's record says about its end."""

    stop: str  # the criterion, if this end holds
    level: float  # the value at which it ended
    slack: float  # the difference of values that it could not resolve
    below: float  # how far below `level` the best value may lie and still be this run's,
    above: float  # and how far above
    sure: bool  # whether the values agreed before the steps gave out
    fine: float = 0.0  # what the check looks for: less than `slack` if that rests on rounding
    limit: float = inf  # a gain above it counts, however large the Lagrangian's terms have grown

    @classmethod
    def of(cls, run: Run, noisy: bool) -> "Ending":
        record, level = run.record, run.batch.low
        report = REPORTS[record.report] or "stagnation"
        if level == inf:
            return cls("stagnation" if report == "abandoned" else report, inf, 0.0, 0.0, 0.0, False)
        absolute = tolerances(record, level)[0]
        recent = [value for value in record.recent.tolist() if value < inf] or [level]
        wobble = max(recent) - min(recent)
        unit = max(record.f_unit, record.max_unit)  # finer tolerances make no rounding finer
        rounded = _rounded(run)
        slack = max(
            _tolerated(run, level),
            10 * (min(wobble, absolute) if report == "ftol" else wobble),  # older values are far
            3 * record.spread * (rounded and not record.discrete),
        )
        if report in ("xtol", "precision"):  # small steps are no excuse for values far apart
            most = max(_APART, 1e3 * max(record.xtol, record.ftol)) * record.f_unit
            slack = max(_tolerated(run, level), min(slack, most))
        # The objective's own rounding can end a run in other ways than a convergence test.
        settled = {
            "flat": rounded,
            "stagnation": wobble <= max(absolute, SINGLE * min(abs(level), unit), CANCELLED * unit),
            "condition": wobble <= absolute,
        }
        stop = "stagnation" if report == "abandoned" else report
        if settled.get(report) and record.f_unit and not noisy:
            stop = "precision"
        below = above = slack
        limit = inf
        if run.on_penalize:
            # Multipliers grow without end where a run is stuck, and must not excuse that.
            most = _DEAREST * min(record.f_unit, run.penalty.first_change or inf)
            prices = np.minimum(
                abs(run.penalty.gamma), most / np.maximum(run.penalty.reach, 1e-100)
            )
            if run.penalty.retested:  # nor does one count that has not held its value
                prices *= abs(run.penalty.gamma - run.penalty.claimed) <= abs(run.penalty.gamma) / 2
            standing = run.penalty.standing
            play = BAND * float(prices @ standing.ctol)  # what a probe may gain on an equality
            slack += 100 * play
            used = np.where(run.penalty.equal, abs(standing.g), standing.g).clip(0, standing.ctol)
            bought = float(prices @ used)  # by the best point, with its violations
            # A constraint that can be met only to within ctol stays in the level, at any price.
            g = abs(run.penalty.last_g) * (abs(run.penalty.last_g) <= standing.ctol)
            below = slack + 3 * (
                bought + float(g @ (abs(run.penalty.gamma) + run.penalty.omega * g))
            )
            # The Lagrangian's minimum is a lower bound, which is exact only with exact multipliers.
            least, best = 0.01 * min(1.0, record.f_unit), run.tally.best_f
            gap = _GAP * max(abs(level), least, 1e-3 * min(run.penalty.terms, most))
            above = below + gap * bool(run.penalty.gamma.any())
            size = max(abs(best), least)
            limit = max(finest_slack(run, best), _GAIN * size, 10 * play)
        fine = slack
        if rounded and level and not (record.discrete or run.on_penalize):
            fine = min(slack, max(SINGLE * abs(level), finest_slack(run, level)))
        return cls(stop, level, slack, below, above, report == "ftol", fine, limit)

    @property
    def decisive(self) -> float:
        """A gain that counts, wherever between `below` and `above` it starts."""
        return min(self.limit, self.below + self.above if self.limit < inf else self.slack)

    def misses(self, value: float) -> bool:
        """Whether a point with this value is better than where the run ended."""
        return value < self.level - self.below


def _too_coarse(run: Run, end: Ending, finding: Finding, best: float, steps: Floats) -> bool:
    """Whether the run has ended too early for the units that were measured at its best point."""
    if not finding.gauge:
        return False
    doubt = max(end.slack, finding.value - best, abs(best - end.level) - end.below)
    accuracy = _GAIN * max(abs(best), finding.gauge.unit)
    loose = max(1.0, run.record.ftol / TOLERANCE, run.record.xtol / TOLERANCE)
    return doubt > loose * accuracy or finding.gauge.refutes(steps)


@dataclass
class Verdict:
    """What is established about the best point, and how far the current run's review has come."""

    stop: str = ""  # how the run that found the point ended
    value: float = inf  # the best value at that time
    slack: float = 0.0
    mean: Floats = field(default_factory=lambda: np.zeros(0))  # that run's answer, if kept
    median: float = inf  # under noise, its last generation's value

    closed: bool = False  # whether the current run's report has been dealt with
    retests: int = 0
    depth: int = 0
    claim: float = inf  # the level before the latest retest
    follow_ups: int = 0  # since the latest restart
    setbacks: int = 0
    began_at: float = inf  # the best value when the current run began

    def covers(self, tally: Tally) -> bool:
        """Whether no point has been found since that is better to a degree that counts. Far from
        the checked point any gain counts: the values may go on falling there."""
        slack, kept = self.slack, self.stop in CONVERGED and self.mean.size == tally.best_x.size
        if kept and (abs(tally.best_x - self.mean) > _SAME * abs(self.mean)).any():
            slack = 0.0
        return bool(self.stop) and tally.best_f >= self.value - slack

    def converged(self, tally: Tally) -> bool:
        return self.stop in CONVERGED and self.covers(tally)

    def begin_run(self, best_f: float, follow_up: bool) -> None:
        self.closed, self.retests, self.began_at = False, 0, best_f
        if not follow_up:
            self.follow_ups = self.setbacks = self.depth = 0

    def _close(self, stop: str, value: float, slack: float) -> Action:
        self.stop, self.value, self.slack, self.closed = stop, value, slack, True
        return Action.CLOSE

    def _confirm(self, settings: Settings, tally: Tally, stop: str, slack: float) -> Action:
        self.mean = tally.best_x.copy() if _strict(settings) else np.zeros(0)
        return self._close(stop, tally.best_f, slack)

    def _retest(self, run: Run, end: Ending, steps: Floats) -> Action | None:
        """None if the run has passed its retest or needs none. CLOSE if it has failed them all."""
        n = run.dist.n
        shares = (run.dist.stds[:n] / steps)[run.record.continuous[:n] > 0]
        loose = shares.size and shares.min() >= _LOOSE and not run.record.flat
        if not shares.size or loose or shares.max() < 1e-100:
            return None
        if self.retests and abs(end.level - self.claim) <= end.above:
            return None
        if self.retests >= _RETESTS:
            return Action.CLOSE
        self.retests, self.claim = self.retests + 1, end.level
        return Action.RETEST

    def may_deepen(self, stop: str) -> bool:
        """Whether a step to finer tolerances is left after such an end."""
        return self.depth < (1 if stop == "precision" else _DEPTHS)

    def _deepen(self, stop: str = "") -> bool:
        if deeper := self.may_deepen(stop):
            self.depth, self.retests = self.depth + 1, 0
        return deeper

    def _may_go_on(self, settings: Settings) -> bool:
        most = _FOLLOW_UPS + 2 * settings.space.discrete
        return self.follow_ups < most and self.setbacks < _SETBACKS

    def review(
        self,
        settings: Settings,
        run: Run,
        steps: Floats,
        doubtful: bool,
        last: bool,
        finding: Finding | None,
    ) -> Action:
        """What follows the run's report, and the check's finding if there has been one.

        `steps` are the search's first, `doubtful` is whether this method's steps can vanish away
        from a minimum, and `last` whether no restart remains.
        """
        end, best = Ending.of(run, noisy=False), run.tally.best_f
        if finding and end.fine < end.slack > 100 * finding.grain:  # a plateau, and no rounding
            fine = min(end.fine, max(finest_slack(run, best), _GRAINS * finding.grain))
            end = replace(end, slack=fine, below=fine, above=fine)
        stop, checked = end.stop, best if finding is None else finding.value
        claims, above = stop in CONVERGED, end.misses(checked)
        failure = "stagnation" if claims else stop
        nothing_new = self.covers(run.tally) and (self.stop in CONVERGED or not claims or above)
        if nothing_new and not (last and self.stop not in CONVERGED and self._may_go_on(settings)):
            return self._close(self.stop, self.value, self.slack)
        unseen = settings.constraints and best == inf and not finding  # the check may find a way in
        if stop in _HOPELESS or (run.record.f_unit == 0 and not (above or unseen)):
            return self._close(stop, best, 0.0)

        doubtful |= bool(settings.constraints) or not end.sure or bool(finding and finding.kinked)
        doubtful |= self.setbacks > 0  # a fresh run can stall in the valley that another failed in
        improved = best < checked - end.limit or (
            best < checked - end.slack and end.misses(best)
            if claims and not above
            else best < checked - finest_slack(run, best)
        )
        # With at most one real variable, the check leaves no direction untried.
        exhaustive = settings.space.n - settings.space.integers <= 1
        if claims and doubtful and not (above or improved or exhaustive):
            action = self._retest(run, end, steps[settings.space.free])
            if action is Action.RETEST:
                return action
            claims = action is None
        if finding is None:
            # A run that failed is left to the next restart. Given its sigma0, a method that is
            # known to collapse is shown as it is.
            studied = settings.method.collapses and settings.space.sigma0 is not None
            if claims or above or (last and not studied and self._may_go_on(settings)):
                return Action.CHECK
            return self._close(failure, best, 0.0)

        high = finding.flat and best > (1 + COARSE) * run.penalty.standing.usual > 0
        if finding.raised or (high and not improved):
            return self._close("flat", best, 0.0)  # a plateau above other values: failures, perhaps
        if not finding.repeatable and not (claims and end.sure and not above):
            self.setbacks = _SETBACKS  # under noise a lower value is luck
            return self._close("stagnation", best, inf)
        lowered = not improved and best < checked - finest_slack(run, best)
        unresolved = finding.unresolved or (
            lowered and end.sure and unsettled(settings, run, end, run.tally.best_x)
        )
        if claims and unresolved and not finding.residue and self._deepen(stop):
            return Action.DEEPEN
        if finding.gauge and (not claims or _too_coarse(run, end, finding, best, steps)):
            if self._deepen():
                return Action.RESCALE
            claims = exhaustive = False
        if finding.unproven and not (improved or lowered):
            # A far start has left a small value with few digits, and so a curve may seem a kink.
            blunt = settings.constraints and end.slack > _APART * abs(best) and not self.depth
            if claims and blunt and self._deepen(stop):
                return Action.DEEPEN
            return self._close(failure, best, 0.0)
        if best < inf and not (improved or finding.unproven) and finding.vanished is None:
            if stop == "flat" and finding.basin and not above:
                return self._confirm(settings, run.tally, "precision", finest_slack(run, best))
            if claims and not above and best <= end.level + end.above:
                if finding.residue and best >= 0:  # a point that is nearer to 0 is no better
                    self.mean = np.zeros(0)
                    return self._close(stop, best, best)
                return self._confirm(settings, run.tally, stop, min(end.below, end.limit))
            if exhaustive:
                return self._confirm(settings, run.tally, "ftol", finest_slack(run, best))
        self.setbacks += not claims or not best < self.began_at - end.slack
        self.follow_ups += 1
        # A restart is a better bet than a second try from a point that the first could not lower.
        futile = self.follow_ups > 1 and best >= self.began_at - finest_slack(run, best)
        if (futile and not last and (above or not claims)) or not self._may_go_on(settings):
            return self._close(failure, best, 0.0)
        # A run that was only out of time has learnt a shape, which a new one would lack.
        aged = stop == "maxiter" and run.record.age > run.record.max_age and not above
        self.depth *= aged or bool(settings.constraints)
        return Action.EXTEND if aged else Action.FOLLOW_UP

    def prefers(self, run: Run) -> bool:
        """Under noise: whether the current run's mean is a better answer than an earlier run's.

        Of two with the same level, one that converged is the better.
        """
        level = _noisy_level(run)
        if not self.stop or not self.mean.size:
            return True
        lead = (REPORTS[run.record.report] in CONVERGED) - (self.stop in CONVERGED)
        return bool(level < self.value + lead * self.slack)

    def review_noisy(
        self,
        settings: Settings,
        run: Run,
        steps: Floats,
        doubtful: bool,
        mean: Floats,
        finding: Finding | None,
    ) -> Action:
        """Single values prove nothing, so runs compare by their medians. But where a run converges
        the noise has faded, and probes can show a step that the run could not see."""
        end = Ending.of(run, noisy=True)
        stop = end.stop
        doubtful |= bool(settings.constraints) or not end.sure or bool(finding and finding.kinked)
        if stop in CONVERGED and doubtful:
            action = self._retest(run, end, steps[settings.space.free])
            if action is Action.RETEST:
                return action
            stop = "stagnation" if action else stop
        if stop in CONVERGED:
            if not finding:
                return Action.CHECK
            if finding.unresolved and self._deepen(stop):
                return Action.DEEPEN
            least = end.decisive if finding.quiet else 1e3 * end.slack
            best = min(finding.value, finding.lowest[0] if finding.lowest else inf)
            improved = best < finding.value - least
            coarse = not improved and _too_coarse(run, end, finding, best, steps)
            if coarse and self._deepen():
                return Action.RESCALE
            # The mean itself can lie just beyond a wall.
            astray = finding.value > end.level + 1e3 * max(end.above, finest_slack(run, end.level))
            if improved or (finding.quiet and finding.vanished is not None):
                self.follow_ups += 1
                if self._may_go_on(settings):
                    return Action.FOLLOW_UP
                stop = "stagnation"
            elif coarse or finding.unproven or astray:
                stop = "stagnation"
        if not self.prefers(run):
            return self._close(self.stop, self.value, self.slack)
        self.mean, self.median, level = mean, run.tally.best_f, _noisy_level(run)
        return self._close(stop, level, 100 * tolerances(run.record, min(level, 1e300))[0])
