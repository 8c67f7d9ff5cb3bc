"""SFC64 with its state in an array, and normal variates by Marsaglia and Tsang's ziggurat."""

from math import erfc, exp, log, pi, sqrt

import numpy as np

from .._native.jit import Floats, Words, kernel

LAYERS = 1024
TAIL = 4.038849846109505  # where the tail must start for the layers to end at the peak

Word = np.uint64
_ONE, _THREE, _ELEVEN, _LEFT, _RIGHT, _LAYER_BITS = map(Word, (1, 3, 11, 24, 40, LAYERS - 1))
_GOLDEN, _MIX_1, _MIX_2 = map(Word, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_SHIFT_1, _SHIFT_2, _SHIFT_3 = map(Word, (30, 27, 31))


def _edges() -> Floats:
    """Right edges of the layers, from the base up. All layers have the same area."""
    area = TAIL * exp(-0.5 * TAIL**2) + sqrt(pi / 2) * erfc(TAIL / sqrt(2))
    edges = [area / exp(-0.5 * TAIL**2), TAIL]
    while len(edges) < LAYERS:
        edges.append(sqrt(-2 * log(area / edges[-1] + exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


EDGES = _edges()
_HEIGHTS = np.array([exp(-0.5 * edge**2) for edge in EDGES.tolist()])


@kernel
def scramble(state: Word) -> Word:
    """The next output of SplitMix64 (Steele, Lea and Flood 2014)."""
    z = state + _GOLDEN
    z = (z ^ (z >> _SHIFT_1)) * _MIX_1
    z = (z ^ (z >> _SHIFT_2)) * _MIX_2
    return z ^ (z >> _SHIFT_3)


@kernel
def seed_words(seed: int, rng: Words) -> None:
    for k in range(4):
        rng[k] = scramble(Word(seed) + Word(k) * _GOLDEN)


@kernel
def _step(a: Word, b: Word, c: Word, count: Word) -> tuple[Word, Word, Word, Word, Word]:
    out = a + b + count
    rotated = (c << _LEFT) | (c >> _RIGHT)
    return out, b ^ (b >> _ELEVEN), c + (c << _THREE), rotated + out, count + _ONE


@kernel
def next_word(rng: Words) -> Word:
    out, rng[0], rng[1], rng[2], rng[3] = _step(rng[0], rng[1], rng[2], rng[3])
    return out


@kernel
def uniform(rng: Words) -> float:
    """A variate in (0, 1]."""
    return (float(next_word(rng) >> _ELEVEN) + 1.0) * 2.0**-53


@kernel
def _border(rng: Words, layer: Word, x: float) -> float:
    """Finish a draw that fell beside a layer's core. NaN rejects it."""
    if layer > 0:
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + _ONE]
        return x if low + uniform(rng) * (high - low) < exp(-0.5 * x * x) else np.nan
    while True:
        beyond = -log(uniform(rng)) / TAIL
        if -2.0 * log(uniform(rng)) > beyond * beyond:
            return TAIL + beyond if x > 0.0 else -TAIL - beyond


@kernel
def fill_normal(rng: Words, Z: Floats, rows: int, n: int) -> None:
    """Standard normals into Z[:rows, :n]."""
    a, b, c, count = rng[0], rng[1], rng[2], rng[3]
    for i in range(rows):
        row = Z[i]
        for j in range(n):
            while True:
                word, a, b, c, count = _step(a, b, c, count)
                layer = word & _LAYER_BITS
                x = (np.int64(word) >> 11) * 2.0**-52 * EDGES[layer]
                if abs(x) < EDGES[layer + _ONE]:
                    break
                rng[0], rng[1], rng[2], rng[3] = a, b, c, count
                x = _border(rng, layer, x)
                a, b, c, count = rng[0], rng[1], rng[2], rng[3]
                if x == x:
                    break
            row[j] = x
    rng[0], rng[1], rng[2], rng[3] = a, b, c, count
