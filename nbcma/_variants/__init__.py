"""The variants, one file each, and the table from a name to its settings."""

from typing import Any

from .. import _checks
from .base import METHODS, Method, Variant
from .bcma import BCMA
from .cma import CMA
from .ddcma import DDCMA
from .lmma import LMMA
from .lqcma import LQCMA
from .lra import LRACMA
from .mapcma import MAPCMA
from .nes import NES
from .noisy import NoisyCMA
from .psa import PSACMA
from .rankmu import RankMu
from .sepcma import SepCMA
from .xnes import XNES

# Pickles of release 0.1 look for the settings classes here.
__all__ = [
    "AUTO", "BCMA", "CMA", "DDCMA", "LMMA", "LQCMA", "LRACMA", "MAPCMA", "METHODS", "NES", "PSACMA",
    "VARIANTS", "XNES", "Method", "RankMu", "SepCMA", "Variant", "for_runs", "resolve",
]  # fmt: skip

VARIANTS: dict[str, Variant] = {
    "cma": CMA(),
    "map-cma": MAPCMA(),
    "lra-cma": LRACMA(),
    "psa-cma": PSACMA(),
    "bcma": BCMA(),
    "xnes": XNES(),
    "xnes-lra": XNES(adaptive=True),
    "nes": NES(),
    "rank-mu": RankMu(),
    "sep-cma": SepCMA(),
    "dd-cma": DDCMA(),
    "lm-ma": LMMA(),
    "lq-cma": LQCMA(),
}


AUTO = "auto"  # no variant of its own: the search chooses among the others


_BY_NAME = {name: METHODS[type(settings)](settings) for name, settings in VARIANTS.items()}


def for_runs(method: Method[Any], noise: bool) -> Method[Any]:
    """Under noise the default variant has an update of its own. All others keep theirs."""
    return resolve(NoisyCMA()) if noise and method.settings == VARIANTS["cma"] else method


def resolve(variant: Any) -> Method[Any]:
    """The method that a name or a settings object stands for."""
    if type(variant) is str and variant in _BY_NAME:
        return _BY_NAME[variant]
    # Until it has chosen, it holds a method that fits any number of variables.
    names = VARIANTS | {AUTO: VARIANTS["sep-cma"]}
    settings = names.get(variant.lower()) if isinstance(variant, str) else variant
    for kind in type(settings).__mro__:
        if kind in METHODS:
            return METHODS[kind](settings)
    raise ValueError(
        f"variant must be a settings object such as CMA(), or one of {', '.join(names)};"
        f" got {variant!r}.{_checks.nearest(str(variant).lower(), names)}"
    )
