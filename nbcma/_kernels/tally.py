"""What lasts over all runs of a search: counts, budgets, the best point and the generator."""

from math import inf

from .._native.clock import clock
from .._native.jit import Floats, Ints, Words, kernel
from .._native.structure import Structure, saved, structure

# What `limit_met` returns.
NONE, FTARGET, MAXITER, MAXFEV = range(4)

# The slots of `Tally.times`.
PHASES = ("objective", "sampling", "ranking", "update", "factorization", "confirmation", "other")
OBJECTIVE, SAMPLING, RANKING, UPDATE, FACTORIZATION, CONFIRMATION, OTHER = range(len(PHASES))


@structure
class Tally(Structure):
    nit: int = saved("nit")
    nfev: int = saved("nfev")
    best_f: float = saved("best_f")  # inf until a finite value at a feasible point is known
    best_x: Floats = saved("best_x")
    rng: Words = saved("rng")
    maxfev: int
    maxiter: int
    reserve: int  # of maxfev, for what follows the search
    ftarget: float
    profiling: int
    tick: int
    times: Ints


@kernel
def limit_met(tally: Tally, needed: int) -> int:
    """Which of the user's limits forbids a further batch of `needed` points."""
    if tally.best_f <= tally.ftarget and tally.best_f < inf:
        return FTARGET
    if tally.nit >= tally.maxiter:
        return MAXITER
    return MAXFEV if tally.nfev + needed > tally.maxfev - tally.reserve else NONE


@kernel
def lap(tally: Tally, phase: int) -> None:
    """In a profiling run, charge the time since the last lap to a phase."""
    if tally.profiling:
        now = clock()
        tally.times[phase] += now - tally.tick
        tally.tick = now
