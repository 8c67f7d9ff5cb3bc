"""An optimizer as named quantities, and back. Checkpoints, `pickle` and `deepcopy` all use this.

The names on the left of the tables are the file format. Padding, scratch arrays, constants and
the waiting batch are not stored: they follow from the rest.
"""

import dataclasses
import json
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from ._checks import UNLIMITED
from ._kernels import loop, psa
from ._kernels.native import direct
from ._kernels.state import State
from ._kernels.stopping import NAMES, TRAIL, decide
from ._report import row
from ._variants import VARIANTS

if TYPE_CHECKING:
    from ._optimizer import Optimizer

Snapshot = dict[str, NDArray[Any]]

_SCALARS = {
    "nit": "nit", "nfev": "nfev", "best_f": "best_f", "popsize": "lam", "sigma": "sigma",
    "pending_generations": "stale", "axis_ratio": "condition",
    "eta_mean": "eta_mean", "eta_cov": "eta_cov",
    "moment_mean": "moment_mean", "moment_cov": "moment_cov",
    "gamma_sigma": "gamma_sigma", "gamma_c": "gamma_c", "gamma_theta": "gamma_theta",
    "popsize_real": "lam_real", "kappa": "kappa", "nu": "nu", "retrial": "retrial",
    "saved_f": "saved_f", "saved_sigma": "saved_sigma", "damping": "damping", "steps": "steps",
    "stop.f_unit": "f_unit", "stop.pace": "pace", "stop.age": "age", "stop.peak": "peak",
    "stop.run_f": "run_f", "stop.run_age": "run_age", "stop.run_maxfev": "run_maxfev",
    "stop.best": "low", "stop.median": "level", "stop.worst": "high", "stop.spread": "spread",
    "stop.blank": "blank", "stop.flat": "flat", "stop.sinking": "sinking",
    "stop.streak": "streak", "stop.streak_low": "streak_low", "stop.streak_high": "streak_high",
    "stop.rival": "rival", "stop.outdone": "outdone", "stop.outdone_from": "outdone_from",
    "stop.least_sigma": "least_sigma", "stop.least_widest": "least_widest",
    "stop.resting": "resting", "stop.checks": "checks", "stop.claim": "claim",
    "stop.trail_size": "trail_size", "stop.trail_next": "trail_next",
}  # fmt: skip
_ARRAYS = {
    "best_x": "best_x", "mean": "mean", "scaling": "D", "factor": "U", "pending": "M",
    "factor_norms": "norms", "stds": "stds", "p_sigma": "p_sigma", "p_c": "p_c", "p_d": "p_d",
    "path_mean": "path_mean", "path_cov": "path_cov", "probes": "probes",
    "saved_mean": "saved_mean", "saved_factor": "saved_U",
    "directions": "directions", "gram": "gram",
    "stop.run_mean": "run_mean", "stop.rest_mean": "rest_mean", "stop.trail": "trail",
}  # fmt: skip
_CLASSES = {type(variant).__name__: type(variant) for variant in VARIANTS.values()}


def take(saved: Snapshot, name: str, kind: str, shape: tuple[int, ...] | None = ()) -> Any:
    """One quantity, checked for its kind of number and its shape. Scalars come as Python's."""
    if name not in saved:
        raise ValueError(f"{name} is missing")
    array = saved[name]
    if array.dtype.kind not in kind or shape not in (None, array.shape):
        raise ValueError(f"{name} has the wrong type or shape ({array.dtype}, {array.shape})")
    return array.item() if shape == () else array


def _arrays(s: State) -> Snapshot:
    """Views of the lasting arrays that this run uses, without their padding."""
    k = len(s.directions)
    shapes = {"best_x": s.best_x.shape, "trail": s.trail.shape, "gram": (k, k)}
    shapes |= {"directions": (k, s.n), "probes": (2, s.n)}
    return {
        name: array[tuple(map(slice, shapes.get(field, (s.n,) * array.ndim)))]
        for name, field in _ARRAYS.items()
        if (array := getattr(s, field)).size
    }


def setup(opt: "Optimizer") -> dict[str, Any]:
    """What defines the problem and the method."""
    space, variant = opt._space, opt._variant
    name = next(name for name, kind in _CLASSES.items() if isinstance(variant, kind))
    settings = {f.name: getattr(variant, f.name) for f in dataclasses.fields(_CLASSES[name])}
    return {
        "setup.x0": space.x0, "setup.bounds": np.array([space.low, space.high]),
        "setup.integrality": space.integer, "setup.sigma0": space.sigma0,
        "setup.variant": json.dumps([name, settings]), "setup.popsize": opt._popsize0,
    }  # fmt: skip


def capture(opt: "Optimizer") -> Snapshot:
    s = opt._state
    saved = setup(opt) | _arrays(s)
    saved |= {name: getattr(s, field) for name, field in _SCALARS.items()}
    saved |= {f"limit.{name}": value for name, value in opt._limits.items()}
    saved |= {
        "limit.given": opt._budgeted,
        "nrestarts": opt._nrestarts, "first_popsize": opt._run_popsize,
        "stop.verdict": NAMES[s.verdict] or "", "asked": bool(s.asked),
        "rng": s.rng_asked if s.asked else s.rng,
    }  # fmt: skip
    if opt._recorder:
        columns = opt._recorder.columns(row(opt), append=False)
        saved |= {f"history.{name}": column for name, column in columns.items()}
        saved["history_stride"] = opt._recorder.stride
    return {name: np.array(value) for name, value in saved.items()}


def arguments(saved: Snapshot) -> dict[str, Any]:
    """The arguments that rebuild the saved optimizer."""
    x0 = take(saved, "setup.x0", "f", None)
    low, high = take(saved, "setup.bounds", "f", (2, x0.size))
    name, settings = json.loads(take(saved, "setup.variant", "U"))
    variant = _CLASSES[name](**settings)
    n = int(np.count_nonzero(low < high))
    if n and "U" in variant._shapes(n, 2):  # before a matrix of that size is allocated
        take(saved, "factor", "f", (n, n))
    limits = {key: take(saved, f"limit.{key}", "f") for key in ("ftarget", "xtol", "ftol")}
    budgets = {key: take(saved, f"limit.{key}", "i") for key in ("maxfev", "maxiter")}
    given = take(saved, "limit.given", "b")
    limits |= {key: value if given or value < UNLIMITED else None for key, value in budgets.items()}
    sigma0 = take(saved, "setup.sigma0", "f", x0.shape)
    return {
        "x0": x0, "sigma0": sigma0,
        "variant": variant, "bounds": Bounds(low, high),
        "integrality": take(saved, "setup.integrality", "b", x0.shape),
        "popsize": take(saved, "setup.popsize", "i"), "history": "history_stride" in saved,
        "rng": 0, **limits,
    }  # fmt: skip


def _within(saved: Snapshot, name: str, low: int, high: int = UNLIMITED) -> int:
    value = int(take(saved, name, "i"))
    if not low <= value <= high:
        raise ValueError(f"{name} is out of range ({value})")
    return value


def restore(opt: "Optimizer", saved: Snapshot) -> None:
    """Put the saved quantities into a new optimizer with the same set-up."""
    opt._nrestarts = _within(saved, "nrestarts", 0)
    if opt._nrestarts:
        opt._begin(_within(saved, "first_popsize", 2), opt._space.x0, 1.0)
    s = opt._state
    # The kernels index with these and check no bounds.
    opt.popsize = _within(saved, "popsize", s.lam, len(s.X))
    _within(saved, "stop.trail_size", 0, TRAIL - 1)
    _within(saved, "steps", 0)
    for name, field in _SCALARS.items():
        setattr(s, field, take(saved, name, "i" if isinstance(getattr(s, field), int) else "f"))
    for name, view in _arrays(s).items():
        view[...] = take(saved, name, "f", view.shape)
    if s.lam_max:
        direct(psa.resize)(s)
    s.rng[:] = take(saved, "rng", "u", (4,))
    s.verdict = NAMES.index(take(saved, "stop.verdict", "U") or None)
    if opt._recorder and "history_stride" in saved:
        opt._recorder.stride = _within(saved, "history_stride", 1)
        length = len(take(saved, "history.nit", "i", None))
        columns = {
            name: take(saved, f"history.{name}", "if", (length, *np.shape(value)))
            for name, value in row(opt).items()
        }
        opt._recorder.rows = [
            {k: column[i] for k, column in columns.items()} for i in range(length)
        ]
    decide(s)
    if take(saved, "asked", "b") and s.n:
        direct(loop.ask)(s)
