"""A search as named quantities, and back. Checkpoints, `pickle` and `deepcopy` all use this.

The fields of the structures say where they are declared whether they are saved, and under which
name. Padding, scratch arrays, constants and a waiting generation follow from the rest.
"""

import dataclasses
import json
from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .._checks import UNLIMITED
from .._kernels import loop
from .._kernels.stopping import REPORTS, TRAIL
from .._native.structure import Structure, lasting, tail_of
from .._problem.constraints import Constraints
from .._problem.settings import Limits, Restarts, Settings
from .._problem.space import Space
from .._search.flight import Flight
from .._search.injection import check_point
from .._search.runs import Start
from .._search.search import Search
from .._variants import AUTO, METHODS, Method, resolve
from .archive import FORMAT, MARK, Snapshot, take
from .history import Recorder
from .migration import ADDED

_CLASSES = {kind.__name__: kind for kind in METHODS}
_MAY_BE_INFINITE = "axis_ratio", "widest"
_KINDS = "integrality", "log", "categorical"
_BATCH = "X", "Y", "Z", "injected", "values"


def _encode(method: Method[Any]) -> str:
    kind = next(kind for kind in type(method.settings).__mro__ if kind in METHODS)
    settings = {f.name: getattr(method.settings, f.name) for f in dataclasses.fields(kind)}
    return json.dumps([kind.__name__, settings])


def _decode(text: str) -> Method[Any]:
    name, settings = json.loads(text)
    return resolve(name if name == AUTO else _CLASSES[name](**settings))


def setup(settings: Settings) -> dict[str, Any]:
    """What defines the problem and the method."""
    space, constraints = settings.space, settings.constraints
    return {
        "setup.x0": space.x0, "setup.bounds": np.array([space.low, space.high]),
        "setup.integrality": space.integer, "setup.log": space.log,
        "setup.categorical": space.categorical,
        "setup.cov0": np.zeros(0) if space.correlation is None else space.correlation,
        "setup.sigma0": np.zeros(0) if space.sigma0 is None else space.sigma0,
        "setup.variant": json.dumps([AUTO, {}]) if settings.auto else _encode(settings.method),
        "setup.popsize": settings.popsize,
        "setup.restarts": settings.restarts.strategy or "", "setup.noise": settings.noise,
        "setup.constraints": constraints.digest() if constraints else "",
    }  # fmt: skip


def _own(search: Search) -> list[Structure]:
    return [tail_of(search.run, search.method.state)] if search.method.state else []


def _attributes(search: Search) -> Iterator[tuple[str, Any, str]]:
    """The name in the file, the owner and the attribute of each quantity outside the run."""
    parts: dict[str, Any] = {
        "course": search.course, "restarts": search.schedule, "verdict": search.verdict,
        "ends": search.ends, "probes": search.log, "auto": search.portfolio,
    }  # fmt: skip
    for prefix, part in parts.items():
        for field in dataclasses.fields(part):
            yield f"{prefix}.{field.name}", part, field.name


def capture(search: Search, recorder: Recorder | None) -> Snapshot:
    run, settings = search.run, search.given
    saved = {MARK: FORMAT, **setup(settings)}
    saved |= {name: value for part in (run, *_own(search)) for name, _, _, value in lasting(part)}
    saved |= {name: getattr(part, attribute) for name, part, attribute in _attributes(search)}
    saved |= {f"limit.{name}": value for name, value in vars(settings.limits).items()}
    saved |= {
        "limit.max_restarts": settings.restarts.doublings,
        "run.variant": _encode(search.method),
    }
    saved |= {"stop.report": REPORTS[run.record.report] or "", "asked": search.drawn}
    batch = run.batch
    if batch.start:  # part of the generation has been told, so it cannot be drawn again
        saved |= {f"batch.{name}": getattr(batch, name) for name in ("start", "end", *_BATCH)}
    elif search.drawn:
        saved["rng"] = run.batch.rng_before
    if constraints := settings.constraints:
        saved["limit.ctol"] = np.zeros(0) if constraints.ctol is None else constraints.ctol
        if not settings.ends and (linear := constraints.linear()):
            saved |= dict(zip(("linear.A", "linear.lb", "linear.ub"), linear, strict=True))
    if recorder:
        saved |= {f"history.{name}": column for name, column in recorder.columns().items()}
        saved["history_stride"] = recorder.stride
    return {name: np.array(value) for name, value in saved.items()}


def settings_of(saved: Snapshot, constraints: Any) -> Settings:
    """What the saved search was given. Of a `minimize` call, that is only its current run."""
    x0 = take(saved, "setup.x0", "f", None)
    low, high = take(saved, "setup.bounds", "f", (2, x0.size))
    sigma0 = take(saved, "setup.sigma0", "f", None)
    kinds = (take(saved, f"setup.{name}", "b", x0.shape) for name in _KINDS)
    space = Space.parse(x0, sigma0 if sigma0.size else None, Bounds(low, high), *kinds)
    if take(saved, "setup.cov0", "f", None).size:
        root = take(saved, "setup.cov0", "f", (space.n, space.n))
        space = dataclasses.replace(space, correlation=root)
    auto = json.loads(take(saved, "setup.variant", "U"))[0] == AUTO
    method = _decode(take(saved, "setup.variant", "U"))
    if space.n and "dist.U" in method.shapes(space.n, 2):  # before a matrix of that size is made
        take(saved, "factor", "f", (space.n, space.n))
    limits = Limits.parse(
        *(take(saved, f"limit.{name}", "i") for name in ("maxfev", "maxiter")),
        *(take(saved, f"limit.{name}", "f") for name in ("ftarget", "xtol", "ftol")),
    )
    limits = dataclasses.replace(limits, given=take(saved, "limit.given", "b"))
    popsize = _within(saved, "setup.popsize", 2)
    if "setup.seed" in saved:
        if constraints is not None:
            raise ValueError("minimize wrote it, so only that call can resume its constraints")
        return Settings(space, method, popsize, limits, Restarts(None, 0), False, None, False)
    restarts = Restarts.parse(
        take(saved, "setup.restarts", "U") or None, take(saved, "limit.max_restarts", "i")
    )
    noise = take(saved, "setup.noise", "b")
    return Settings(
        space,
        method,
        popsize,
        limits,
        restarts,
        noise,
        _constraints(saved, constraints, space),
        False,
        auto=auto,
    )


def _constraints(saved: Snapshot, given: Any, space: Space) -> Constraints | None:
    digest = take(saved, "setup.constraints", "U")
    ctol = take(saved, "limit.ctol", "f", None) if digest else np.zeros(0)
    linear = given is None and "linear.A" in saved
    if linear:
        given = LinearConstraint(
            *(take(saved, f"linear.{name}", "f", None) for name in ("A", "lb", "ub"))
        )
    if digest and given is None:
        raise ValueError(
            "a file cannot hold the functions of its constraints: pass constraints= too"
        )
    constraints = Constraints.parse(given, ctol if ctol.size else None, space)
    if not linear and digest != (constraints.digest() if constraints else ""):
        raise ValueError("it belongs to a different set-up, with other constraints")
    return constraints


def _within(saved: Snapshot, name: str, low: int, high: int = UNLIMITED) -> int:
    value = int(take(saved, name, "i"))
    if not low <= value <= high:
        raise ValueError(f"{name} is out of range ({value})")
    return value


def _restore_fields(part: Structure, saved: Snapshot, finite: bool) -> None:
    for name, owner, attribute, like in lasting(part):
        if name not in saved and ADDED in saved:
            continue
        value = take(saved, name, np.asarray(like).dtype.kind, np.shape(like))
        infinite = name in _MAY_BE_INFINITE or (np.ndim(like) == 0 and like == inf)
        if finite and not (np.isfinite(value) | (infinite & np.isposinf(value))).all():
            raise ValueError(f"it is damaged: {name} is not finite")
        if isinstance(like, np.ndarray):
            like[...] = value
        else:
            setattr(owner, attribute, value)


def _restore_attributes(search: Search, saved: Snapshot) -> None:
    for name, part, attribute in _attributes(search):
        like = getattr(part, attribute)
        if name in saved or ADDED not in saved:
            kind = "if" if isinstance(like, list) else np.array(like).dtype.kind
            value = take(saved, name, kind, None if np.ndim(like) else ())
            setattr(part, attribute, value.tolist() if isinstance(like, list) else value)
    size = search.settings.space.x0.shape
    for name in "course.steps", "course.wide":
        if not ((take(saved, name, "f", size) > 0) & (saved[name] < inf)).all():
            raise ValueError(f"it is damaged: {name} is not finite and positive")


def _restore_history(search: Search, saved: Snapshot) -> Recorder:
    recorder = Recorder(search)
    length = len(take(saved, "history.nit", "i", None))
    columns = {
        name: take(saved, f"history.{name}", "if", (length, *column.shape[1:]))
        for name, column in recorder.columns().items()
    }
    recorder.restore(columns, _within(saved, "history_stride", 1))
    return recorder


def restore(search: Search, saved: Snapshot) -> Recorder | None:
    """Put the saved quantities into a new search with the same set-up. Returns its history."""
    settings, space = search.settings, search.settings.space
    search.log.name = ""
    _restore_attributes(search, saved)
    if settings.auto and search.portfolio.noisy:
        settings = search.settings = dataclasses.replace(settings, noise=True)
    steps = search.course.steps.copy()
    steps[space.free] = take(saved, "first_steps", "f", (space.n,))
    if not ((steps > 0) & (steps < inf)).all():
        raise ValueError("it is damaged: first_steps is not finite and positive")
    method = settings.method if ADDED in saved else _decode(take(saved, "run.variant", "U"))
    start = Start(method, _within(saved, "course.popsize", 2), space.x0, steps)
    search.begin(start, search.course.follow_up)
    _restore_attributes(search, saved)  # beginning a run has reset some
    run = search.run
    # The kernels index with these and check no bounds.
    _within(saved, "popsize", run.batch.lam, len(run.batch.keys))
    _within(saved, "stop.trail_size", 0, TRAIL - 1)
    _within(saved, "nit", 0)
    for part in run.dist, run.single, run.categories, *_own(search):
        _restore_fields(part, saved, finite=True)
    _restore_fields(run, saved, finite=False)
    if not run.dist.sigma > 0:
        raise ValueError("it is damaged: sigma is not positive")
    if space.mapped:  # the kernels index with the categories in it
        check_point(space, run.box.template, "template")
    if space.n:
        method.resume(run)
    run.needed = loop.cost(run.batch.lam, settings.noise)
    run.record.report = REPORTS.index(take(saved, "stop.report", "U") or None)
    if "batch.start" in saved:
        batch = run.batch
        batch.start = batch.cursor = _within(saved, "batch.start", 1, batch.lam - 1)
        batch.end = _within(saved, "batch.end", batch.start + 1, batch.lam)
        run.needed = batch.end - batch.start
        for name in _BATCH:
            like = getattr(batch, name)
            like[...] = take(saved, f"batch.{name}", "if", like.shape)
    search.resume(take(saved, "asked", "b"), complete=ADDED not in saved)
    return _restore_history(search, saved) if "history_stride" in saved else None


def capture_flight(flight: Flight) -> Snapshot:
    return {f"flight.{name}": table for name, table in flight.tables().items()}


def restore_flight(search: Search, saved: Snapshot) -> Flight | None:
    if "flight.tickets" not in saved:
        return None
    flight = Flight(search)
    flight.restore({name: take(saved, f"flight.{name}", "f", None) for name in flight.tables()})
    return flight
