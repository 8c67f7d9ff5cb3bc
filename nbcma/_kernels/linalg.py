"""Matrix products and the Cholesky factorization, on padded row-major matrices.

They need no BLAS. At the shapes of a generation its packing and dispatch cost as much as the
arithmetic, and its thread pool is global to the process (`perf/test_kernels.py` times both).
"""

from math import sqrt

from .._native.jit import Floats, Reals, kernel
from .._native.simd import LANES, ROWS, axpby, dot, lanes_of, tile

# What `product` may assume.
GENERAL = 0
TRANSPOSE_A = 1
UPPER_A = 2  # A is upper triangular as stored
UPPER_B = 4
UPPER_C = 8  # only the upper triangle of C is wanted; entries just below it are overwritten

_DEPTH = 128  # rows of B per pass: one panel of them stays in the first-level cache
_BAND = 32  # rows of C per pass
_PIVOT_FLOOR = 1e-10


@kernel
def clear(x: Floats) -> None:
    for j in range(x.size):
        x[j] = 0.0


@kernel
def _block(
    C: Reals, A: Reals, B: Reals, form: int,
    i0: int, i1: int, n: int, k0: int, k1: int, alpha: float, beta: float,
) -> None:  # fmt: skip
    """Rows i0 to i1 of `product`, summed over k0 ≤ k < k1."""
    transposed, lanes = form & TRANSPOSE_A != 0, lanes_of(C)
    ka = k0
    while ka < k1 or ka == k0:
        kb = min(ka + _DEPTH, k1)
        j = i0 - i0 % lanes if form & UPPER_C else 0
        while j < n:
            width = 2 * lanes if n - j > lanes else lanes
            last = min(kb, j + width) if form & UPPER_B else kb
            i = i0
            bottom = min(i1, j + width) if form & UPPER_C else i1
            while i < bottom:
                first, end = ka, last
                if form & UPPER_A:
                    if transposed:
                        end = min(end, i + ROWS)
                    else:
                        first = max(first, i)
                if first < end or beta != 1.0:
                    tile(C, A, B, transposed, i, j, width, first, end, alpha, beta)
                i += ROWS
            j += width
        ka += _DEPTH
        beta = 1.0


@kernel
def product(C: Reals, A: Reals, B: Reals, form: int, m: int, n: int, k: int, beta: float) -> None:
    """C ← A B + beta C, for an m by n result and an inner dimension k.

    With an upper triangular A, C may be B: a row is overwritten only after its last use.
    """
    for i in range(0, m, _BAND):
        first = i if form & (UPPER_A | TRANSPOSE_A) == UPPER_A else 0
        _block(C, A, B, form, i, min(i + _BAND, m), n, first, k, 1.0, beta)


@kernel
def cholesky(M: Floats, n: int) -> None:
    """Replace the upper triangle of M by R with RᵀR = M, and clear the rest.

    M should be near the identity in scale. A pivot that is not positive is replaced, so that R
    is always regular.
    """
    form = TRANSPOSE_A | UPPER_C
    end = (n + LANES - 1) // LANES * LANES
    for i in range(n):
        band, top = i - i % _BAND, i - i % ROWS
        if i == top and i > 0:
            if i == band:
                _block(M, M, M, form, i, min(i + _BAND, n), n, 0, i, -1.0, 1.0)
            else:
                _block(M, M, M, form, i, i + ROWS, n, band, i, -1.0, 1.0)
        start = i - i % LANES
        row = M[i, start:end]
        for k in range(top, i):
            axpby(-M[k, i], M[k, start:end], 1.0, row)
        if M[i, i] > _PIVOT_FLOOR:
            axpby(1.0 / sqrt(M[i, i]), row, 0.0, row)
        else:
            clear(row)
            M[i, i] = 0.1
        for k in range(i):
            M[i, k] = 0.0


@kernel
def solve_transposed(R: Floats, v: Floats, n: int) -> None:
    """v ← v R⁻¹ for an upper triangular R."""
    for i in range(n):
        start = i - i % LANES
        value = v[i] / R[i, i]
        axpby(-value, R[i, start:], 1.0, v[start:])
        v[i] = value


@kernel
def solve(R: Floats, v: Floats, n: int) -> None:
    """v ← R⁻¹ v for an upper triangular R."""
    for i in range(n - 1, -1, -1):
        start = i - i % LANES
        value, v[i] = v[i], 0.0
        v[i] = (value - dot(R[i, start:], v[start:])) / R[i, i]


@kernel
def combine(out: Floats, w: Floats, A: Floats, count: int) -> None:
    """out ← Σ w_i A_i over the first `count` rows."""
    clear(out)
    for i in range(count):
        axpby(w[i], A[i], 1.0, out)


@kernel
def gram(G: Floats, A: Floats, B: Floats, m: int, k: int) -> None:
    """G ← A Bᵀ for m rows of A and k of B, in column blocks that stay in cache."""
    for i in range(m):
        clear(G[i])
    for start in range(0, A.shape[1], 512):
        for i in range(m):
            a = A[i, start : start + 512]
            for j in range(k):
                G[i, j] += dot(a, B[j, start : start + 512])


@kernel
def set_identity(M: Floats, n: int) -> None:
    for i in range(n):
        clear(M[i])
        M[i, i] = 1.0


@kernel
def orthogonalize(Z: Reals, squares: Floats, rows: int, n: int) -> None:
    """Gram-Schmidt on each n rows in turn. Rows keep their lengths, so each stays normal."""
    for first in range(0, rows, n):
        end = min(first + n, rows)
        for i in range(first, end):
            squares[i] = dot(Z[i], Z[i])
        for i in range(first, end):
            z = Z[i]
            inverse = 1.0 / max(dot(z, z), 1e-300)
            for k in range(i + 1, end):  # independent of each other, so they overlap
                axpby(-dot(z, Z[k]) * inverse, z, 1.0, Z[k])
            axpby(sqrt(squares[i] * inverse), z, 0.0, z)
