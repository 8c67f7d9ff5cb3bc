"""Constraints g ≤ 0 and g = 0: the best feasible point, and an adaptive augmented Lagrangian
(after Atamna, Auger and Hansen 2017).
"""

from math import inf, sqrt

from .._native.calls import fresh
from .._native.jit import Floats, Ints, allocating, kernel
from .._native.simd import LANES, dot
from .._native.structure import Structure, Table, saved, structure
from .batch import Batch, argsort
from .tally import Tally

_LARGEST = 1e150
# So many violations by one and the same amount, and none by another, show that a constraint only
# says yes or no.
_YES_OR_NO = 3
_LAG = 0.65  # chosen on COCO's bbob-constrained and on published problems
_STIFFEST = 10.0  # times as much as the other terms may a quadratic one vary over a batch
# And this share of the objective's first variation at least, at the steps of that time. Otherwise a
# constraint whose multiplier is zero would be forgotten.
_SOFTEST = 1e-3
_FAILED = 1e6  # times the usual value: one that large which repeats marks failed evaluations
_NEAR = 0.1  # of a constraint's first spread
_JUMP = 10.0  # deviations of g


@structure
class Standing(Structure):
    """What is known of the best point. While none is feasible, the least violation is best."""

    ctol: Floats = saved("feasible.ctol")
    g: Floats = saved("feasible.g")
    maxcv: float = saved("feasible.maxcv")
    value: float = saved("feasible.value")  # while it is infeasible
    any_finite: int = saved("feasible.any_finite")
    usual: float = saved("feasible.usual")  # the size of the latest values
    amount: Floats = saved("feasible.amount")  # of each constraint's violations; inf if several
    count: Ints = saved("feasible.count")


@structure
class Penalty(Structure):
    equal: Ints
    G: Table  # g at each row of X
    C: Table  # for the compiled loop: what constraints return; g = sign (c[source] - limit)
    source: Ints
    sign: Floats
    limit: Floats
    merits: Floats  # by row: the value if the point is feasible, else inf
    standing: Standing
    newest_wins: int  # under noise a lower value proves nothing
    run_f: float = saved("feasible.run_f")  # the run's best feasible value
    least: float = saved("feasible.run_maxcv")  # the run's least violation

    # A multiplier and a penalty factor for each constraint. Both are zero until it is violated.
    gamma: Floats = saved("lagrangian.gamma")
    omega: Floats = saved("lagrangian.omega")
    last_g: Floats = saved("lagrangian.last_g")
    reach: Floats = saved("lagrangian.reach")  # the widest spread of g seen near its boundary
    band: Floats = saved("lagrangian.band")  # violations that count as near the feasible set
    anchor: float = saved("lagrangian.anchor")  # the least value seen within those bands
    lag: Floats = saved("lagrangian.lag")  # the recent mean of g, in its deviations
    first_change: float = saved("lagrangian.first_change")  # the first spread of the objective
    terms: float = saved("lagrangian.terms")  # the size of what cancels in the multipliers' terms
    rounded: int  # whether rounding hides the objective's slope, so that gamma would fade
    centre: Floats  # of g over the batch
    spread: Floats
    lowest: Floats
    column: Floats
    typical: Ints  # by row: whether the point has the mean's integers, or too few have


@allocating
def linear(x: Floats, A: Floats) -> Floats:
    """A x. Python and the compiled loop both call this, so that they agree to the last bit."""
    whole, out = x.size - x.size % LANES, fresh(len(A))
    for k in range(out.size):
        total = dot(A[k], x[:whole])
        for j in range(whole, x.size):
            total += A[k, j] * x[j]
        out[k] = total
    return out


@kernel
def to_limits(penalty: Penalty, batch: Batch) -> None:
    """Fill in G from C. A NaN counts as infinitely violated."""
    for i in range(batch.start, batch.end):
        for k in range(penalty.source.size):
            g = penalty.sign[k] * (penalty.C[i, penalty.source[k]] - penalty.limit[k])
            penalty.G[i, k] = g if g == g else inf


@kernel
def discard_failures(standing: Standing, batch: Batch) -> None:
    """Turn a constant that the objective returns for failures into inf. With penalties added it
    would no longer be constant, and pass for a landscape."""
    values, low, high, ties = batch.values, inf, -inf, 0
    for i in range(batch.lam):
        if values[i] < inf:
            ties = ties + 1 if values[i] == high else 0 if values[i] > high else ties
            low, high = min(low, values[i]), max(high, values[i])
    if low < high and low != 0.0:
        standing.usual = abs(low)
    if ties and high > _FAILED * standing.usual > 0.0:
        for i in range(batch.end):
            values[i] = inf if values[i] == high else values[i]


@kernel
def drop_overflows(penalty: Penalty, batch: Batch) -> None:
    """Outside the feasible set, -inf is no sign that the problem is unbounded."""
    for i in range(batch.start, batch.end):
        for k in range(penalty.equal.size if batch.values[i] == -inf else 0):
            g = penalty.G[i, k]
            if (abs(g) if penalty.equal[k] else g) > penalty.standing.ctol[k]:
                batch.values[i] = inf


@kernel
def note_feasible(penalty: Penalty, batch: Batch, tally: Tally) -> float:
    """Fill in `merits`, and keep a point that beats the record. Returns the least violation."""
    standing, equal, least, best, closest = penalty.standing, penalty.equal, inf, 0, 0
    amount, ctol, merits = standing.amount, standing.ctol, penalty.merits
    for i in range(batch.start, batch.end):
        g, maxcv, feasible = penalty.G[i], 0.0, True
        for k in range(g.size):
            violation = abs(g[k]) if equal[k] else g[k]
            maxcv = max(maxcv, violation)
            if violation > ctol[k]:
                feasible = False
                if violation < inf:
                    amount[k] = violation if amount[k] in (0.0, violation) else inf
                    standing.count[k] += 1
        if batch.values[i] < inf and not standing.any_finite:
            standing.any_finite, standing.usual = 1, abs(batch.values[i])
        merits[i], penalty.column[i] = batch.values[i] if feasible else inf, maxcv
        if i == batch.start or merits[i] < merits[best]:
            best = i
        if i == batch.start or maxcv < least:
            least, closest = maxcv, i
    unvalued = least == standing.maxcv and batch.values[closest] < standing.value == inf
    if merits[best] < tally.best_f or (penalty.newest_wins and merits[best] < inf):
        tally.best_f = merits[best]
    elif tally.best_f == inf and (least < standing.maxcv or unvalued):
        best = closest
    else:
        return least
    standing.maxcv, standing.value = penalty.column[best], batch.values[best]
    for j in range(tally.best_x.size):
        tally.best_x[j] = batch.X[best, j]
    for k in range(standing.g.size):
        standing.g[k] = penalty.G[best, k]
    return least


@kernel
def _is_wall(penalty: Penalty, k: int) -> bool:
    """Whether a constraint gives no hint of where its boundary is."""
    standing = penalty.standing
    return bool(standing.count[k] >= _YES_OR_NO and standing.amount[k] < inf)


@kernel
def _term(penalty: Penalty, k: int, g: float) -> float:
    gamma, omega = penalty.gamma[k], penalty.omega[k]
    if omega == 0.0:
        return 0.0
    if not penalty.equal[k] and g * omega < -gamma:
        g = -gamma / omega
    return float(g * (gamma + 0.5 * omega * g))


@kernel
def lagrangian(penalty: Penalty, row: int) -> float:
    """What the constraints add to the value in a row. At a feasible point it is not positive."""
    total = 0.0
    for k in range(penalty.equal.size):
        total += _term(penalty, k, penalty.G[row, k])
    return total if abs(total) < inf else inf


@kernel
def _summarize(penalty: Penalty, batch: Batch) -> float:
    """The mean, deviation and minimum of each g over the usable points. Returns their number."""
    centre, spread, lowest, count = penalty.centre, penalty.spread, penalty.lowest, 0.0
    for k in range(centre.size):
        centre[k], spread[k], lowest[k] = 0.0, 0.0, inf
    for i in range(batch.lam):
        if batch.values[i] < inf and penalty.typical[i]:
            count += 1.0
            for k in range(centre.size):  # Welford's method
                g = max(penalty.G[i, k], -_LARGEST)
                step = g - centre[k]
                centre[k] += step / count
                spread[k] += step * (g - centre[k])
                lowest[k] = min(lowest[k], abs(g) if penalty.equal[k] else g)
    for k in range(centre.size):
        spread[k] = sqrt(spread[k] / max(count, 1.0))
    return count


@kernel
def _spread_of_values(batch: Batch, count: int) -> float:
    """About two deviations of f, from the better half, which a penalty value does not reach."""
    values, order = batch.values, batch.order
    argsort(values, order, batch.lam)
    for rank in range(max(1, count // 3), count):
        if values[order[rank]] > values[order[0]]:
            return float(values[order[rank]] - values[order[0]])
    return abs(values[order[0]]) or 1.0


@kernel
def _engage(penalty: Penalty, batch: Batch, k: int, count: int, change: float) -> None:
    """Start the coefficients of a constraint that more than a tenth of the batch violates, so that
    its terms vary by about `change`."""
    violations = 0
    for i in range(batch.lam):
        violations += batch.values[i] < inf and penalty.typical[i] and penalty.G[i, k] > 0.0
    spread = 1.35 * penalty.spread[k] or abs(penalty.centre[k])  # as an interquartile range
    if spread > 0.0 and (penalty.equal[k] or 10 * violations > count):
        penalty.band[k] = penalty.band[k] or _NEAR * spread
        penalty.gamma[k] = 0.0 if penalty.equal[k] else change / spread
        penalty.omega[k] = min(change / spread / max(spread, abs(penalty.centre[k])), _LARGEST)


@kernel
def _adapt(penalty: Penalty, n: int) -> None:
    """Update the coefficients. The batch's mean of g stands for its value at the centre.

    A factor that is too small lets the batch lag on one side of the boundary. One that is too large
    shows no sign but slow progress, so without a lag it falls.
    """
    gamma, omega, lag = penalty.gamma, penalty.omega, penalty.lag
    for k in range(gamma.size):
        g, w, spread = penalty.centre[k], omega[k], penalty.spread[k]
        if penalty.lowest[k] <= spread or penalty.reach[k] == 0.0:
            penalty.reach[k] = max(penalty.reach[k], spread, penalty.lowest[k])
        # One that can be met only to within ctol would drive its coefficients up without end.
        if 100 * spread < abs(g) <= penalty.standing.ctol[k] and (penalty.equal[k] or g > 0.0):
            continue
        if penalty.lowest[k] > penalty.reach[k] and abs(g) > abs(penalty.last_g[k]):
            omega[k] = min(2.0 * w, _LARGEST)  # the objective outgrows the penalty
        elif penalty.equal[k] or g * w > -gamma[k]:
            lag[k] += 0.2 * (g / max(0.5 * abs(g), spread, 1e-300) - lag[k])
            omega[k] = min(w * 2.0 ** ((0.5 if abs(lag[k]) > _LAG else -0.25) / n), _LARGEST)
        least = -_LARGEST if penalty.equal[k] else 0.0
        if not penalty.rounded:
            gamma[k] = min(max(gamma[k] + 0.1 * w * g, least), _LARGEST)
        penalty.last_g[k] = g


@kernel
def _total(penalty: Penalty, g: Floats, typical: int) -> float:
    """A point's penalty. The coefficients suit the steps of the real variables, so where an integer
    has jumped far beyond those, only feasibility counts."""
    total = 0.0
    for k in range(g.size):
        centre = penalty.centre[k]
        if typical or abs(g[k] - centre) <= _JUMP * penalty.spread[k]:
            total += _term(penalty, k, g[k])
        elif abs(g[k]) > abs(centre) if penalty.equal[k] else g[k] > max(centre, 0.0):
            return inf
        else:
            total += _term(penalty, k, g[k] if penalty.equal[k] else max(g[k], min(centre, 0.0)))
    return total


@kernel
def _bound_below(penalty: Penalty, batch: Batch) -> None:
    """Let no value count as far lower than those near the feasible set. However fast the objective
    falls outside, the Lagrangian then has a minimum, and the coefficients have time to grow."""
    values, G, first = batch.values, penalty.G, penalty.anchor == inf
    for i in range(batch.lam):
        near = True
        for k in range(0 if first else penalty.equal.size):
            near &= (abs(G[i, k]) if penalty.equal[k] else G[i, k]) <= penalty.band[k]
        penalty.anchor = min(penalty.anchor, values[i] if near else inf)
    floor = penalty.anchor - abs(penalty.anchor) - penalty.first_change
    for i in range(batch.end if penalty.anchor < inf else 0):
        values[i] = max(values[i], floor)


@kernel
def add_penalties(penalty: Penalty, batch: Batch, n: int) -> None:
    """Add the Lagrangian's terms to the values, and adapt it."""
    values, G, m = batch.values, penalty.G, penalty.equal.size
    for k in range(m):
        wall = _is_wall(penalty, k)
        if wall:
            penalty.gamma[k] = penalty.omega[k] = 0.0
        limit = penalty.standing.ctol[k] if wall else _LARGEST
        for i in range(batch.lam):
            if (abs(G[i, k]) if penalty.equal[k] else G[i, k]) > limit:
                values[i] = inf
    count = int(_summarize(penalty, batch))
    if count and not penalty.first_change:
        penalty.first_change = _spread_of_values(batch, count)
    _bound_below(penalty, batch)
    change = _spread_of_values(batch, count) if count else 0.0
    for k in range(m if count else 0):
        if penalty.omega[k] == 0.0 and not _is_wall(penalty, k):
            _engage(penalty, batch, k, count, change / n)
        rest = change + abs(penalty.gamma[k]) * penalty.spread[k]
        if penalty.omega[k] * penalty.spread[k] ** 2 > _STIFFEST * rest:
            penalty.omega[k] = _STIFFEST * rest / penalty.spread[k] ** 2
        if penalty.omega[k] > 0.0 and penalty.reach[k] > 0.0:
            softest = _SOFTEST * penalty.first_change / penalty.reach[k] / penalty.reach[k]
            penalty.omega[k] = min(max(penalty.omega[k], softest), _LARGEST)
    for i in range(batch.lam):
        total = _total(penalty, G[i], penalty.typical[i] or not count)
        values[i] = values[i] + total if abs(values[i] + total) < inf else inf
        if batch.lam + i < batch.end:  # the same point, evaluated again
            values[batch.lam + i] = values[batch.lam + i] + total if values[i] < inf else inf
    if count:
        _adapt(penalty, n)
