"""A convex bowl held by straight or bent inequalities, which the objective punishes itself.

The penalties are those that people write, with weights of 1e9 to 1e100. The minimum is known. Each
penalty rises away from the feasible set, so a success anywhere else is suspect.
"""

import numba
import numpy as np

import nbcma

from .judge import Trial

VARIANTS = "cma", "cma", "auto", "map-cma", "sep-cma", "bcma", "xnes"
FORMS = "inf", "w", "w (1 + sum v)", "+ w sum v", "+ w max v", "+ w sum v^2", "+ w sum sqrt(v)"
ACCURACY = 1e-4  # of the bowl's unit


@numba.njit(cache=True)
def punished(x, units, centre, A, bend, Q, gradient, floor, f_unit, form, w):
    y = x / units - centre
    v = np.maximum((A * y).sum(axis=1) + bend * (y * y).sum(), 0.0)
    bowl = ((Q * y).sum(axis=1) ** 2).sum() + (gradient * y).sum() + floor
    added = v.sum(), v.max(), (v * v).sum(), np.sqrt(v).sum()
    if form >= 3:
        return f_unit * (bowl + w * added[form - 3])
    return f_unit * ((np.inf, w, w * (1 + v.sum()))[form] if v.any() else bowl)


def trial(seed, variant=None):
    rng = np.random.default_rng([11, seed])
    n, form = rng.choice([2, 3, 5, 7]), rng.integers(len(FORMS))
    m, centre, start = rng.integers(1, n + 1), rng.uniform(0.5, 2, n), rng.uniform(-0.3, 0.3, n)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([0.5, 1])) + 0.1 * np.eye(m, n)
    A *= -np.sign(A @ start)[:, None]
    bend = rng.choice([0, 0.5]) * -(A @ start).max() / (start @ start)
    gradient = -(rng.uniform(0.2, 2, m) * (rng.random(m) < 0.8)) @ A
    Q = rng.normal(size=(n, n)) * np.geomspace(1, rng.choice([1, 30]), n)[:, None]
    w, floor = 10.0 ** rng.choice([9, 10, 12, 15, 20, 30, 100]), rng.choice([0.0, 1.0, -5.0])
    units, f_unit = 10.0 ** rng.integers(-9, 10, n), 10.0 ** rng.integers(-9, 7)
    inside = start
    if form >= 3 and rng.random() < 0.5:  # such a penalty leads in from outside
        start = centre * (10 ** rng.uniform(-1, 2, n) - 1)
    variant = variant or VARIANTS[seed % len(VARIANTS)]
    choices = [
        {},
        {"bounds": [(0, None)] * n},
        {"log": True},
        {"constraints": {"type": "ineq", "fun": lambda x: 5 - x[-1] / units[-1]}},
        {} if variant == "auto" else {"restarts": "ipop"},
        {"noise": True},
    ]
    options = choices[rng.integers(len(choices))]
    if rng.random() < 0.4:
        options["sigma0"] = 10.0 ** -rng.integers(0, 4) * (1.0 if "log" in options else units)
    options |= {"variant": variant, "maxfev": 25_000, "rng": seed}
    args = units, centre, A, bend, Q * rng.choice([1, 1, 0.03]), gradient, floor, f_unit, form, w
    result = nbcma.minimize(punished, units * (centre + start), args=args, **options)

    def value(x):
        return punished(x, *args) / f_unit - floor

    # The second lead stays inside walls that rounding could put the first beyond.
    leads = [units * centre, units * (centre + 1e-6 * inside)]
    return Trial(result, value(result.x) < ACCURACY, value, lambda _: leads, ACCURACY)
