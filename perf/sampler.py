"""The Optuna sampler beside Optuna's own: time per trial, and the best value after 500 trials."""

import argparse
import collections
import warnings
from math import log10
from time import perf_counter

import numpy as np
import optuna
from optuna.samplers import BaseSampler, CmaEsSampler, RandomSampler, TPESampler

from nbcma.optuna import Sampler

SAMPLERS = {
    "nbcma": Sampler,
    "nbcma, cma": lambda seed: Sampler(seed, variant="cma"),
    "CmaEsSampler": lambda seed: CmaEsSampler(seed=seed, warn_independent_sampling=False),
    "TPESampler": lambda seed: TPESampler(seed=seed),
    "RandomSampler": RandomSampler,
}


class Constant(BaseSampler):
    """Shows what Optuna itself costs."""

    def __init__(self, seed):
        pass

    def infer_relative_search_space(self, study, trial):
        return {}

    def sample_relative(self, study, trial, search_space):
        return {}

    def sample_independent(self, study, trial, name, distribution):
        return 0.0


def floats(trial, n=10):
    return np.array([trial.suggest_float(f"x{j}", -5, 5) for j in range(n)])


def sphere(trial):
    return np.sum((floats(trial) - 1.5) ** 2)


def kinked(trial):
    """Not a quadratic, which a model would fit exactly."""
    return np.sum(np.arange(1, 11) * abs(floats(trial) - 1.5))


def mixed(trial):
    value = np.sum((floats(trial, 3) - 1.5) ** 2)
    value += (log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 2.2) ** 2
    for j in range(3):
        value += (trial.suggest_int(f"z{j}", -10, 10) - 3 * j + 2) ** 2
        value += trial.suggest_categorical(f"c{j}", list("abcde")) != "bde"[j]
    return value


def branches(trial):
    """The best model looks the worst until it is tuned."""
    model = trial.suggest_categorical("model", ["a", "b", "c"])
    if model == "a":
        return 1 + 0.1 * (trial.suggest_float("a1", -5, 5) - 1) ** 2
    if model == "b":
        b1, b2 = trial.suggest_float("b1", -5, 5), trial.suggest_float("b2", -5, 5)
        return (b1 - 2) ** 2 + (b2 + 3) ** 2
    return 2 + 0.2 * abs(trial.suggest_int("c1", 0, 10) - 3)


def nested(trial):
    """A choice within a choice, and a shared parameter whose best value depends on both."""
    rate = log10(trial.suggest_float("rate", 1e-6, 1, log=True))
    model = trial.suggest_categorical("model", ["linear", "forest", "svm"])
    if model == "linear":
        return 1 + 0.1 * abs(rate + 1)
    if model == "forest":
        return 0.7 + 0.2 * abs(rate + 2) + 0.05 * abs(trial.suggest_int("depth", 1, 30) - 12)
    value = abs(trial.suggest_float("C", -5, 5) - 2)
    if trial.suggest_categorical("kernel", ["poly", "rbf"]) == "poly":
        return 0.5 + value + abs(rate + 3) + abs(trial.suggest_int("degree", 2, 5) - 3)
    return value + abs(rate + 4.5) + abs(trial.suggest_float("gamma", -5, 5) + 3)


def layers(trial):
    """A count decides which parameters exist."""
    count = trial.suggest_int("layers", 1, 6)
    widths = [trial.suggest_int(f"width{j}", 4, 1024, log=True) for j in range(count)]
    value = abs(log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 2.2)
    return value + 0.5 * abs(count - 4) + np.sum(abs(np.log2(widths) - 8 + np.arange(count))) / 2


def options(trial):
    """Six switches, each with a parameter of its own: 64 branches."""
    value = np.sum(abs(floats(trial, 2) - 1.5))
    for j in range(6):
        on = trial.suggest_categorical(f"use{j}", [False, True])
        value += j % 2 + abs(trial.suggest_float(f"p{j}", -5, 5) - j + 3) / 2 if on else 1 - j % 2
    return value


def tuning():
    """The cross-validated error of a support vector machine on 600 of scikit-learn's digits."""
    from sklearn.datasets import load_digits
    from sklearn.decomposition import PCA
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.svm import SVC

    X, y = (part[:600] for part in load_digits(return_X_y=True))

    def error(trial):
        model = make_pipeline(
            PCA(trial.suggest_int("components", 2, 50, log=True), random_state=0),
            SVC(
                C=trial.suggest_float("C", 1e-3, 1e4, log=True),
                gamma=trial.suggest_float("gamma", 1e-7, 1, log=True),
                kernel=trial.suggest_categorical("kernel", ["rbf", "poly", "sigmoid"]),
                max_iter=10_000,
            ),
        )
        return 1 - cross_val_score(model, X, y, cv=3).mean()

    return error


def best_value(sampler, objective, trials, running=1):
    """Each trial is told once `running` - 1 later ones have been asked for."""
    study, queue = optuna.create_study(sampler=sampler), collections.deque()
    for _ in range(trials + running - 1):
        queue.append((trial := study.ask(), objective(trial)))
        if len(queue) == running:
            study.tell(*queue.popleft())
    return study.best_value


def times(make, seed, trials):
    """Milliseconds a trial in the first 500, and in the last."""
    study, marks = optuna.create_study(sampler=make(seed)), [perf_counter()]
    for _ in range(trials // 500):
        study.optimize(sphere, 500)
        marks.append(perf_counter())
    return 2 * np.diff(marks)[[0, -1]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["time", "quality", "conditional", "tuning"])
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS))
    chosen = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    best_value(Sampler(0), sphere, 30)
    if "time" in chosen.parts:
        rivals = {"Optuna alone": Constant} | {k: SAMPLERS[k] for k in ("nbcma", "CmaEsSampler")}
        table = [[times(make, seed, 500)[0] for make in rivals.values()] for seed in range(5)]
        for (name, make), first in zip(rivals.items(), np.median(table, axis=0), strict=True):
            last = times(make, 0, 5000)[1]
            print(f"{name:14} {first:.2f} ms a trial in the first 500, {last:.2f} by 5,000")
    cases = {}
    if "quality" in chosen.parts:
        cases |= {"mixed": (mixed, 500), "sphere": (sphere, 500), "kinked": (kinked, 500)}
        cases |= {"sphere, 10 at once": (sphere, 500, 10), "kinked, 10 at once": (kinked, 500, 10)}
    if "conditional" in chosen.parts:
        cases |= {f.__name__: (f, 500) for f in (branches, nested, layers, options)}
        cases["nested, 10 at once"] = nested, 500, 10
    if "tuning" in chosen.parts:
        cases["digits, 100 trials"] = tuning(), 100
    for case, problem in cases.items():
        print(case)
        for name in chosen.samplers:
            values = [best_value(SAMPLERS[name](seed), *problem) for seed in range(5)]
            print(
                f"  {name:14} median {np.median(values):.3g}, worst {max(values):.3g}", flush=True
            )


if __name__ == "__main__":
    main()
