"""What a variant consists of: settings for the user, and a method that sets a run up."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from math import inf
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from .. import _checks
from .._kernels.run import Run
from .._kernels.weights import chapter_rates, refactor_gap
from .._native.jit import Floats, Ints
from .._native.structure import Shapes, Structure

Kernel = Callable[[Run], None]
RATE = (0.0, 1.0, "(]")
POSITIVE = (0.0, inf, "()")


def number(default: float | None, interval: tuple[float, float, str]) -> Any:
    """A setting that must lie in an interval. It may be None if its default is."""
    return field(default=default, metadata={"interval": interval})


@dataclass(frozen=True)
class Variant:
    """The settings of a variant. Flags and `number`s are checked here."""

    def __post_init__(self) -> None:
        for setting in fields(self):
            name, value = setting.name, getattr(self, setting.name)
            if value is None and setting.default is None:
                continue
            if setting.type in (bool, bool | None):
                object.__setattr__(self, name, _checks.flag(name, value))
            elif interval := setting.metadata.get("interval"):
                object.__setattr__(self, name, _checks.real(name, value, *interval))


V = TypeVar("V", bound=Variant)
METHODS: dict[type[Variant], type["Method[Any]"]] = {}


@dataclass(frozen=True)
class Method(Generic[V]):
    """All that shared code may ask of a variant. By default it has a triangular factor."""

    settings: V
    kernels: ClassVar[dict[str, Kernel]]  # by the name of their hook in `Run`; `on_update` at least
    state: ClassVar[type[Structure] | None] = None  # its own, which `tail_of(run, state)` gives
    triangular: ClassVar[bool] = True
    collapses: ClassVar[bool] = False  # whether its steps can vanish away from a minimum
    returns: ClassVar[bool] = False  # whether it confirms its own minima, in place of `cma`
    whole_batches: ClassVar[bool] = True  # whether it evaluates every point that it draws
    # The largest population whose update stays stable if late points are traced back to steps.
    traces_late: ClassVar[float] = inf

    def __init_subclass__(cls, of: type[Variant] | None = None) -> None:
        super().__init_subclass__()
        if of:
            METHODS[of] = cls

    def check(self, n: int, lam: int, size: int) -> None:
        """Refuse what cannot work with n free variables out of `size`, and lam points."""

    def population(self, n: int, usual: int) -> int:
        """The default for n real variables, without noise or constraints."""
        return usual

    def capacity(self, n: int, lam: int) -> int:
        """The largest population of a run that starts with lam points."""
        return lam

    def shapes(self, n: int, lam: int) -> Shapes:
        """The arrays that it needs in the shared parts of a run."""
        terms = lam + 1, n
        return {
            "dist.U": (n, n),
            "dist.M": (n, n),
            "dist.V": terms,
            "dist.W": terms,
            "batch.Y": (lam, n),
        }

    def own_shapes(self, n: int, lam: int) -> Shapes:
        """The arrays of its own state."""
        return {}

    def start(self, run: Run, free: Ints) -> None:
        """Set the constants, and the first values of its own state."""
        dist, rates = run.dist, run.rates
        chapter_rates(rates, dist.n, run.batch.lam)
        dist.gap = refactor_gap(dist.n, rates.c_1 + rates.c_mu)

    def resume(self, run: Run) -> None:
        """Check the saved fields that its kernels index with, and derive what follows from them."""

    def whiten(self, run: Run, y: Floats) -> Floats:
        """The z that would have given the step y."""
        n = run.dist.n
        return np.asarray(solve_triangular(run.dist.U[:n, :n], y, trans="T", check_finite=False))

    def adapted(self, run: Run) -> dict[str, float]:
        """Its columns of the history."""
        return {}

    def parameters(self, run: Run) -> dict[str, Any]:
        """The constants of the update, by the papers' names."""
        raise AttributeError(f"only the variant 'cma' shows its parameters, not {self.settings}")

    def paths(self, run: Run) -> dict[str, Floats]:
        """Copies of the evolution paths."""
        raise AttributeError(f"only the variant 'cma' shows its paths, not {self.settings}")
