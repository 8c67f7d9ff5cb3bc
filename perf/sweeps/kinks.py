"""Linear fits by the least absolute or the least largest residual, in random units.

Their valleys have sharp floors, on which a run can come to rest anywhere. Each is a linear program,
so the minimum is known, and a success anywhere else is false.
"""

import numba
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import nbcma

from .judge import Trial

VARIANTS = "cma", "cma", "auto", "map-cma", "bcma", "sep-cma", "xnes"
ACCURACY = 1e-5  # of the minimum, or of the data's unit if that is more
TWISTS = {
    "wall": "inequalities are walls of NaN or 1e10",
    "penalty": "each violation costs 1e4 to 1e10 times its size",
    "equality": "so does any departure from an equality",
    "worst": "one constraint returns the largest violation",
    "verdict": "one constraint says only yes or no",
    "vanished": "a logarithmic variable starts 1e30 times too small",
    "single": "the values are in single precision",
    "noise": "noise=True, though there is none",
    "many": "30 to 60 further variables, smooth or each with its own kink",
}


@numba.njit(cache=True)
def misfit(x, A, b, largest, barriers, others, single):
    (C, top, wall, over, under), (centres, sharp, weight) = barriers, others
    y, z = x[: A.shape[1]], x[A.shape[1] :] / centres - 1
    residuals, g = np.abs((A * y).sum(axis=1) - b), (C * y).sum(axis=1) - top
    if not over and (g > 0).any():
        return wall
    value = residuals.max() if largest else residuals.sum()
    value += np.maximum(over * g, -under * g).sum()
    value += weight * np.where(sharp, np.abs(z), z * z).sum()
    return np.float64(np.float32(value)) if single else value


def minimum(A, b, largest, C, top, equal):
    E = np.ones((len(A), 1)) if largest else np.eye(len(A))
    held = np.c_[C, np.zeros((len(C), E.shape[1]))]
    rows, cost = np.block([[A, -E], [-A, -E], [held]]), np.r_[0 * A[0], np.ones(E.shape[1])]
    return linprog(cost, rows, np.r_[b, -b, top], *(held, top) * equal)


def trial(seed, variant=None, twist=None):
    rng, extra = np.random.default_rng([5, seed]), np.random.default_rng([6, seed])
    wall, penalty, equal, worst, verdict, vanished, single, noise, many = (
        name == twist for name in TWISTS
    )
    n, barred = rng.integers(2, 7), wall or penalty or equal
    m, truth, largest = n + rng.integers(3 * n), rng.uniform(0.1, 3, n), rng.random() < 0.3
    A = rng.normal(size=(m, n)) + rng.choice([0, 2, 5])
    b = A @ truth + rng.normal(size=m) * rng.choice([0, 0.1, 1])
    count = rng.integers(1, n + 1) * (rng.random() < 0.3 or barred or worst or verdict)
    C, blind = rng.normal(size=(count, n))[: n - equal], wall or verdict
    inside = truth * rng.uniform(0.5, 2, n)
    top = C @ inside + 0.2 * (blind or penalty) * abs(C) @ inside * extra.random(len(C))
    best = minimum(A, b, largest, C, top, equal)

    units, f_unit = 10.0 ** rng.integers(-6, 7, n), 10.0 ** rng.integers(-9, 6)
    start = inside if blind else truth * 10 ** rng.uniform(-1, rng.choice([1, 3, 6]), n)
    if vanished:
        starts = extra.permutation(start * np.where(np.eye(n), 1e-30, 1))
        start = next((y for y in starts if not blind or (C @ y <= top).all()), start)
    centres = 10.0 ** extra.integers(-3, 4, extra.integers(30, 61) * many)
    x0 = np.r_[units * start, centres * extra.uniform(0.5, 2, centres.size)]
    options = {"log": True} if rng.random() < 0.5 or vanished else {"bounds": [(0, None)] * x0.size}
    if len(C) and not barred:
        rows = np.c_[C / units, np.zeros((len(C), centres.size))]
        options["constraints"] = LinearConstraint(rows, ub=top)
        if worst or verdict:
            g = np.max if worst else lambda g: float((g > 0).any())
            options["constraints"] = NonlinearConstraint(lambda x: g(rows @ x - top), -np.inf, 0)
    height = extra.choice([np.nan, 1e10 * max(1, f_unit)])
    slope = f_unit * 10.0 ** extra.integers(4, 11) * (penalty or equal)
    barriers = (C / units)[: len(C) * barred], top[: len(C) * barred], height, slope, slope * equal
    others = centres, extra.random(centres.size) < extra.choice([0, 0, 0.3, 1]), f_unit
    args = f_unit * A / units, f_unit * b, largest, barriers, others, single
    variant = variant or VARIANTS[seed % len(VARIANTS)]
    options |= {"noise": bool(noise), "maxfev": 6000 * max(5, x0.size), "rng": seed}
    result = nbcma.minimize(misfit, x0, variant=variant, args=args, **options)

    def value(x):
        feasible = (C @ (x[:n] / units) <= top + ACCURACY).all()
        return misfit(x, *args[:-1], False) / f_unit if feasible else np.inf

    clear, goal = (
        ACCURACY * max(1, best.fun) * (10 if single else 1),
        np.r_[units * best.x[:n], centres],
    )
    return Trial(result, value(result.x) < best.fun + clear, value, lambda _: [goal], clear)
