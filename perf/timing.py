"""Timing on a noisy machine: contestants take turns, and each one's best time counts."""

from time import perf_counter


def race(contestants, seconds=3.0):
    """The shortest time of each callable. One that is ten times slower than another drops out."""
    best = {}
    for name, run in contestants.items():
        best[name] = clocked(run)
    rounds, end = 0, perf_counter() + seconds
    while rounds < 5 or perf_counter() < end:
        for name, run in contestants.items():
            if best[name] < max(1.0, 10 * min(best.values())):
                best[name] = min(best[name], clocked(run))
        rounds += 1
    return best


def clocked(run):
    began = perf_counter()
    run()
    return perf_counter() - began
