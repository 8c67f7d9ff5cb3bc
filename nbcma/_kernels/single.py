"""The quadratic parts of a generation in single precision, which halves their time at large n.

Rounding to seven digits means nothing to random numbers, or to the terms of M, which is near the
identity. In y = z U it acts as a further small step, so that product is taken in single precision
only while the step is below a thousandth of a sample's, as measured by U itself. The mean, U and
all that the objective sees stay in double precision.
"""

from .._native.jit import Reals, Words, kernel
from .._native.normals import SEEDS, fill_singles
from .._native.simd import dot
from .._native.structure import Shapes, SingleMatrix, Structure, Vector, saved, structure
from .batch import Batch
from .distribution import Distribution
from .linalg import TRANSPOSE_A, UPPER_B, UPPER_C, orthogonalize, product, solve_transposed
from .random import next_word

LEAST = 40  # variables from which it pays
_AMPLIFICATION = 1e4  # of a rounding error of 1e-7, on its way from y back to z


@structure
class Single(Structure):
    seeds: Words
    Z: SingleMatrix
    Y: SingleMatrix
    U: SingleMatrix  # with columns of length 1
    accurate: int  # whether that will do for sampling
    probe: Vector
    V: SingleMatrix
    W: SingleMatrix
    # What was learnt since U was last updated is (1 - lost) M + E.
    E: SingleMatrix = saved("pending_terms")
    lost: float = saved("pending_loss")


def single_shapes(n: int, lam: int) -> Shapes:
    shapes: Shapes = {"seeds": (SEEDS,), "probe": (n,), "U": (n, n), "E": (n, n)}
    return shapes | dict.fromkeys("ZY", (lam, n)) | dict.fromkeys("VW", (lam + 1, n))


@kernel
def _copy(source: Reals, out: Reals, rows: int, n: int) -> None:
    for i in range(rows):
        a, b = source[i], out[i]
        for j in range(n):
            b[j] = a[j]


@kernel
def _round_factor(own: Single, dist: Distribution) -> None:
    n, probe = dist.n, own.probe
    for j in range(n):
        probe[j] = 1.0 / dist.norms[j]
    for i in range(n):
        row, out, scale = dist.U[i, i:], own.U[i, i:], probe[i:]
        for j in range(n - i):
            out[j] = row[j] * scale[j]
    for j in range(n):  # errors of the size of each column, with signs that follow no pattern
        probe[j] = dist.norms[j] if (j * j * 2654435761 >> 13) & 1 else -dist.norms[j]
    solve_transposed(dist.U, probe, n)
    own.accurate, dist.rounded = int(dot(probe, probe) < n * _AMPLIFICATION * _AMPLIFICATION), 1


@kernel
def sample_singles(
    own: Single, dist: Distribution, batch: Batch, rng: Words, orthogonal: int
) -> None:
    n, lam, Z = dist.n, batch.lam, own.Z
    for k in range(SEEDS):
        own.seeds[k] = next_word(rng)
    fill_singles(own.seeds, Z, (lam + lam % 2) * Z.shape[1])
    for i in range(lam):
        for j in range(n, Z.shape[1]):
            Z[i, j] = 0.0
    if orthogonal:
        orthogonalize(Z, batch.keys, lam, n)
    _copy(Z, batch.Z, lam, n)
    if not dist.rounded:
        _round_factor(own, dist)
    if not own.accurate:
        product(batch.Y, batch.Z, dist.U, UPPER_B, lam, n, n, 0.0)
        return
    product(own.Y, Z, own.U, UPPER_B, lam, n, n, 0.0)
    for i in range(lam):
        y, rounded, norms = batch.Y[i], own.Y[i], dist.norms
        for j in range(n):
            y[j] = rounded[j] * norms[j]


@kernel
def add_singles(own: Single, dist: Distribution) -> None:
    """The step of `covariance.learn`. E starts afresh with each new U."""
    n, count = dist.n, dist.terms
    _copy(dist.V, own.V, count, n)
    _copy(dist.W, own.W, count, n)
    decay = dist.decay if dist.stale else 0.0
    product(own.E, own.V, own.W, TRANSPOSE_A | UPPER_C, n, n, count, decay)
    own.lost = 1.0 - dist.decay + decay * own.lost


@kernel
def gather(own: Single, dist: Distribution) -> None:
    """Bring M up to date."""
    kept = 1.0 - own.lost
    for i in range(dist.n):
        row, terms = dist.M[i, i:], own.E[i, i:]
        for j in range(dist.n - i):
            row[j] = kept * row[j] + terms[j]
