"""From the keywords of `minimize` or `Optimizer` to checked settings."""

from collections.abc import Mapping
from math import inf
from typing import Any

from .. import _checks
from .._kernels.stopping import TOLERANCE
from .._variants import resolve
from .constraints import Constraints
from .settings import Limits, Restarts, Settings, with_popsize, with_variant
from .space import Space

Arguments = Mapping[str, Any]
_DERIVATIVES = "jac", "hess", "hessp"
_ELSEWHERE = {
    "method": " The method is CMA-ES, and variant chooses among its kinds.",
    "maximize": " To maximize a function, minimize its negative.",
    "names": " For named parameters, pass nbcma.minimize as the method of lmfit or iminuit.",
}


def _is_default(value: Any, default: Any) -> bool:
    plain = type(default) is not float and type(value) is type(default)
    return value is default or (plain and value == default)


def merged(given: Arguments, defaults: Arguments, keywords: Arguments) -> Arguments:
    """With further keywords, and then with those in `options`."""
    options = keywords.get("options", given["options"])
    if not keywords and options is None:
        return given
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, got {options!r}")
    out = dict(given)
    for name, value in [*keywords.items(), *(options or {}).items()]:
        if name in defaults and not _is_default(out[name], defaults[name]):
            raise TypeError(f"{name} is given both as an argument and in options")
        if name in defaults:
            out[name] = value
        elif value is not None and name not in _DERIVATIVES:
            hint = _ELSEWHERE.get(name) or _checks.nearest(str(name), defaults)
            raise TypeError(f"minimize got the unknown keyword {name!r}.{hint}")
    return out


def parse(given: Arguments, ends: bool) -> Settings:
    """`ends` is whether the entry evaluates the objective itself."""
    xtol, ftol, timed = given["xtol"], given["ftol"], given.get("maxtime") is not None
    if given.get("tol") is not None:
        tol = _checks.real("tol", given["tol"], 0.0, inf, "[)")
        xtol, ftol = tol if xtol is TOLERANCE else xtol, tol if ftol is TOLERANCE else ftol
    space = Space.parse(
        given["x0"], given["sigma0"], given["bounds"],
        given["integrality"], given["log"], given["categorical"], given["cov0"],
    )  # fmt: skip
    history = _checks.flag("history", given["history"])
    settings = Settings(
        space,
        resolve(given["variant"]),
        space.default_popsize(),
        Limits.parse(given["maxfev"], given["maxiter"], given["ftarget"], xtol, ftol, timed),
        Restarts.parse(given["restarts"], given["max_restarts"]),
        _checks.flag("noise", given["noise"]),
        Constraints.parse(given["constraints"], given["ctol"], space, given.get("catch", ())),
        ends,
        hessian=_checks.flag("hessian", given.get("hessian", False)),
        history=history and ends,
    )
    return with_variant(with_popsize(settings, given["popsize"]), given["variant"])
