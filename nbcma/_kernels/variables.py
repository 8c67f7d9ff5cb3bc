"""The user's variables as kernels see them, and the rounds of probes that move them."""

from math import inf, log

from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, saved, structure

LARGEST = 1e200  # of a step size: leaves room to grow without overflow
TINY, HUGE = 1e-300, 1e300  # the range of a logarithmic variable without bounds


@structure
class Variables(Structure):
    """An entry for each. Steps, ends and widths of a `log` variable are in ln(x / x0)."""

    x0: Floats
    low: Floats
    high: Floats
    integer: Ints  # the whole numbers, categories among them
    categorical: Ints
    log: Ints
    real: Ints  # neither whole nor fixed
    reals: int
    left: Floats  # the ends of the box, with the outer halves of integers' cells
    right: Floats
    steps: Floats = saved("course.steps")  # of the first run
    wide: Floats = saved("course.wide")  # of the runs that look further


@structure
class Round(Structure):
    """Numbered probes that do not depend on each other. They go out a population at a time."""

    count: int = saved("round.count")
    cursor: int = saved("round.cursor")
    # A point is far if a variable differs from `centre` by more than `near`.
    centre: Floats = saved("round.centre")
    near: Floats = saved("round.near")


@kernel
def is_far(probes: Round, x: Floats) -> int:
    far = 0
    for j in range(x.size):
        far |= abs(x[j] - probes.centre[j]) > probes.near[j]
    return far


@kernel
def copy(source: Floats, out: Floats) -> None:
    for j in range(out.size):
        out[j] = source[j]


@kernel
def fill(out: Floats, value: float) -> None:
    for j in range(out.size):
        out[j] = value


@kernel
def find_ends(variables: Variables) -> None:
    for j in range(variables.x0.size):
        half = 0.5 * variables.integer[j]
        left, right = variables.low[j] - half, variables.high[j] + half
        if variables.log[j]:
            origin = log(variables.x0[j])
            left, right = log(left) - origin if left > 0.0 else -inf, log(right) - origin
        variables.left[j], variables.right[j] = left, right


@kernel
def capped(variables: Variables, j: int, step: float) -> float:
    """A step of at most a third of the box."""
    width = variables.right[j] - variables.left[j] or inf
    return float(max(min(step, width / 3, LARGEST), 1 / LARGEST))


@kernel
def inside(variables: Variables, j: int, x: float, probe: float) -> float:
    """A probe from x, stopped just short of a bound, where many objectives are undefined."""
    bound = variables.low[j] if probe < x else variables.high[j]
    if not variables.integer[j] and abs(x - bound) < inf:
        bound += 1e-12 * (x - bound)
    return float(max(probe, bound, -HUGE) if probe < x else min(probe, bound, HUGE))
