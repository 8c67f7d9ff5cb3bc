"""What the author of a new variant is told about a kernel that cannot compile."""

import traceback

import numpy as np
import pytest
from numba.core.errors import TypingError

from nbcma._native.jit import ENABLED, compiled, kernel

pytestmark = pytest.mark.skipif(not ENABLED, reason="plain Python may allocate")


@kernel
def creates(x):
    return np.zeros(3)[0] + x[0]


@kernel
def adds(x):
    return (x + x)[0]


@kernel
def copies(x):
    x[:2] = x[1:]


@kernel
def calls(x):
    return adds(x)


@kernel
def misspells(x):
    return x.sise


@pytest.mark.parametrize(
    ("entry", "culprit"), [(creates, creates), (adds, adds), (copies, copies), (calls, adds)]
)
def test_allocating_gives_a_short_error_with_the_line(entry, culprit):
    line = culprit.__code__.co_firstlineno + 2
    wanted = rf"kernel {culprit.__name__} allocates .*test_own_kernels.py, line {line}\)"
    with pytest.raises(TypeError, match=wanted) as caught:
        compiled(entry)(np.ones(3))
    assert len("".join(traceback.format_exception(caught.value)).splitlines()) < 40


def test_other_errors_stay_numbas():
    with pytest.raises(TypingError, match="sise"):
        compiled(misspells)(np.ones(3))
