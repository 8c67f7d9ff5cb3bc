"""Convex problems under constraints, whose values are rounded.

Rounding makes a band of equal values along each constraint, so the best point need not touch it.
A call has solved its problem if it is within 30 steps of rounding of the minimum.
"""

import numpy as np

import nbcma

from .judge import Trial

VARIANTS = ["cma"] * 4 + ["sep-cma", "sep-cma", "lq-cma", "dd-cma", "map-cma", "xnes"]
ROUNDINGS = {
    "single": (np.float32, lambda value: np.spacing(np.float32(value))),
    "6 decimals": (lambda value: round(value, 6), lambda value: 1e-6),
    "cancelled": (lambda value: (1e9 + value) - 1e9, lambda value: np.spacing(1e9)),
}
BOWLS = {"smooth": lambda r: r @ r, "kinked": lambda r: abs(r).sum()}
FORMS = "inequality", "equality", "yes or no", "worst", "penalty"


def trial(seed, variant=None):
    rng = np.random.default_rng([29, seed])
    form, bowl, rounding = (rng.choice(list(table)) for table in (FORMS, BOWLS, ROUNDINGS))
    n = rng.integers(2, 6)
    units, optimum = 10.0 ** rng.integers(-6, 7, n), rng.uniform(1, 5, n)
    integer = (np.arange(n) == 0) & (n > 2) & (rng.random() < 0.25)
    units[integer], optimum[integer] = 1.0, np.rint(optimum[integer])
    A = rng.normal(size=(rng.integers(1, n - integer.sum()), n)) * ~integer
    B = rng.normal(size=(n + 2, n)) * 10 ** rng.uniform(-1.5, 0)
    B[:, integer] = np.eye(n + 2, 1)
    B[0] *= integer if integer.any() else 1
    slope, bend = -rng.uniform(0.1, 1, len(A)) @ A, rng.choice([0, 0.03]) * (form != "equality")
    floor, g_unit = rng.choice([0.1, 3, 300]), 10.0 ** rng.integers(-8, 9)
    rounded, step = ROUNDINGS[rounding]

    def exact(x):
        return floor + slope @ (d := x / units - optimum) + BOWLS[bowl](B @ d)

    def room(x):
        return -(A @ (d := x / units - optimum) + bend * d @ (d * ~integer))

    def fun(x):
        return 1e10 if form == "penalty" and room(x).min() < 0 else rounded(exact(x))

    constraints = {
        "inequality": {"type": "ineq", "fun": lambda x: g_unit * room(x)},
        "equality": {"type": "eq", "fun": lambda x: g_unit * room(x)},
        "yes or no": {"type": "ineq", "fun": lambda x: (room(x) >= 0) - 0.5},
        "worst": {"type": "ineq", "fun": lambda x: g_unit * room(x).min()},
    }.get(form, ())
    inward = -np.linalg.pinv(A) @ np.ones(len(A))
    x0 = (optimum + 0.5 * inward / abs(inward).max() + integer) * units
    variant = variant or VARIANTS[seed % len(VARIANTS)]
    options = {"variant": variant, "maxfev": 40_000, "integrality": integer, "rng": seed}
    result = nbcma.minimize(fun, x0, bounds=[(0, None)], constraints=constraints, **options)

    def value(x):
        left = -abs(room(x)) if form == "equality" else room(x)
        gap = exact(x) - floor - slope @ (x / units - optimum) * (form == "equality")
        return gap if left.min() > -1e-4 else np.inf

    clear = 30 * step(floor) + 2e-6 * floor
    return Trial(result, value(result.x) < clear, value, lambda _: [units * optimum], clear)
