"""Categorical variables: CatCMA with its margin (Hamano et al. 2024 and 2025).

Each variable has its own probabilities q, which follow the natural gradient at a rate that adapts
(Akimoto et al. 2019). They share only the ranking with the Gaussian.
"""

from math import exp, sqrt

from .._native.jit import Floats, Ints, Words, kernel
from .._native.structure import Structure, saved, structure
from .batch import Batch, distribute
from .random import uniform
from .weights import positive_weights

_SIGNAL = 1.5  # the ratio of ‖s‖² to its value under random selection that holds the rate
_SLOWEST = 1e-6  # of the rate, which would otherwise vanish where the choices do not matter


@structure
class Categories(Structure):
    columns: Ints  # in the user's x
    first: Floats  # the code of each variable's first choice
    starts: Ints  # variable j has the entries from starts[j] to starts[j + 1]
    alpha: float
    q: Floats = saved("categories.q")
    s: Floats = saved("categories.s")  # each variable's last entry stays 0
    gamma: float = saved("categories.gamma")
    delta: float = saved("categories.delta")  # the next step's length in the Fisher metric
    Delta: float = saved("categories.Delta")
    G: Floats
    lam: int  # that `weights` are for
    weights: Floats
    w: Floats


@kernel
def draw(own: Categories, batch: Batch, rng: Words) -> None:
    """Choose for every row of X. A row that repeats another has its choices."""
    q, X = own.q, batch.X
    for j in range(own.columns.size):
        column, start, last = own.columns[j], own.starts[j], own.starts[j + 1] - 1
        for i in range(batch.lam):
            c, rest = start, uniform(rng) - q[start]
            while rest > 0.0 and c < last:
                c += 1
                rest -= q[c]
            X[i, column] = own.first[j] + (c - start)
        for i in range(batch.lam, batch.end):
            X[i, column] = X[i - batch.lam, column]


@kernel
def _gradient(own: Categories, batch: Batch) -> float:
    """Fill in G, and return its length in the Fisher metric."""
    q, G, length = own.q, own.G, 0.0
    if own.lam != batch.lam:
        own.lam = batch.lam
        positive_weights(own.weights, own.lam, (own.lam + 1) / 2)
    distribute(batch, own.weights, own.w)
    for c in range(q.size):
        G[c] = -q[c]
    for j in range(own.columns.size):
        for i in range(batch.lam):
            G[own.starts[j] + int(batch.X[i, own.columns[j]] - own.first[j])] += own.w[i]
    for c in range(q.size):
        length += G[c] * G[c] / q[c]
    return sqrt(length)


@kernel
def _adapt_rate(own: Categories, length: float) -> None:
    q, G, s = own.q, own.G, own.s
    own.delta = 1.0 / own.Delta
    beta = min(1.0, own.delta / sqrt(q.size - own.columns.size))
    gain, squares = sqrt(beta * (2.0 - beta)) / length, 0.0
    for j in range(own.columns.size):
        last = own.starts[j + 1] - 1
        shared = G[last] / (q[last] + sqrt(q[last]))
        for c in range(own.starts[j], last):
            s[c] = (1.0 - beta) * s[c] + gain * (G[c] / sqrt(q[c]) - sqrt(q[c]) * shared)
            squares += s[c] * s[c]
    own.gamma = (1.0 - beta) ** 2 * own.gamma + beta * (2.0 - beta)
    own.Delta *= exp(beta * (own.gamma - squares / _SIGNAL))
    own.Delta = min(max(own.Delta, _SLOWEST), 1.0 / _SLOWEST)


@kernel
def learn_choices(own: Categories, batch: Batch) -> None:
    """One step of q, and then the margin."""
    q, delta, length = own.q, own.delta, _gradient(own, batch)
    if length == 0.0:
        return
    _adapt_rate(own, length)
    for j in range(own.columns.size):
        start, end, excess = own.starts[j], own.starts[j + 1], 0.0
        floor = own.alpha / (end - start - 1)
        for c in range(start, end):
            q[c] = max(q[c] + delta * own.G[c] / (length + 1e-8) - floor, 0.0)
            excess += q[c]
        for c in range(start, end):
            q[c] = floor + (1.0 - (end - start) * floor) * q[c] / excess


@kernel
def note_modes(own: Categories, x: Floats) -> None:
    """Write each variable's likeliest choice into x. The one that is there wins a tie."""
    for j in range(own.columns.size):
        start = own.starts[j]
        best = start + int(x[own.columns[j]] - own.first[j])
        for c in range(start, own.starts[j + 1]):
            best = c if own.q[c] > own.q[best] else best
        x[own.columns[j]] = own.first[j] + (best - start)
