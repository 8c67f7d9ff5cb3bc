"""The known values of discrete points, so that none is paid for twice.

They are in a hash table with linear probing. A row holds a point's key, its value and its
constraints. Once the table is full, new points take the place of old ones.
"""

from math import frexp

from .._kernels.random import Word, scramble
from .._kernels.run import Run
from .._kernels.stopping import NOISE
from .._native.jit import Floats, kernel
from .course import CONFIRM, EXPLORE, Course

_PROBES = 16
_IN_TABLE = -1  # in `batch.known`. A positive k stands for row k - 1, which has the same point.


@kernel
def _key(x: Floats) -> float:
    """Never 0, which marks an empty row. Two points share one with a chance of 1e-16."""
    state = Word(0)
    for j in range(x.size):
        mantissa, exponent = frexp(x[j])
        state = scramble(state + Word(int(mantissa * 2.0**53) + 2**53))  # words have no sign
        state = scramble(state + Word(exponent + 1074))
    return float(state >> Word(11)) + 1.0


@kernel
def _row(table: Floats, key: float) -> int:
    """Where the key is, or else where it should go."""
    home = int(key) % len(table)
    for k in range(_PROBES):
        row = (home + k) % len(table)
        if table[row, 0] == key or table[row, 0] == 0.0:
            return row
    return home


@kernel
def recall(course: Course, run: Run) -> None:
    """Mark the waiting rows that need no evaluation."""
    batch, table = run.batch, course.memo
    on = not (run.on_compare or course.varies)
    # A probe at the best point is there to show noise.
    repeat = _key(run.tally.best_x) if course.phase == CONFIRM or course.phase == EXPLORE else 0.0
    for i in range(batch.start, batch.end):
        key = batch.names[i] = _key(batch.X[i])
        batch.known[i] = 0
        if on and key != repeat:
            batch.known[i] = _IN_TABLE * (table[_row(table, key), 0] == key)
            for earlier in range(batch.start, batch.start if batch.known[i] else i):
                if batch.names[earlier] == key:
                    batch.known[i] = earlier + 1
                    break


@kernel
def remember(course: Course, run: Run) -> None:
    """Fill in the rows that `recall` has marked, outside `nfev`, and note the others."""
    batch, table, G = run.batch, course.memo, run.penalty.G
    values, m = batch.values, table.shape[1] - 2
    for i in range(batch.start, batch.end):
        source = batch.known[i]
        if source:
            entry = table[_row(table, batch.names[i])]
            values[i] = entry[1] if source == _IN_TABLE else values[source - 1]
            for k in range(m):
                G[i, k] = entry[2 + k] if source == _IN_TABLE else G[source - 1, k]
            run.tally.nfev -= 1
    for i in range(batch.start, batch.end):
        if not batch.known[i] and values[i] == values[i]:  # a failure may not recur
            key = batch.names[i]
            entry = table[_row(table, key)]
            course.varies |= entry[0] == key and abs(entry[1] - values[i]) > NOISE * abs(values[i])
            entry[0], entry[1] = key, values[i]
            for k in range(m):
                entry[2 + k] = G[i, k]
        batch.known[i] = 0
