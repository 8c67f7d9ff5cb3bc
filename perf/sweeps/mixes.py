"""Random mixes of variant, units, bounds, kinds of variable, constraints, penalties and restarts.

Each problem is convex in its real variables, or has no other local minimum, so a success anywhere
but at the known minimum is false. With integers or categories, one that no single step improves is
not. A harsh mix has a start or a `sigma0` that is up to 1e9 times too large.
"""

from functools import partial

import numba
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import nbcma
from nbcma._variants import AUTO, VARIANTS
from perf.problems import natural

from .judge import Trial

SHAPES = "quadratic", "quartic", "cosh", "robust", "cone"
ACCURACY = 1e-5  # of the value, in the problem's own units, where it starts at about 10
CHOICES = np.array([2, -1, 5, 0, -3, 4, 1, -2, 3.0])  # what a category's codes stand for


@numba.njit(cache=True)
def above_minimum(u, shape, A, optimum, slope):
    squares = total = tilt = 0.0
    for i in range(u.size):
        r = 0.0
        for j in range(u.size):
            r += A[i, j] * (u[j] - optimum[j])
        squares += r * r
        tilt += slope[i] * (u[i] - optimum[i])
        if shape == 2:
            total += np.cosh(min(abs(r), 50.0)) * max(1.0, abs(r) - 49) - 1 + 1e-3 * r * r
        if shape == 3:
            total += np.sqrt(1 + r * r) - 1
    return tilt + (squares, squares**2 + 1e-3 * squares, total, total, np.sqrt(squares))[shape]


@numba.njit(cache=True)
def objective(x, landscape, stated, numbers, counts):
    """`counts` are the calls, and the coordinates that it should never have seen."""
    units, categorical, integer, low, high = stated
    (radius, penalty, f_unit, offset), u = numbers, natural(x, units, categorical, CHOICES)
    counts[0] += 1
    far = False
    for j in range(x.size):
        counts[1] += not low[j] <= x[j] <= high[j] or (integer[j] and x[j] != np.rint(x[j]))
        far |= abs(u[j] - landscape[2][j]) > radius
    return penalty if far else f_unit * (offset + above_minimum(u, *landscape))


@numba.njit(cache=True)
def curved(x, units, categorical, optimum, table):
    """A row of the table is a constraint's gradient, curvature, room and unit."""
    d, out = natural(x, units, categorical, CHOICES) - optimum, np.empty(len(table))
    for k, row in enumerate(table):
        along = squares = 0.0
        for j in range(d.size):
            along, squares = along + row[j] * d[j], squares + d[j] * d[j]
        out[k] = row[-1] * (along + row[-3] * squares - row[-2])
    return out


class Mix:
    """A problem in natural coordinates u, stated to the solver in x = units * u.

    Active bounds and constraints get a multiplier, and the objective the slope that goes with it,
    so that `optimum` stays the minimum.
    """

    def __init__(self, seed, variant=None, harsh=False):
        rng = self.rng = np.random.default_rng([2026, seed])
        names = [*VARIANTS, AUTO, *["cma"] * len(VARIANTS)]
        drawn = str(rng.choice(names))
        self.variant = variant or drawn
        n = self.n = 50 if self.variant == "lm-ma" else int(rng.integers(1, 8))
        self.integer = (rng.random(n) < min(0.5, 3 / n)) & (rng.random() < 0.25)
        self.categorical = (rng.random(n) < min(0.4, 2 / n)) & (rng.random() < 0.2)
        self.integer |= self.categorical
        self.optimum = np.where(self.integer, rng.integers(-3, 6, n), rng.uniform(0.5, 3, n))
        exponents = rng.integers(-12, 13, n if rng.random() < 0.6 else 1) * (rng.random() < 0.8)
        self.units = np.where(self.integer, 1.0, 10.0**exponents)
        self.f_unit = 10.0 ** (rng.integers(-12, 13) * (rng.random() < 0.7))
        self.offset = rng.choice([0, 0, 1, -30])
        self.shape = str(rng.choice(SHAPES))
        coupled = self.variant not in ("sep-cma", "lm-ma") and rng.random() < 0.7
        rotation = np.linalg.qr(rng.normal(size=(n, n)))[0] if coupled else np.eye(n)
        self.A = np.logspace(0, rng.choice([0, 1, 2] if n < 50 else [0]), n)[:, None] * rotation
        self.A /= np.sqrt(abs(self.A).max())
        self.slope = np.zeros(n)
        self.start = self.optimum * rng.uniform(0.3, 2.5, n) * (rng.random(n) > 0.15)
        self.low, self.high = np.full(n, -np.inf), np.full(n, np.inf)
        self.features, self.g, self.equal = [], [], []
        self.options = {"rng": seed}
        self._bound()
        self.start = np.clip(
            np.where(self.integer, np.rint(self.start), self.start), self.low, self.high
        )
        positive = (np.minimum(self.start, self.optimum) > 0) & (
            (self.low >= 0) | (self.low == -np.inf)
        )
        self.log = positive & ~self.categorical & (rng.random(n) < 0.7) & (rng.random() < 0.25)
        self.low = np.where(self.log, np.maximum(self.low, self.integer), self.low)
        if rng.random() < 0.3 and not self.integer.all():
            self._constrain()
        self.radius, self.penalty = np.inf, rng.choice([np.nan, np.inf, 1e10, 1e30])
        if rng.random() < 0.25:
            self.radius = 1.05 * abs(self.start - self.optimum).max() + 0.1
            self.features.append("penalty")
        if rng.random() < 0.3:
            self.options["sigma0"] = np.where(self.log, 0.5, self.units) * rng.choice(
                [0.03, 0.5, 3]
            )
        self.options["maxfev"] = 30_000 if n < 50 else 100_000
        if rng.random() < 0.2 and self.variant != AUTO:
            self.options |= {"restarts": str(rng.choice(["ipop", "bipop"])), "max_restarts": 2}
        if harsh:
            self._harden()
        kinds = {
            "integers": self.integer & ~self.categorical,
            "categories": self.categorical,
            "log": self.log,
        }
        self.features += [name for name, mask in kinds.items() if mask.any()]
        self.features += [name for name in ("sigma0", "restarts") if name in self.options]

    def _harden(self):
        rng = self.rng
        factor = np.where(self.integer, 1.0, 10.0 ** rng.integers(1, 10))
        if rng.random() < 0.5:  # seen from afar, these two have kinks
            self.shape = str(rng.choice(["robust", "cone"]))
        if rng.random() < 0.25:
            self.options["sigma0"] = np.where(self.log, 0.5, self.units * factor)
        else:
            self.start = np.clip(self.start * factor, self.low, self.high)
            self.radius = np.inf
            self.features = [*(name for name in self.features if name != "penalty"), "far"]

    def _bound(self):
        rng, u = self.rng, self.optimum
        self.low[self.categorical], self.high[self.categorical] = CHOICES.min(), CHOICES.max()
        if rng.random() < 0.4:
            return
        self.features.append("bounds")
        for j in np.flatnonzero(~self.categorical):
            kind = rng.integers(6)
            self.low[j], self.high[j] = [
                (-5, 8), (min(0, u[j]), np.inf), (min(0, u[j]), 10.0 ** rng.integers(2, 12)),
                (u[j], u[j] + 4), (u[j] - 1, u[j]), (-np.inf, np.inf),
            ][kind]  # fmt: skip
            self.slope[j] += (kind == 3) - int(kind == 4)

    def _constrain(self):
        rng, u, rows = self.rng, self.optimum, ([], [])
        self.features.append("constraints")
        inner = ~self.integer & (self.slope == 0)
        active = rng.integers(min(3, inner.sum()) + 1)
        for k in range(active + rng.integers(not active, 3)):
            a = rng.normal(size=self.n) * ~self.categorical
            equal = k < active and rng.random() < 0.4
            curve = 0.0 if equal else rng.choice([0.0, 0.3])
            room, unit = (k >= active) * rng.uniform(0.2, 2), 10.0 ** rng.integers(-12, 13)
            self.slope -= a * (k < active) * rng.uniform(0.3, 3)

            def g(v, a=a, curve=curve, room=room):
                return a @ (v - u) + curve * (v - u) @ (v - u) - room

            self.g.append(g)
            self.equal.append(equal)
            rows[bool(curve or rng.random() < 0.5)].append([*a, curve, room, unit, equal])
        constraints = self.options["constraints"] = []
        if (table := np.array(rows[0])).size:
            A, (_, room, unit, equal) = table[:, :-4], table[:, -4:].T
            top = unit * (A @ u + room)
            A = unit[:, None] * A / self.units
            constraints.append(LinearConstraint(A, np.where(equal, top, -np.inf), top))
        if (table := np.array(rows[1])).size:
            given = {"units": self.units, "categorical": self.categorical, "optimum": u}
            g = partial(curved, **given, table=table[:, :-1].copy())
            g = g if rng.random() < 0.8 else partial(lambda x, g: g(x), g=g)  # through Python
            constraints.append(NonlinearConstraint(g, np.where(table[:, -1], 0, -np.inf), 0))

    @property
    def landscape(self):
        return SHAPES.index(self.shape), self.A, self.optimum, self.slope

    def excess(self, u):
        """The value above the minimum, in natural units."""
        return above_minimum(np.array(u, float), *self.landscape)

    def solve(self, **options):
        """The result, the arguments of the objective, and how often it saw which fault."""
        low = np.where(self.categorical, 0.0, self.low * self.units)
        high = np.where(self.categorical, CHOICES.size - 1.0, self.high * self.units)
        x0 = np.where(
            self.categorical,
            abs(self.start[:, None] - CHOICES).argmin(axis=1),
            self.start * self.units,
        )
        numbers = self.radius, self.penalty * max(1.0, self.f_unit), self.f_unit, self.offset
        stated = self.units, self.categorical, self.integer, low, high
        args = self.landscape, stated, tuple(map(float, numbers)), np.zeros(2, int)
        result = nbcma.minimize(
            objective, x0, variant=self.variant, args=args, bounds=np.c_[low, high],
            integrality=self.integer, categorical=self.categorical, log=self.log,
            **self.options | options,
        )  # fmt: skip
        return result, args, args[-1].tolist()

    def violation(self, u):
        pairs = zip(self.g, self.equal, strict=True)
        return max([abs(g(u)) if equal else g(u) for g, equal in pairs], default=0.0)

    def leads(self, u):
        """The minimum for the integers of u, and each single step of one of those."""
        steps = [*np.eye(self.n)[self.integer]]
        steps += [
            k * step for step in np.eye(self.n)[self.categorical] for k in range(2, CHOICES.size)
        ]
        box = np.where(self.integer, u, [self.low, self.high]).T
        constraints = [
            {"type": "eq" if equal else "ineq", "fun": lambda v, g=g: -g(v)}
            for g, equal in zip(self.g, self.equal, strict=True)
        ]
        polished = minimize(self.excess, u, method="SLSQP", bounds=box, constraints=constraints).x
        same = (u == self.optimum)[self.integer].all()
        return [self.optimum] * bool(same) + [polished], [u + k * s for s in steps for k in (-1, 1)]

    def value(self, u, slack=1e-4):
        inside = (self.low - 1e-12 <= u).all() and (u <= self.high + 1e-12).all()
        allowed = inside and abs(u - self.optimum).max() <= self.radius
        return self.excess(u) if allowed and self.violation(u) <= slack else np.inf


def trial(seed, variant=None, harsh=False, noise=False):
    mix = Mix(seed, variant, harsh)
    result, args, (calls, outside) = mix.solve(noise=noise)
    u = natural(result.x, mix.units, mix.categorical, CHOICES)
    solved = bool(mix.violation(u) <= 1e-4 and mix.excess(u) <= ACCURACY)
    leads, steps = mix.leads(u) if result.success and not solved else ([], [])
    checks = {
        "a better integer": any(mix.value(v, 1e-9) < mix.excess(u) - 10 * ACCURACY for v in steps),
        "outside the box": outside,
        "miscount": not calls == result.nfev <= mix.options["maxfev"],
        "wrong value": result.success and not noise and result.fun != objective(result.x, *args),
    }
    faults = tuple(name for name, failed in checks.items() if failed)

    def value(x):
        return mix.value(natural(x, mix.units, mix.categorical, CHOICES))

    leads = [np.where(mix.integer, result.x, lead * mix.units) for lead in leads]
    return Trial(result, solved, value, lambda _: leads, 10 * ACCURACY, faults)
