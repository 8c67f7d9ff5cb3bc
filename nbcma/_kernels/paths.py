"""Recombination, the evolution paths and the step size. Equations are Hansen and Auger's."""

from math import exp, sqrt

from .._native.jit import Floats, kernel
from .._native.simd import axpby, dot
from .batch import Batch, distribute
from .linalg import clear
from .run import Run


@kernel
def weighted_steps(batch: Batch) -> None:
    """z_w and y_w from the weights in `w`."""
    clear(batch.z_w)
    clear(batch.y_w)
    squares = 0.0
    for rank in range(batch.lam):
        i = batch.order[rank]
        w = batch.w[i]
        if w != 0.0:
            axpby(w, batch.Z[i], 1.0, batch.z_w)
            axpby(w, batch.Y[i], 1.0, batch.y_w)
            squares += w * w
    batch.mu_w = 1.0 / squares if squares > 0.0 else 0.0


@kernel
def recombine(run: Run) -> float:
    """Weigh the ranked points and sum their steps. Returns the sum of the covariance's weights."""
    batch = run.batch
    distribute(batch, run.rates.weights, batch.w)
    weighted_steps(batch)
    return distribute(batch, run.rates.weights_cov, batch.w_cov)


@kernel
def cumulate(run: Run, path: Floats, rate: float, h: float) -> None:
    """Eqs. 58 and 59. With the weights' own mu_w, a tie does not bias the path's length."""
    batch = run.batch
    axpby(h * run.rates.c_m * sqrt(rate * (2.0 - rate) * batch.mu_w), batch.z_w, 1.0 - rate, path)


@kernel
def update_paths(run: Run) -> float:
    """Advance both paths and return h_sigma."""
    dist, rates = run.dist, run.rates
    c = rates.c_sigma
    cumulate(run, dist.p_sigma, c, 1.0)
    dist.gamma_sigma += c * (2.0 - c) * (1.0 - dist.gamma_sigma)  # 1 - (1-c)^(2k)
    limit = (2.0 + 4.0 / (dist.n + 1)) * dist.n * dist.gamma_sigma
    h = 0.0 if rates.stalls and dot(dist.p_sigma, dist.p_sigma) >= limit else 1.0
    cumulate(run, dist.p_c, rates.c_c, h)
    return h


@kernel
def step_size_ratio(run: Run, expected: float) -> float:
    """Eq. 61. `expected` is the length of p_sigma, in units of chi, that leaves sigma as it is."""
    rates, path = run.rates, run.dist.p_sigma
    length = sqrt(dot(path, path)) / rates.chi
    return exp(min(1.0, rates.c_sigma / rates.d_sigma * (length - expected)))
