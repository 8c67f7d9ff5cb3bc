"""From values to ranks, and from ranks to each point's weight."""

from .jit import Floats, Ints, kernel
from .state import State

_COUNTING_LIMIT = 48


@kernel
def argsort(keys: Floats, order: Ints, count: int) -> None:
    """The stable ascending order of keys[:count], which must hold no NaN."""
    if count <= _COUNTING_LIMIT:  # quadratic, but with no branch to mispredict
        for i in range(count):
            key, rank = keys[i], 0
            for j in range(count):
                rank += (keys[j] < key) | ((keys[j] == key) & (j < i))
            order[rank] = i
        return
    for i in range(count):
        order[i] = i
    gap = count
    while gap > 1:  # Shell sort
        gap = gap * 4 // 9 | 1
        for i in range(gap, count):
            index, j = order[i], i
            key = keys[index]
            while j >= gap:
                other = order[j - gap]
                if keys[other] < key or (keys[other] == key and other < index):
                    break
                order[j] = other
                j -= gap
            order[j] = index


@kernel
def distribute(s: State, by_rank: Floats, by_row: Floats) -> float:
    """Hand each point the weight of its rank, and return their sum.

    Tied points share their weights. An injected point gets no negative one (Hansen 2011).
    """
    keys, order = s.keys, s.order
    first, total = 0, 0.0
    while first < s.lam:
        end, weight = first + 1, by_rank[first]
        while end < s.lam and keys[order[end]] == keys[order[first]]:
            weight += by_rank[end]
            end += 1
        if end > first + 1:
            weight /= end - first
        while first < end:
            row = order[first]
            by_row[row] = 0.0 if weight < 0.0 and s.injected[row] else weight
            total += by_row[row]
            first += 1
    return total
