"""A checkpoint whose objective or constraints have changed since it was written."""

import signal

import numpy as np
import pytest

from nbcma import OutputConstraint, minimize


def misfit(x, centre):
    return np.sum((x - centre) ** 2) + centre


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("first", [{}, {"maxfev": 200}])
@pytest.mark.parametrize("centre", [5.0, 1.001])
def test_the_data_have_changed(path, first, centre):
    minimize(misfit, [0, 0], args=(1.0,), checkpoint=path, rng=0, **first)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another objective"):
        minimize(misfit, [0, 0], args=(centre,), checkpoint=path, rng=0)
    assert path.read_bytes() == before


def test_an_objective_that_is_down_is_not_taken_for_another(path):
    def down(x):
        raise ConnectionError("no licence")

    minimize(misfit, [0, 0], args=(1.0,), checkpoint=path, rng=0, maxfev=200)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"now fails .* no licence\. The file is untouched"):
        minimize(down, [0, 0], checkpoint=path, rng=0, catch=ConnectionError)
    with pytest.raises(ValueError, match=r"now fails .* nan"):
        minimize(misfit, [0, 0], args=(np.nan,), checkpoint=path, rng=0)
    assert path.read_bytes() == before


def test_ctrl_c_ends_the_look_at_the_best_point(path):
    finished = []

    def interrupted(x):
        signal.raise_signal(signal.SIGINT)
        finished.append(x)
        return misfit(x, 1.0)

    minimize(misfit, [0, 0], args=(1.0,), checkpoint=path, rng=0, maxfev=200)
    with pytest.raises(KeyboardInterrupt):
        minimize(interrupted, [0, 0], checkpoint=path, rng=0)
    assert not finished


def test_repeating_a_finished_call_repeats_its_error_bars(path):
    first, second = (
        minimize(misfit, [0, 0], args=(1.0,), checkpoint=path, rng=0, hessian=True) for _ in "12"
    )
    assert second.nfev == first.nfev
    assert np.allclose(second.hess_inv, np.eye(2) / 2, atol=1e-5)


@pytest.mark.parametrize("output", [False, True])
def test_a_constraint_has_changed(path, output):
    def solve(limit):
        if output:
            fun, constraint = lambda x: (x @ x, [x[0] - limit]), OutputConstraint(0, np.inf)
        else:
            fun, constraint = lambda x: x @ x, {"type": "ineq", "fun": lambda x: x[0] - limit}
        return minimize(fun, [3, 3], constraints=constraint, checkpoint=path, rng=0)

    assert solve(1.0).nfev == solve(1.0).nfev
    with pytest.raises(ValueError, match="another constraint"):
        solve(2.0)


def test_an_unchanged_objective_costs_one_uncounted_call(path):
    calls = []

    def counted(x):
        calls.append(x)
        return misfit(x, 1.0) * (1 + 1e-15 * (len(calls) == 1))

    first = minimize(misfit, [0, 0], args=(1.0,), checkpoint=path, rng=0)
    assert minimize(counted, [0, 0], checkpoint=path, rng=0).nfev == first.nfev
    assert np.array_equal(calls, [first.x])


def test_a_noisy_objective_still_resumes(path):
    rng = np.random.default_rng(0)
    for maxfev in 300, 600:
        result = minimize(
            lambda x: x @ x + rng.normal(), [3, 3], 1, maxfev=maxfev, checkpoint=path, rng=0
        )
    assert result.nfev > 300
