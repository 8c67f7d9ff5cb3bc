"""What a result says about failed evaluations, and what an exception says about the call."""

import contextlib
from collections.abc import Callable
from math import inf

import numpy as np
from scipy.optimize import OptimizeResult

from .._native.jit import Floats
from .._problem.failures import Failures, add_note


def report(out: OptimizeResult, failures: Failures) -> None:
    out["nfailed"] = count = failures.count
    if count and not out["fun"] < inf:
        out["message"] += (
            f" {count} of {out['nfev']} evaluations failed, the first with {failures.first}"
        )


def attach(
    error: BaseException, result: Callable[..., OptimizeResult], culprit: Floats | None
) -> None:
    """Give an exception the result so far. Whatever goes wrong here must not take its place."""
    with contextlib.suppress(Exception):
        try:
            out = result()
        except MemoryError:
            out = result(full=False)
        ended = f"Ended by {type(error).__name__}."
        out["message"] = out["message"].replace("Still running.", ended)
        vars(error)["nbcma_result"] = out  # its class may be frozen
        note = "nbcma: "
        if culprit is not None:  # with every digit, so that it can be tried again
            x = culprit.tolist() if culprit.size <= 100 else np.array2string(culprit, threshold=100)
            note += f"the objective failed at x = {x}. "
        best = f"{out['fun']:.6g}" if out["fun"] < inf else "none"
        note += f"Best value so far: {best}, after {out['nfev']} evaluations"
        add_note(error, f"{note}. See error.nbcma_result.")
