"""The keywords of `minimize`, as given."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks
from .._variants import Variant, resolve
from .constraints import Constraints
from .settings import TOLERANCE, Limits, Restarts, Settings, with_popsize, with_variant
from .space import Space

_DERIVATIVES = "jac", "hess", "hessp"


def _is_default(value: Any, default: Any) -> bool:
    plain = type(default) is not float and type(value) is type(default)
    return value is default or (plain and value == default)


@dataclass
class Arguments:
    sigma0: ArrayLike | None = None
    variant: str | Variant = "cma"
    args: Any = ()
    bounds: Any = None
    constraints: Any = ()
    ctol: ArrayLike | None = None
    integrality: ArrayLike | None = None
    categorical: ArrayLike | None = None
    log: ArrayLike | None = None
    cov0: ArrayLike | None = None
    popsize: int | None = None
    restarts: str | None = None
    max_restarts: int = 9
    noise: bool = False
    maxfev: float | None = None
    maxiter: float | None = None
    maxtime: float | None = None
    ftarget: float | None = None
    xtol: float = TOLERANCE
    ftol: float = TOLERANCE
    tol: float | None = None
    callback: Callable[..., Any] | None = None
    rng: Any = None
    seed: Any = None
    workers: Any = 1
    catch: Any = ()
    eval_timeout: float | None = None
    updating: str = "deferred"
    vectorized: bool | str = False
    history: bool = False
    disp: bool = False
    checkpoint: Any = None

    def merged(self, keywords: Mapping[str, Any], options: Any = None) -> "Arguments":
        """With further keywords, and then with those in `options`."""
        if not keywords and options is None:
            return self
        keywords = dict(keywords)
        options = keywords.pop("options", options)
        if options is not None and not isinstance(options, Mapping):
            raise TypeError(f"options must be a dict, got {options!r}")
        known, merged = Arguments.__dataclass_fields__, dataclasses.replace(self)
        for name, value in [*keywords.items(), *(options or {}).items()]:
            if name in known and not _is_default(getattr(merged, name), known[name].default):
                raise TypeError(f"{name} is given both as an argument and in options")
            if name in known:
                setattr(merged, name, value)
            elif value is not None and name not in _DERIVATIVES:
                hint = _checks.nearest(str(name), known)
                raise TypeError(f"minimize got the unknown keyword {name!r}.{hint}")
        return merged

    def settings(self, x0: ArrayLike) -> Settings:
        xtol, ftol = self.xtol, self.ftol
        if self.tol is not None:
            tol = _checks.real("tol", self.tol, 0.0, inf, "[)")
            xtol, ftol = tol if xtol is TOLERANCE else xtol, tol if ftol is TOLERANCE else ftol
        space = Space.parse(
            x0, self.sigma0, self.bounds, self.integrality, self.log, self.categorical, self.cov0
        )
        settings = Settings(
            space,
            resolve(self.variant),
            space.default_popsize(),
            Limits.parse(
                self.maxfev, self.maxiter, self.ftarget, xtol, ftol, self.maxtime is not None
            ),
            Restarts.parse(self.restarts, self.max_restarts),
            _checks.flag("noise", self.noise),
            Constraints.parse(self.constraints, self.ctol, space),
            ends=True,
            history=bool(self.history),
        )
        return with_variant(with_popsize(settings, self.popsize), self.variant)
