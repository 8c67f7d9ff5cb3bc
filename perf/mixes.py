"""Random mixes of variant, units, bounds, integers, constraints, penalties and restarts.

Each problem is convex in its real variables, or has no other local minimum, so a success anywhere
but at the known minimum is false. With integers, one that no single step improves is not.
"""

import argparse
import collections
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nbcma
from nbcma._variants import VARIANTS

SHAPES = {
    "quadratic": lambda r: r @ r,
    "quartic": lambda r: (r @ r) ** 2 + 1e-3 * (r @ r),
    "cosh": lambda r: np.sum(np.cosh(np.clip(r, -50, 50)) - 1) + 1e-3 * (r @ r),
    "robust": lambda r: np.sum(np.sqrt(1 + r * r) - 1),
    "cone": lambda r: np.sqrt(r @ r),
}
ACCURACY = 1e-5  # of the value, in the problem's own units, where it starts at about 10


class Mix:
    """A problem in natural coordinates u, stated to the solver in x = units * u.

    Active bounds and constraints get a multiplier, and the objective the slope that goes with it,
    so that `optimum` stays the minimum.
    """

    def __init__(self, seed, variant=None):
        rng = self.rng = np.random.default_rng([2026, seed])
        names = [*VARIANTS, *["cma"] * len(VARIANTS)]
        drawn = str(rng.choice(names))
        self.variant = variant or drawn
        n = self.n = 50 if self.variant == "lm-ma" else int(rng.integers(1, 8))
        self.integer = (rng.random(n) < min(0.5, 3 / n)) & (rng.random() < 0.25)
        self.optimum = np.where(self.integer, rng.integers(-3, 6, n), rng.uniform(0.5, 3, n))
        exponents = rng.integers(-12, 13, n if rng.random() < 0.6 else 1) * (rng.random() < 0.8)
        self.units = np.where(self.integer, 1.0, 10.0**exponents)
        self.f_unit = 10.0 ** (rng.integers(-12, 13) * (rng.random() < 0.7))
        self.offset = rng.choice([0, 0, 1, -30])
        self.shape = str(rng.choice(list(SHAPES)))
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
        if rng.random() < 0.3 and not self.integer.all():
            self._constrain()
        self.radius, self.penalty = np.inf, rng.choice([np.nan, np.inf, 1e10, 1e30])
        if rng.random() < 0.25:
            self.radius = 1.05 * abs(self.start - self.optimum).max() + 0.1
            self.features.append("penalty")
        if rng.random() < 0.3:
            self.options["sigma0"] = self.units * rng.choice([0.03, 0.5, 3])
        self.options["maxfev"] = 30_000 if n < 50 else 100_000
        if rng.random() < 0.2:
            self.options |= {"restarts": str(rng.choice(["ipop", "bipop"])), "max_restarts": 2}
        self.features += ["integers"] * bool(self.integer.any())
        self.features += [name for name in ("sigma0", "restarts") if name in self.options]

    def _bound(self):
        rng, u = self.rng, self.optimum
        if rng.random() < 0.4:
            return
        self.features.append("bounds")
        for j, kind in enumerate(rng.integers(6, size=self.n)):
            self.low[j], self.high[j] = [
                (-5, 8), (min(0, u[j]), np.inf), (min(0, u[j]), 10.0 ** rng.integers(2, 12)),
                (u[j], u[j] + 4), (u[j] - 1, u[j]), (-np.inf, np.inf),
            ][kind]  # fmt: skip
            self.slope[j] += (kind == 3) - int(kind == 4)

    def _constrain(self):
        rng, u, constraints = self.rng, self.optimum, []
        self.features.append("constraints")
        inner = ~self.integer & (self.slope == 0)
        active = rng.integers(min(3, inner.sum()) + 1)
        for k in range(active + rng.integers(not active, 3)):
            a = rng.normal(size=self.n)
            equal = k < active and rng.random() < 0.4
            curve = 0.0 if equal else rng.choice([0.0, 0.3])
            room, unit = (k >= active) * rng.uniform(0.2, 2), 10.0 ** rng.integers(-12, 13)
            self.slope -= a * (k < active) * rng.uniform(0.3, 3)

            def g(v, a=a, curve=curve, room=room):
                return a @ (v - u) + curve * (v - u) @ (v - u) - room

            self.g.append(g)
            self.equal.append(equal)
            if curve or rng.random() < 0.5:
                scaled = lambda x, g=g, unit=unit: unit * g(x / self.units)  # noqa: E731
                constraints.append(NonlinearConstraint(scaled, 0 if equal else -np.inf, 0))
            else:
                top = unit * (a @ u + room)
                constraints.append(
                    LinearConstraint(unit * a / self.units, top if equal else -np.inf, top)
                )
        self.options["constraints"] = constraints

    def excess(self, u):
        """The value above the minimum, in natural units."""
        d = u - self.optimum
        return SHAPES[self.shape](self.A @ d) + self.slope @ d

    def violation(self, u):
        pairs = zip(self.g, self.equal, strict=True)
        return max([abs(g(u)) if equal else g(u) for g, equal in pairs], default=0.0)

    def fun(self, x):
        u = x / self.units
        if abs(u - self.optimum).max() > self.radius:
            return self.penalty * max(1.0, self.f_unit)
        return self.f_unit * (self.offset + self.excess(u))

    def polished(self, u):
        """Whether u is the minimum for its own integers, and no single step of one improves it."""
        from scipy.optimize import minimize

        here = self.excess(u)

        def better(v):
            inside = (self.low <= v).all() and (v <= self.high).all()
            allowed = inside and abs(v - self.optimum).max() <= self.radius
            return allowed and self.violation(v) <= 1e-9 and self.excess(v) < here - 10 * ACCURACY

        steps = np.eye(self.n)[self.integer]
        if any(better(u + step) or better(u - step) for step in steps):
            return False
        box = np.where(self.integer, u, [self.low, self.high]).T
        constraints = [
            {"type": "eq" if equal else "ineq", "fun": lambda v, g=g: -g(v)}
            for g, equal in zip(self.g, self.equal, strict=True)
        ]
        return not better(
            minimize(self.excess, u, method="SLSQP", bounds=box, constraints=constraints).x
        )


class Outcome(NamedTuple):
    seed: int
    variant: str
    solved: bool
    success: bool
    faults: list
    result: object


def trial(seed, variant=None):
    mix = Mix(seed, variant)
    low, high, seen = mix.low * mix.units, mix.high * mix.units, []

    def fun(x):
        seen.append((low <= x).all() and (x <= high).all() and (x == np.rint(x))[mix.integer].all())
        return mix.fun(x)

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nbcma.minimize(
            fun, mix.start * mix.units, variant=mix.variant, bounds=np.c_[low, high],
            integrality=mix.integer, **mix.options,
        )  # fmt: skip
        u = result.x / mix.units
        feasible = mix.violation(u) <= 1e-4
        solved = bool(feasible and mix.excess(u) <= ACCURACY)
        local = solved or (feasible and mix.integer.any() and result.success and mix.polished(u))
        checks = {
            "false success": result.success and not local,
            "outside the box": not all(seen),
            "miscount": not len(seen) == result.nfev <= mix.options["maxfev"],
            "wrong value": result.success and result.fun != mix.fun(result.x),
        }
    faults = [name for name, failed in checks.items() if failed]
    summary = f"{result.stop}, {result.nfev} evaluations, excess {mix.excess(u):.1e}, n = {mix.n}"
    summary += f", {mix.shape}, {' '.join(mix.features)}"
    return Outcome(seed, mix.variant, solved, result.success, faults, summary)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 20_000], metavar=("FROM", "TO"))
    parser.add_argument("--variant", help="use this one in every mix")
    parser.add_argument("--jobs", type=int, help="processes (default: all cores)")
    parser.add_argument("--misses", action="store_true", help="list what is unsolved or unclaimed")
    options = parser.parse_args()
    seeds, counts = range(*options.seeds), collections.defaultdict(collections.Counter)
    with ProcessPoolExecutor(options.jobs) as pool:
        for one in pool.map(trial, seeds, [options.variant] * len(seeds), chunksize=10):
            for key in one.variant, "all":
                claimed = one.solved and one.success
                counts[key].update(
                    mixes=1, solved=one.solved, say_so=claimed, faults=len(one.faults)
                )
            if one.faults or (options.misses and not (one.solved and one.success)):
                print(one.seed, one.variant, *map(str.upper, one.faults), one.result, flush=True)
    for key, count in sorted(counts.items()):
        print(
            f"{key:10}",
            *(f"{name.replace('_', ' ')} {number:<6}" for name, number in count.items()),
        )


if __name__ == "__main__":
    main()
