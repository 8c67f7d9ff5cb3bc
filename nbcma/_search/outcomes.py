"""The one table of stop criteria: each one's status, and what to tell the user."""

from math import inf
from typing import Any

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
    "flat": (
        5,
        "The values are flat. If this is not the minimum, try a larger sigma0 or restarts.",
    ),
    "stagnation": (
        5,
        "The values stopped improving. Try restarts or a larger popsize;"
        " for a noisy objective, noise=True or variant='lra-cma'; for an exact fit, ftarget.",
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
CONVERGED = frozenset({"ftol", "xtol", "precision", "fixed"})
BUDGETS = frozenset({"maxfev", "maxiter", "maxtime"})


def outcome(stop: str, ftarget: float, converged: bool) -> dict[str, Any]:
    """The verdict fields of a result. `converged` is whether its point is a confirmed minimum."""
    status, message = OUTCOMES[stop]
    converged = converged and (stop in CONVERGED or stop in BUDGETS)
    if converged and status:
        message += " The best point comes from a run that had converged."
    if converged and ftarget > -inf:
        message += " ftarget was not reached: try restarts, or a smaller ftol and xtol."
    success = stop == "ftarget" or (converged and ftarget == -inf)
    return {"success": success, "status": status, "message": message, "stop": stop}
