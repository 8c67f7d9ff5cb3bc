"""Derivative-free minimization with CMA-ES and its natural-gradient relatives."""

from . import functions
from ._minimize import minimize
from ._optimizer import Optimizer
from ._plot import plot
from ._profile import profile
from ._variants import BCMA, CMA, DDCMA, LMMA, LRACMA, MAPCMA, NES, PSACMA, XNES, RankMu, SepCMA

__version__ = "0.1.0"
__all__ = [
    "BCMA", "CMA", "DDCMA", "LMMA", "LRACMA", "MAPCMA", "NES", "PSACMA", "XNES", "Optimizer",
    "RankMu", "SepCMA", "functions", "minimize", "plot", "profile",
]  # fmt: skip
