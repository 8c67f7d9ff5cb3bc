"""lq-CMA-ES (Hansen 2019): CMA-ES that evaluates a generation only until a model ranks it well."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import ClassVar

from .._kernels import sampling
from .._kernels.bounds import scaled, unfold
from .._kernels.distribution import longest_step
from .._kernels.linalg import solve_transposed
from .._kernels.run import Run
from .._kernels.stopping import window_of
from .._kernels.watching import column
from .._kernels.weights import active_rates, orthogonal_sampling
from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby, dot
from .._native.structure import Shapes, Structure, Vector, saved, structure, tail_of
from .base import Method, Variant
from .cma import update
from .model import (
    FULL,
    Model,
    agreement,
    coefficients_for,
    minimizer,
    model_shapes,
    predict,
    refresh,
    remember,
)

_TRUSTED = 0.85  # Kendall's tau from which the model may rank a generation
# The same for points left out of the fit. One with hardly more points than coefficients passes
# through them all, whatever it knows, and would shrink the steps at random.
_PREDICTS = 0.5
_JUDGED = 15  # the fewest points for tau
_LONGEST = 4  # doublings of a pause
_FIRST = 5  # points that are known before the model is asked


@dataclass(frozen=True)
class LQCMA(Variant):
    """CMA-ES with a quadratic model (Hansen 2019), for objectives that are costly to evaluate."""


@structure
class State(Structure):
    model: Model
    x: Vector
    failures: int = saved("model.failures")  # generations in a row in which it saved nothing
    rest: int = saved("model.rest")  # generations for which it still steps aside


@kernel
def _in_use(run: Run, own: State) -> bool:
    """The model knows nothing of constraints, noise or categories."""
    return own.model.most > 0 and not (own.rest or run.on_penalize or run.on_repeat or run.on_draw)


@kernel
def _free(run: Run, row: int, x: Floats) -> Floats:
    """The free variables of a row of X, by their logarithms where they are searched so."""
    for j in range(run.dist.n):
        x[j] = run.batch.X[row, column(run, j)]
    for j in run.box.logs:
        x[j] = scaled(run.box.table, j, x[j])
    return x


@kernel
def sample(run: Run) -> None:
    """The last point is the minimizer of a model that predicts."""
    sampling.sample(run)
    dist, batch, own = run.dist, run.batch, tail_of(run, State)
    if not (_in_use(run, own) and own.model.size and minimizer(own.model, own.x)):
        return
    if agreement(own.model, _JUDGED, True) < _PREDICTS:
        return
    n, row, x = dist.n, batch.lam - 1, own.x
    for j in range(n):
        t = unfold(run.box.table, j, x[j], dist.mean[j]) if run.on_limit else x[j]
        x[j] = (t - dist.mean[j]) / (dist.sigma * dist.D[j])
    if dot(x, x) < inf:
        axpby(1.0, x, 0.0, batch.Y[row])
        solve_transposed(dist.U, x, n)
        axpby(1.0, x, 0.0, batch.Z[row])
        batch.injected[row] = 1


@kernel
def _swap(a: Floats, b: Floats) -> None:
    for j in range(a.size):
        a[j], b[j] = b[j], a[j]


@kernel
def _wait_for(run: Run, own: State, first: int, end: int) -> None:
    """Of the rows from `first` on, bring the most promising forward and mark them as waiting."""
    batch = run.batch
    keys, injected, lam = batch.keys, batch.injected, batch.lam
    end = min(lam, end + (first - end) % batch.workers)
    for i in range(first, lam if end < lam else first):
        keys[i] = predict(own.model, _free(run, i, own.x)) if own.model.size else 0.0
    for i in range(first, end if end < lam else first):
        best = i
        for k in range(i, lam):
            best = k if keys[k] < keys[best] else best
        _swap(batch.X[i], batch.X[best])
        _swap(batch.Y[i], batch.Y[best])
        _swap(batch.Z[i], batch.Z[best])
        keys[best], injected[i], injected[best] = keys[i], injected[best], injected[i]
    batch.start, batch.cursor, batch.end = first, first, end


@kernel
def choose(run: Run) -> None:
    batch, own, n = run.batch, tail_of(run, State), run.dist.n
    row = batch.lam - 1
    if batch.injected[row]:  # it is evaluated where it is, but learnt from as a plausible step
        factor = min(1.0, longest_step(n) / sqrt(dot(batch.Z[row], batch.Z[row])))
        axpby(factor, batch.Z[row], 0.0, batch.Z[row])
        axpby(factor, batch.Y[row], 0.0, batch.Y[row])
    # Only true values may prove convergence.
    closing = run.record.streak + 1 >= window_of(run.record, n, batch.lam)
    if _in_use(run, own) and not closing:
        _wait_for(run, own, 0, max(1 + batch.lam // 50, _FIRST - own.model.seen))


@kernel
def _fill_in(run: Run, own: State) -> None:
    """Give every row the model's value, shifted so that the least is the least true one."""
    batch, least, lowest = run.batch, inf, inf
    for i in range(batch.lam):
        least = min(least, batch.values[i]) if i < batch.end else least
        batch.values[i] = predict(own.model, _free(run, i, own.x))
        batch.values[i] = batch.values[i] if abs(batch.values[i]) < inf else inf
        lowest = min(lowest, batch.values[i])
    for i in range(batch.lam):
        batch.values[i] = least + (batch.values[i] - lowest) if lowest < inf else inf


@kernel
def consult(run: Run) -> None:
    """Take in the new values, and either ask for more or let the model stand in for the rest."""
    batch, own, new = run.batch, tail_of(run, State), 0
    model, lam, end = own.model, batch.lam, batch.end
    for i in range(batch.start, min(end, lam) if model.most else 0):
        if batch.values[i] < inf:
            remember(model, _free(run, i, own.x), batch.values[i])
            new += 1
    if own.rest:
        own.rest -= 1
        model.size = 0
    if not _in_use(run, own):
        return
    refresh(model, run.dist, new)
    if end >= lam:
        own.failures += model.seen >= model.values.size  # a young model has not had its chance
        trial = 10 + model.most // lam  # long enough for its own points to fill half the archive
        if own.failures and own.failures % trial == 0:
            own.rest = trial * 2 ** min(own.failures // trial, _LONGEST)
        return
    trusted = model.size > 0
    for i in range(end):  # it cannot tell where evaluations fail
        trusted &= batch.values[i] < inf and batch.values[i] <= model.ceiling
    count = max(_JUDGED, int(min(1.2 * end, 0.75 * lam)))
    trusted = trusted and agreement(model, count, False) >= _TRUSTED
    if trusted and agreement(model, count, True) >= _PREDICTS:
        own.failures = 0
        _fill_in(run, own)
    else:
        _wait_for(run, own, end, end + (end + 1) // 2)


class LqMethod(Method[LQCMA], of=LQCMA):
    kernels: ClassVar = {
        "on_sample": sample,
        "on_choose": choose,
        "on_model": consult,
        "on_update": update,
    }
    state = State
    whole_batches = False
    returns = True

    def population(self, n: int, usual: int) -> int:
        """Points that the model ranks are free, and a full one can teach C more than few do."""
        return min(max(2 * n, usual), 2 * usual) if n <= FULL else usual

    def own_shapes(self, n: int, lam: int) -> Shapes:
        return {f"model.{name}": shape for name, shape in model_shapes(n, lam).items()} | {
            "x": (n,)
        }

    def start(self, run: Run, free: Ints) -> None:
        model, n, lam = tail_of(run, State).model, run.dist.n, run.batch.lam
        run.dist.gap = active_rates(run.rates, n, lam)
        orthogonal_sampling(run.rates, n, lam)
        model.n, model.most, model.ceiling = n, coefficients_for(n), inf

    def resume(self, run: Run) -> None:
        model = tail_of(run, State).model
        sizes = 0, model.n + 1, 2 * model.n + 1, model.most
        if model.seen < 0 or model.size not in sizes or model.size > model.most:
            raise ValueError("model.seen or model.size is out of range")
