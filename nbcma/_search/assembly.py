"""Putting a blank run or course together: its arrays, its kernels and its constants."""

from collections.abc import Callable, Hashable
from math import inf, prod
from typing import Any, TypeVar

import numpy as np

from .._checks import UNLIMITED
from .._kernels import bounds, covariance, features, loop, sampling, single, watching
from .._kernels.noise import reevaluations
from .._kernels.run import Run
from .._kernels.stopping import FIXED, RECENT, TRAIL, window_of
from .._kernels.tally import PHASES
from .._native.calls import hook
from .._native.structure import Shapes, Structure, allocate, clone, overwrite, size_of
from .._problem import memory
from .._problem.settings import Settings
from .._variants import Method, choice, resolve
from . import memo, phases, runs
from .course import Course, allocate_course
from .portfolio import has_local_stage
from .restarts import FOLLOW_UP, RETURN

S = TypeVar("S", bound=Structure)

_PER_VARIABLE = (
    "dist.mean", "dist.D", "dist.norms", "dist.stds", "dist.p_sigma", "dist.p_c", "dist.sigma0",
    "batch.z_w", "batch.y_w", "record.x_unit", "record.continuous", "record.best",
    "record.rest_mean",
)  # fmt: skip
_PER_POINT = (
    "batch.keys", "batch.order", "batch.injected", "batch.w", "batch.w_cov", "rates.weights",
    "rates.weights_cov",
)  # fmt: skip
_PER_CONSTRAINT = (
    "source", "sign", "limit", "equal", "gamma", "omega", "last_g", "reach", "lag", "centre",
    "spread", "lowest", "band", "standing.ctol", "standing.g", "standing.amount",
    "standing.count",
)  # fmt: skip

_MAX_CONDITION = 1e14  # of the axes: beyond it rounding decides the shortest
_SMALL = 500_000  # bytes of a run that is worth keeping a copy of
_TRACE = 64  # generations
_TRIALS = 6  # of each integer's neighbours, on average, before equal values end a run
_IDLE = 2  # such spans without a better point end a run on integers alone
# The chance that a settled run's sample changes no discrete variable (Hamano et al. 2025). Such a
# sample serves only the real variables, so without any it is rarer.
_STAY, _STAY_DISCRETE = 0.73, 0.4


def _bytes(shapes: Shapes, own: Shapes) -> int:
    # The result's covariance takes two more matrices, and the objective a copy of the batch.
    extra = shapes["batch.X"], *[shapes.get("dist.U", (0,))] * 2
    return 8 * sum(map(prod, (*shapes.values(), *own.values(), *extra)))


def _too_large(shapes: Shapes, own: Shapes, n: int, lam: int) -> MemoryError:
    advice = "Use a smaller popsize (or max_popsize)."
    if "dist.U" in shapes and n > lam:
        advice = "The variants 'sep-cma' and 'lm-ma' need no n by n matrix."
    return MemoryError(
        f"{n} variables and {lam} points need {_bytes(shapes, own) / 1e9:,.1f} GB,"
        f" more than this process can get. {advice}"
    )


def _feature_shapes(settings: Settings, lam: int, rows: int) -> Shapes:
    space, shapes = settings.space, Shapes()
    if space.mapped:
        shapes |= {
            "box.table": (bounds.ROWS, space.n),
            "box.logs": (space.logs,),
            "box.excess": (lam,),
            "box.shown": (watching.SHOWN, space.x0.size),
            "box.free": (space.n,),
            "box.template": space.x0.shape,
        }
    if space.countable:
        shapes |= dict.fromkeys(("batch.known", "batch.names"), (rows,))
    if space.integers:
        shapes |= dict.fromkeys(("box.integers", "margin.chance", "margin.cell"), (space.integers,))
    if k := space.choices.size:
        sizes = dict.fromkeys(("q", "s", "G"), int(space.width[space.choices].sum()))
        sizes |= {"columns": k, "first": k, "starts": k + 1, "weights": lam, "w": lam}
        shapes |= {f"categories.{name}": (size,) for name, size in sizes.items()}
    if settings.noise:
        shapes |= {f"noise.{name}": (2 * lam,) for name in ("both", "shared", "order", "rank")}
        shapes["noise.average"] = (space.n,)
    if settings.constraints:
        m = settings.constraints.equal.size
        shapes |= {f"penalty.{name}": (m,) for name in _PER_CONSTRAINT}
        shapes |= {
            "penalty.G": (rows, m),
            "penalty.C": (rows, settings.constraints.returned),
            "penalty.merits": (rows,),
            "penalty.typical": (rows,),
            "penalty.column": (rows,),
        }
    return shapes


def plan(settings: Settings, method: Method[Any], lam: int) -> tuple[Shapes, Shapes]:
    """The shared arrays of a run and the variant's own. Raises if the run is not possible."""
    space = settings.space
    n, size = space.n, space.x0.size
    if n:
        method.check(n, lam, size)
    lam = method.capacity(n or 1, lam)
    rows = lam + reevaluations(lam) * settings.noise
    shapes: Shapes = {
        "tally.rng": (4,), "tally.times": (len(PHASES),), "tally.best_x": (size,),
        "batch.rng_before": (4,), "batch.X": (rows, size), "batch.values": (rows,),
        "batch.Z": (rows, n), "record.trail": (2, TRAIL), "record.recent": (RECENT,),
        **dict.fromkeys(_PER_VARIABLE, (n,)), **dict.fromkeys(_PER_POINT, (lam,)),
        **_feature_shapes(settings, lam, rows), **method.shapes(n, lam),
    }  # fmt: skip
    traced = max(1, min(_TRACE, 100_000 // size) * settings.history)
    shapes["traced"] = traced, watching.SCALARS + 2 * size
    if "dist.M" in shapes and n >= single.LEAST:
        shapes |= {f"single.{name}": shape for name, shape in single.single_shapes(n, lam).items()}
    if "batch.Y" in shapes:
        shapes["batch.Y"] = shapes["batch.Z"]
    own = method.own_shapes(n or 1, lam)
    if not memory.fits(_bytes(shapes, own)):
        raise _too_large(shapes, own, n, lam)
    return shapes, own


def _connect(run: Run, settings: Settings, method: Method[Any]) -> None:
    """Compile the kernels that the run composes, and note their addresses."""
    kernels = {
        "on_ask": loop.ask, "on_sample": sampling.sample, "on_place": sampling.place,
        "on_tell": loop.tell, "on_count": loop.count,
    }  # fmt: skip
    if run.dist.M.size:
        kernels["on_refactor"] = covariance.refactor
    if run.single.E.size:
        kernels |= {
            "on_sample": features.sample_large,
            "on_learn": features.learn_large,
            "on_refactor": features.refactor_large,
        }
    if settings.space.mapped:
        kernels["on_describe"] = watching.describe
        kernels |= {
            "on_place": features.place_in_box,
            "on_limit": features.limit,
            "on_demote": features.demote,
        }
    if settings.space.integers:
        kernels["on_margin"] = features.margin
        if method.triangular and (run.dist.U.size or not run.batch.Y.size):
            kernels["on_centre"] = features.centre_integers
    if settings.space.choices.size:
        kernels |= {"on_draw": features.draw_categories, "on_discrete": features.learn_categories}
    if settings.constraints:
        kernels |= {
            "on_count": features.count_feasible,
            "on_penalize": features.penalize,
            "on_constrain": features.constrain,
        }
    if settings.noise:
        kernels |= {"on_repeat": features.repeat, "on_compare": features.compare}
    own = method.kernels if run.dist.n else dict.fromkeys(("on_sample", "on_update"), features.idle)
    for name, kernel in (kernels | own).items():
        setattr(run, name, hook(kernel))


def _build(settings: Settings, method: Method[Any], lam: int) -> Run:
    """All of a new run that depends only on sizes and settings."""
    space, (shapes, tail) = settings.space, plan(settings, method, lam)
    n = space.n
    try:
        run = allocate(Run, shapes, method.state, tail)
    except MemoryError:
        raise _too_large(shapes, tail, n, lam) from None
    dist, batch, record = run.dist, run.batch, run.record
    dist.n, batch.lam, dist.triangular = n, lam, method.triangular
    dist.norms[:n] = run.rates.pace = run.rates.c_m = 1.0
    for matrix in dist.U, dist.M:
        np.fill_diagonal(matrix[:n], 1.0)
    batch.low = batch.quartile = batch.median = batch.high = run.tally.best_f = inf
    record.earlier = record.best_f = record.least_sigma = record.recent[:] = inf
    record.max_creep = record.max_crawl = inf
    record.max_idle = record.max_gap = inf
    run.noise.level = run.noise.height = run.noise.lowest = inf
    record.max_condition, run.pause = _MAX_CONDITION, UNLIMITED
    record.continuous[:n] = ~space.integer[space.free]
    if space.mapped:
        run.box.free[:], run.box.logs[:] = space.free, np.flatnonzero(space.log[space.free])
    if space.discrete:
        run.box.integers[:] = np.flatnonzero(space.integer[space.free])
        stay = _STAY if space.integers < n else _STAY_DISCRETE
        alpha = run.margin.alpha = run.categories.alpha = 1 - max(
            _STAY, stay ** (1 / space.discrete)
        )
        run.margin.chance[:], record.discrete = 1.0, 1
        record.patience = int(_TRIALS / (alpha * lam))
    penalty = run.penalty
    penalty.anchor = inf
    penalty.run_f = penalty.least = penalty.standing.maxcv = penalty.standing.value = inf
    if k := space.choices.size:
        own, counts = run.categories, space.width[space.choices].astype(int)
        own.columns[:], own.starts[1 : k + 1] = space.choices, counts.cumsum()
        own.delta = own.Delta = 1.0
    if settings.constraints:
        penalty.newest_wins, penalty.typical[:] = settings.noise, 1
        # Penalized values rise while the multipliers grow, so they prove no stagnation.
        record.endurance = 300 + 100 * n
    if space.integers == n:
        record.max_idle = _IDLE * (window_of(record, n, lam))
    if n:
        method.start(run, space.free)
    if space.fixed:
        record.report = FIXED
    _connect(run, settings, method)
    run.needed = loop.cost(lam, settings.noise)
    return run


def _build_course(settings: Settings) -> Course:
    course = allocate_course(settings)
    kernels = {
        "on_begin": runs.begin, "on_ask": phases.ask, "on_tell": phases.tell,
        "on_decide": phases.decide, "on_answer": phases.answer,
    }  # fmt: skip
    if settings.memo:
        kernels |= {"on_recall": memo.recall, "on_remember": memo.remember}
    for name, kernel in kernels.items():
        setattr(course, name, hook(kernel))
    course.on_map = hook(runs.map_start) if settings.space.mapped else 0
    return course


# Building a small run takes as long as solving a small problem, so recent ones are copied.
_PATTERNS: dict[Hashable, tuple[Any, list[Any]]] = {}  # with the copies that are no longer in use


def _copy(key: Hashable, settings: Settings, build: Callable[..., S], *args: Any) -> S:
    space, constraints = settings.space, settings.constraints
    if space.mapped or constraints:
        masks = space.free, space.integer, space.log, space.categorical, space.width[space.choices]
        sizes = constraints and (constraints.equal.size, constraints.returned)
        key = key, space.mapped, sizes, *(mask.tobytes() for mask in masks)
    spare: list[S] | None
    if known := _PATTERNS.get(key):
        pattern, spare = known
        try:
            return overwrite(spare.pop(), pattern)
        except IndexError:
            made: S = clone(pattern)
    else:
        made, spare = build(settings, *args), None
        if size_of(made) < _SMALL:
            if len(_PATTERNS) >= 64:
                _PATTERNS.clear()
            _PATTERNS[key] = clone(made), (spare := [])
    vars(made)["spare"] = spare
    return made


def method_for(settings: Settings, method: Method[Any], role: int) -> Method[Any]:
    """A variant that can stall where `cma` does not gets its help, unless it races to a target."""
    helped = role == RETURN or (role == FOLLOW_UP and method.collapses)
    alone = method.returns or settings.space.n > choice.ROUND or settings.limits.ftarget > -inf
    return resolve(choice.SURE) if helped and not alone else method


def blank_run(settings: Settings, method: Method[Any], lam: int) -> Run:
    key = method, lam, settings.space.n, settings.noise, settings.history
    run = _copy(key, settings, _build, method, lam)
    run.batch.workers, tally, limits = settings.workers, run.tally, settings.limits
    tally.maxfev, tally.maxiter, tally.ftarget = limits.maxfev, limits.maxiter, limits.ftarget
    if settings.noise and settings.ends:  # `loop.cost` holds back one more
        tally.reserve = min(2 * phases.averaged(limits.maxfev) - 1, limits.maxfev // 20)
    elif settings.hessian:  # twice over, as the first axes may have to be turned
        tally.reserve = min(2 * settings.space.n * (settings.space.n + 8), limits.maxfev // 2)
    if settings.constraints:
        set_limits(run, settings)
    return run


def set_limits(run: Run, settings: Settings) -> None:
    for name in "equal", "source", "sign", "limit":
        getattr(run.penalty, name)[:] = getattr(settings.constraints, name)


def blank_course(settings: Settings) -> Course:
    space, limits, restarts = settings.space, settings.limits, settings.restarts
    course = _copy((space.n, settings.hessian, settings.memo), settings, _build_course)
    variables, schedule = course.variables, course.schedule
    variables.x0[:] = space.x0
    if space.mapped:
        variables.low[:], variables.high[:] = space.low, space.high
    local, earlier = has_local_stage(settings), space.correlation is not None and space.widened
    if space.sigma0 is None or (local and earlier):
        connect_survey(course)
        course.warm = settings.auto or bool(earlier)  # a descent can do with a guess
    else:
        variables.steps[:], course.given_steps = earlier[0] if earlier else space.sigma0, 1
        course.learnt_shape = space.correlation is not None
        course.confirmation.as_it_is = settings.method.collapses
    course.ftol, course.xtol, course.budgeted = limits.ftol, limits.xtol, limits.given
    course.ends, course.auto, schedule.base = settings.ends, settings.auto, settings.popsize
    course.explores = settings.auto or local
    if not settings.ends:
        course.filled = settings.method.whole_batches and not settings.auto
    if restarts.strategy:
        schedule.most, schedule.bipop = restarts.doublings, restarts.strategy == "bipop"
        course.on_restart = hook(phases.restart)
    return course


def connect_survey(course: Course) -> None:
    course.on_survey, course.on_write = hook(phases.survey), hook(phases.write_survey)


def give_back(made: Structure) -> None:
    """Let a later search use the memory of a run or course that nothing will look at again."""
    if (spare := vars(made)["spare"]) is not None and not spare:
        spare.append(made)
