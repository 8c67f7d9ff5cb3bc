"""Watching a run: the user's callback and the progress bar."""

import inspect
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult


class Callback:
    """Calls the user's function in whichever of SciPy's two styles it was written."""

    def __init__(self, function: Any) -> None:
        if not callable(function):
            raise TypeError(f"callback must be callable, got {reprlib.repr(function)}")
        self._function = function
        try:
            self._by_result = list(inspect.signature(function).parameters) == [
                "intermediate_result"
            ]
        except (TypeError, ValueError):  # many builtins have no signature
            self._by_result = False

    def stops(self, x: Callable[[], Any], result: Callable[[], OptimizeResult]) -> bool:
        try:
            answer = (
                self._function(intermediate_result=result())
                if self._by_result
                else self._function(x())
            )
        except StopIteration:
            return True
        return answer is True or answer is np.True_


class Bar:
    """A tqdm bar over evaluations, for terminals and notebooks."""

    def __init__(self, total: int | None, done: int) -> None:
        from tqdm.auto import tqdm

        self._bar = tqdm(total=total, initial=done, unit=" evals", unit_scale=True, miniters=1)

    def show(self, nfev: int, best: float, sigma: float, nrestarts: int) -> None:
        restarts = f", restarts={nrestarts}" if nrestarts else ""
        self._bar.set_postfix_str(f"best={best:.6g}, sigma={sigma:.2g}{restarts}", refresh=False)
        self._bar.update(nfev - self._bar.n)

    def close(self) -> None:
        self._bar.close()


def summary(result: OptimizeResult) -> str:
    cost = f"{result.nfev} evaluations in {result.nit} generations"
    return f"{result.message} f = {result.fun:.6g} after {cost}."
