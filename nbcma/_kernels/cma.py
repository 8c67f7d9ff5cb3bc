"""CMA-ES (Hansen and Auger 2014, Table 1), its active form, and MAP-CMA (Hamano et al. 2024)."""

from .covariance import decay_rate, learn, queue_terms, shorten_negative
from .jit import kernel
from .linalg import combine
from .paths import move_mean, recombine, step_size_ratio, update_paths
from .state import State


@kernel
def update(s: State) -> None:
    """One update of paths, mean, step size and covariance."""
    total = recombine(s)
    s.h_sigma = update_paths(s)
    move_mean(s, s.c_m, s.y_w)
    if s.momentum > 0.0:  # Hamano's eq. 29
        combine(s.t, s.p_c, s.U, s.n)
        move_mean(s, s.c_m * s.momentum, s.t)
    s.sigma *= step_size_ratio(s, 1.0)
    shorten_negative(s)
    learn(s, decay_rate(s, s.h_sigma, total), queue_terms(s, s.c_1, s.c_mu))
