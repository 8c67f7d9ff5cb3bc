"""The state of a search outside its current run: its phase, and what each phase keeps."""

from math import inf, nan, sqrt

from .._confirm.constants import MOST_AXES
from .._confirm.rule import CLOSE, NO_CLAIM, Confirmation
from .._kernels.stopping import RECENT, REPORTS
from .._kernels.variables import Round, Variables
from .._native.jit import Floats
from .._native.structure import Shapes, Structure, Table, allocate, saved, structure
from .._problem.settings import Settings
from .first_steps import Survey
from .restarts import Schedule, Start

# Checkpoints store the names. "begin" waits for the driver to supply a blank run. "explore" and
# "project" are written in Python, as only `auto` and constraints have them.
PHASES = (
    "start", "first steps", "explore", "begin", "run", "project", "review", "confirm", "restart",
)  # fmt: skip
START, FIRST_STEPS, EXPLORE, BEGIN, RUN, PROJECT, REVIEW, CONFIRM, RESTART = range(len(PHASES))

# Why a search ends: a run's report, or one of these.
STOPS = (*REPORTS, "ftarget", "maxfev", "maxtime", "callback", "infeasible", "unconfirmed")
FTARGET, MAXFEV, MAXTIME, CALLBACK, INFEASIBLE, UNCONFIRMED = range(len(REPORTS), len(STOPS))


@structure
class Final(Structure):
    """The evaluations at the answer that follow the last generation: several under noise."""

    due: int  # how many are still to come
    nit: int = saved("ends.closed_at")  # when they began
    wanted: int = saved("ends.wanted")
    count: int = saved("ends.count")
    x: Floats = saved("ends.final_x")
    f: float = saved("ends.final_f")  # their mean
    squares: float = saved("ends.squares")  # and the sum of their squared deviations
    maxcv: float = saved("ends.final_maxcv")
    at_x0: float = saved("ends.at_x0")  # the mean of the values there
    repeats: int = saved("ends.repeats")  # of x0, where noise leaves it in doubt which is better


def standard_error(final: Final) -> float:
    return sqrt(final.squares / (final.count - 1) / final.count) if final.count > 1 else inf


@structure
class Course(Structure):
    phase: int
    stop: int
    probed: int  # the rows of the latest batch, if they were probes
    interrupted: int  # a criterion of the caller's: maxtime or callback

    variables: Variables
    probes: Round
    survey: Survey
    confirmation: Confirmation
    schedule: Schedule
    start: Start  # of the current run, or in "begin" of the next
    final: Final
    best_x: Floats  # see `phases.answer`
    best_f: float
    confirmed: int  # whether it is a minimum, at an end that lets it stand
    success: int
    claimed: int  # whether that is the claim, or no better

    popsize: int = saved("course.popsize")  # with which the current run began
    role: int = saved("course.role")  # and what for
    nrestarts: int = saved("course.nrestarts")
    warm: int = saved("course.warm")  # whether the steps are an earlier search's, maybe too small
    box_due: int = saved("course.box_due")  # whether a run over the whole box is still to come
    memo: Table = saved("memo.table")  # see `memo.py`
    varies: int = saved("memo.varies")  # whether a point has given two values

    # The settings.
    seed: int
    ftol: float
    xtol: float
    budgeted: int  # whether the user's limits replace a run's own on generations
    ends: int  # whether x0 is evaluated first and the final mean last
    filled: int  # whether a batch of probes is filled up to `popsize` rows
    auto: int
    explores: int  # whether "explore" precedes the first run
    given_steps: int
    learnt_shape: int  # whether those come with correlations

    # Addresses of kernels, so that each compiles once, and only if a search needs it.
    on_survey: int
    on_write: int
    on_restart: int
    on_map: int
    on_begin: int
    on_ask: int
    on_tell: int
    on_decide: int
    on_answer: int
    on_recall: int
    on_remember: int


_MEMO_ROWS, _MEMO_NUMBERS = 16_384, 500_000
_PER_VARIABLE = {
    "variables": "x0 low high integer categorical log real left right steps wide",
    "probes": "centre near",
    "confirmation": "mean stds moved",
    "confirmation.claim": "x stds width size undetermined",
    "confirmation.poll": "gain best matters",
    "confirmation.bowl": "held",
    "survey": "active start trial direction gain effect seen",
    "start": "x steps",
    "final": "x",
}
_PER_SIDE = {"confirmation.poll": "stage at level rise", "survey": "merits"}
_PER_AXIS = {"confirmation.bowl": "moving pending length bend slope step"}


def _shapes(settings: Settings) -> Shapes:
    space, constraints = settings.space, settings.constraints
    n, size, m = space.n, space.x0.size, constraints.equal.size if constraints else 0
    shapes: Shapes = {
        f"{owner}.{name}": (length,)
        for table, length in ((_PER_VARIABLE, size), (_PER_SIDE, 2 * size), (_PER_AXIS, n))
        for owner, names in table.items()
        for name in names.split()
    }
    polls = (2 * size + (int(space.width[space.choices].sum()) if space.choices.size else 0),)
    shapes |= {
        "confirmation.poll.sides": polls, "confirmation.poll.places": polls,
        "confirmation.bowl.rises": (2 * n,), "confirmation.end.order": (RECENT,),
        "best_x": (size,), "survey.at_x0": (3,),
    }  # fmt: skip
    if m:
        shapes |= {"survey.g": (m,), "survey.usable": (m,)}
    if settings.memo:
        shapes["memo"] = min(_MEMO_ROWS, _MEMO_NUMBERS // (2 + m) + 1), 2 + m
    if n <= MOST_AXES or settings.hessian:
        shapes |= {"confirmation.bowl.axes": (n, n), "confirmation.bowl.H": (n, n)}
    return shapes


def allocate_course(settings: Settings) -> Course:
    """All of it that depends only on sizes and kinds."""
    space, course = settings.space, allocate(Course, _shapes(settings))
    variables, own = course.variables, course.confirmation
    variables.low[:], variables.high[:] = space.low, space.high
    variables.integer[:], variables.categorical[:] = space.integer, space.categorical
    variables.log[:], variables.real[space.free] = space.log, ~space.integer[space.free]
    variables.reals = space.n - space.integers
    own.verdict, own.claim.f, own.action = NO_CLAIM, inf, CLOSE
    course.schedule.level, course.schedule.in_large = inf, 1
    course.final.nit, course.final.f, course.final.at_x0 = -1, inf, nan
    return course
