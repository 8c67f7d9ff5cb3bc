"""The search distribution: x = mean + sigma D (z U), with z a row of standard normals."""

from math import sqrt

from .._native.jit import kernel
from .._native.simd import axpby
from .._native.structure import Matrix, Structure, Vector, saved, structure
from .linalg import clear


@structure
class Distribution(Structure):
    n: int
    sigma: float = saved("sigma")
    mean: Vector = saved("mean")
    D: Vector = saved("scaling")
    U: Matrix = saved("factor")
    triangular: int  # whether U is upper triangular
    M: Matrix = saved("pending")  # what was learnt since U was last updated: C = Uᵀ M U
    stale: int = saved("pending_generations")  # generations in M
    gap: int  # generations between updates of U
    V: Matrix  # the terms that the next update adds to M, as Vᵀ W
    W: Matrix
    terms: int  # how many there are,
    decay: float  # and the factor on M
    rounded: int  # whether the copy of U in single precision is up to date
    norms: Vector = saved("factor_norms")  # √diag(UᵀU)
    condition: float = saved("axis_ratio")  # of the correlation matrix; a lower bound
    p_sigma: Vector = saved("p_sigma")
    p_c: Vector = saved("p_c")  # in the coordinates of z: the papers' p_c is p_c U
    gamma_sigma: float = saved("gamma_sigma")  # how much of p_sigma has built up
    stds: Vector = saved("stds")
    sigma0: Vector = saved("first_steps")  # the steps with which this run began
    unit: float  # the largest of them
    widest: float = saved("widest")  # the largest deviation, in units of sigma0


@kernel
def longest_step(n: int) -> float:
    """The length of z to which a point from elsewhere is shortened (Hansen 2011)."""
    return sqrt(n) + 2 * n / (n + 2)


@kernel
def move_mean(dist: Distribution, rate: float, y: Vector) -> None:
    """Eq. 57 of Hansen and Auger."""
    mean, D, step = dist.mean, dist.D, rate * dist.sigma
    for j in range(dist.n):
        mean[j] += step * D[j] * y[j]


@kernel
def shift_scale(dist: Distribution, factor: float) -> None:
    """Move a factor from U to sigma. The distribution stays the same."""
    for i in range(dist.n):
        axpby(1.0 / factor, dist.U[i], 0.0, dist.U[i])
    axpby(1.0 / factor, dist.norms, 0.0, dist.norms)
    dist.sigma, dist.rounded = dist.sigma * factor, 0


@kernel
def measure(dist: Distribution) -> None:
    """The coordinates' lengths under U, and how near U is to singular."""
    norms, U = dist.norms, dist.U
    clear(norms)
    for i in range(dist.n):
        row = U[i]
        for j in range(norms.size):
            norms[j] += row[j] * row[j]
    longest = condition = 0.0
    for j in range(dist.n):
        norm = norms[j] = sqrt(norms[j])
        longest = max(longest, norm)
        # A full factor has determinant one.
        condition = max(condition, norm / abs(U[j, j]) if dist.triangular else norm)
    dist.condition, dist.rounded = condition, 0
    if longest > 1e30 or 0.0 < longest < 1e-30:  # keep the squares above in range
        shift_scale(dist, longest)


@kernel
def keep_in_range(dist: Distribution) -> None:
    """Update `stds` and `widest`, and hold them where floats work."""
    stds, D, norms, sigma0, sigma = dist.stds, dist.D, dist.norms, dist.sigma0, dist.sigma
    widest = 0.0
    for j in range(dist.n):
        stds[j] = sigma * D[j] * norms[j]
        widest = max(widest, stds[j] / sigma0[j])
    factor = min(max(widest, 1e-150), 1e50) / widest if widest > 0.0 else 1.0
    if factor != 1.0 or not 1e-170 < sigma < 1e100:
        for j in range(dist.n):
            D[j] *= sigma * factor
            stds[j] *= factor
        dist.sigma = 1.0
    dist.widest = widest
