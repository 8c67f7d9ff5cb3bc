"""Where a run's time goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numba.core import event
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._kernels.native import PHASES, clock
from ._minimize import prepare
from ._search import Search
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


class Stopwatch(event.Listener):
    """Times one call. Numba's compiling is kept out of the phase that it interrupts."""

    def __init__(self) -> None:
        self.search: Search | None = None
        self.nanoseconds = self._depth = self._began = 0
        self._origin = clock()

    def prepare(self, fun: Any, x0: Any, keywords: dict[str, Any]) -> Search:
        with event.install_listener("numba:compiler_lock", self):
            return prepare(fun, x0, keywords)

    def run(self, search: Search) -> Profile:
        self.search, search.profiling = search, True
        with event.install_listener("numba:compiler_lock", self):
            result = search.run()
        spent = {"compiling": self.nanoseconds}
        spent |= dict(zip(PHASES, search.opt._state.times.tolist(), strict=True))
        spent["other"] += clock() - self._origin - sum(spent.values())
        return Profile(result, {phase: 1e-9 * time for phase, time in spent.items()})

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._began = clock()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            took = clock() - self._began
            self.nanoseconds += took
            if self.search:
                self.search.opt._state.tick += took


def profile(
    fun: Callable[..., Any],
    x0: ArrayLike,
    sigma0: ArrayLike | None = None,
    variant: str | Variant = "cma",
    **keywords: Any,
) -> Profile:
    """Run `minimize` with the same arguments, and split its time into phases.

    The phases are compiling (with loading from the cache), objective, sampling, ranking, update,
    factorization, and other: set-up, stop tests, callbacks, history and checkpoints.
    """
    watch = Stopwatch()
    return watch.run(watch.prepare(fun, x0, {"sigma0": sigma0, "variant": variant, **keywords}))
