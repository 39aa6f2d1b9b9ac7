"""The stationary distribution, on a logarithmic scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchfv.app.reporting.figures.labels import coordinates, plain
from torchfv.app.reporting.figures.ticks import whole_ticks
from torchfv.arrays import Floats
from torchfv.model.network import model_of
from torchfv.model.simulator import is_episodic
from torchfv.particles.buffer import ParticleBuffer
from torchfv.particles.partition import are_whole

MAX_CURVES = 8
MAX_PANELS = 4
MAX_POINTS = 400


def draw_distribution(system: Any, buffer: ParticleBuffer, first: Sequence[str] = ()) -> Figure:
    """Draw the marginal of each counter, and of the load on each limit or target that sums several.

    A simulator's coordinates may differ in scale, so each has a panel of its own. Of many counters or
    coordinates, those named in `first` are sure to be drawn.
    """
    weights, panels = buffer.weights.detach().numpy(), _panels(system, buffer.states.numpy(), first)
    figure = Figure(figsize=(2 + 4 * len(panels), 4))
    figure.subplots_adjust(left=0.85 / figure.get_figwidth(), right=0.97, bottom=0.13, top=0.9)
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axis, (label, curves) in zip(axes, panels, strict=True):
        lines = [axis.plot(*_marginal(values, weights), ".-", linewidth=0.8)[0] for values in curves.values()]
        axis.set_xlabel(plain(label))
        if len(curves) > 1:
            axis.legend(lines, map(plain, curves), fontsize="small")
        if all(map(are_whole, curves.values())):
            axis.xaxis.set_major_locator(whole_ticks())
        axis.grid(alpha=0.3)
    # A logarithmic axis would typeset its labels, which takes longer than many a run.
    axes[0].yaxis.set_major_locator(whole_ticks())
    axes[0].yaxis.set_major_formatter(lambda power, _: f"1e{power:.0f}" if power < -3 else f"{10**power:.2g}")
    axes[0].set_ylabel("probability")
    figure.suptitle("Distribution over the steps" if is_episodic(system) else "Stationary distribution")
    return figure


def _panels(system: Any, states: Floats, first: Sequence[str]) -> list[tuple[str, dict[str, Floats]]]:
    """The label of each panel, and what it shows: a name, and its value in each of `states`."""
    names, states = coordinates(system, states)
    named = sorted(zip(names, states.T, strict=True), key=lambda pair: pair[0] not in first)
    if (model := model_of(system)) is None:
        return [(name, {name: values}) for name, values in named[:MAX_PANELS]]
    panels = [("counter" if len(named) > 1 else named[0][0], dict(named[:MAX_CURVES]))]
    sums = [load for load in (*model.limits, *model.target_loads) if np.count_nonzero(load.weights) > 1]
    if loads := {load.name: states @ load.weights for load in sums[:MAX_CURVES]}:
        panels.append(("load" if len(loads) > 1 else f"load on {sums[0].name}", loads))
    return panels


def _marginal(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The values that occur, binned if they are many, and the base-10 logarithms of their probabilities."""
    points, index = np.unique(values, return_inverse=True)
    if len(points) > MAX_POINTS and not are_whole(values):
        edges = np.histogram_bin_edges(values, 60)
        points, index = (edges[:-1] + edges[1:]) / 2, np.digitize(values, edges[1:-1])
    mass = np.bincount(index, weights, len(points))
    return points[mass > 0], np.log10(mass[mass > 0])
