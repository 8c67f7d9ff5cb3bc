"""What a search keeps of the runs that have ended."""

from dataclasses import dataclass, field

import numpy as np

from .._confirm.constants import SHRUNK
from .._kernels.run import Run
from .._native.jit import Floats
from . import mapping
from .course import Course
from .restarts import FOLLOW_UP


def _nothing() -> Floats:
    return np.zeros(0)


@dataclass
class Finder:
    """The distribution and the Lagrangian of the run that found the claim."""

    mean: Floats = field(default_factory=_nothing)
    stds: Floats = field(default_factory=_nothing)
    sigma: float = 0.0
    cov: Floats = field(default_factory=_nothing)
    gamma: Floats = field(default_factory=_nothing)
    omega: Floats = field(default_factory=_nothing)

    @classmethod
    def of(cls, run: Run) -> "Finder":
        cov = mapping.covariance(run) if run.dist.U.size else _nothing()
        prices = run.penalty.gamma.copy(), run.penalty.omega.copy()
        return cls(*mapping.mean_and_stds(run), mapping.sigma(run), cov, *prices)


@dataclass
class Minima:
    """The distinct points at which runs have converged."""

    table: Floats = field(default_factory=_nothing)  # a value and its point a row, lowest first

    def after(self, course: Course, ended: bool) -> Floats:
        """The table with the claim, and with the current run's point if that has `ended`."""
        own, variables = course.confirmation, course.variables
        table, rows = self.table.reshape(-1, 1 + variables.x0.size), []
        if own.claim.quality:
            rows.append(np.r_[own.claim.f, own.claim.x])
        if ended and own.end.quality and course.role < FOLLOW_UP and not own.own_run:
            rows.append(np.r_[max(own.end.level, own.claim.f), own.mean])
        steps = np.where(variables.log, 0.0, variables.steps)
        for row in rows:
            near = SHRUNK * np.maximum(abs(row[1:]), steps)
            same = (abs(table[:, 1:] - row[1:]) <= near).all(axis=1)
            if not (table[same, 0] <= row[0]).any():
                table = np.vstack([table[~same], row])
        return table[table[:, 0].argsort(kind="stable")]
