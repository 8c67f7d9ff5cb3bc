"""Derivative-free minimization with CMA-ES and its natural-gradient relatives."""

import sys as _sys
from importlib import import_module as _import_module
from typing import Any as _Any

from . import functions
from ._many import minimize_many
from ._minimize import minimize
from ._optimizer import Optimizer
from ._output import history as _history
from ._output import plot as _plot
from ._output.plot import plot
from ._problem.constraints import OutputConstraint
from ._profile import profile
from ._solver import Solver
from ._variants import (
    BCMA,
    CMA,
    DDCMA,
    LMMA,
    LQCMA,
    LRACMA,
    MAPCMA,
    NES,
    PSACMA,
    XNES,
    RankMu,
    SepCMA,
)
from ._warm_start import warm_start

# Pickles of release 0.1 name these modules.
_sys.modules.update({"nbcma._history": _history, "nbcma._plot": _plot})


def __getattr__(name: str) -> _Any:
    """`nbcma.optuna` imports Optuna, so it is loaded on first use."""
    if name == "optuna":
        return _import_module(".optuna", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__version__ = "0.4.0"
__all__ = [
    "BCMA", "CMA", "DDCMA", "LMMA", "LQCMA", "LRACMA", "MAPCMA", "NES", "PSACMA", "XNES",
    "Optimizer", "OutputConstraint", "RankMu", "SepCMA", "Solver", "functions", "minimize",
    "minimize_many", "plot", "profile", "warm_start",
]  # fmt: skip
