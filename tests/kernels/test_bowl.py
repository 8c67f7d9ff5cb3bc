"""The bowl's differences against the closed form of a parabola."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nbcma import Optimizer
from nbcma._confirm import bowl
from nbcma._native.jit import compiled


def measured(fun, n):
    """The bowl around ones, and the last point that it has asked for."""
    search = Optimizer(np.ones(n), 1e-8, rng=0)._search
    own, run, variables = search.course.confirmation, search.run, search.course.variables
    own.claim.x[:], own.claim.size[:], own.claim.f, own.bowl.goal = 1, 1, fun(np.ones(n)), 1e-6
    count = compiled(bowl.begin)(own.bowl, own.claim, variables, run)
    while count:
        for k in range(count):
            run.batch.end = 1
            compiled(bowl.write)(own.bowl, own.claim, run, k)
            compiled(bowl.read)(own.bowl, k, fun(run.batch.X[0]))
        count = compiled(bowl.next_round)(own.bowl, own.claim, variables, run)
    return own.bowl, run.batch.X[0]


@given(st.integers(0, 2**32), st.integers(2, 6), st.sampled_from([1, 10, 100]))
def test_it_finds_the_bottom_of_a_parabola(seed, n, ratio):
    rng = np.random.default_rng(seed)
    A = np.geomspace(1, ratio, n)[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0] * 100
    best = 1 + 1e-7 * rng.normal(size=n)
    found, x = measured(lambda x: 1 + np.sum((A @ (x - best)) ** 2), n)
    assert found.stage == bowl.BOTTOM
    assert_allclose(x, best, atol=1e-11, rtol=0)
    assert_allclose(found.gain, np.sum((A @ (1 - best)) ** 2), rtol=1e-5)


def test_kinks_saddles_and_level_valleys_are_no_bowls():
    for shape in (
        lambda u, v: u * u + 1e-3 * abs(v),
        lambda u, v: u * u + v * v + 3 * u * v,
        lambda u, v: (u - v) ** 2,
        lambda u, v: (u - v + u * u) ** 2,
    ):
        assert measured(lambda x, shape=shape: 1 + 1e4 * shape(*x - 1), 2)[0].stage == bowl.ROUGH
