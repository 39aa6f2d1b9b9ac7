"""The decision regions of a policy."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import nn

from torchfv.app.reporting.figures.labels import counter_names, output_names, plain
from torchfv.app.reporting.figures.ticks import whole_ticks
from torchfv.arrays import Floats
from torchfv.model.network import model_of
from torchfv.particles.buffer import ParticleBuffer
from torchfv.policies.call import acceptance

MAX_PANELS = 8
MAX_SIDE = 200
MARGIN = 3
"""Values shown beyond the largest one seen, for a counter that stays far from any limit."""


def draw_decisions(system: Any, policy: nn.Module, buffer: ParticleBuffer) -> Figure:
    """Draw the probability of each decision over one or two counters, with the others at their means."""
    plot = _Plot(system, policy, buffer)
    outputs = output_names(system)[:MAX_PANELS]
    columns = len(outputs) if len(outputs) < 4 else math.ceil(len(outputs) / 2)
    rows = math.ceil(len(outputs) / columns)
    figure = Figure(figsize=(2 + 3.4 * columns, 0.4 + 3.2 * rows), layout="constrained")
    for output, name in enumerate(outputs):
        axis = figure.add_subplot(rows, columns, output + 1, title=plain(name))
        axis.xaxis.set_major_locator(whole_ticks())
        (plot.curve if len(plot.names) == 1 else plot.regions)(axis, output)
    if len(plot.names) > 1:
        figure.colorbar(figure.axes[0].collections[0], ax=figure.axes, label="probability", shrink=0.8)
        others = "; other counters at their means" if len(plot.names) > 2 else ""
        figure.suptitle("Final policy" + (f" (grey: not possible{others})" if plot.model else others))
    return figure


class _Plot:
    def __init__(self, system: Any, policy: nn.Module, buffer: ParticleBuffer) -> None:
        self.policy, self.model, self.names = policy, model_of(system), counter_names(system)
        self.states = buffer.states.numpy()
        self.bounds = self.model.upper_bounds if self.model else np.empty(0)
        mean = buffer.weights.detach().numpy() @ self.states
        self.centre = np.where((self.states == self.states.round()).all(0), mean.round(), mean)

    def curve(self, axis: Axes, output: int) -> None:
        points = self._axis(0)
        axis.plot(points, self._probabilities(points[None], output), ".-", drawstyle="steps-mid")
        axis.set(xlabel=plain(self.names[0]), ylabel="probability", ylim=(-0.05, 1.05))

    def regions(self, axis: Axes, output: int) -> None:
        across, up = self._counters(output)
        x, y = np.meshgrid(self._axis(across), self._axis(up))
        states = np.repeat(self.centre[:, None], x.size, axis=1)
        states[across], states[up] = x.ravel(), y.ravel()
        chosen = self._probabilities(states, output).reshape(x.shape)
        axis.pcolormesh(x, y, chosen, vmin=0, vmax=1, cmap="RdYlBu", shading="nearest")
        axis.set(xlabel=plain(self.names[across]), ylabel=plain(self.names[up]), facecolor="0.88")
        axis.yaxis.set_major_locator(whole_ticks())

    def _counters(self, output: int) -> list[int]:
        """The counter that a controlled event raises, then those along which the decision changes most."""
        own = self.model.choices.own_counters[output : output + 1] if self.model else ()
        widths = np.ptp(self.states, axis=0)
        ranks = [(k not in own, -self._variation(k, output), -width, k) for k, width in enumerate(widths)]
        return sorted(rank[-1] for rank in sorted(ranks)[:2])

    def _variation(self, counter: int, output: int) -> float:
        points = self._axis(counter)
        states = np.repeat(self.centre[:, None], len(points), axis=1)
        states[counter] = points
        chosen = self._probabilities(states, output)
        return round(float(np.ptp(chosen[np.isfinite(chosen)])), 2) if np.isfinite(chosen).any() else 0.0

    def _axis(self, counter: int) -> Floats:
        seen = self.states[:, counter]
        if (seen != seen.round()).any():
            return np.linspace(seen.min(), seen.max(), MAX_SIDE)
        top = seen.max()
        if self.model:
            bound = self.bounds[counter]
            top = bound if bound <= 2 * top + MARGIN else top + MARGIN
        return np.unique(np.linspace(min(seen.min(), 0), top, MAX_SIDE).round())

    def _probabilities(self, states: Floats, output: int) -> Floats:
        """NaN where the policy has nothing to decide."""
        if self.model is None:
            return acceptance(self.policy, states)[output]
        open_ = self.model.choices.open(states)[output] & self.model.within_limits(states)
        chosen = np.full(states.shape[1], np.nan)
        if open_.any():
            asked = states[:, open_]
            chosen[open_] = self.model.choices.shares(asked, acceptance(self.policy, asked))[output]
        return chosen
