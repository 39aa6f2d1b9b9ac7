"""Error against events, and time against rarity."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchfv.app.reporting.figures.fv_style import COLOURS, NAMES

_GROWTH = {"mc": 1.0, "fv": 1 / 3}
"""In theory the time grows like 1 / probability to this power."""
_DURATIONS = {
    0.01: "10 ms",
    0.1: "0.1 s",
    1: "1 s",
    10: "10 s",
    60: "1 min",
    600: "10 min",
    3600: "1 hour",
    86400: "1 day",
}


def draw(data: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    for method in data["errors"]:
        _errors(left, method, data["errors"][method])
        _times(right, method, data["times"][method], data["cap_seconds"])
    probability = data["errors"]["ladder"][0][0]["probability"]
    left.set(xscale="log", yscale="log", xlabel="simulated events", ylabel="relative error")
    left.set_title(f"Error at a probability of {probability:.0e}")
    left.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    left.legend(
        handles=[_key("-", "", "95% half-width"), _key("", ".", "actual error")],
        fontsize="small",
        loc="lower left",
    )
    right.set(xscale="log", yscale="log", xlabel="probability of the event (M/M/1/K blocking)")
    right.set_title(f"Time to ±{data['rel_error']:.0%}, threads={data['threads']}")
    powers = [4, 6, 10, 20, 30, 50, 100]
    right.set_xticks(powers, [f"1e-{power}" for power in powers])
    right.set_yticks(list(_DURATIONS), list(_DURATIONS.values()))
    right.minorticks_off()
    right.set(xlim=(3.5, 115), ylim=(min(0.01, right.dataLim.ymin / 2), 2e5))
    keys = [_key("", "^", f"not finished in {data['cap_seconds']:g} s"), _key(":", "", "extrapolated")]
    right.legend(handles=[*right.get_legend_handles_labels()[0], *keys], fontsize="small", loc="upper right")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return figure


def _key(line: Literal["-", ":", ""], marker: str, label: str) -> Line2D:
    return Line2D([], [], color="grey", linestyle=line, marker=marker, label=label)


def _errors(axes: Axes, method: str, budgets: list[list[dict[str, Any]]]) -> None:
    """A run without an estimate has no dot, and a budget at which most have none has no half-width."""
    events, errors, widths = (
        np.array([[run[key] for run in runs] for runs in budgets], dtype=float)
        for key in ("events", "error", "half_width")
    )
    medians = np.median(np.where(np.isnan(widths), np.inf, widths), axis=1)
    axes.plot(events.mean(1), medians, color=COLOURS[method], linewidth=2)
    axes.plot(events.ravel(), errors.ravel(), ".", color=COLOURS[method], alpha=0.6)


def _times(axes: Axes, method: str, runs: list[dict[str, Any]], cap: float) -> None:
    powers = -np.log10([run["probability"] for run in runs])
    seconds = np.array([run["seconds"] for run in runs])
    done, colour = np.array([run["converged"] for run in runs]), COLOURS[method]
    axes.plot(powers[done], seconds[done], "o-", color=colour, markersize=4, label=NAMES[method])
    axes.plot(
        powers[~done], np.full((~done).sum(), cap), "^", color=colour, markersize=11 if method == "mc" else 6
    )
    if method in _GROWTH and done.any() and not done.all():
        further = np.linspace(0, 8 / _GROWTH[method], 100)
        axes.plot(
            powers[done][-1] + further,
            seconds[done][-1] * 10 ** (_GROWTH[method] * further),
            ":",
            color=colour,
        )
