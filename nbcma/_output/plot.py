"""The usual four panels of a run."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from .history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 200
_DECADES = 30  # the ratio of sizes from which a linear axis hides the smaller


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need Matplotlib: pip install matplotlib") from None
    return pyplot


def _values(panel: Any, h: History) -> None:
    values = np.array([h.worst, h.median, h.best])
    floor = h.best[np.isfinite(h.best)].min(initial=np.inf)
    # A log scale shows convergence only if the values tend to zero.
    shifted = floor < 0 or 1e-4 * np.median(h.best[:3]) < floor < np.inf
    label = "f - min f" if shifted else "f"
    for row, name, colour in zip(
        values, ("worst", "median", "best"), ("0.8", "0.5", "C0"), strict=True
    ):
        panel.plot(h.nfev, row - floor * shifted, color=colour, lw=1, label=f"{name} {label}")
    panel.plot(h.nfev, h.sigma, color="C1", lw=1.5, label="step size")
    panel.legend(fontsize=8, loc="lower left")


def _lines(panel: Any, h: History, name: str) -> None:
    matrix = h[name]
    n = matrix.shape[1]
    shown = np.linspace(0, n - 1, min(n, _MOST_LINES)).round().astype(int)
    if n > 10:
        panel.set_prop_cycle(color=pyplot().colormaps["viridis"](np.linspace(0, 0.95, len(shown))))
    sizes = abs(matrix[-1, shown]) if name == "mean" else np.zeros(len(shown))
    sizes = sizes[sizes > 100 * h.stds[-1, shown]]  # of the variables that have not gone to 0
    if sizes.size and sizes.max() > _DECADES * sizes.min():
        panel.set_yscale("symlog", linthresh=sizes.min() / 2)
    lines = panel.plot(h.nfev, matrix[:, shown], lw=1.2 if n <= 10 else 0.6)
    if n <= 10 and name != "axes":
        panel.legend(lines, [f"x[{j}]" for j in shown], fontsize=8, ncols=1 + (n > 5))


def plot(result: OptimizeResult) -> "Figure":
    """Draw a run that was recorded with `history=True`, and return the Matplotlib figure.

    Dotted lines mark restarts. Learning rates or the population size get a fifth panel if they
    changed.
    """
    h = result.get("history") if isinstance(result, dict) else None
    if not isinstance(h, History):
        raise ValueError("plot needs a result of minimize(..., history=True)")
    if not h.nit.size:
        raise ValueError("the run has no generation to plot")
    rates = [name for name in ("eta_mean", "eta_cov") if name in h]
    adapted = rates or (["popsize"] if np.ptp(h.popsize) else [])
    layout = [["values", "mean"], ["axes", "stds"], *[["adapted"] * 2] * bool(adapted)]
    figure, panels = pyplot().subplot_mosaic(
        layout, sharex=True, figsize=(10, 6.5 + 1.5 * bool(adapted)), layout="constrained",
        height_ratios=[2, 2, 1][: len(layout)],
    )  # fmt: skip
    _values(panels["values"], h)
    for name in "mean", "axes", "stds":
        _lines(panels[name], h, name)
    for name in adapted:
        panels["adapted"].plot(h.nfev, h[name], lw=1, label=name)
        panels["adapted"].legend(fontsize=8)
    titles = {
        "values": "Values and step size", "mean": "Mean", "axes": "Principal axis lengths",
        "stds": "Standard deviations", "adapted": "Learning rates" if rates else "Population size",
    }  # fmt: skip
    for name, panel in panels.items():
        panel.set_title(titles[name], fontsize=10)
        panel.grid(alpha=0.3)
        if name != "mean" and (name not in ("axes", "stds") or h.stds.any()):
            panel.set_yscale("log", nonpositive="mask")
        for nfev in h.nfev[:-1][np.diff(h.restart) > 0]:
            panel.axvline(nfev, color="k", ls=":", lw=0.8)
        panel.tick_params(labelbottom=True)
    figure.supxlabel("evaluations", fontsize=10)
    figure.suptitle(
        f"f = {result.fun:.6g} after {result.nfev:,} evaluations ({result.stop or 'running'})"
    )
    return figure  # type: ignore[no-any-return]
