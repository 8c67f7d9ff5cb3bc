"""A run that stands where SQP has converged, as if it had converged there itself. The confirmation
takes from it a point, axes and a Lagrangian, and tests them as it would any run's."""

import numpy as np

from .._kernels import bounds
from .._kernels.distribution import keep_in_range, measure
from .._kernels.run import Run
from .._kernels.stopping import CANCELLED, FTOL
from .._native.jit import Floats, compiled
from .sqp import Solution

_STIFF = 10.0  # times the objective's curvature: the penalties must outweigh a negative one


def seed(run: Run, found: Solution, units: Floats) -> bool:
    """For a run that begins at the solution. Returns whether its Hessian was of use."""
    dist, penalty, record, n = run.dist, run.penalty, run.record, run.dist.n
    gamma, A = found.multipliers, found.J[1:]
    slopes, pull = np.linalg.norm(A, axis=1), found.J[0] + gamma @ A
    stretch, bend = np.ones(n), np.zeros(n)
    with np.errstate(all="ignore"):
        curvature = np.linalg.norm(found.B, 2) + np.linalg.norm(found.J[0])
        binds = ((gamma > 0) | (penalty.equal > 0)) & (slopes > 0)
        omega = np.where(binds, _STIFF * curvature / slopes**2, 0.0)
        if run.on_limit:  # near a bound the coordinates of the search are bent
            table, t = run.box.table, dist.mean[:n]
            gap = np.minimum(t - table[bounds.MIRROR_LOW], table[bounds.MIRROR_HIGH] - t)
            stretch = np.minimum(2 * table[bounds.BEND] * gap, 1.0)
            bend = (stretch < 1) * 2 * table[bounds.BEND] * units * (abs(pull) + 1e-8 * curvature)
        H = (found.B + (A.T * omega) @ A) * np.outer(stretch, stretch) + np.diag(bend)
        error = CANCELLED * min(found.terms, found.unit)
        resolution = max(found.gain, 10 * error, CANCELLED * abs(found.f), 1e-24 * found.unit)
        try:  # the upper triangular U with UᵀU = H⁻¹
            U = np.linalg.inv(np.linalg.cholesky(H[::-1, ::-1]))[::-1, ::-1]
        except np.linalg.LinAlgError:
            return False
    if not np.isfinite(U).all():
        return False
    scale = np.exp(np.log(U.diagonal()).mean())
    dist.U[:n, :n], dist.sigma = np.triu(U) / scale, scale * (resolution / n) ** 0.5
    compiled(measure)(dist)
    compiled(keep_in_range)(dist)
    penalty.gamma[:], penalty.omega[:], penalty.reach[:] = gamma, omega, slopes
    penalty.terms = found.terms
    record.f_unit, penalty.first_change, record.error = found.unit, found.unit, error
    run.batch.low, run.batch.median = record.recent[:2] = found.f, found.f + resolution
    record.report = FTOL
    return True
