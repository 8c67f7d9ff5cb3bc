"""SciPy's forms of callbacks."""

import numpy as np
import pytest

from nbcma import minimize
from nbcma.functions import sphere


def run(callback, **options):
    return minimize(sphere, [3, 3], 1, callback=callback, rng=0, **options)


def test_convergence_may_have_a_default_or_be_a_keyword():
    plain, default, keyword = [], [], []
    run(lambda xk, convergence: plain.append(convergence))
    run(lambda xk, convergence=0: default.append(convergence))
    run(lambda xk, *, convergence: keyword.append(convergence))
    assert plain == default == keyword
    assert plain[0] < plain[-1] == 1


def test_the_state_may_default_to_none_and_other_defaults_are_kept():
    seen = []
    run(lambda xk, state=None: seen.append(state.nit), maxiter=2)
    run(lambda xk, result=seen: result.append("own"), maxiter=1)
    run(lambda xk, label=None: seen.append(label), maxiter=1)
    assert seen == [1, 2, "own", None]


@pytest.mark.parametrize(
    ("answer", "with_one", "with_two"),
    [(1, True, True), (np.int8(1), True, True), (7, False, True), (0, False, False)],
)
def test_what_stops(answer, with_one, with_two):
    callbacks = (
        lambda xk: answer,
        lambda intermediate_result: answer,
        lambda xk, convergence: answer,
    )
    stopped = [run(callback, maxiter=2).stop == "callback" for callback in callbacks]
    assert stopped == [with_one, with_one, with_two]
