"""The inverse Hessian at the answer, from the differences of the confirmation's bowl."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf, sqrt

import numpy as np
from scipy.optimize import Bounds

from .._checks import UNLIMITED
from .._confirm import bowl, rule
from .._kernels.penalty import lagrangian
from .._native.jit import Floats, compiled
from .._problem.parsing import Mask
from .._problem.settings import Restarts
from .._problem.space import Space
from .._variants import choice, resolve
from .course import CONFIRM
from .search import Search

_RANK = 1e-6  # of the largest singular value: below it active constraints repeat each other


class Untrusted(Exception):
    """Why there are no numbers."""


def _probes(search: Search) -> Search:
    """A search at the answer, with the axes and the Lagrangian of the run that found it."""
    settings, space, own = search.settings, search.settings.space, search.course.confirmation
    claim, finder, left = own.claim, search.found(), settings.limits.maxfev - search.run.tally.nfev
    cov = finder.cov if finder.cov.size else np.diag(finder.stds**2)
    kinds = space.integer, space.log, space.categorical
    there = Space.parse(claim.x, None, Bounds(space.low, space.high), *kinds, cov)
    made = Search(
        replace(
            settings, method=resolve(choice.SURE), auto=False, restarts=Restarts(None, 0),
            space=replace(there, widens=False),
            limits=replace(settings.limits, maxfev=left, maxiter=UNLIMITED, ftarget=-inf),
        ),
        0,
    )  # fmt: skip
    course, new = made.course, made.course.confirmation
    for name in "x", "width", "size", "stds":
        getattr(new.claim, name)[:] = getattr(claim, name)
    for name in "f", "slack", "resolution", "healthy":
        setattr(new.claim, name, getattr(claim, name))
    course.probes.centre[:], course.probes.near[:] = claim.x, 10 * claim.stds
    course.variables.steps[:], made.run.tally.reserve = search.course.variables.steps, 0
    made.run.penalty.gamma[:], made.run.penalty.omega[:] = finder.gamma, finder.omega
    course.phase, new.action, new.verdict, new.bowl.whole = CONFIRM, rule.BOWL, rule.HOPELESS, 1
    return made


class _Measure:
    def __init__(self, search: Search, evaluate: Callable[[Search], None]) -> None:
        self._search, self._evaluate = search, evaluate

    def _round(self, made: Search) -> tuple[Floats, Floats, Floats]:
        """The points of one round, their Lagrangians and their constraints."""
        run, rows = made.run, []
        while True:
            made.decide()
            if made.stop:
                raise Untrusted("maxfev leaves too few evaluations for it")
            X = made.ask().copy()
            self._evaluate(made)
            self._search.run.tally.nfev += len(X)
            terms = [lagrangian(run.penalty, row) for row in range(len(X))]
            G = run.penalty.G[: len(X)].copy() if run.on_penalize else X[:, :0]
            rows.append((X, run.batch.values[: len(X)] + terms, G))
            if not made.course.probes.cursor:
                X, values, G = map(np.concatenate, zip(*rows, strict=True))
                return X, values, G

    def _axes(self, made: Search) -> tuple[Floats, Floats, Floats, Floats, Mask]:
        """One round along the axes: the Lagrangian's bends, and the changes of x, of the Lagrangian
        and of the active constraints. Last, which those are."""
        penalty = made.run.penalty
        made.course.probes.count = compiled(bowl.measure_axes)(made.course.confirmation.bowl)
        X, values, G = self._round(made)
        steps, slopes, normals = ((A[1::2] - A[:-1:2]) / 2 for A in (X, values, G))
        active = (penalty.equal != 0) | (penalty.gamma + penalty.omega * G[-1] > 0)
        active &= normals.any(axis=0)
        return (
            values[1::2] + values[:-1:2] - 2 * values[-1],
            steps,
            slopes,
            normals[:, active],
            active,
        )

    def __call__(self, held: Mask) -> Floats | None:
        """With these variables held. None unless the values are those of a bowl."""
        if held.all():
            return np.zeros((held.size, held.size))
        made = _probes(self._search)
        own, probes = made.course.confirmation, made.course.probes
        claim, own.bowl.held[:] = own.claim, held
        compiled(bowl.set_goal)(own.bowl, claim, made.run)
        # Both errors are least about halfway in magnitude between the rounding and the value.
        own.bowl.goal = max(own.bowl.goal, 0.1 * sqrt(claim.resolution * abs(claim.f)))
        begin = partial(compiled(bowl.begin), own.bowl, claim, made.course.variables, made.run)
        if begin() and made.run.on_penalize:
            # The multipliers weigh the constraints' curvature, and a run knows them only roughly.
            _, _, slopes, normals, active = self._axes(made)
            if np.isfinite(slopes).all():
                sizes = np.linalg.norm(normals, axis=0)
                made.run.penalty.gamma[active] -= (
                    np.linalg.lstsq(normals / sizes, slopes, rcond=_RANK)[0] / sizes
                )
        probes.count = begin()
        while probes.count and own.bowl.stage < bowl.BOTTOM:
            self._round(made)
        if own.bowl.stage != bowl.BOTTOM:
            return None
        # Once more along the conjugate axes, to have those in the user's units.
        bends, steps, _, normals, _ = self._axes(made)
        if not ((bends > 0) & (bends < inf)).all():
            return None
        axes, normals = steps / np.sqrt(bends)[:, None], normals / np.sqrt(bends)[:, None]
        normals /= np.linalg.norm(normals, axis=0)
        axes -= normals @ np.linalg.lstsq(normals, axes, rcond=_RANK)[0]
        return np.asarray(axes.T @ axes)


def inverse_hessian(search: Search, bound: Mask, evaluate: Callable[[Search], None]) -> Floats:
    """`evaluate` asks a search for a batch and tells it the values. The variables on a `bound` are
    held."""
    course, claim = search.course, search.course.confirmation.claim
    if not (course.claimed and claim.quality):
        raise Untrusted("no run has converged at x" + ", as under noise" * search.settings.noise)
    undetermined, measure = claim.undetermined > 0, _Measure(search, evaluate)
    held = bound | undetermined | (course.variables.real == 0)
    if (inverse := measure(held)) is None:
        raise Untrusted("the values around x are not those of a smooth bowl, as at a kink")
    # What is determined varies with the rest too, so only one variable of each valley stays held.
    for j in np.flatnonzero(undetermined & ~bound & (claim.width < abs(claim.x)))[1:]:
        held[j] = False
        if (wider := measure(held)) is None:
            held[j] = True
        inverse = inverse if wider is None else wider
    inverse[undetermined] = inverse[:, undetermined] = 0.0
    inverse[undetermined & ~bound, undetermined & ~bound] = inf
    return inverse
