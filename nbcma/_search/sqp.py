"""Sequential quadratic programming with finite differences (Powell 1978): the fastest way down
where the objective and the constraints are smooth. Elsewhere its line search fails, and it ends."""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .._problem.settings import Settings
from .feasibility import Gauge
from .procedure import Procedure, along_axes, evaluate, reach, stencil

# Of a variable's size. The first is taken forwards. The others are central, and follow when a step
# fails, as it does on values with few digits.
_DIFFERENCES = 1e-8, 1e-6, 1e-4, 1e-2
_BOLD = 5.0  # first steps: how far the first model sends an unconstrained point
_RADIUS = 10.0  # and how far constraints may send it
_SHARES = 1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 0.0  # of the violations, that a step is to end
_STEEPEST = 1e150  # of slopes, whose squares must be finite
_TRIES = 10  # of a line search
_SETTLED = 1e-10  # of the value: a gain that is not worth a further gradient
_NEAR = 1e-8  # and one so small that a failure to make it is no sign of a kink


class Solution(NamedTuple):
    """A stationary point. Derivatives are by the free variables, in units of the steps."""

    x: Floats
    f: float
    gain: float  # what the model still promises
    multipliers: Floats
    J: Floats  # the gradients of the value and of each g
    B: Floats  # the Lagrangian's Hessian
    unit: float  # by which the value changes over the first steps
    terms: float  # the size of what cancels in the multipliers' terms


class _Model(NamedTuple):
    J: Floats
    B: Floats
    radius: float  # the most that a variable may change


def _program(B: Floats, c: Floats, A: Floats, b: Floats) -> tuple[Floats, Floats] | None:
    """The d with A d ≤ b that minimizes c d + d B d / 2, and its multipliers, as a problem of least
    distance (Lawson and Hanson 1974, chapter 23)."""
    try:
        W = np.linalg.inv(np.linalg.cholesky(B))
        E, z, prices = A @ W.T, W @ c, np.zeros(b.size)
        norms = np.linalg.norm(E, axis=1)
        room = (b + E @ z) / norms
        if (size := -room[norms > 0].min(initial=0.0)) > 0:
            rows = np.flatnonzero((norms > 0) & (room < 1e6 * size))
            M = np.vstack([E[rows].T / norms[rows], room[rows] / size + 1e-12])
            u = nnls(-M, np.eye(len(M))[-1], maxiter=30 * rows.size)[0]
            if not (rest := 1 + M[-1] @ u) > 1e-12:
                return None
            prices[rows] = size * u / rest / norms[rows]
        z, held = -(z + prices @ E), prices > 0
        # Those terms cancel, so the constraints that hold are met once more.
        z += np.linalg.lstsq(E[held] / norms[held, None], ((b - E @ z) / norms)[held], 1e-9)[0]
    except (RuntimeError, ValueError):  # rounding or overflow
        return None
    return (z @ W, prices) if np.isfinite(z).all() else None


class Descent:
    """A point's value and g are kept as one vector, and so are their gradients."""

    def __init__(self, settings: Settings, steps: Floats, gauge: Gauge) -> None:
        assert settings.constraints
        self._settings, self._gauge, self._free = settings, gauge, settings.space.free
        self._units, self._equal = steps[self._free], settings.constraints.equal
        self._violations = settings.constraints.violations
        self._box = reach(settings.space, settings.space.x0)
        self.spent = 0

    def _values(self, X: Floats) -> Procedure[Floats]:
        self.spent += len(X)
        return np.column_stack((yield from evaluate(X, self._settings.popsize)))

    def _slopes(self, x: Floats, v: Floats, level: int) -> Procedure[Floats]:
        free, units = self._free, self._units
        size = np.maximum(abs(x[free]), units)
        h = np.minimum(_DIFFERENCES[level] * size, 0.03 * units + 1e3 * EPS * size)
        ahead, behind = stencil(x, free, h, self._box, level > 0)
        V = yield from self._values(along_axes(x, free, ahead))
        back = (yield from self._values(along_axes(x, free, behind))) if level else v
        with np.errstate(all="ignore"):
            return np.asarray((V - back).T * (units / (ahead - behind)))

    def _step(self, x: Floats, g: Floats, model: _Model) -> tuple[Floats, Floats] | None:
        """With its multipliers. Violations that no step within the radius ends only shrink."""
        J, B, radius = model
        free, equal, m, eye = self._free, self._equal, g.size, np.eye(len(B))
        down, up = ((side - x)[free] / self._units for side in self._box)
        A = np.vstack([J[1:], -J[1:][equal], eye, -eye])
        # Inequalities hold exactly, so it aims inside by what rounding could undo.
        g = g + ~equal * 4 * EPS * (abs(J[1:]) @ (abs(x[free]) / self._units))
        b = np.r_[-g, g[equal], np.minimum(up, radius), np.minimum(-down, radius)]
        missed = np.r_[equal | (g > 0), equal[equal], np.zeros(2 * len(B), bool)]
        for share in _SHARES:
            if found := _program(B, J[0], A, np.where(missed, share * b, b)):
                d, prices = found
                prices[:m][equal] -= prices[m : m + equal.sum()]
                return d, prices[:m]
        return None

    def _moved(self, x: Floats, d: Floats) -> Floats:
        point = x.copy()
        point[self._free] += d * self._units
        return np.asarray(np.clip(point, *self._box))

    def _merit(self, v: Floats, weights: Floats) -> float:
        return float(v[0] + weights @ self._violations(v[1:])) if np.isfinite(v).all() else inf

    def _line_search(
        self, x: Floats, v: Floats, model: _Model, d: Floats, prices: Floats, weights: Floats
    ) -> Procedure[tuple[Floats, Floats] | None]:
        """A point that lowers the value plus the weighted violations."""
        with np.errstate(all="ignore"):
            merit, linear = self._merit(v, weights), model.J @ d
            t, step, slope = 1.0, d, self._merit(v + linear, weights) - merit
        for attempt in range(_TRIES if slope < 0 else 0):
            (w,) = yield from self._values((point := self._moved(x, step))[None])
            with np.errstate(all="ignore"):
                if (rise := self._merit(w, weights) - merit) < 0.01 * t * slope:
                    return point, w
                # Curved constraints can spoil a good step (Maratos), so it is corrected once.
                good = not attempt and np.r_[1.0, prices] @ (w - v - linear) < -slope
                again = self._step(x, (w - linear)[1:], model) if good and rise < inf else None
                if again and 0 < abs(again[0] - d).max() < abs(d).max():
                    step = again[0]
                else:
                    t *= np.clip(-0.5 * slope * t / (rise - slope * t), 0.1, 0.5)
                    step = t * d
        return None

    def _land(self, x: Floats, d: Floats, model: _Model) -> Procedure[tuple[Floats, float]]:
        """The last step, and the shortest way from there into the feasible set."""
        slopes = abs(model.J[1:]).sum(axis=1) * ~self._equal
        level = _Model(np.vstack([0 * d, model.J[1:]]), np.eye(d.size), model.radius)
        for caution in range(6):
            (v,) = yield from self._values((x := self._moved(x, d))[None])
            with np.errstate(all="ignore"):
                excess = (v[1:] / slopes)[slopes > 0].max(initial=0.0)
                aim = v[1:] + (4.0**caution - 0.9) * excess * slopes
                if not (0 < excess < inf and (found := self._step(x, aim, level))):
                    break
            d = found[0]
        return x, float(v[0])

    def __call__(self, x: Floats) -> Procedure[Solution | None]:
        """Go down from x. Returns None unless that converges."""
        (v,) = yield from self._values(x[None])
        n, level, radius, unit = self._free.size, 0, _RADIUS, 0.0
        weights, prices, B = np.zeros(v.size - 1), np.zeros(v.size - 1), np.eye(n)
        last: tuple[Floats, Floats] | None = None  # the latest step, and the gradients before it
        for _ in range(40 + 5 * n if np.isfinite(v).all() else 0):
            J = yield from self._slopes(x, v, level)
            if not (abs(J) < _STEEPEST).all():
                break
            self._gauge.note(J[1:], x[self._free], self._units)
            found = moved = None
            if J[0].any():  # if not, rounding may hide the slope
                with np.errstate(all="ignore"):
                    if not unit:
                        B *= (unit := float(np.linalg.norm(J[0]))) / _BOLD
                    elif last:
                        B = _updated(B, last[0], np.r_[1.0, prices] @ (J - last[1]))
                    found = self._step(x, v[1:], model := _Model(J, B, radius))
            if found:
                (d, prices), missed, slopes = found, self._violations(v[1:]), abs(J[1:]).sum(axis=1)
                weights = np.maximum(1.5 * abs(prices), (weights + 1.5 * abs(prices)) / 2)
                with np.errstate(all="ignore"):
                    gain = float(abs(J[0] @ d) + abs(prices) @ missed)
                    # A value near 0 is measured by the terms that cancel in it.
                    sizes = np.minimum(abs(x[self._free]) / self._units, 1.0)
                    terms = float(abs(prices) @ abs(J[1:]) @ sizes)
                    size = abs(v[0]) + 1e-3 * min(unit, terms) + 1e-8 * min(unit, 1)
                size = size if (missed <= 1e-6 * slopes).all() else -inf
                if gain > _SETTLED * size:
                    moved = yield from self._line_search(x, v, model, d, prices, weights)
                if not moved and gain <= _NEAR * size:
                    x, f = yield from self._land(x, d, model)
                    unit = max(unit, float(np.linalg.norm(J[0])))
                    return Solution(x, f, gain, prices, J, B, unit, terms) if f < inf else None
            if moved:
                last, (x, v) = ((moved[0] - x)[self._free] / self._units, J), moved
                radius = max(radius / 2, 4 * abs(last[0]).max())
            elif (level := level + 1) < len(_DIFFERENCES):
                last = None
            else:
                break
        return None


def _updated(B: Floats, s: Floats, y: Floats) -> Floats:
    """BFGS with Powell's damping, which keeps B positive definite."""
    Bs = B @ s
    bend, found = s @ Bs, s @ y
    if found < 0.2 * bend:
        y = Bs + 0.8 * bend / (bend - found) * (y - Bs)
    return np.asarray(B + np.outer(y, y) / (s @ y) - np.outer(Bs, Bs) / bend)
