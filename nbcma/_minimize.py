"""The SciPy-shaped entry: arguments in, result out."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._call import Call
from ._kernels.stopping import TOLERANCE
from ._problem.arguments import merged
from ._variants import Variant


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    sigma0: ArrayLike | None = None,
    variant: str | Variant = "cma",
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    ctol: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    categorical: ArrayLike | None = None,
    log: ArrayLike | None = None,
    cov0: ArrayLike | None = None,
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
    catch: Any = (),
    eval_timeout: float | None = None,
    updating: str = "deferred",
    vectorized: bool | str = False,
    hessian: bool = False,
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
        distance within which the minimum may lie. By default it is chosen from `x0`, the
        bounds and a few evaluations.
    variant
        A name such as "cma", "lra-cma" or "sep-cma", or a settings object such as `CMA()`.
    bounds, constraints, integrality
        As in `scipy.optimize.differential_evolution`. `fun` never sees a point outside the
        bounds, but it does see points that violate the constraints.
    categorical, log
        Masks like `integrality`. Categorical variables are unordered choices, coded by the whole
        numbers within their bounds. `log` ones are positive and searched by their logarithm.
    cov0
        The first covariance, such as an earlier `result.cov`, in place of `sigma0`.
    ctol
        The violation that counts as feasible, one number or one per constraint. By default
        inequalities hold exactly, and equalities to 1e-6 if they are of ordinary size.
    popsize
        Points per generation; by default 4 + ⌊3 ln n⌋, or more with integers or "lq-cma".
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
        A count (-1 for all cores), a map-like callable, an executor, a pool or a Dask client.
    catch, eval_timeout
        Exception types, and a limit in seconds. An evaluation that meets either counts as NaN,
        and in `result.nfailed`.
    updating
        "immediate" keeps `popsize` points in flight and never waits for the slowest.
    vectorized
        True: `fun` takes shape (n, S) and returns S values. "rows": it takes shape (S, n).
    hessian
        Measure `result.hess_inv`. For a negative log-likelihood it is the covariance of `x`.
    history, disp
        Record the generations in `result.history`; show a progress bar.
    checkpoint
        A file to save to as the run goes, and to resume from if it exists.
    options
        Any of the keywords above, as a dict.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `success`, `status`, `message`, `stop`, `undetermined`, `nfev`, `nit`,
        `nfailed`, `nrestarts` and `popsize`, the `mean`, `sigma` and `stds` of the run that found
        `x`, and where they apply `cov`, `maxcv`, `active_mask`, `hess_inv`, `xl`, `funl`,
        `methods`, `probabilities` and `history`.

    Examples
    --------
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2, [0, 0], 1.0, rng=0)
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, -2.0])
    """
    call = Call(merged(locals(), DEFAULTS, ignored))
    result = call.run()
    call.search.give_back()
    return result


DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(minimize).parameters.items()
    if parameter.default is not parameter.empty
}
