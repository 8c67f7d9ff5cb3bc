"""The arithmetic of a Newton step onto the constraints, around SciPy's nonnegative least squares.

Its arrays are tiny, so NumPy's overhead is ten times the solve.
"""

from math import inf

from .._native.jit import Floats, Ints, kernel

LOWER, UPPER, NORM, ROUNDING, EQUAL = range(5)  # the columns of a table of constraints


@kernel
def margins(table: Floats, g: Floats, caution: float, pinned: bool, b: Floats) -> float:
    """Write how far a step may go along each normal, and then against each, to b. Returns the
    distance from the farthest violated constraint, or -1 if there is none.

    The step aims inside by `caution` times what rounding could undo. If the point is `pinned`, the
    inequalities that it meets may have no inside.
    """
    m, distance = g.size, -1.0
    for k in range(m):
        excess = max(g[k] - table[k, UPPER], table[k, LOWER] - max(g[k], -1e300))
        if excess > 0:
            usable = 0 < table[k, NORM] < inf and abs(g[k]) < inf
            distance = max(distance, excess / table[k, NORM] if usable else inf)
    for k in range(m):
        lower, upper, norm = table[k, LOWER], table[k, UPPER], table[k, NORM]
        b[k] = b[m + k] = inf
        if not (0 < norm < inf and g[k] > -inf):
            continue
        if table[k, EQUAL]:
            inside = 0.25 * (upper - lower) - 1e-9 * distance * norm
            b[k], b[m + k] = (upper - inside - g[k]) / norm, (g[k] - lower - inside) / norm
        else:
            inside = (table[k, ROUNDING] + 1e-9 * distance * norm) * caution
            b[k] = (upper - inside - g[k]) / norm
            if pinned and g[k] <= upper:
                b[k] = max(b[k], 0.0)
    return distance


@kernel
def dual(A: Floats, b: Floats, size: float, E: Floats) -> int:
    """Write the rows of -[A, b / size] that can bind to E, and count them. The others would spoil
    the accuracy."""
    rows, n = 0, A.shape[1]
    for k in range(b.size):
        if b[k] < 1e6 * size:
            for j in range(n):
                E[rows, j] = -A[k, j]
            E[rows, n] = -b[k] / size
            rows += 1
    return rows


@kernel
def primal(E: Floats, u: Floats, d: Floats) -> bool:
    """Write the step for the dual solution u to d. Returns whether there is one."""
    n, last = d.size, -1.0
    for k in range(u.size):
        last += u[k] * E[k, n]
    if not abs(last) > 1e-13:
        return False
    for j in range(n):
        total = 0.0
        for k in range(u.size):
            total += u[k] * E[k, j]
        d[j] = -total / last
    for k in range(u.size):  # where there is no step, rounding can leave a residual all the same
        total = -E[k, n]
        for j in range(n):
            total += E[k, j] * d[j]
        if not total > -0.1:
            return False
    return True


@kernel
def advance(x: Floats, real: Ints, d: Floats, sizes: Floats, box: Floats) -> bool:
    """Move these variables by d times their sizes, within the box. Returns whether that is finite.
    The linear model says nothing about places far beyond the sizes."""
    excess = 1.0
    for j in range(d.size):
        if not abs(d[j] * sizes[j]) < inf:
            return False
        excess = max(excess, abs(d[j] * sizes[j]) / (10 * max(sizes[j], abs(x[real[j]]))))
    for j in range(d.size):
        x[real[j]] = min(max(x[real[j]] + d[j] * sizes[j] / excess, box[0, j]), box[1, j])
    return True


@kernel
def snap(x: Floats, low: Floats, high: Floats, reach: Floats) -> bool:
    """Put each variable on a bound or on 0, if that is within reach. Returns whether any moved."""
    moved = False
    for j in range(x.size):
        for k in range(3):
            place = min(max(0.0, low[j]), high[j]) if k == 0 else low[j] if k == 1 else high[j]
            if 0 < abs(x[j] - place) < reach[j]:
                x[j], moved = place, True
    return moved
