import datetime
import importlib
import pickle
import sys
from math import inf, nan

import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.samplers import RandomSampler
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.testing import pytest_samplers as shipped
from optuna.trial import TrialState, create_trial

from nbcma import PSACMA
from nbcma.optuna import Sampler
from nbcma.optuna._parameters import score
from perf.sampler import best_value, branches, floats, kinked, layers, mixed, nested, options
from tests.helpers import python

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnCases(
    shipped.BasicSamplerTestCase, shipped.RelativeSamplerTestCase, shipped.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: Sampler(0)


def bowl(trial, n=3):
    return np.sum(abs(floats(trial, n) - 1.5))


def run(objective, trials, sampler=None, direction="minimize", **options):
    study = optuna.create_study(sampler=sampler or Sampler(0), direction=direction)
    study.optimize(objective, trials, **options)
    return study


def test_import_nbcma_leaves_optuna_alone():
    code = "import nbcma, sys; print('optuna' in sys.modules, nbcma.optuna.Sampler.__name__)"
    assert python(code).split() == ["False", "Sampler"]


@pytest.mark.parametrize("sign", [1, -1])
def test_every_kind_of_parameter(sign):
    def objective(trial):
        value = abs(trial.suggest_float("step", 0.1, 2.0, step=0.1) - 0.7)
        value += abs(trial.suggest_int("even", -20, 20, step=2) - 6)
        value += abs(np.log(trial.suggest_int("size", 1, 4096, log=True) / 12))
        value += abs(np.log(trial.suggest_float("rate", 1e-9, 1, log=True) / 3e-7))
        return sign * (value + (trial.suggest_categorical("kind", [None, "a", 2.5]) is not None))

    best = run(objective, 800, direction="minimize" if sign > 0 else "maximize").best_params
    rate, step = pytest.approx(3e-7, rel=1e-2), pytest.approx(0.7)
    assert best == {"step": step, "even": 6, "size": 12, "rate": rate, "kind": None}


def test_a_seed_repeats_a_study():
    first, second, other = (
        [t.params for t in run(mixed, 40, Sampler(s)).trials] for s in (1, 1, 2)
    )
    assert first == second != other


def test_the_order_of_trials():
    def scored(state=TrialState.COMPLETE, value=None, reports=None, g=None):
        trial = create_trial(state=state, value=value, intermediate_values=reports)
        if g is not None:
            trial.set_constraint("g", g)
        return score(trial, 1.0)

    pruned = [{5: 0.0}, {5: 1.0}, {5: nan}, {2: -9.0}, {}]
    scores = [scored(value=v, g=-1) for v in (-inf, 0, 1e60, inf)]
    scores += [scored(value=-1, g=g) for g in (1e-9, 1, 1e30)]
    scores += [scored(TrialState.PRUNED, reports=reports) for reports in pruned]
    assert (np.diff(scores) > 0).all()
    assert scores[-1] < inf
    assert np.isnan(scored(TrialState.FAIL))


def test_failed_pruned_and_infeasible_trials():
    def objective(trial):
        x = floats(trial, 3)
        trial.set_constraint("sum", 3 + x.sum())
        if x[0] > 0:
            raise RuntimeError
        trial.report(x @ x, 0)
        if x[1] > 0:
            raise optuna.TrialPruned
        return x @ x

    assert run(objective, 700, catch=RuntimeError).best_value == pytest.approx(3, abs=0.05)


def test_conditional_and_dependent_parameters():
    def objective(trial):
        top = trial.suggest_float("top", 1, 2)
        extra = 1e-6 * trial.suggest_float("below", 0, top)
        name = trial.suggest_categorical("model", ["a", "b"])
        return abs(trial.suggest_float(name, -5, 5) - 2) + (name == "a") + abs(top - 1.5) + extra

    assert run(objective, 400).best_value < 1e-3


def test_a_conditional_space():
    values = [run(branches, 300, Sampler(seed)).best_value for seed in range(10)]
    assert np.median(values) < 0.05  # random sampling: 0.27


def threshold(trial):
    if (x := trial.suggest_float("x", 0, 1)) < 0.6:
        return 1 + abs(x - 0.3)
    return abs(x - 0.8) + bowl(trial)


def two_choices(trial):
    """Neither choice alone decides which parameters exist."""
    pair = [trial.suggest_categorical(name, [0, 1, 2]) for name in "ab"]
    return bowl(trial) if pair == [0, 1] else 1 + pair[0] / 10


def cut_short(trial):
    """Its trials can end with the same parameters as those of the plain model."""
    if trial.suggest_categorical("model", ["plain", "rich"]) == "plain":
        return 1.0
    if trial.number % 4 == 0:
        raise optuna.TrialPruned
    return bowl(trial)


@pytest.mark.parametrize(
    ("objective", "running"),
    [(nested, 1), (nested, 8), (layers, 1), (options, 1), (threshold, 1), (two_choices, 1)],
)
def test_branches_are_tuned_better_than_at_random(objective, running):
    ours = [best_value(Sampler(seed), objective, 400, running) for seed in range(3)]
    assert np.median(ours) < best_value(RandomSampler(0), objective, 400) / 2


def test_trials_that_end_early_do_not_hide_a_branch():
    assert run(cut_short, 400).best_value < 0.05


def test_worse_branches_are_still_tried():
    late = run(branches, 400).trials[250:]
    models = [trial.params["model"] for trial in late]
    assert set(models) == set("abc")
    assert models.count("b") > len(late) / 2


@pytest.mark.parametrize("before", [0, 5])
def test_an_added_trial_with_other_choices(before):
    def objective(trial):
        return len(trial.suggest_categorical("c", ["a", "b", "cc"]))

    study, kinds = run(objective, before), {"c": CategoricalDistribution(["a", "b"])}
    study.add_trial(create_trial(params={"c": "a"}, distributions=kinds, value=1.0))
    study.optimize(objective, n_trials=10)
    assert [trial.state for trial in study.trials] == [TrialState.COMPLETE] * (before + 11)


def test_a_seed_repeats_a_study_whatever_the_clock(monkeypatch):
    class Stopped(datetime.datetime):
        @classmethod
        def now(cls, tz=None):
            return cls(2020, 1, 1, tzinfo=tz)

    usual = run(bowl, 20).trials
    monkeypatch.setattr("optuna.storages._in_memory.datetime", Stopped)
    coarse = run(bowl, 20).trials
    assert coarse[0].datetime_start == coarse[0].datetime_complete
    assert [trial.params for trial in coarse] == [trial.params for trial in usual]


@pytest.mark.parametrize("version", ["4.10.0", "5.0.0rc1"])
def test_an_old_optuna_is_refused(version, monkeypatch):
    monkeypatch.setattr(optuna, "__version__", version)
    monkeypatch.delitem(sys.modules, "nbcma.optuna")
    with pytest.raises(ImportError, match=rf"5\.1 or later.*found Optuna {version}"):
        importlib.import_module("nbcma.optuna")


@pytest.mark.parametrize("way", ["x0", "enqueued", "added"])
def test_a_start_is_used(way):
    start = {f"x{j}": -4.0 for j in range(8)}
    study = optuna.create_study(sampler=Sampler(0, start if way == "x0" else None))
    if way == "enqueued":
        study.enqueue_trial(start)
    if way == "added":
        distributions = dict.fromkeys(start, FloatDistribution(-5, 5))
        study.add_trial(create_trial(params=start, distributions=distributions, value=44.0))
    study.optimize(lambda trial: bowl(trial, 8), 9)
    assert study.trials[0].params == start
    assert np.mean([list(trial.params.values()) for trial in study.trials[1:]]) < -3


def test_enqueued_trials_in_part_or_out_of_range():
    study = run(bowl, 20)
    study.enqueue_trial({"x0": 1.5})
    study.enqueue_trial({"x1": 99.0})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(bowl, 300)
    assert study.best_value < 1e-2


@pytest.mark.parametrize("way", ["pickle", "new sampler", "new parameter"])
def test_going_on_from_earlier_trials(way):
    def gain(seed):
        study = run(bowl, 200, Sampler(seed))
        before, more = study.best_value, way == "new parameter"
        if way == "pickle":
            study = pickle.loads(pickle.dumps(study))
        if way == "new sampler":
            study.sampler = Sampler(seed)
        study.optimize(lambda t: bowl(t) + (more and t.suggest_int("k", 0, 1)), 150)
        first = [trial.params["x0"] for trial in study.trials[201:215]]
        assert np.median(first) == pytest.approx(1.5, abs=0.2)
        return before / study.best_value

    assert np.median([gain(seed) for seed in range(5)]) > 10


def test_it_restarts():
    study = run(lambda trial: bowl(trial, 1), 900)
    late = [trial.params["x0"] for trial in study.trials[study.best_trial.number :]]
    assert study.best_value < 1e-9
    assert np.ptp(late) > 1


def test_trials_at_once():
    assert best_value(Sampler(0), kinked, 1500, running=10) < 0.5
    assert run(bowl, 400, n_jobs=3).best_value < 0.05


def test_hyperband():
    def objective(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    pruner = optuna.pruners.HyperbandPruner(1, 9)
    study = optuna.create_study(sampler=Sampler(0), pruner=pruner, study_name="brackets")
    study.optimize(objective, 400)
    assert study.best_value < 0.1


def test_samplers_that_share_a_storage(tmp_path, monkeypatch):
    """Each stands for a process: it sees the others' trials only in the storage."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)  # most of the time otherwise
    storage = JournalStorage(JournalFileBackend(str(tmp_path / "log")))
    shared = {"storage": storage, "study_name": "shared", "load_if_exists": True}
    studies = [optuna.create_study(sampler=Sampler(0), **shared) for _ in range(3)]
    for _ in range(110):
        asked = [(study, trial := study.ask(), bowl(trial)) for study in studies]
        for study, trial, value in asked:
            study.tell(trial, value)
    assert len({trial.params["x0"] for trial in studies[0].trials}) == 330
    assert studies[0].best_value < 0.02


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x0": [1.0]}, "dict"), ({"variant": "cmaa"}, "Did you mean"), ({"seed": -1}, "seed"),
        ({"variant": "auto"}, "budget"), ({"popsize": 1}, "popsize"), ({"x0": {"x0": 7}}, "x0"),
    ],
)  # fmt: skip
def test_bad_arguments(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(bowl, 1, Sampler(**given))


def test_a_population_that_cannot_grow_stays():
    study = optuna.create_study(sampler=Sampler(0, variant=PSACMA(max_popsize=6)))
    study.optimize(lambda trial: trial.suggest_int("k", 0, 3), n_trials=250)
    assert study.best_value == 0
