"""Random curve fits in physical units from careless starts.

The leads come from SciPy's `least_squares`, which sees the residuals.
"""

from dataclasses import dataclass

import numpy as np
from numpy import exp, sin
from scipy.optimize import least_squares

import nbcma

from .judge import Trial

# A model of t in [0, 5], its true parameters, and the powers of y's and t's units in each.
MODELS = {
    "line": (lambda p, t: p[0] * t + p[1], [2, 1], [1, 1], [-1, 0]),
    "cubic": (lambda p, t: np.polyval(p, t), [0.1, -0.5, 2, 1], [1] * 4, [-3, -2, -1, 0]),
    "decay": (lambda p, t: p[0] * exp(-p[1] * t), [3, 0.7], [1, 0], [0, -1]),
    "decay+c": (lambda p, t: p[0] * exp(-p[1] * t) + p[2], [3, 0.7, 0.5], [1, 0, 1], [0, -1, 0]),
    "two decays": (
        lambda p, t: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t),
        [3, 2.5, 1, 0.3], [1, 0, 1, 0], [0, -1, 0, -1],
    ),
    "rise": (lambda p, t: p[0] * (1 - exp(-t / p[1])), [2, 1.5], [1, 0], [0, 1]),
    "saturation": (lambda p, t: p[0] * t / (p[1] + t), [2, 0.8], [1, 0], [0, 1]),
    "power": (lambda p, t: p[0] * t ** p[1] + p[2], [2, 1.5, 1], [1, 0, 1], [-1.5, 0, 0]),
    "logistic": (
        lambda p, t: p[0] / (1 + exp(-p[1] * (t - p[2]))), [4, 2, 2.5], [1, 0, 0], [0, -1, 1],
    ),
    "peak": (
        lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
        [3, 2, 0.8, 0.5], [1, 0, 0, 1], [0, 1, 1, 0],
    ),
    "resonance": (
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2), [3, 2, 0.6], [1, 0, 0], [0, 1, 1],
    ),
    "ringing": (
        lambda p, t: p[0] * exp(-p[1] * t) * sin(p[2] * t + p[3]),
        [2, 0.4, 1.6, 0.7], [1, 0, 0, 0], [0, -1, -1, 0],
    ),
    "rational": (
        lambda p, t: (p[0] + p[1] * t) / (1 + p[2] * t + p[3] * t * t),
        [1, 3, 0.3, 0.4], [1, 1, 0, 0], [0, -1, -1, -2],
    ),
}  # fmt: skip


@dataclass
class Fit:
    name: str
    t: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    x0: np.ndarray
    bounds: list | None

    def residuals(self, p):
        return MODELS[self.name][0](p, self.t) - self.y

    def rss(self, p):
        return float(np.sum(self.residuals(p) ** 2))

    def polished(self, start, reach=np.inf):
        def residuals(p):
            return self.residuals(np.maximum(p, 0) if self.bounds else p) / abs(self.y).max()

        found = refit(residuals, start, reach)
        return np.maximum(found, 0) if self.bounds else found


def refit(residuals, start, reach=np.inf):
    """The best fit from a start, if each parameter may change by the share `reach`."""
    size = np.where(start == 0, 1e-300, abs(start))

    def scaled(u):
        return np.nan_to_num(residuals(u * size), nan=1e50).clip(-1e50, 1e50)

    u, tight = start / size, {"xtol": 1e-15, "ftol": 1e-15, "gtol": None}
    return size * least_squares(scaled, u, bounds=(u - reach, u + reach), max_nfev=600, **tight).x


def make(number):
    rng = np.random.default_rng(number)
    name = list(MODELS)[rng.integers(len(MODELS))]
    model, truth, in_y, in_t = MODELS[name]
    y_unit, t_unit = 10.0 ** rng.integers(-12, 13), 10.0 ** rng.choice([0, 0, rng.integers(-6, 7)])
    truth = truth * rng.uniform(0.8, 1.25, len(truth))
    in_t = [-truth[1], 0, 0] if name == "power" else in_t
    truth = truth * y_unit ** np.array(in_y) * t_unit ** np.array(in_t)
    t = np.linspace(0.1, 5, 30) * t_unit
    y, noise = model(truth, t), rng.choice([0.02, 0.02, 1e-5, 0])
    y = y + noise * abs(y).max() * rng.normal(size=t.size)
    start = rng.choice(["ones", "ones", "amplitudes at 1", "rough"])
    x0 = truth * 10 ** rng.uniform(-1, 1, truth.size)
    x0[np.array(in_y, bool) & (start != "rough") | (start == "ones")] = 1
    bounds = [(0, None)] * truth.size if rng.random() < 0.25 and truth.min() > 0 else None
    return Fit(name, t, y, truth, x0, bounds)


def trial(seed, variant=None):
    fit, variant = make(seed), variant or ("cma", "lq-cma", "auto")[seed % 3]
    budget = {"maxfev": 2000 * fit.x0.size} if variant == "auto" else {}
    result = nbcma.minimize(fit.rss, fit.x0, None, variant, bounds=fit.bounds, rng=seed, **budget)
    exact = 1e-13 * float(fit.y @ fit.y)  # a fit this close needs no further digits
    solved = result.fun <= fit.rss(fit.polished(fit.truth)) * (1 + 1e-4) + exact

    def leads(x):  # within a tenth, so that a way over a ridge to another minimum does not count
        return [fit.polished(x, 0.1)]

    return Trial(result, solved, fit.rss, leads, 1e-4 * result.fun + exact)
