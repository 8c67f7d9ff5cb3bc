"""Timing on a noisy machine: contestants take turns, and each one's best time counts."""

from time import perf_counter


def clocked(run):
    began = perf_counter()
    run()
    return perf_counter() - began


def _turn(run):
    """Short calls repeat for 20 ms, so that nobody is timed in the cache of the one before."""
    times = [clocked(run)]
    while sum(times) < 0.02:
        times.append(clocked(run))
    return min(times)


def race(contestants, seconds=3.0, rounds=5):
    """The shortest time of each callable. A long one that is ten times behind drops out."""
    best = {name: _turn(run) for name, run in contestants.items()}
    end = perf_counter() + seconds
    while rounds > 0 or perf_counter() < end:
        for name, run in contestants.items():
            if best[name] < max(0.3, 10 * min(best.values())):
                best[name] = min(best[name], _turn(run))
        rounds -= 1
    return best
