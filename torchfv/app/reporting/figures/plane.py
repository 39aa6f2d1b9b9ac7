"""Something known of each of many states, as a map over the two coordinates that say most about it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from torchfv.app.reporting.figures.labels import coordinates, plain
from torchfv.app.reporting.figures.ticks import whole_ticks
from torchfv.arrays import Floats
from torchfv.particles.partition import are_whole

_BINS, MOST_SIDE = 32, 200
"""The cells along a coordinate that is not a whole number, and the most along one that is."""
_MOST_LABELS = 16


@dataclass(frozen=True)
class Panel:
    """The `values` `[state]`, NaN where there is none. With `names`, each is the number of one of those."""

    title: str
    values: Floats
    names: list[str] | None = None
    style: dict[str, Any] = field(default_factory=dict)
    own: int | None = None
    """A coordinate that must be shown."""
    adds: bool = False
    """Whether a cell shows the sum of its values, and not their mean."""


class Plane:
    """A grid over the `observations` `[state, observation]` of `system`, which suits the panel `leading`."""

    def __init__(self, system: Any, observations: Floats, leading: Panel) -> None:
        self._names, states = coordinates(system, observations)
        self._downwards = self._names[1:2] == ["row"] and hasattr(system, "observed_grid")
        edges = [_edges(column) for column in states.T]
        cells = [np.digitize(column, edge[1:-1]) for column, edge in zip(states.T, edges, strict=True)]
        first = {0, 1} if self._downwards else {leading.own}
        ranked = sorted(range(len(cells)), key=lambda k: (k not in first, -_explained(cells[k], leading)))
        self._axes, self.pools = sorted(ranked[:2]), len(ranked) > 2
        self._edges = [edges[axis] for axis in self._axes]
        self._sides = [len(edge) - 1 for edge in self._edges]
        self._cells = np.ravel_multi_index([cells[axis] for axis in self._axes], self._sides)

    def draw(self, axis: Axes, panel: Panel) -> None:
        """A curve over one coordinate, or a map over two. Where no state lies it is grey."""
        table, names = self._pooled(panel), [plain(name) for name in panel.names or ()]
        ticks = range(0, len(names), -(-len(names) // _MOST_LABELS) or 1)
        axis.set(title=plain(panel.title), xlabel=plain(self._names[self._axes[0]]))
        for side, edges in zip((axis.xaxis, axis.yaxis), self._edges, strict=False):
            side.set_major_locator(whole_ticks() if are_whole(2 * edges[[0, -1]]) else MaxNLocator(5))
        if len(self._axes) == 1:
            axis.plot((self._edges[0][1:] + self._edges[0][:-1]) / 2, table, ".-", drawstyle="steps-mid")
            if "vmin" in panel.style:
                low, high = panel.style["vmin"], panel.style["vmax"]
                axis.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
            if names:
                axis.set_yticks(ticks, names[:: ticks.step])
            if "norm" in panel.style:
                axis.set_yscale("log")
            return
        style = panel.style
        if names:
            shades = (
                colormaps["tab10"](range(10))
                if len(names) <= 10
                else colormaps["turbo"](np.linspace(0, 1, len(names)))
            )
            style = {"cmap": ListedColormap(shades[: len(names)]), "vmin": -0.5, "vmax": len(names) - 0.5}
        axis.set(ylabel=plain(self._names[self._axes[1]]), facecolor="0.88")
        bar = axis.figure.colorbar(axis.pcolormesh(*self._edges, table.T, **style), ax=axis)
        axis.yaxis.set_inverted(self._downwards)
        if names:
            bar.set_ticks(ticks, labels=names[:: ticks.step])

    def _pooled(self, panel: Panel) -> Floats:
        """In each cell, the mean or the sum of the values, or the commonest of the names."""
        known, size = np.isfinite(panel.values), int(np.prod(self._sides))
        cells, values = self._cells[known], panel.values[known]
        counts, sums = np.bincount(cells, minlength=size), np.bincount(cells, values, size)
        pooled = sums if panel.adds else sums / counts.clip(1)
        if panel.names:
            votes = np.zeros((size, len(panel.names)))
            np.add.at(votes, (cells, values.astype(int)), 1)
            pooled = votes.argmax(1)
        return np.where(counts > 0, pooled, np.nan).reshape(self._sides)


def _edges(column: Floats) -> Floats:
    if are_whole(column):
        return np.linspace(
            column.min() - 0.5, column.max() + 0.5, min(int(np.ptp(column)) + 1, MOST_SIDE) + 1
        )
    return np.histogram_bin_edges(column, _BINS)


def _explained(cells: np.ndarray, panel: Panel) -> float:
    """The sum of squares that the means in the `cells` account for; of names, that of their indicators."""
    known = np.isfinite(panel.values)
    cells, values = cells[known], panel.values[known]
    parts = [values == one for one in np.unique(values)] if panel.names else [values]
    return sum(float((np.bincount(cells, part) ** 2 / np.bincount(cells).clip(1)).sum()) for part in parts)
