"""The SciPy-shaped entry: arguments in, result out."""

from collections.abc import Callable, Mapping
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from . import _checks, _workers
from ._constraints import Constraints
from ._evaluate import Objective
from ._judge import Judge
from ._monitor import Callback
from ._optimizer import TOLERANCE, Optimizer
from ._restarts import Schedule
from ._saving import Saver
from ._search import Search
from ._variants import Variant

_DERIVATIVES = "jac", "hess", "hessp"
_FOR_OPTIMIZER = (
    "sigma0", "variant", "bounds", "integrality", "popsize", "maxfev", "maxiter", "ftarget",
    "xtol", "ftol", "rng", "seed", "history",
)  # fmt: skip


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    sigma0: ArrayLike | None = None,
    variant: str | Variant = "cma",
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    popsize: int | None = None,
    restarts: str | None = None,
    max_restarts: int = 9,
    noise: bool = False,
    maxfev: float | None = None,
    maxiter: float | None = None,
    maxtime: float | None = None,
    ftarget: float | None = None,
    xtol: float = TOLERANCE,
    ftol: float = TOLERANCE,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    rng: Any = None,
    seed: Any = None,
    workers: Any = 1,
    vectorized: bool | str = False,
    history: bool = False,
    disp: bool = False,
    checkpoint: Any = None,
    options: Mapping[str, Any] | None = None,
    **ignored: Any,
) -> OptimizeResult:
    """Minimize `fun(x, *args)` without derivatives, by CMA-ES or one of its relatives.

    It also serves as `scipy.optimize.minimize(fun, x0, method=nbcma.minimize)`.

    Parameters
    ----------
    fun
        Returns one real number. If Numba has compiled it, the whole loop runs compiled.
    x0
        The start. It is evaluated first.
    sigma0
        The first step size, one for all variables or one each: about a quarter of the
        distance within which the minimum may lie.
    variant
        A name such as "cma", "lra-cma" or "sep-cma", or a settings object such as `CMA()`.
    bounds, constraints, integrality
        As in `scipy.optimize.differential_evolution`. `fun` never sees a point outside the
        bounds, but it does see points that violate the constraints.
    popsize
        Points per generation; by default 4 + ⌊3 ln n⌋.
    restarts, max_restarts
        "ipop" or "bipop" restart a finished run, and double the population up to
        `max_restarts` times.
    noise
        Handle a noisy `fun`. The result's `x` is then the final mean.
    maxfev, maxiter, maxtime, ftarget
        Limits on calls, generations and seconds, and a value that is good enough.
    xtol, ftol, tol
        Convergence in steps (relative to `sigma0`) and in values; `tol` sets both, 0 is off.
    callback
        Called once a generation, in either of SciPy's styles. True or `StopIteration` stops.
    rng, seed
        Synonyms: an int, a `SeedSequence` or a `Generator`.
    workers
        A count (-1 for all cores), a map-like callable or an executor.
    vectorized
        True: `fun` takes shape (n, S) and returns S values. "rows": it takes shape (S, n).
    history, disp
        Record the generations in `result.history`; show a progress bar.
    checkpoint
        A file to save to as the run goes, and to resume from if it exists.
    options
        Any of the keywords above, as a dict.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `success`, `status`, `message`, `stop`, `nfev`, `nit`, `nrestarts`, the
        last distribution's `mean`, `sigma`, `stds` and `popsize`, and where they apply `cov`,
        `maxcv` and `history`.

    Examples
    --------
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2, [0, 0], 1.0, rng=0)
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, -2.0])
    """
    given = dict(locals())
    return prepare(given.pop("fun"), given.pop("x0"), given.pop("ignored") | given).run()


DEFAULTS: dict[str, Any] = {"sigma0": None, "variant": "cma", **(minimize.__kwdefaults__ or {})}


def _is_default(name: str, value: Any) -> bool:
    default = DEFAULTS[name]
    plain = type(default) is not float and type(value) is type(default)
    return value is default or (plain and value == default)


def _merge(keywords: dict[str, Any]) -> dict[str, Any]:
    """Every setting, from the keywords, `options` and the defaults."""
    options = keywords.get("options")
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, got {options!r}")
    settings = DEFAULTS | keywords
    for name, value in (options or {}).items():
        if name in DEFAULTS and not _is_default(name, settings[name]):
            raise TypeError(f"{name} is given both as an argument and in options")
        settings[name] = value
    for name in settings.keys() - DEFAULTS.keys():
        if settings[name] is not None and name not in _DERIVATIVES:
            hint = _checks.nearest(str(name), DEFAULTS)
            raise TypeError(f"minimize got the unknown keyword {name!r}.{hint}")
    if settings["tol"] is not None:
        tol = _checks.real("tol", settings["tol"], 0.0, inf, "[)")
        settings |= {name: tol for name in ("xtol", "ftol") if settings[name] is TOLERANCE}
    return settings


def prepare(fun: Any, x0: Any, keywords: dict[str, Any]) -> Search:
    """Check every argument. Nothing is compiled before all of them have passed."""
    began = perf_counter()
    given = _merge(keywords)
    objective = Objective(fun, given["args"], given["vectorized"])
    schedule = Schedule.parse(given["restarts"], given["max_restarts"])
    workers = _workers.parse(given["workers"], objective)
    callback = None if given["callback"] is None else Callback(given["callback"])
    saver = None if given["checkpoint"] is None else Saver(given["checkpoint"])
    maxtime = inf if given["maxtime"] is None else _checks.real("maxtime", given["maxtime"], 0.0)
    noise, disp = _checks.flag("noise", given["noise"]), bool(given["disp"])
    constraints = Constraints.parse(given["constraints"], np.size(_checks.floats("x0", x0)))
    opt = Optimizer(x0, **{name: given[name] for name in _FOR_OPTIMIZER})
    if given["maxtime"] is not None:
        opt._budgeted, opt._state.max_age = True, inf
    judge = Judge(opt._space, constraints, noise) if constraints or noise else None
    return Search(opt, objective, schedule, judge, workers, callback, saver, began + maxtime, disp)
