"""Which evaluations may fail without ending the call, and the account of those that did."""

import reprlib
import traceback
from collections.abc import Callable
from typing import Any

from .._native.jit import Floats

DOMAIN = ArithmeticError, ValueError, RuntimeWarning  # the last if warnings are errors
FAILED = float("nan")  # the value of an evaluation that has raised, known by its identity
_LONGEST = 1000  # characters of an error in a result's message


class EvaluationTimeout(TimeoutError):
    """An evaluation took longer than `eval_timeout`."""


def add_note(error: BaseException, note: str) -> None:
    """Its class may be frozen, and Python 3.10 lacks the method."""
    vars(error).setdefault("__notes__", []).append(note)


def exception_types(catch: Any) -> tuple[type[Exception], ...]:
    kinds = tuple(catch) if isinstance(catch, tuple | list | set | frozenset) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"catch must be a subclass of Exception, or a tuple of them, got {reprlib.repr(catch)}"
        )
    return kinds


class Failures:
    """A failure counts once its batch is in `nfev`: one that is cut short is evaluated again."""

    def __init__(self, catch: Any) -> None:
        self.kinds = exception_types(catch)
        self.nfev: Callable[[], int] = int
        self.far: Callable[[Floats], bool] = lambda x: False  # whether x is a far probe
        self.first = ""
        self.culprit: Floats | None = None  # the point whose error ends the call
        self._counted = self._recent = 0
        self._at = -1  # nfev when the recent ones failed

    @property
    def count(self) -> int:
        return self._counted + (self._recent if self.nfev() > self._at else 0)

    def excuses(self, error: BaseException, x: Floats) -> bool:
        """Whether the error only says that a probe has left the objective's domain."""
        return isinstance(error, DOMAIN) and not isinstance(error, self.kinds) and self.far(x)

    def value(self, error: Exception, x: Floats) -> float:
        """Of an evaluation that has raised. An error that may not be caught is raised again."""
        if self.excuses(error, x):
            return FAILED
        if not isinstance(error, self.kinds):
            self.culprit = x.copy()
            raise error
        return self.absorb(error)

    def restore(self, count: int, first: str) -> None:
        self._counted, self._recent, self.first = count, 0, first

    def absorb(self, error: BaseException) -> float:
        """Enter a failed evaluation, and return its value."""
        if (nfev := self.nfev()) > self._at:
            self._counted, self._recent, self._at = self.count, 0, nfev
        if not (self._counted or self._recent):
            self.first = "".join(traceback.format_exception_only(error)).strip()[:_LONGEST]
        self._recent += 1
        return FAILED
