"""Recombination, the evolution paths and the step size. Equations are Hansen and Auger's."""

from math import exp, sqrt

from .jit import Floats, kernel
from .linalg import clear
from .ranking import distribute
from .simd import axpby, dot
from .state import State


@kernel
def weighted_steps(s: State) -> None:
    """z_w and y_w from the weights in `w`."""
    clear(s.z_w)
    clear(s.y_w)
    squares = 0.0
    for rank in range(s.lam):
        i = s.order[rank]
        w = s.w[i]
        if w != 0.0:
            axpby(w, s.Z[i], 1.0, s.z_w)
            axpby(w, s.Y[i], 1.0, s.y_w)
            squares += w * w
    s.mu_w = 1.0 / squares if squares > 0.0 else 0.0


@kernel
def recombine(s: State) -> float:
    """Weigh the ranked points and sum their steps. Returns the sum of the covariance's weights."""
    distribute(s, s.weights, s.w)
    weighted_steps(s)
    return distribute(s, s.weights_cov, s.w_cov)


@kernel
def move_mean(s: State, rate: float, y: Floats) -> None:
    """Eq. 57."""
    mean, D, step = s.mean, s.D, rate * s.sigma
    for j in range(s.n):
        mean[j] += step * D[j] * y[j]


@kernel
def cumulate(s: State, path: Floats, rate: float, h: float) -> None:
    """Eqs. 58 and 59. With the weights' own mu_w, a tie does not bias the path's length."""
    axpby(h * s.c_m * sqrt(rate * (2.0 - rate) * s.mu_w), s.z_w, 1.0 - rate, path)


@kernel
def update_paths(s: State) -> float:
    """Advance both paths and return h_sigma."""
    cumulate(s, s.p_sigma, s.c_sigma, 1.0)
    s.gamma_sigma += s.c_sigma * (2.0 - s.c_sigma) * (1.0 - s.gamma_sigma)  # 1 - (1-c)^(2k)
    limit = (2.0 + 4.0 / (s.n + 1)) * s.n * s.gamma_sigma
    h = 0.0 if s.stalls and dot(s.p_sigma, s.p_sigma) >= limit else 1.0
    cumulate(s, s.p_c, s.c_c, h)
    return h


@kernel
def step_size_ratio(s: State, expected: float) -> float:
    """Eq. 61. `expected` is the length of p_sigma, in units of chi, that leaves sigma as it is."""
    length = sqrt(dot(s.p_sigma, s.p_sigma)) / s.chi
    return exp(min(1.0, s.c_sigma / s.d_sigma * (length - expected)))
