"""Ranking and the best point when values alone do not decide: under constraints or noise."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from ._constraints import EQUALITY_TOLERANCE, Constraints
from ._evaluate import Objective
from ._kernels import stopping
from ._kernels.jit import Floats
from ._kernels.native import direct
from ._kernels.state import State
from ._lagrangian import Lagrangian
from ._noise import Noise, reevaluations
from ._setup import reset_shape
from ._space import Space


def finite_or_inf(values: list[float] | Floats) -> Floats:
    array = np.array(values, np.float64)
    return np.where(np.isfinite(array), array, inf)


@dataclass
class Standing:
    """The record under constraints. While nothing is feasible, the least violation is best."""

    maxcv: float = inf  # of the best point
    value: float = inf  # and its value, while it is infeasible
    feasible: bool = False
    any_finite: bool = False
    run_f: float = inf  # the best feasible value of the current run
    run_maxcv: float = inf
    improved: float = 0.0  # the run's age when either of those last fell
    reopened: int = 0
    doubts: int = 0  # generations for which the run has looked converged but was not feasible


@dataclass
class Batch:
    """One generation's evaluations."""

    X: Floats
    f: Floats
    G: Floats | None
    again: Floats | None


class Judge:
    """Sits between the evaluations and `tell`."""

    def __init__(self, space: Space, constraints: Constraints | None, noise: bool) -> None:
        self.space, self.constraints = space, constraints
        self.noise = Noise() if noise else None
        self.lagrangian, self.standing = Lagrangian(), Standing()

    def attach(self, s: State) -> None:
        """Take over the ranking of a run."""
        s.raw, s.extra = 0, self.extra(s.lam)
        if self.constraints:  # a steep penalty can make any variant's steps vanish early
            s.doubtful = 1

    def extra(self, lam: int) -> int:
        """Evaluations that a generation needs besides lam. One is held back for the final mean."""
        return reevaluations(lam) + 1 if self.noise else 0

    def forget_run(self) -> None:
        self.lagrangian = Lagrangian()
        self.standing = replace(
            self.standing, run_f=inf, run_maxcv=inf, improved=0.0, reopened=0, doubts=0
        )
        self.noise = self.noise and Noise()

    def evaluate(self, s: State, objective: Objective) -> Batch:
        """Call the user's functions. This changes nothing, so an exception loses no state."""
        X = np.asarray(s.X[: s.lam])
        G = self.constraints(X) if self.constraints else None
        if not self.noise:
            return Batch(X, np.array(objective(X)), G, None)
        values = np.array(objective(np.concatenate([X, self.space.to_user(s, Noise.nudged(s))])))
        return Batch(X, values[: s.lam], G, finite_or_inf(values[s.lam :]))

    def offer(self, s: State, X: Floats, f: Floats, G: Floats) -> None:
        """Keep the best of these points if it beats the record. Under noise the newest wins."""
        assert self.constraints
        standing = self.standing
        standing.any_finite |= bool((f < inf).any())
        maxcv = self.constraints.violations(G).max(axis=1, initial=0.0)
        merit = np.where(self.constraints.feasible(G), f, inf)
        if merit.min() < standing.run_f or maxcv.min() < 0.99 * standing.run_maxcv:
            standing.improved = s.age
            standing.run_maxcv = min(standing.run_maxcv, float(maxcv.min()))
        if merit.min() < inf:
            i = int(merit.argmin())
            standing.run_f = min(standing.run_f, float(f[i]))
            if f[i] < s.best_f or self.noise:
                s.best_f, s.best_x[:] = f[i], X[i]
                standing.feasible, standing.maxcv = True, float(maxcv[i])
        elif not standing.feasible and maxcv.min() < standing.maxcv:
            i = int(maxcv.argmin())
            s.best_x[:], standing.maxcv, standing.value = X[i], float(maxcv[i]), float(f[i])

    def rank(self, s: State, batch: Batch) -> None:
        """Fill in `values` and `keys`."""
        s.sinking |= bool((batch.f == -inf).any())
        values = f = finite_or_inf(batch.f)
        penalty = np.zeros(s.lam)
        if self.constraints and batch.G is not None:
            equal = self.constraints.equal
            self.offer(s, batch.X, f, batch.G)
            self.lagrangian.engage(f, batch.G, equal, s.n)
            penalty = self.lagrangian.penalty(batch.G, equal)
            values = finite_or_inf(f + penalty)
            if (usable := values < inf).any():
                self.lagrangian.adapt(f[usable], batch.G[usable], equal, s.n)
        s.values[: s.lam] = s.keys[: s.lam] = values
        if self.noise and batch.again is not None:
            self.noise.rank(s, values, finite_or_inf(batch.again + penalty[: batch.again.size]))
            s.nfev += batch.again.size
            median = float(np.sort(f)[s.lam // 2])
            self.noise.observe(median)
            if median < inf and (not self.constraints or self.standing.run_f < inf):
                s.best_f = median  # a lucky sample must not reach ftarget

    def _reopen_if_stranded(self, s: State, violations: Floats) -> None:
        """Steps that shrank while a penalty was still too weak do not grow back by themselves."""
        least, most = violations.min(axis=0), violations.max(axis=0)
        stranded = (least > EQUALITY_TOLERANCE) & (least > 0.999 * most)
        if stranded.any() and (s.stds <= 1e-3 * s.sigma0).all():
            self.standing.reopened += 1
            reset_shape(s)
            s.sigma, s.D[:], s.verdict = 0.1, s.sigma0, 0
            s.stds[:] = s.sigma * s.D

    def _doubt(self, s: State, G: Floats, equal: NDArray[np.bool_]) -> None:
        """Withdraw a verdict that the penalized values alone cannot support."""
        standing = self.standing
        slack = max(1e-6 * abs(s.low), max(1e-6, 100 * s.ftol) * min(1.0, s.f_unit))
        if s.verdict == stopping.STAGNATION:
            # Penalized values rise while the multipliers grow, so they prove no stagnation.
            if s.age - standing.improved <= 300 + 100 * s.n:
                s.verdict = 0
        elif stopping.FTOL <= s.verdict <= stopping.PRECISION and standing.run_f > s.low + slack:
            standing.doubts += 1
            s.verdict = stopping.STAGNATION if standing.doubts > 100 + 20 * s.n else 0
            if standing.doubts % 20 == 0:
                self.lagrangian.tighten(G, equal)

    def review(self, s: State, batch: Batch) -> None:
        """After `tell`: a run has converged only if it did so on a feasible point."""
        s.extra = self.extra(s.lam)  # PSA may have changed the population
        if self.constraints and batch.G is not None:
            self._doubt(s, batch.G, self.constraints.equal)
            if self.standing.reopened < 5:
                self._reopen_if_stranded(s, self.constraints.violations(batch.G))
        if s.verdict:
            direct(stopping.confirm)(s)
        stopping.decide(s)
