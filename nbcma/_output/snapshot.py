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
from .._confirm.bowl import CROSS
from .._confirm.rule import POLL
from .._kernels import loop
from .._kernels.stopping import REPORTS, TRAIL
from .._native.calls import direct
from .._native.structure import Structure, lasting, tail_of
from .._problem.constraints import Constraints
from .._problem.settings import Limits, Restarts, Settings
from .._problem.space import Space
from .._search import assembly, phases, runs
from .._search.course import BEGIN, CONFIRM, EXPLORE, FIRST_STEPS, PHASES, PROJECT, RUN, START
from .._search.flight import Flight
from .._search.found import Finder
from .._search.injection import check_point
from .._search.restarts import FIRST, RETURN, plain_start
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
    values = {f: getattr(method.settings, f.name) for f in dataclasses.fields(kind)}
    # Without the unused keyword-only ones, the text stays that of earlier releases.
    settings = {f.name: value for f, value in values.items() if value is not None or not f.kw_only}
    return json.dumps([kind.__name__, settings])


def decode(text: str) -> Method[Any]:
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
    """The name in the file, the owner and the attribute of each quantity that Python keeps."""
    parts: dict[str, Any] = {
        "probes": search.log,
        "auto": search.portfolio,
        "gauge": search.gauge,
        "finder": search.finder,
        "minima": search.minima,
    }
    for prefix, part in parts.items():
        for field in dataclasses.fields(part) if part else ():
            yield f"{prefix}.{field.name}", part, field.name


def capture(search: Search, recorder: Recorder | None) -> Snapshot:
    run, settings = search.run, search.given
    saved = {MARK: FORMAT, **setup(settings)}
    parts = search.course, run, *_own(search)
    saved |= {name: value for part in parts for name, _, _, value in lasting(part)}
    saved |= {name: getattr(part, attribute) for name, part, attribute in _attributes(search)}
    saved |= {f"limit.{name}": value for name, value in vars(settings.limits).items()}
    saved |= {
        "limit.max_restarts": settings.restarts.doublings,
        "run.variant": _encode(search.method),
    }
    saved |= {"stop.report": REPORTS[run.record.report] or "", "phase": PHASES[search.course.phase]}
    batch, single = run.batch, search.course.final.due or search.course.phase == START
    saved["asked"] = bool(batch.end) and not single
    if batch.start:  # part of the generation has been told, so it cannot be drawn again
        saved |= {f"batch.{name}": getattr(batch, name) for name in ("start", "end", *_BATCH)}
    elif batch.end and search.sampling:
        saved["rng"] = run.batch.rng_before
    if constraints := settings.constraints:
        ctol = constraints.given_ctol if None in constraints.answers else constraints.ctol
        saved["limit.ctol"] = np.zeros(0) if ctol is None else ctol
        saved["constraints.answers"] = json.dumps(constraints.answers)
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
    method = decode(take(saved, "setup.variant", "U"))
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
    search.finder = Finder() if "finder.mean" in saved else None
    for name, part, attribute in _attributes(search):
        like = getattr(part, attribute)
        if name in saved or ADDED not in saved:
            kind = "if" if isinstance(like, list) else np.array(like).dtype.kind
            value = take(saved, name, kind, None if np.ndim(like) else ())
            setattr(part, attribute, value.tolist() if isinstance(like, list) else value)


def _check_course(search: Search, saved: Snapshot) -> None:
    """The kernels index with these and check no bounds."""
    course, size = search.course, search.settings.space.x0.size
    poll, bowl, n = course.confirmation.poll, course.confirmation.bowl, search.run.dist.n
    most = {FIRST_STEPS: 3 * (course.survey.decade < 0) + 2 * course.survey.count}.get(
        course.phase, UNLIMITED
    )
    if course.phase == CONFIRM and course.confirmation.action == POLL:
        most = poll.count + 1
    elif course.phase == CONFIRM:
        most = (
            bowl.count * (bowl.count - 1) * (bowl.H.size > 0) if bowl.stage == CROSS else 2 * n + 1
        )
    limits = {
        "poll.count": poll.sides.size, "poll.sides": 2 * size - 1, "survey.count": size,
        "survey.active": size - 1, "bowl.count": n, "bowl.waiting": n, "bowl.moving": n - 1,
        "bowl.pending": n - 1, "round.cursor": max(0, course.probes.count - 1),
        "round.count": most, "claim.stop": len(REPORTS) - 1,
    }  # fmt: skip
    for name in limits.keys() & saved.keys():
        if ((saved[name] < 0) | (saved[name] > limits[name])).any():
            raise ValueError(f"{name} is out of range")
    if course.phase == BEGIN:
        _within(saved, "start.popsize", 2)
        check_point(
            search.settings.space,
            np.where(course.variables.integer, np.rint(course.start.x), course.start.x),
            "start.x",
        )


def _restore_history(search: Search, saved: Snapshot) -> Recorder:
    recorder = Recorder(search)
    length = len(take(saved, "history.nit", "i", None))
    columns = {
        name: take(saved, f"history.{name}", "if", (length, *column.shape[1:]))
        for name, column in recorder.columns().items()
    }
    recorder.restore(columns, _within(saved, "history_stride", 1))
    return recorder


def _resume(search: Search, saved: Snapshot) -> None:
    """Derive what is not saved, and leave out the phases that this entry does not have."""
    settings, course, run = search.settings, search.course, search.run
    constraints, incomplete = settings.constraints, ADDED in saved and take(saved, ADDED, "i") == 1
    if course.phase == START and not settings.ends:
        course.phase = RUN
    if course.phase == EXPLORE and not (course.explores or constraints):
        course.phase = RUN
    if course.phase == PROJECT and not constraints:
        course.phase = RUN
    if course.phase == FIRST_STEPS and ADDED in saved:
        course.phase = RUN
        assembly.connect_survey(course)
        direct(phases.survey)(course, run)
    if course.warm or course.phase == FIRST_STEPS:
        assembly.connect_survey(course)
    _check_course(search, saved)
    run.penalty.newest_wins = settings.noise and course.phase != CONFIRM
    if incomplete:
        run.margin.cell[:] = search.mean[run.box.free[run.box.integers]]
        if constraints:
            run.penalty.standing.g[:] = constraints(run.tally.best_x[None])[0]
    if constraints and (constraints.ctol is not None or incomplete):
        search.rescale_constraints()
    if take(saved, "asked", "b") and not settings.space.fixed:
        if not search.sampling:
            search.decide()
        search.ask()


def restore(search: Search, saved: Snapshot) -> Recorder | None:
    """Put the saved quantities into a new search with the same set-up. Returns its history."""
    settings, space = search.settings, search.settings.space
    if settings.constraints and "constraints.answers" in saved:
        answers = json.loads(take(saved, "constraints.answers", "U"))
        if None in answers + settings.constraints.answers:
            settings.constraints.lay_out(answers)
            search.resize()
    course = search.course
    _restore_attributes(search, saved)
    if settings.auto and search.portfolio.noisy:
        settings = search.settings = dataclasses.replace(settings, noise=True)
    _restore_fields(course, saved, finite=False)
    for name in "course.steps", "course.wide", "first_steps":
        if not ((take(saved, name, "f", None) > 0) & (saved[name] < inf)).all():
            raise ValueError(f"it is damaged: {name} is not finite and positive")
    steps = course.variables.steps.copy()
    steps[space.free] = take(saved, "first_steps", "f", (space.n,))
    method = decode(take(saved, "run.variant", "U")) if "run.variant" in saved else settings.method
    run = assembly.blank_run(settings, method, _within(saved, "course.popsize", 2))
    direct(runs.carry_over)(search.run, run)
    search.adopt(run, method)
    plain_start(
        course.start, RETURN if course.role == RETURN else FIRST, course.popsize, space.x0, steps
    )
    direct(runs.begin)(course, run)
    _restore_fields(course, saved, finite=False)  # beginning a run has reset some
    course.phase = PHASES.index(take(saved, "phase", "U"))
    direct(runs.set_patience)(course, run)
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
    _resume(search, saved)
    return _restore_history(search, saved) if "history_stride" in saved else None


def capture_flight(flight: Flight) -> Snapshot:
    return {f"flight.{name}": table for name, table in flight.tables().items()}


def restore_flight(search: Search, saved: Snapshot) -> Flight | None:
    if "flight.tickets" not in saved:
        return None
    flight = Flight(search)
    flight.restore({name: take(saved, f"flight.{name}", "f", None) for name in flight.tables()})
    return flight
