"""Bringing checkpoints and pickles of earlier releases up to date."""

from dataclasses import replace
from math import log
from typing import Any

import numpy as np

from .._confirm.rule import BY_RELEASE, HOPELESS
from .._kernels.stopping import FIXED, FTOL, RECENT, REPORTS
from .._kernels.variables import LARGEST
from .._problem.settings import Settings, with_popsize
from .._search.restarts import FIRST, FOLLOW_UP
from .archive import FORMAT, MARK, Snapshot, take, version

_RENAMED = {
    "nrestarts": "course.nrestarts", "first_popsize": "course.popsize",
    "stop.verdict": "stop.report",
    "restarts.best_stop": "verdict.stop", "restarts.best_f": "verdict.value",
    "ends.best_run_x": "verdict.mean",
}  # fmt: skip
ADDED = "upgraded_from"  # the old format: what such a file does not have keeps its first value


def format_1_defaults(settings: Settings, saved: Snapshot) -> dict[str, Any]:
    """What release 0.1 chose, and saved, where these settings have the default of today."""
    space, chosen = settings.space, dict[str, Any]()
    if space.sigma0 is None:
        steps, width = 0.3 * np.clip(abs(space.x0), 1.0, LARGEST), space.width
        steps = np.where((width > 0) & (width < 1e100), (width - space.integer) / 4, steps)
        chosen["setup.sigma0"] = space.capped(steps)
    if space.integers and settings.popsize == space.default_popsize():
        popsize = int(6 + 3 * log(space.n * space.integers))
        if popsize == take(saved, "setup.popsize", "i"):
            chosen["setup.popsize"] = popsize
    return chosen


def earlier_popsize(settings: Settings, asked: int, saved: Snapshot) -> int | None:
    """In a file that began as an older one, every variant may have the usual population. This
    is it, if a call that now has another default saved that one."""
    usual = settings.space.default_popsize()
    default = with_popsize(replace(settings, popsize=usual), None).popsize
    return usual if asked == default != usual == take(saved, "setup.popsize", "i") else None


def _from_format_1(saved: Snapshot) -> None:
    for old, new in _RENAMED.items():
        if old in saved:
            saved[new] = saved.pop(old)
    sigma0, bounds = take(saved, "setup.sigma0", "f", None), take(saved, "setup.bounds", "f", None)
    free = bounds[0] < bounds[1] if bounds.shape == (2, sigma0.size) else slice(0)
    streak = [take(saved, f"stop.streak_{end}", "f") for end in ("low", "high")]
    steps = np.where(sigma0 == 0, 1.0, sigma0)  # a fixed integer had none
    added = {
        "course.steps": steps, "course.wide": steps, "first_steps": sigma0[free],
        "stop.recent": np.resize(streak, RECENT), "setup.cov0": np.zeros(0),
        "setup.log": np.zeros(sigma0.size, bool), "setup.categorical": np.zeros(sigma0.size, bool),
        "restarts.level": take(saved, "stop.rival", "f"),
        "setup.restarts": "", "setup.noise": False, "setup.constraints": "",
        "limit.max_restarts": 9, "verdict.slack": 100 * take(saved, "limit.ftol", "f"),
    }  # fmt: skip
    if "feasible.run_f" in saved:
        saved["feasible.any_finite"] = saved["feasible.any_finite"].astype(int)
        # Its coefficients had no entries before the first generation.
        for name in [name for name in saved if name.startswith("lagrangian.")]:
            if not saved[name].size:
                del saved[name]
    for name, value in added.items():
        saved.setdefault(name, np.array(value))


def _from_format_2(saved: Snapshot) -> None:
    """Its verdict becomes the claim. Unfinished probes begin again, as the new ones are others.
    Their best point is kept."""

    def pop(name: str, default: Any) -> Any:
        return saved.pop(name, np.array(default)).tolist()

    stop, value, slack = (
        pop("verdict.stop", ""),
        pop("verdict.value", np.inf),
        pop("verdict.slack", 0.0),
    )
    best_f, mean = take(saved, "best_f", "f"), pop("verdict.mean", [])
    noisy = len(mean) and (saved["setup.noise"] or saved.get("auto.noisy"))
    added: dict[str, Any] = {"course.role": FOLLOW_UP if pop("course.follow_up", False) else FIRST}
    closed, converged = pop("verdict.closed", False), stop in REPORTS[FTOL : FIXED + 1]
    if stop in REPORTS and (noisy or best_f >= value - slack):
        added |= {
            "confirm.verdict": BY_RELEASE if converged else HOPELESS,
            "confirm.own_run": int(closed),
            "claim.x": mean if noisy else saved["best_x"], "claim.stop": REPORTS.index(stop),
            "claim.f": value if noisy else best_f, "claim.slack": slack if slack < np.inf else 0.0,
            "claim.maxcv": saved.get("feasible.maxcv", 0.0),
        }  # fmt: skip
    procedure, started = pop("probes.name", ""), pop("ends.started", True)
    phases = {"survey": "first steps", "explore": "explore"}
    added["phase"] = phases.get(procedure, "restart" if closed and "claim.f" in added else "run")
    if procedure != "explore":
        saved["probes.marks"] = saved["probes.told"] = np.zeros(0)
    added |= {} if started else {"phase": "start"}
    for name in {"course.warm", "course.box_due", "restarts.in_large"} & saved.keys():
        saved[name] = saved[name].astype(int)
    if not saved.get("ends.final_x", np.zeros(0)).size:
        saved.pop("ends.final_x", None)
    added |= {"ends.wanted": 1, "ends.count": 1}
    saved.update({name: np.array(value) for name, value in added.items()})


def upgrade(saved: Snapshot) -> None:
    """Change the quantities of any released format into those of the current one."""
    number = version(saved)
    for step in (_from_format_1, _from_format_2)[number - 1 :]:
        step(saved)
        saved[ADDED] = np.array(number)
    saved[MARK] = np.array(FORMAT)
