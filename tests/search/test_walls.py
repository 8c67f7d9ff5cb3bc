"""Neither a thin band between walls nor the height of a penalty may pass for a minimum."""

import numpy as np
import pytest

from nbcma import minimize
from tests.helpers import check, seeds

SLOPE = np.array([1.0, 2.0])


@seeds
@pytest.mark.parametrize("weight", [1e15, 1e30])
def test_a_corner_of_huge_penalties_is_found_and_confirmed(weight, seed):
    def fun(x):
        g = np.array([x[0] + 2e3 * x[1] - 400, 3 * x[0] + 1e3 * x[1] - 700])
        return 1e3 - 2 * x[0] - 3e3 * x[1] + weight * np.maximum(g, 0).sum()

    check(minimize(fun, [50, 0.01], bounds=[(0, None)] * 2, rng=seed), [200, 0.1], rtol=1e-5)
