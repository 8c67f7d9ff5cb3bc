"""When a run is over, and why. The tests cost O(n) a generation and keep a fixed-size record."""

from math import inf, sqrt

from .jit import kernel
from .simd import axpby
from .state import State

# The criteria, by code. Checkpoints store the names.
NAMES = (
    None, "ftarget", "ftol", "xtol", "precision", "fixed", "maxfev", "maxiter", "maxtime",
    "nonfinite", "flat", "stagnation", "noeffect", "condition", "diverged", "callback",
)  # fmt: skip
(
    RUNNING, FTARGET, FTOL, XTOL, PRECISION, FIXED, MAXFEV, MAXITER, MAXTIME,
    NONFINITE, FLAT, STAGNATION, NOEFFECT, CONDITION, DIVERGED, CALLBACK,
) = range(len(NAMES))  # fmt: skip

TRAIL = 48  # generations sampled for the stagnation test
_EPS = 2.0**-52
_BLIND = 20  # generations spent in search of a first finite or different value


@kernel
def _tolerance(s: State) -> float:
    """ftol, scaled down for an objective that varies little, and not below rounding errors."""
    return max(s.ftol * min(1.0, s.f_unit), min(8.0 * _EPS * abs(s.low), 0.01 * s.f_unit))


@kernel
def watch_values(s: State) -> None:
    """The tests on a generation's values."""
    low, high = s.low, s.high
    s.blank = s.blank + 1 if low == inf else 0
    if s.blank:
        s.flat = s.streak = 0
        if s.blank >= (_BLIND if s.run_f == inf else 3 * _BLIND):
            s.verdict = NONFINITE if s.run_f == inf else STAGNATION
        return
    if high > low:
        s.spread = high - low
        if s.f_unit == 0.0:  # the median is safe from penalties on the worse half
            s.f_unit = s.level - low if low < s.level < inf else min(s.spread, abs(low) or 1.0)

    tolerance = _tolerance(s)
    # Integer variables never stop moving, so there only the best values can settle.
    top = low if s.integers.size else high
    s.streak_low, s.streak_high = min(s.streak_low, low), max(s.streak_high, low)
    if s.streak == 0 or s.streak_high - s.streak_low >= tolerance:
        s.streak, s.streak_low, s.streak_high = 0, low, low
    s.streak += 1
    s.flat = s.flat + 1 if s.values[s.order[(3 * s.lam) // 4]] == low else 0

    window = 10 + 30 * s.n // s.lam + s.patience
    if s.f_unit == 0.0:
        if s.flat >= _BLIND:
            s.verdict = FLAT
    elif s.flat >= window or (s.streak >= window and top - low < tolerance):
        # Equal values are convergence if they drew together until rounding, be it in single
        # precision, hid the differences. After a jump they are a plateau.
        rounding = min(1e-6 * abs(low), 0.01 * s.f_unit)
        if s.spread <= max(tolerance, rounding) or s.integers.size:
            if s.ftol > 0.0:
                s.verdict = FTOL
        elif s.flat >= window:
            s.verdict = FLAT


@kernel
def watch_rival(s: State) -> None:
    """Give up a later run that has settled far above an earlier one, instead of polishing it."""
    if s.outdone == 0:
        s.outdone_from = s.level
    change = max(s.outdone_from, s.level) - s.low
    s.outdone = s.outdone + 1 if s.low - s.rival > s.max_gap * change else 0
    if (s.outdone - s.patience) * s.pace > 3 + 3 * s.n / s.lam and not s.verdict:
        s.verdict = STAGNATION


@kernel
def watch_progress(s: State) -> None:
    """Stagnation: neither the best nor the median values fall over a window that grows."""
    s.age += s.pace
    if s.age < s.trail_next:
        return
    window = max(100.0 + 100.0 * s.n * sqrt(s.n) / s.lam + s.patience, 0.2 * s.age)
    s.trail_next = int(s.age + window / TRAIL + 0.5)
    trail, third = s.trail, TRAIL // 3
    trail[0, s.trail_size], trail[1, s.trail_size] = s.low, s.level
    s.trail_size += 1
    if s.trail_size < TRAIL:
        return
    wins = 0  # of the newest third over the oldest, pair by pair
    for row in range(2):
        count = 0
        for old in range(third):
            for new in range(2 * third, TRAIL):
                count += trail[row, new] < trail[row, old]
        wins = max(wins, count)
        for k in range(2 * third):
            trail[row, k] = trail[row, k + third]
    s.trail_size = 2 * third
    if 2 * wins <= third * third and s.age - s.run_age > 0.5 * window and not s.verdict:
        # An objective's own rounding errors can exceed ftol when its minimum is large.
        settled = s.high - s.low < min(s.ftol * abs(s.low), 1e-6 * s.f_unit)
        s.verdict = FTOL if settled else STAGNATION


@kernel
def keep_in_range(s: State) -> None:
    """Update `stds` and `widest`, and hold them where floats work."""
    stds, D, norms, sigma0, sigma = s.stds, s.D, s.norms, s.sigma0, s.sigma
    widest = 0.0
    for j in range(s.n):
        stds[j] = sigma * D[j] * norms[j]
        widest = max(widest, stds[j] / sigma0[j])
    factor = min(max(widest, 1e-150), 1e50) / widest if widest > 0.0 else 1.0
    if factor != 1.0 or not 1e-170 < sigma < 1e100:
        for j in range(s.n):
            D[j] *= sigma * factor
            stds[j] *= factor
        s.sigma = 1.0
    s.widest = widest


@kernel
def _at_rest(s: State) -> bool:
    """Whether the steps have been small for a while, and have not added up to a journey."""
    if s.resting == 0:
        axpby(1.0, s.mean, 0.0, s.rest_mean)
    s.resting += 1
    if s.resting <= 10 + 10 * s.n // s.lam:
        return False
    for j in range(s.n):
        allowed = max(s.xtol * s.x_unit[j], 10.0 * _EPS * abs(s.mean[j]), 1e-140 * s.sigma0[j])
        if abs(s.mean[j] - s.rest_mean[j]) > 3.0 * allowed:
            s.resting = 0
    return s.resting > 0


@kernel
def watch_steps(s: State) -> None:
    """The tests on the distribution."""
    mean, stds, x_unit, widest = s.mean, s.stds, s.x_unit, s.widest
    s.peak = max(s.peak, widest)
    if s.sigma < s.least_sigma:
        s.least_sigma, s.least_widest = s.sigma, widest
    moving = small = numb = coarse = 0
    for j in range(s.n):
        is_small = stds[j] <= s.xtol * x_unit[j]
        is_still = mean[j] + 0.2 * stds[j] == mean[j]
        small += is_small
        moving += not (is_small or is_still)
        coarse += stds[j] > 1e-30 * x_unit[j]
        numb += is_still and stds[j] > 0.01 * s.peak * s.sigma0[j]
    if (moving and widest > 1e-145) or s.blank or s.integers.size:
        s.resting = 0
    elif _at_rest(s) and s.verdict != FTOL:
        s.verdict = XTOL if small == s.n else PRECISION
        if moving and coarse:  # the steps have only reached their floor, below a vast sigma0
            s.verdict = STAGNATION
        # Steps also vanish by chance under noise, but then the values do not come together.
        if s.f_unit == 0.0 or (widest < 1e-6 and 1e-3 * s.f_unit < s.quartile - s.low < inf):
            s.verdict = STAGNATION
    if widest > 1e30 or (s.sinking and s.verdict):  # or ran into overflow
        s.verdict = DIVERGED
    elif numb:  # rounding stops a variable that has not converged
        s.verdict = NOEFFECT
    elif s.verdict:
        return
    elif s.condition > s.max_condition:
        s.verdict = CONDITION
    elif s.sigma * s.least_widest > s.max_creep * s.least_sigma * max(widest, s.least_widest):
        s.verdict = STAGNATION  # sigma grows only as fast as C shrinks: the run creeps
    elif s.age > s.max_age or s.nfev >= s.run_maxfev:
        s.verdict = MAXITER


@kernel
def confirm(s: State) -> None:
    """Put a doubtful convergence to the test: widen the steps and go on. It stands only if the
    run shrinks a second time onto the same value.

    Steps can vanish on a slope in a variant without sound step-size control, and in any variant
    on a sharp ridge, where they vanish before the values agree.
    """
    if not FTOL <= s.verdict <= PRECISION:
        return
    widest = s.widest
    limit = 0.01 if s.doubtful else 0.0 if s.verdict == FTOL else 1e-7
    gap = s.level - s.low if s.level < inf else 1e-10 * s.f_unit
    margin = max(100.0 * _tolerance(s), (10 + s.n) * gap)
    if not 1e-100 < widest < limit or (s.checks and abs(s.low - s.claim) <= margin):
        return
    if s.checks >= 3:
        s.verdict = STAGNATION
        return
    factor = min(max(1e3, 1e-4 / widest), 0.3 / widest)
    s.sigma *= factor
    axpby(factor, s.stds, 0.0, s.stds)
    for j in range(s.n if s.U.size else 0):  # a single axis may have vanished
        s.U[j, j] += 1e-4 * s.norms[j]
    s.verdict = s.streak = s.flat = s.resting = s.retrial = s.trail_size = 0
    s.checks += 1
    s.claim, s.run_age, s.saved_f = s.low, s.age, inf


@kernel
def decide(s: State) -> None:
    """Set `stop` from the target, the run's verdict and the budgets, in that order."""
    if s.best_f <= s.ftarget and s.best_f < inf:
        s.stop = FTARGET
    elif s.verdict:
        s.stop = s.verdict
    elif s.nit >= s.maxiter:
        s.stop = MAXITER
    elif s.nfev + s.lam + s.extra > s.maxfev:
        s.stop = MAXFEV
    else:
        s.stop = RUNNING
