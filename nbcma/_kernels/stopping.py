"""The stop tests. They only report: `_confirm/rule.py` decides what follows from a report.

They cost O(n) a generation and keep a record of fixed size.
"""

from math import inf, sqrt

from .._native.jit import Floats, kernel
from .._native.simd import axpby
from .._native.structure import Structure, Table, Vector, saved, structure
from .batch import Batch
from .distribution import Distribution

# The reports, by code. Checkpoints store the names. "stagnation" is a long time without progress,
# and "abandoned" is any other sign that the run leads nowhere.
REPORTS = (
    None, "ftol", "xtol", "precision", "fixed", "maxiter", "nonfinite", "flat", "stagnation",
    "noeffect", "condition", "diverged", "abandoned",
)  # fmt: skip
(
    NONE, FTOL, XTOL, PRECISION, FIXED, MAXITER, NONFINITE, FLAT, STAGNATION,
    NOEFFECT, CONDITION, DIVERGED, ABANDONED,
) = range(len(REPORTS))  # fmt: skip

EPS = 2.0**-52
TOLERANCE = 1e-11  # the default of ftol and xtol
NOISE = 1e-9  # relative: values that differ by less may come from a sum in another order
TRAIL = 48  # generations sampled for the stagnation test
RECENT = 16  # generations whose best values show how finely a run has resolved the objective

# Generations spent in search of a first finite or different value. Steps grow by 1.5 in each,
# which is 3,000 times in all.
_BLIND = 20
# Generations spent on the way back to a better value. Steps halve in each, to 1e-18 in all.
_LOST = 60
# A run in a valley of condition number c gains about 100 / c of its value in a window. So this
# multiple of ftol, relative to the value, does not end it until c is above 1 / ftol.
_RELATIVE = 100.0
# Values in single precision can differ by this share through rounding alone.
SINGLE = 1e-6
# And values near zero by this share of the larger terms that cancel in them.
CANCELLED = 1e-13
# Rounding explains equal values only if it is this small beside the first generation's spread.
_FINE = 0.01
_CLEAR = 0.85  # a share of wins in the trail that chance gives less than once in a thousand times
_GLANCE = 3  # entries of the trail, three times over, that show values to be mere rounding
_DIVERGED = 1e30  # growth of the steps
_CRAWL = 1e-5  # of a variable: a thousand such steps change it by a hundredth
_FLOOR = 1e-145  # of the steps: just above where `keep_in_range` holds them


@structure
class Record(Structure):
    report: int

    # Set when the run starts.
    ftol: float
    xtol: float
    x_unit: Vector = saved("stop.x_unit")  # what xtol is relative to
    discrete: int  # whether there are integers, which never stop moving
    continuous: Vector  # 1 for each variable that is not one
    patience: int  # further generations for which equal values prove nothing
    endurance: float  # the least age without a better point that counts as stagnation
    max_idle: float  # and the most that is allowed
    max_age: float
    max_condition: float
    max_creep: float
    max_crawl: float  # the same, for steps that are too short to get anywhere
    max_gap: float  # to `earlier`, in units of the run's own progress
    max_nfev: int = saved("stop.run_maxfev")
    earlier: float = saved("stop.rival")  # the lowest level at which an earlier run ended

    # The run's best point, in the coordinates of the search.
    best_f: float = saved("stop.run_f")
    best: Vector = saved("stop.run_mean")
    best_age: float = saved("stop.run_age")

    # Values.
    f_unit: float = saved("stop.f_unit")  # the spread of the first generation that had one
    max_unit: float = saved("stop.max_unit")  # the first run's: a wider start loosens nothing
    spread: float = saved("stop.spread")  # the last range of values that was not zero
    error: float = saved("stop.error")  # of the values, from rounding or terms that cancel in them
    recent: Floats = saved("stop.recent")
    lost: int = saved("stop.blank")  # generations in a row with nothing to rank
    flat: int = saved("stop.flat")  # and with mostly equal values
    overflowed: int = saved("stop.sinking")  # whether -inf was seen
    streak: int = saved("stop.streak")  # generations whose best values agree absolutely,
    streak_low: float = saved("stop.streak_low")
    streak_high: float = saved("stop.streak_high")
    close: int = saved("stop.close")  # and relative to their size
    close_low: float = saved("stop.close_low")
    close_high: float = saved("stop.close_high")

    # Progress.
    age: float = saved("stop.age")  # in generations at the pace of CMA-ES
    trail: Table = saved("stop.trail")
    trail_size: int = saved("stop.trail_size")
    trail_next: int = saved("stop.trail_next")
    behind: int = saved("stop.outdone")  # generations in a row that came hardly nearer `earlier`
    behind_from: float = saved("stop.outdone_from")  # the median when they began

    # Steps.
    peak: float = saved("stop.peak")  # of `widest`
    least_sigma: float = saved("stop.least_sigma")
    least_widest: float = saved("stop.least_widest")  # `widest` when sigma was least
    resting: int = saved("stop.resting")  # generations in a row with small steps
    rest_mean: Vector = saved("stop.rest_mean")  # the mean when they began


@kernel
def tolerances(record: Record, value: float) -> tuple[float, float]:
    """How closely values near `value` must agree: absolutely, and also relative to their size.

    ftol is scaled down for an objective that varies little. Neither is below rounding errors.
    """
    ftol, unit = record.ftol, record.f_unit
    rounding = min(max(8.0 * EPS * abs(value), record.error), _FINE * max(unit, record.max_unit))
    absolute = max(ftol * min(1.0, unit), rounding)
    return absolute, min(absolute, max(_RELATIVE * ftol * abs(value), ftol * absolute, rounding))


@kernel
def window_of(record: Record, n: int, lam: int) -> int:
    """The generations over which values must agree. Hansen's 30 n / λ is needed only where they can
    agree by chance: a run that stops too soon does not pass the confirmation."""
    return 10 + (30 if record.discrete else 10) * n // lam + record.patience


@kernel
def _vanishes(record: Record, dist: Distribution, batch: Batch) -> bool:
    """Whether the values fall towards zero, where they never agree relative to their size.

    Steps that have shrunk with them set that apart from the way down a valley.
    """
    limit, wide = sqrt(record.ftol), 0
    for j in range(dist.n):
        wide += record.continuous[j] * dist.stds[j] > limit * record.x_unit[j]
    return wide == 0 and abs(batch.low) <= (10 + dist.n) * (batch.median - batch.low)


@kernel
def watch_values(record: Record, dist: Distribution, batch: Batch) -> None:
    """The tests on a generation's values."""
    low, high = batch.low, batch.high
    absolute, relative = tolerances(record, low)
    # One large value for all points is a penalty, and says as little as NaN does.
    penalized = low == high and low - record.best_f > max(absolute, SINGLE * abs(low))
    record.lost = record.lost + 1 if low == inf or (penalized and not record.discrete) else 0
    if record.lost:
        record.flat = record.streak = record.close = 0
        if record.lost >= (_BLIND if record.best_f == inf else _LOST):
            record.report = NONFINITE if record.best_f == inf else ABANDONED
        return
    if high > low:
        record.spread = high - low
        if record.f_unit == 0.0:  # the median is safe from penalties on the worse half
            unit = batch.median - low if low < batch.median < inf else inf
            unit = unit if unit < inf else min(record.spread, abs(low) or 1.0)
            record.f_unit = min(unit, record.max_unit or inf)

    record.streak_low = min(record.streak_low, low)
    record.streak_high = max(record.streak_high, low)
    if record.streak == 0 or record.streak_high - record.streak_low >= absolute:
        record.streak, record.streak_low, record.streak_high = 0, low, low
    record.close_low, record.close_high = min(record.close_low, low), max(record.close_high, low)
    if record.close == 0 or record.close_high - record.close_low >= relative:
        record.close, record.close_low, record.close_high = 0, low, low
    record.streak += 1
    record.close += 1
    record.flat = record.flat + 1 if batch.values[batch.order[(3 * batch.lam) // 4]] == low else 0

    window = window_of(record, dist.n, batch.lam)
    width = 0.0 if record.discrete else high - low
    if record.f_unit == 0.0:
        if record.flat >= _BLIND:
            record.report = FLAT
    elif record.flat >= window or (record.streak >= window and width < absolute):
        # Equal values are convergence if they drew together until rounding hid the differences.
        # After a jump they are a plateau.
        rounding = min(SINGLE * abs(low), _FINE * record.f_unit)
        if record.spread > max(absolute, rounding) and not record.discrete:
            if record.flat >= window:
                record.report = FLAT
        elif record.ftol > 0.0 and (
            record.flat >= window
            or (record.close >= window and width < relative)
            or _vanishes(record, dist, batch)
        ):
            record.report = FTOL


@kernel
def watch_progress(record: Record, n: int, batch: Batch, pace: float) -> None:
    """Stagnation: over a window that grows, neither the best nor the median values fall.

    A later run is also given up once it has settled far above an earlier one.
    """
    record.age += pace
    if record.age - record.best_age > record.max_idle and not record.report:
        record.report = ABANDONED
    if record.earlier < inf:
        if record.behind == 0:
            record.behind_from = batch.median
        change = max(record.behind_from, batch.median) - batch.low
        far = batch.low - record.earlier > record.max_gap * change
        record.behind = record.behind + 1 if far else 0
        if (record.behind - record.patience) * pace > 3 + 3 * n / batch.lam and not record.report:
            record.report = ABANDONED
    if record.age < record.trail_next:
        return
    window = max(100.0 + 100.0 * n * sqrt(n) / batch.lam + record.patience, 0.2 * record.age)
    record.trail_next = int(record.age + window / TRAIL + 0.5)
    trail, third = record.trail, TRAIL // 3
    trail[0, record.trail_size], trail[1, record.trail_size] = batch.low, batch.median
    record.trail_size += 1
    if record.trail_size < TRAIL:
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
    record.trail_size = 2 * third
    idle = record.age - record.best_age > max(0.5 * window, record.endurance)
    if 2 * wins <= third * third and idle and not record.report:
        record.report = STAGNATION


@kernel
def _at_rest(record: Record, dist: Distribution, lam: int) -> bool:
    """Whether the steps have been small for a while, and have not added up to a journey."""
    mean = dist.mean
    if record.resting == 0:
        axpby(1.0, mean, 0.0, record.rest_mean)
    record.resting += 1
    if record.resting <= 10 + 10 * dist.n // lam + record.patience:
        return False
    for j in range(dist.n):
        least = max(10.0 * EPS * abs(mean[j]), 1e5 * _FLOOR * dist.sigma0[j])
        moved = record.continuous[j] * abs(mean[j] - record.rest_mean[j])
        if moved > 3.0 * max(record.xtol * record.x_unit[j], least):
            record.resting = 0
    return record.resting > 0


@kernel
def _only_rounding(record: Record) -> bool:
    """Whether the latest medians agree relative to their size and fall no further. Rounding can
    keep large values more than ftol apart for ever."""
    end, best = record.trail_size, record.best_f
    if end < 3 * _GLANCE or record.age - record.best_age < record.endurance:
        return False
    medians, wins, most = record.trail[1], 0, best + _RELATIVE * record.ftol * abs(best)
    for k in range(end - 3 * _GLANCE, end):
        if not medians[k] < most:
            return False
    for old in range(end - 3 * _GLANCE, end - 2 * _GLANCE):
        for new in range(end - _GLANCE, end):
            wins += medians[new] < medians[old]
    return wins < _CLEAR * _GLANCE * _GLANCE


@kernel
def watch_steps(record: Record, dist: Distribution, batch: Batch, nfev: int) -> None:
    """The tests on the distribution."""
    mean, stds, x_unit, widest = dist.mean, dist.stds, record.x_unit, dist.widest
    record.peak = max(record.peak, widest)
    if dist.sigma < record.least_sigma:
        record.least_sigma, record.least_widest = dist.sigma, widest
    real = moving = small = stuck = coarse = travelling = 0
    for j in range(dist.n):
        std = record.continuous[j] * stds[j]
        is_small = std <= record.xtol * x_unit[j]
        is_still = mean[j] + 0.2 * stds[j] == mean[j]
        real += record.continuous[j] > 0.0
        small += is_small
        moving += not (is_small or is_still)
        travelling += std > _CRAWL * abs(mean[j])
        coarse += std > x_unit[j] / _DIVERGED
        stuck += is_still and stds[j] > 0.01 * record.peak * dist.sigma0[j]
    if (moving and widest > _FLOOR) or record.lost or not real:
        record.resting = 0
    elif _at_rest(record, dist, batch.lam) and record.report != FTOL:
        record.report = XTOL if small == dist.n else PRECISION
        if moving and coarse:  # the steps have only reached their floor, below a vast sigma0
            record.report = ABANDONED
        # Steps also vanish by chance under noise, but then the values do not come together.
        apart = 1e-3 * max(record.f_unit, record.max_unit) < batch.quartile - batch.low < inf
        if record.f_unit == 0.0 or (widest < 1e-6 and apart):
            record.report = ABANDONED
    shrunk = record.least_sigma * max(widest, record.least_widest)
    most = record.max_creep if travelling else min(record.max_creep, record.max_crawl)
    if widest > _DIVERGED or (record.overflowed and record.report):
        record.report = DIVERGED
    elif stuck:  # rounding stops a variable that has not converged
        record.report = NOEFFECT
    elif record.report:
        return
    elif real and not travelling and _only_rounding(record):
        record.report = STAGNATION
    elif dist.condition > record.max_condition:
        record.report = CONDITION
    elif dist.sigma * record.least_widest > most * shrunk:
        record.report = ABANDONED  # sigma grows only as fast as C shrinks: the run creeps
    elif record.age > record.max_age or nfev >= record.max_nfev:
        record.report = MAXITER
