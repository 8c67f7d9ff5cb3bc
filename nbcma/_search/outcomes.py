"""The one table of stop criteria: each one's status, and what to tell the user."""

from math import inf
from typing import Any

import numpy as np

from .._confirm import rule
from .course import Course, Final, standard_error

OUTCOMES = {
    "ftarget": (0, "Reached ftarget."),
    "ftol": (0, "Converged: the values agree to within ftol."),
    "xtol": (0, "Converged: the steps are below xtol."),
    "precision": (0, "Converged as far as floating-point numbers allow."),
    "fixed": (0, "The bounds fix every variable."),
    "maxfev": (1, "Another generation would pass maxfev. Raise it to go on."),
    "maxiter": (2, "Reached the limit on generations. Set a larger maxiter to go on."),
    "nonfinite": (3, "The objective gave no finite value. Check it at x0, or change x0 or sigma0."),
    "maxtime": (4, "Reached maxtime. Raise it to go on."),
    "unconfirmed": (5, "A run converged, and no single variable improves x."),
    "flat": (
        5,
        "The values are flat. If this is not the minimum, try a larger sigma0 or restarts.",
    ),
    "stagnation": (
        5,
        "The values stopped improving. Try a nearer x0, bounds, restarts or a larger popsize;"
        " for a noisy objective, noise=True.",
    ),
    "noeffect": (5, "The steps are too small to change x. Raise sigma0, or centre the variables."),
    "condition": (
        5,
        "The search distribution became degenerate. Check whether the objective is"
        " unbounded or ignores a combination of variables, or try restarts.",
    ),
    "diverged": (5, "The search diverged. If the objective is unbounded below, add bounds."),
    "infeasible": (6, "No feasible point was found. Check the constraints, or try restarts."),
    "callback": (99, "Stopped by the callback."),
}
RUNNING = {"success": False, "status": -1, "message": "Still running.", "stop": None}
_BUDGETS = "maxfev", "maxiter", "maxtime"
_EVIDENCE = {
    rule.BY_BOWL: " x is within {:.1e} of the bottom of a smooth bowl, where {:.1e} would count.",
    rule.BY_RETURN: " A second run came back to within {:.1e}, where {:.1e} would count.",
}
_NO_RETURN = (
    " But the values around it are not those of a smooth bowl, and further runs did not come back:"
    " the last ended {:.1e} away, where {:.1e} would do. x may be right. Give penalties as"
    " constraints, centre any axis with a large offset, or compare with a call from another x0."
)


def named(mask: Any) -> str:
    """The first few variables in a mask."""
    names = [f"x[{j}]" for j in np.flatnonzero(mask)]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if names[6:] else "")


def outcome(stop: str, course: Course, ftarget: float) -> dict[str, Any]:
    """The fields of a result that say how the search has ended."""
    own, confirmed, current = course.confirmation, course.confirmed, course.claimed
    (status, message), claim, budget = OUTCOMES[stop], own.claim, stop in _BUDGETS
    if confirmed and budget:
        message += " The best point comes from a run that had converged."
    if confirmed:
        message += _EVIDENCE.get(own.verdict, "").format(abs(own.measured), own.allowed)
    elif stop == "unconfirmed":
        message += _NO_RETURN.format(abs(own.measured), own.allowed)
    elif budget and claim.quality and current and own.verdict == rule.PENDING:
        message += " A run had converged at x, which is not confirmed yet."
    elif own.verdict == rule.NOISY and current:
        message += f" At x it gave {claim.f:.9g} and then {own.poll.repeated:.9g}."
    if confirmed and ftarget > -inf:
        message += " ftarget was not reached: try restarts, or a smaller ftol and xtol."
    return {"success": bool(course.success), "status": status, "message": message, "stop": stop}


def averages(final: Final, better: bool) -> str:
    """What the noise has let a search achieve. Unless its end is `better`, x0 is the answer."""
    start = f", beside {final.at_x0:.4g} at x0" if final.at_x0 < inf else ""
    mean = f"{final.f:.4g} ± {standard_error(final):.2g}{start}"
    if better:
        return f" The mean of {final.count} values at x is {mean}."
    return f" The search ended at a mean of {mean}, so x is x0. Try a smaller sigma0."
