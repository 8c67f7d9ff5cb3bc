"""A quadratic model of the objective, by weighted least squares on the newest points (Hansen 2019).

It is linear at first, then gains the squares, and then all products. A fit from scratch costs the
cube of the number of coefficients. In between, a new point updates the triangular factor of the
fit, at the square of that, while the older points keep their weights.
"""

from math import inf, sqrt

from .._kernels.batch import argsort
from .._kernels.distribution import Distribution
from .._kernels.linalg import (
    TRANSPOSE_A,
    UPPER_C,
    cholesky,
    clear,
    product,
    solve,
    solve_transposed,
)
from .._native.jit import Floats, Ints, kernel
from .._native.simd import LANES, axpby, dot
from .._native.structure import Matrix, Shapes, Structure, Table, Vector, saved, structure

FULL, _DIAGONAL = 50, 400  # the most variables for which such a model is affordable
_SURPLUS = 1.1  # fitted points per coefficient
_HEAVIEST = 20.0  # the weight of the best point; that of the last one fitted is 1
_RIDGE = 1e-13
_OUTLIER = 1e6  # times as far above the best value as the lower quartile is: a penalty
_LEAST_FREE = 1e-12  # of 1 - leverage, which rounding can make negative
_STALE = 40  # a fit from scratch is due after 1 + coefficients / this many new points


@structure
class Model(Structure):
    n: int
    most: int  # coefficients; 0 if there is to be no model

    # The archive is a ring of points, in the user's coordinates, with finite values.
    points: Table = saved("model.points")
    values: Floats = saved("model.values")
    seen: int = saved("model.seen")
    order: Ints

    # f ≈ offset + coefficients · (1, u, squares, products), with u = ((x - centre) / scale) U⁻¹.
    size: int = saved("model.size")  # coefficients in use; 0 while there is no fit
    centre: Vector = saved("model.centre")
    scale: Vector = saved("model.scale")
    U: Matrix = saved("model.basis")  # only for a full model
    offset: float = saved("model.offset")
    ceiling: float = saved("model.ceiling")  # values above it are outliers
    radius: float = saved("model.radius")  # of the fitted points, in u
    coefficients: Vector = saved("model.coefficients")

    # The fit: RᵀR is the normal matrix, with its columns multiplied by `norms`.
    R: Matrix = saved("model.factor")
    norms: Vector = saved("model.norms")
    fitted: int = saved("model.fitted")  # `seen` at the last fit from scratch

    A: Matrix
    b: Floats
    u: Vector
    row: Vector
    right: Vector
    H: Matrix
    step: Vector


def coefficients_for(n: int) -> int:
    return (n + 1) * (n + 2) // 2 if n <= FULL else 2 * n + 1 if n <= _DIAGONAL else 0


def model_shapes(n: int, lam: int) -> Shapes:
    d = coefficients_for(n)
    kept = max(lam, 2 * d)
    shapes: Shapes = {"points": (kept, n), "R": (d, d), "A": (kept, d), "H": (n, n), "U": (n, n)}
    shapes |= dict.fromkeys(("values", "order", "b"), (kept,))
    shapes |= dict.fromkeys(("centre", "scale", "u", "step"), (n,))
    return shapes | dict.fromkeys(("coefficients", "norms", "row", "right"), (d,)) if d else {}


@kernel
def _features(model: Model, x: Floats, row: Floats) -> None:
    n, u = model.n, model.u
    for j in range(n):
        u[j] = (x[j] - model.centre[j]) / model.scale[j]
    if model.size > 2 * n + 1:
        solve_transposed(model.U, u, n)
    clear(row)
    row[0] = 1.0
    for j in range(n):
        row[1 + j] = u[j]
    for j in range(n if model.size > n + 1 else 0):
        row[1 + n + j] = u[j] * u[j]
    k = 1 + 2 * n
    for i in range(1, n if model.size > k else 0):
        for j in range(i):
            row[k + j] = u[i] * u[j]
        k += i


@kernel
def predict(model: Model, x: Floats) -> float:
    """The model's value at x, less `offset`."""
    _features(model, x, model.row)
    return dot(model.row, model.coefficients)


@kernel
def _size_for(model: Model, rows: int) -> int:
    n = model.n
    if rows >= _SURPLUS * model.most:
        return model.most
    return 2 * n + 1 if rows >= _SURPLUS * (2 * n + 1) else n + 1


@kernel
def _rows_for(model: Model, usable: int) -> int:
    """The best three quarters, or more if that allows a larger model."""
    return min(usable, max(int(0.75 * usable), int(_SURPLUS * _size_for(model, usable)) + 1))


@kernel
def _correct(model: Model) -> None:
    """Add the solution of the normal equations for `right` to the coefficients."""
    right = model.right
    solve_transposed(model.R, right, model.size)
    solve(model.R, right, model.size)
    for k in range(model.size):
        model.coefficients[k] += right[k] * model.norms[k]


@kernel
def fit(model: Model, dist: Distribution) -> None:
    """Fit from scratch, in coordinates that suit the distribution."""
    n, values, order, A = model.n, model.values, model.order, model.A
    usable = min(model.seen, values.size)
    argsort(values, order, usable)
    model.offset, model.fitted, model.size = values[order[0]], model.seen, 0
    worst = values[order[usable - 1]]
    repeated = values[order[max(0, usable - 2)]] == worst  # which marks failures
    while repeated and usable > 2 and values[order[usable - 1]] == worst:
        usable -= 1
    spread = values[order[usable // 4]] - model.offset if usable > 3 else 0.0
    model.ceiling = model.offset + _OUTLIER * spread if spread > 0.0 else inf
    while values[order[usable - 1]] > model.ceiling:
        usable -= 1
    if usable < 3 or values[order[usable - 1]] == model.offset:
        return
    rows = _rows_for(model, usable)
    size = model.size = _size_for(model, rows)
    for j in range(n):
        model.centre[j], model.scale[j] = model.points[order[0], j], dist.stds[j]
        if size > 2 * n + 1:
            model.scale[j] /= dist.norms[j]
            axpby(1.0, dist.U[j], 0.0, model.U[j])

    norms, radius = model.norms, 0.0
    clear(norms)
    for i in range(rows):
        row, weight = A[i], _HEAVIEST - (_HEAVIEST - 1.0) * i / (rows - 1)
        _features(model, model.points[order[i]], row)
        radius += dot(model.u, model.u) / rows
        model.b[i] = weight * (values[order[i]] - model.offset)
        for k in range(row.size):
            row[k] *= weight
            norms[k] += row[k] * row[k]
    model.radius = sqrt(radius)
    for k in range(norms.size):
        norms[k] = 1.0 / sqrt(norms[k]) if 0.0 < norms[k] < inf else 0.0
    for i in range(rows):
        row = A[i]
        for k in range(row.size):
            row[k] *= norms[k]
    for k in range(size):  # of what a larger model has left
        clear(model.R[k])
    product(model.R, A, A, TRANSPOSE_A | UPPER_C, size, size, rows, 0.0)
    for k in range(size):  # scaled up, since `cholesky` takes a small pivot for a failure
        axpby(1e6, model.R[k], 0.0, model.R[k])
        model.R[k, k] += 1e6 * _RIDGE
    cholesky(model.R, size)
    for k in range(size):
        axpby(1e-3, model.R[k], 0.0, model.R[k])

    clear(model.coefficients)
    for _ in range(2):  # the second pass wins back the digits that the normal equations lose
        for k in range(model.row.size):
            model.row[k] = model.coefficients[k] / norms[k] if norms[k] else 0.0
        clear(model.right)
        for i in range(rows):
            axpby(model.b[i] - dot(A[i], model.row), A[i], 1.0, model.right)
        _correct(model)
    if not dot(model.coefficients, model.coefficients) < inf:
        model.size = 0
        clear(model.coefficients)
        for k in range(size):
            clear(model.R[k])


@kernel
def _absorb(model: Model, x: Floats, value: float, weight: float) -> None:
    """One more row for the fit, by plane rotations."""
    residual = weight * (value - model.offset - predict(model, x))
    row, right, R = model.row, model.right, model.R
    for k in range(row.size):
        row[k] *= weight * model.norms[k]
    if not abs(residual) * dot(row, row) < inf:
        return
    axpby(residual, row, 0.0, right)
    for k in range(model.size):
        length = sqrt(R[k, k] * R[k, k] + row[k] * row[k])
        c, s, start = R[k, k] / length, row[k] / length, k - k % LANES
        upper, lower = R[k, start:], row[start:]
        for j in range(upper.size):
            upper[j], lower[j] = c * upper[j] + s * lower[j], c * lower[j] - s * upper[j]
        row[k] = 0.0
    _correct(model)


@kernel
def remember(model: Model, x: Floats, value: float) -> None:
    place = model.seen % model.values.size
    for j in range(model.n):
        model.points[place, j] = x[j]
    model.values[place] = value
    model.seen += 1


@kernel
def _weight(model: Model, value: float) -> float:
    """Of a value in the archive, by its rank. It is 0 if that is too low to be fitted."""
    kept, rank = min(model.seen, model.values.size), 0
    rows = _rows_for(model, kept)
    for i in range(kept):
        rank += model.values[i] < value
    if rank >= rows or value > model.ceiling:
        return 0.0
    return _HEAVIEST - (_HEAVIEST - 1.0) * rank / max(1, rows - 1)


@kernel
def refresh(model: Model, dist: Distribution, new: int) -> None:
    """Bring the fit up to date with the `new` latest points."""
    kept, values = min(model.seen, model.values.size), model.values
    grows = _size_for(model, _rows_for(model, kept)) > model.size
    if kept and (grows or model.seen - model.fitted > model.size // _STALE):
        fit(model, dist)
        return
    for age in range(new, 0, -1):
        place = (model.seen - age) % values.size
        weight = _weight(model, values[place])
        if weight > 0.0:
            _absorb(model, model.points[place], values[place], weight)


@kernel
def _left_out(model: Model, x: Floats, value: float) -> float:
    """What `predict` would give if the fit lacked this point of the archive."""
    residual = value - model.offset - predict(model, x)
    weight, row = _weight(model, value), model.row
    for k in range(row.size):
        row[k] *= weight * model.norms[k]
    solve_transposed(model.R, row, model.size)
    return value - model.offset - residual / max(1.0 - dot(row, row), _LEAST_FREE)


@kernel
def agreement(model: Model, count: int, unseen: bool) -> float:
    """Kendall's tau between the model and the values, on the newest points. If they are to be
    `unseen`, each is left out of the fit in turn."""
    kept = model.values.size
    count = min(count, model.seen, kept)
    if unseen and _rows_for(model, min(model.seen, kept)) < _SURPLUS * model.size:
        return 0.0  # the other points would not determine the fit
    for age in range(count):
        place = (model.seen - 1 - age) % kept
        x = model.points[place]
        model.b[age] = _left_out(model, x, model.values[place]) if unseen else predict(model, x)
    balance = 0
    for i in range(count):
        value = model.values[(model.seen - 1 - i) % kept]
        for k in range(i):
            other = model.values[(model.seen - 1 - k) % kept]
            sign = (model.b[i] > model.b[k]) - int(model.b[i] < model.b[k])
            balance += sign * ((value > other) - int(value < other))
    return 2.0 * balance / (count * (count - 1)) if count > 2 else 0.0


@kernel
def _damped_step(model: Model, damping: float) -> float:
    """`step` ← -(Hessian + damping I)⁻¹ gradient. Returns its length, or inf without a minimum."""
    n, c, H, step = model.n, model.coefficients, model.H, model.step
    squares, total = model.size > n + 1, 0.0
    if model.size <= 2 * n + 1:
        for j in range(n):
            curvature = damping + (2.0 * c[1 + n + j] if squares else 0.0)
            step[j] = -c[1 + j] / curvature if curvature > 0.0 else inf
            total += step[j] * step[j]
        return sqrt(total)
    k = 1 + 2 * n
    for i in range(n):  # Cholesky's method, which here must tell whether it fails
        for j in range(i + 1):
            entry = c[k + j] if j < i else 2.0 * c[1 + n + i] + damping
            for m in range(j):
                entry -= H[m, i] * H[m, j]
            if j == i and not entry > 0.0:
                return inf
            H[j, i] = entry / H[j, j] if j < i else sqrt(entry)
        k += i
        step[i] = -c[1 + i]
    solve_transposed(H, step, n)
    solve(H, step, n)
    return sqrt(dot(step, step))


@kernel
def minimizer(model: Model, out: Floats) -> bool:
    """The model's lowest point within the radius of its points, if there is one."""
    n, c, radius = model.n, model.coefficients, model.radius
    slope = 0.0
    for j in range(n):
        slope += c[1 + j] * c[1 + j]
    damping, found = 0.0, False
    for _ in range(40):
        found = _damped_step(model, damping) <= radius
        if found:
            break
        damping = 3.0 * damping if damping else sqrt(slope) / radius / 27.0
    for j in range(n):
        along = model.step[j]
        if model.size > 2 * n + 1:
            along = 0.0
            for i in range(j + 1):
                along += model.step[i] * model.U[i, j]
        out[j] = model.centre[j] + model.scale[j] * along
    clear(model.step)
    return found
