"""Where a run's time goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._call import Call
from ._kernels.tally import PHASES
from ._minimize import DEFAULTS
from ._native.clock import clock
from ._native.jit import watching_compiler
from ._problem.arguments import Arguments, merged
from ._variants import Variant


@dataclass(frozen=True)
class Profile:
    """A run's result, and the seconds it spent in each phase. Printing it gives a table."""

    result: OptimizeResult
    seconds: dict[str, float]

    @property
    def total(self) -> float:
        return sum(self.seconds.values())

    def __str__(self) -> str:
        lines = [f"{'phase':14}{'seconds':>10}{'share':>8}{'us/generation':>16}"]
        for phase, seconds in [*self.seconds.items(), ("total", self.total)]:
            each = f"{1e6 * seconds / max(1, self.result.nit):16.2f}"
            once = phase in ("compiling", "total")
            lines.append(
                f"{phase:14}{seconds:10.4f}{seconds / self.total:8.1%}{'' if once else each}"
            )
        return "\n".join(lines)


class Stopwatch:
    """Times one call. Numba's compiling is kept out of the phase that it interrupts."""

    def __init__(self, arguments: Arguments) -> None:
        self._compiling = self._began = 0
        self._origin = clock()
        self._call: Call | None = None
        with watching_compiler(self._starts, self._ends):
            self._call = Call(arguments)

    def run(self) -> Profile:
        assert self._call
        with watching_compiler(self._starts, self._ends):
            result = self._call.run(profiling=True)
        spent = {"compiling": self._compiling}
        spent |= dict(zip(PHASES, self._call.search.run.tally.times.tolist(), strict=True))
        spent["other"] += clock() - self._origin - sum(spent.values())
        return Profile(result, {phase: 1e-9 * time for phase, time in spent.items()})

    def _starts(self) -> None:
        self._began = clock()

    def _ends(self) -> None:
        took = clock() - self._began
        self._compiling += took
        if self._call:
            self._call.search.run.tally.tick += took


def profile(
    fun: Callable[..., Any],
    x0: ArrayLike,
    sigma0: ArrayLike | None = None,
    variant: str | Variant = "cma",
    **keywords: Any,
) -> Profile:
    """Run `minimize` with the same arguments, and split its time into phases.

    The phases are compiling (with loading from the cache), objective, sampling, ranking, update,
    factorization, confirmation, and other: set-up, stop tests, callbacks, history and checkpoints.
    """
    given = DEFAULTS | {"fun": fun, "x0": x0, "sigma0": sigma0, "variant": variant}
    return Stopwatch(merged(given, DEFAULTS, keywords)).run()
