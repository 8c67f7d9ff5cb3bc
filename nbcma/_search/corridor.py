"""The region whose values are only a little higher than a point's.

A run that seeks lower values shrinks onto the floor of a valley, and stalls if that is sharp or
rounded. One that seeks the far end of this corridor has room for its steps, and learns its shape.
"""

from collections.abc import Callable

import numpy as np

from .._native.jit import Floats
from .probing import Procedure, Values
from .rerun import Trial

HEIGHT = 1e3  # in slacks
GENERATIONS = 200  # of a run, for each variable
_FURTHER = 1.5  # times the longest way so far: progress


def triangle(root: Floats) -> Floats:
    """Another root of the same covariance. Its later rows are the steps that hold the first
    variables."""
    return np.asarray(np.linalg.qr(root, mode="r"))


def corridor(
    trial: Trial,
    k: int,
    rises: Values,
    slack: float,
    far: Callable[[Floats], bool] = lambda U: False,
    heading: Floats | None = None,
) -> Procedure[Floats]:
    """Points in it as rows, up to the first that are `far` enough. The trial has k variables, and
    goes any way unless it has a `heading`."""
    found, record, rested = [], 1.0, 0
    for age in range(GENERATIONS * k):
        above = yield from rises(U := trial.ask())
        ways, inside = np.linalg.norm(U, axis=1), above < HEIGHT * slack
        found.append(U[inside])
        if ways[inside].max(initial=0.0) > _FURTHER * record:
            record, rested = ways[inside].max(), 0
        # Beyond a wall, only the way back counts.
        ahead = ways if heading is None else U @ heading
        order = np.lexsort((ways, np.where(inside, -ahead, above), ~inside))
        trial.tell(order.argsort().astype(float) - age * trial.lam)  # lest a stop test fire
        if trial.ended or (rested := rested + 1) > 10 + 5 * k or far(found[-1]):
            break
    return np.vstack(found)
