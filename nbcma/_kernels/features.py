"""What bounds, integers, categories, constraints, noise and a large n add to a generation.

The loop calls them by address, so a run compiles only those it needs.
"""

from math import inf

from .._native.jit import kernel
from .bounds import cap_steps, decode, demote_reflected
from .categories import draw, learn_choices, note_modes
from .covariance import refactor
from .integers import centre, keep_margin, mark_unchanged
from .loop import clean_values, note_run_best
from .noise import follow_mean, follow_values, observe, rank_twice, repeat_points
from .penalty import add_penalties, discard_failures, drop_overflows, note_feasible, to_limits
from .rounding import rounding_step
from .run import Run
from .sampling import place
from .single import add_singles, gather, sample_singles
from .stopping import CANCELLED

_OF_A_STEP = (
    0.03  # the confirmation tolerates a hundred such errors, and so three steps of rounding
)


@kernel
def sample_large(run: Run) -> None:
    sample_singles(run.single, run.dist, run.batch, run.tally.rng, run.rates.orthogonal)


@kernel
def learn_large(run: Run) -> None:
    add_singles(run.single, run.dist)


@kernel
def refactor_large(run: Run) -> None:
    gather(run.single, run.dist)
    refactor(run)


@kernel
def place_in_box(run: Run) -> None:
    place(run)
    decode(run.box, run.batch.X, run.batch.end)


@kernel
def limit(run: Run) -> None:
    cap_steps(run.box, run.dist)


@kernel
def demote(run: Run) -> None:
    demote_reflected(run.box, run.dist, run.batch)


@kernel
def margin(run: Run) -> None:
    keep_margin(run.margin, run.box, run.dist, run.batch)


@kernel
def centre_integers(run: Run) -> None:
    centre(run.margin, run.box, run.dist, run.batch)


@kernel
def draw_categories(run: Run) -> None:
    draw(run.categories, run.batch, run.tally.rng)


@kernel
def learn_categories(run: Run) -> None:
    learn_choices(run.categories, run.batch)
    note_modes(run.categories, run.box.template)


@kernel
def idle(run: Run) -> None:
    """Stands for the Gaussian where all variables are categorical."""


@kernel
def constrain(run: Run) -> None:
    to_limits(run.penalty, run.batch)


@kernel
def count_feasible(run: Run) -> None:
    """`loop.count` under constraints."""
    drop_overflows(run.penalty, run.batch)
    clean_values(run)
    least = note_feasible(run.penalty, run.batch, run.tally)
    if least < 0.99 * run.penalty.least:  # coming closer is progress too
        run.penalty.least, run.record.best_age = least, run.record.age


@kernel
def penalize(run: Run) -> None:
    batch, penalty, record = run.batch, run.penalty, run.record
    discard_failures(penalty.standing, batch)
    for i in range(batch.lam):
        if penalty.merits[i] < penalty.run_f:
            penalty.run_f, record.best_age = penalty.merits[i], record.age
    if run.on_compare:
        _observe(run)
    if record.discrete and run.box.integers.size < run.dist.n:
        mark_unchanged(run.margin, run.box, run.categories.columns, batch, penalty.typical)
    step = rounding_step(run)
    rounding = _OF_A_STEP * step if step < inf else record.error
    penalty.rounded = int(rounding > CANCELLED * record.f_unit)
    add_penalties(penalty, batch, run.dist.n + run.categories.columns.size)
    # The terms that cancel in g are as large as its change over the size of x.
    dist, deviations, penalty.terms = run.dist, 1.0, 0.0
    for j in range(dist.n):
        deviations = max(deviations, abs(dist.mean[j]) / dist.stds[j])
    for k in range(penalty.gamma.size):
        size = min(penalty.reach[k], deviations * penalty.spread[k])
        penalty.terms += abs(penalty.gamma[k]) * size
    record.error = max(
        CANCELLED * min(penalty.terms, max(record.f_unit, record.max_unit)), rounding
    )
    # Penalized values of different generations do not compare, so the latest are the best.
    before, age, record.best_f = record.best_f, record.best_age, inf
    note_run_best(run)
    record.best_f, record.best_age = record.best_f if record.best_f < inf else before, age


@kernel
def repeat(run: Run) -> None:
    repeat_points(run.batch)


@kernel
def _observe(run: Run) -> None:
    """Put the median in place of the best value: a lucky sample must not reach ftarget."""
    median = observe(run.noise, run.batch)
    if median < inf and (not run.on_penalize or run.penalty.run_f < inf):
        run.tally.best_f = median


@kernel
def compare(run: Run) -> None:
    """Rank by both evaluations."""
    if not run.on_penalize:
        _observe(run)
    rank_twice(run.noise, run.batch)
    follow_values(run.noise, run.batch.lam)
    follow_mean(run.noise, run.dist.mean, run.batch.lam)
