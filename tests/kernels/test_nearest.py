"""Steps onto linear constraints, against the best of every set of constraints that might bind."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from nbcma import Optimizer
from nbcma._search.feasibility import Gauge
from nbcma._search.projection import Projection


def nearest(A, b, equalities):
    """The shortest d with A d ≤ b, where the first rows hold exactly."""
    steps, others = [], range(equalities, b.size)
    for count in range(A.shape[1] + 1 - equalities):
        for chosen in combinations(others, count):
            rows = [*range(equalities), *chosen]
            steps.append(np.linalg.pinv(A[rows]) @ b[rows])
    return min((d for d in steps if (A @ d <= b + 1e-10).all()), key=np.linalg.norm)


def projection(A, low, high, x, sizes, bounds=None):
    constraints = LinearConstraint(A, low, high)
    settings = Optimizer(x, sizes, bounds=bounds, constraints=constraints)._search.settings
    ctol = 1e-9 * settings.constraints.equal

    def measure(X):
        yield from ()
        return settings.constraints(X)

    made = Projection(settings.constraints, settings.space, sizes, measure)
    outcome(made.linearize(x, ctol, 0 * ctol, Gauge()))
    return lambda x: outcome(made(x))


def outcome(procedure):
    """Of one that asks for no evaluation."""
    with pytest.raises(StopIteration) as end:
        next(procedure)
    return end.value.value


@given(st.integers(0, 2**32), st.integers(2, 3), st.integers(1, 4), st.booleans())
def test_a_point_moves_to_the_nearest_feasible_one(seed, n, m, equal):
    rng = np.random.default_rng(seed)
    A, sizes = rng.normal(size=(m, n)), 10 ** rng.uniform(-9, 9, n)
    exact = np.arange(m) < equal
    b, u = np.where(exact, 0.0, rng.uniform(0.1, 1, m)), rng.uniform(-1, 1, n)
    bounds = np.outer(sizes, [-1, 1])
    project = projection(A / sizes, np.where(exact, b, -np.inf), b, 0 * u, sizes, bounds)
    x, feasible = project(u * sizes)
    rows, limits = np.r_[A, np.eye(n), -np.eye(n)], np.r_[b, np.ones(2 * n)]
    assert feasible
    assert (A / sizes @ x <= b + 1e-9 * exact).all()
    np.testing.assert_allclose(x / sizes - u, nearest(rows, limits - rows @ u, equal), atol=1e-6)


def test_constraints_that_contradict_each_other():
    A, x = np.array([[1.0, 1.0], [2.0, 2.0]]), np.array([3.0, 4.0])
    point, feasible = projection(A, [-np.inf, 5], [1, np.inf], x, np.ones(2))(x)
    assert not feasible
    assert (point == x).all()
