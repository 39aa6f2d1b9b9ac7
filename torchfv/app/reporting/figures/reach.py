"""The probability of having met each target, against time, and some ways to each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchfv.app.reporting.figures.labels import coordinates, plain
from torchfv.arrays import Floats
from torchfv.model.simulator import is_episodic
from torchfv.results import Trajectories

MAX_CURVES, _MOST_TARGETS, _MOST_COORDINATES = 8, 3, 4


def draw_reach(curves: Mapping[str, Floats]) -> Figure:
    """Draw `curves`, each `[time or value or low or high, point]`, inside their 95% intervals."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axis = figure.add_subplot(
        title="Probability of having met the target", xlabel="time", ylabel="probability"
    )
    shown = list(curves)[:MAX_CURVES]
    lines = [axis.plot(*curves[name][:2])[0] for name in shown]
    ends = np.array([curves[name][1, -1] for name in shown])
    if 0 < ends[ends > 0].min(initial=1) < 0.01:
        axis.set_yscale("log", nonpositive="mask")
        axis.set_ylim(bottom=max(axis.get_ylim()[0], 1e-6 * ends[ends > 0].min()), top=2 * np.nanmax(ends))
    for name, line in zip(shown, lines, strict=True):
        axis.fill_between(*curves[name][[0, 2, 3]], color=line.get_color(), alpha=0.2, linewidth=0)
    axis.set_xlim(left=0)
    axis.legend(lines, map(plain, shown))
    axis.grid(alpha=0.3)
    return figure


def draw_paths(system: Any, paths: Mapping[str, Trajectories]) -> Figure:
    """Draw a row for each target: the coordinates that end furthest from where they were, against time."""
    shown = list(paths)[:_MOST_TARGETS]
    across = min(len(coordinates(system, paths[shown[0]].states.numpy())[0]), _MOST_COORDINATES)
    figure = Figure(figsize=(1.5 + 3.4 * across, 0.3 + 3 * len(shown)), layout="constrained")
    for row, name in zip(figure.subfigures(len(shown), 1, squeeze=False)[:, 0], shown, strict=True):
        times, weights = paths[name].times.numpy(), paths[name].weights.numpy()
        names, states = coordinates(system, paths[name].states.numpy())
        lasts = np.arange(len(times)), np.isfinite(times).sum(1) - 1
        strays = weights @ (states[lasts] - states[:, 0]) ** 2 / np.nanvar(states, (0, 1)).clip(1e-300)
        row.suptitle(f"Ways to {plain(name)}; a dot marks the hit")
        for axis, index in zip(
            row.subplots(1, across, squeeze=False)[0], np.sort(np.argsort(-strays)[:across]), strict=True
        ):
            axis.plot(times.T, states[..., index].T, color="C0", alpha=0.35, linewidth=0.8)
            axis.scatter(times[lasts], states[lasts][:, index], 12 * weights / weights.min(), "C3", zorder=3)
            axis.set(xlabel="steps" if is_episodic(system) else "time", ylabel=plain(names[index]))
    return figure
