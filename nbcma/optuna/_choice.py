"""Which branch gets the next trial."""

from typing import Any

import numpy as np
from optuna.trial import TrialState

from ._ledger import Branch, Ledger
from ._parameters import Parameter

_SCOUTS, _BLIND = 0.1, 0.3  # the least share of trials that scout, and the random share of those
_HOPE, _LEAD = 0.05, 0.3  # what is left for a branch that has settled, and more for the best one


def _hope(branch: Branch, rival: Branch) -> float:
    """Near 1 while its recent values vary by more than it differs from its rival."""
    recent = sorted(branch.values[-10:])
    spread = recent[len(recent) // 2] - recent[0] if len(recent) > 4 else np.inf
    # How far a pruned trial lags behind a complete one is not known.
    gap = spread if branch.best.state == TrialState.PRUNED else abs(branch.value - rival.value)
    return _HOPE + (spread / (spread + gap) if 0 < spread < np.inf else spread > 0)


def choose(ledger: Ledger, rng: np.random.Generator) -> tuple[Branch | None, dict[str, Any]]:
    """A branch to tune, or else some values for a scout, whose other parameters are random."""
    if len(ledger.branches) < 2:
        return next(iter(ledger.branches.values()), None), {}
    branch, *rest = live = sorted(ledger.branches.values(), key=lambda branch: branch.value)
    # However many the others are, together they weigh as much as the most hopeful one.
    hopes = np.array([_hope(other, branch) for other in rest])
    weights = hopes**2 / np.arange(2, len(live) + 1)
    if rng.random() * (hopes.max() + _LEAD + _hope(branch, rest[0])) < hopes.max():
        branch = rest[rng.choice(len(rest), p=weights / weights.sum())]
    if rng.random() > min(_SCOUTS + len(live) / len(ledger.finished), 0.5):
        return branch, {}
    if rng.random() < _BLIND or not (switches := list(ledger.switches(branch))):
        return None, {}
    # One switch is changed. What has been learnt is kept, and another branch may fill the gaps.
    params = live[rng.integers(len(live))].best.params | branch.best.params
    switch = Parameter(branch.given[name := switches[rng.integers(len(switches))]])
    values = (switch.value(switch.at(share)) for share in rng.random(20))
    return None, params | {name: next((v for v in values if v != params[name]), params[name])}
