"""How much memory a run may take."""

import functools
import os
from math import inf


@functools.cache
def available() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows commits memory when it is asked for
        return inf
