"""The first seeds of each sweep: no success is false, and most problems are solved and say so."""

import importlib

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from perf.sweeps import kinks
from perf.sweeps.judge import Trial, is_false, judged


def count(sweep, seeds, **options):
    trials, faults = zip(*(judged(sweep, seed, **options) for seed in range(seeds)), strict=True)
    assert [(seed, found) for seed, found in enumerate(faults) if found] == []
    return sum(trial.solved and trial.result.success for trial in trials)


@pytest.mark.parametrize(
    ("name", "seeds", "least"),
    [
        ("fits", 60, 48), ("mixes", 200, 170), ("kinks", 42, 36), ("walls", 42, 25),
        ("corners", 28, 26), ("rounded", 30, 27), ("exact", 30, 27),
        ("limits", 45, 25), ("valleys", 28, 8), ("polynomials", 18, 2),
    ],
)  # fmt: skip
def test_success_can_be_believed(name, seeds, least):
    assert count(importlib.import_module(f"perf.sweeps.{name}"), seeds) >= least


@pytest.mark.parametrize("twist", ["wall", "penalty", "worst", "verdict", "single", "noise"])
def test_kinks_with_a_twist(twist):
    assert count(kinks, 7, variant="cma", twist=twist) >= 5


@pytest.mark.parametrize(("dip", "false"), [(1.5, True), (0.2, True), (3.0, False)])
def test_the_judge_looks_as_far_as_a_variable_s_own_size(dip, false):
    result = OptimizeResult(x=np.ones(1), success=True)
    trial = Trial(
        result,
        False,
        lambda x: -(abs(x[0] - dip) < 0.1).astype(float),
        lambda _: [np.array([dip])],
        0.5,
    )
    assert is_false(trial) == false
