"""Watching a run: the user's callback and the progress bar."""

import inspect
import reprlib
import sys
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._checks import UNLIMITED
from .._kernels.stopping import tolerances
from .._search.mapping import sigma
from .._search.search import Search
from .result import result

_STATE = "state", "res", "result"  # names of the second parameter in trust-constr's style


def _parameters(function: Any) -> list[inspect.Parameter]:
    """Without evaluating annotations, which from Python 3.14 may name what does not exist."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        options["annotation_format"] = Format.FORWARDREF
    try:
        return list(inspect.signature(function, **options).parameters.values())
    except (TypeError, ValueError):  # many builtins have no signature
        return []


def _is_for_us(second: inspect.Parameter) -> bool:
    """Any other default is the callback's own, as in `lambda x, log=log: ...`."""
    if second.name == "convergence" or (second.name in _STATE and second.default is None):
        return second.kind not in (second.VAR_POSITIONAL, second.VAR_KEYWORD)
    return second.default is second.empty and second.kind <= second.POSITIONAL_OR_KEYWORD


def _convergence(search: Search) -> float:
    """As in differential_evolution: 1 once the values agree."""
    batch = search.run.batch
    spread = batch.high - batch.low if batch.high < inf else inf
    tolerance = tolerances(search.run.record, batch.low)[0] if spread < inf else 0.0
    return min(1.0, tolerance / spread) if spread else 1.0


class Callback:
    """Calls the user's function in whichever of SciPy's styles it was written."""

    def __init__(self, function: Any) -> None:
        if not callable(function):
            raise TypeError(f"callback must be callable, got {reprlib.repr(function)}")
        self._function, parameters = function, _parameters(function)
        self._by_result = [p.name for p in parameters] == ["intermediate_result"]
        self._second = next(filter(_is_for_us, parameters[1:2]), None)

    def _call(self, search: Search) -> Any:
        if self._by_result:
            return self._function(intermediate_result=result(search, None, full=False))
        x, second = search.best()[0], self._second
        if not second:
            return self._function(x)
        value = result(search, None, full=False) if second.name in _STATE else _convergence(search)
        if second.kind == second.KEYWORD_ONLY:
            return self._function(x, **{second.name: value})
        return self._function(x, value)

    def stops(self, search: Search) -> bool:
        try:
            answer = self._call(search)
        except StopIteration:
            return True
        if self._second:
            return bool(answer)
        # SciPy's minimize ignores what these styles return, so it may be anything by accident.
        return isinstance(answer, int | np.integer | np.bool_) and bool(answer == 1)


class Bar:
    """A tqdm bar over evaluations, for terminals and notebooks."""

    def __init__(self, search: Search) -> None:
        from tqdm.auto import tqdm

        self._search, tally = search, search.run.tally
        total = tally.maxfev if tally.maxfev < UNLIMITED else None
        self._bar = tqdm(
            total=total, initial=tally.nfev, unit=" evals", unit_scale=True, miniters=1
        )

    def show(self) -> None:
        search, tally = self._search, self._search.run.tally
        restarts = f", restarts={search.course.nrestarts}" if search.course.nrestarts else ""
        text = f"best={tally.best_f:.6g}, sigma={sigma(search.run):.2g}{restarts}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(tally.nfev - self._bar.n)

    def close(self) -> None:
        self.show()
        if self._search.stop:  # a notebook shows a bar that is not full as a failure
            self._bar.total = self._bar.n
            if widget := getattr(self._bar, "container", None):  # it keeps a total of its own
                widget.children[1].max = self._bar.n
        self._bar.close()


def summary(result: OptimizeResult) -> str:
    cost = f"{result.nfev} evaluations in {result.nit} generations"
    return f"{result.message} f = {result.fun:.6g} after {cost}."
