"""The learning curve, and the values, policy and particles of an actor-critic over two coordinates."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from torchfv.api.train import Training
from torchfv.app.reporting.figures.labels import counter_names, output_names, plain
from torchfv.arrays import Floats, unique_rows
from torchfv.model.network import model_of
from torchfv.model.simulator import is_episodic, pays_rewards
from torchfv.policies.call import acceptance

_BINS = 32
"""The cells along a coordinate that is not a whole number."""
_MOST_SIDE = 200
_DECADES = 12
"""The range of weights that the colours tell apart."""


def draw_learning_curve(system: Any, training: Training) -> Figure:
    """Draw each update's rough cost or reward against the steps simulated so far, and the final estimate."""
    rewards = pays_rewards(system)
    sign, name = (-1, "reward") if rewards else (1, "cost")
    steps = np.cumsum([update.events for update in training.history])
    costs = [update.cost_rate for update in training.history]
    # A learner may repeat one trial's figure for several updates.
    fresh = [k for k, cost in enumerate(costs) if k in (0, len(costs) - 1) or cost != costs[k - 1]]
    values, lows, highs = sign * np.array([[cost.value, cost.low, cost.high] for cost in costs])[fresh].T
    steps = steps[fresh]
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axis = figure.add_subplot(title="Learning curve", xlabel="simulated steps")
    axis.set_ylabel(f"{name} per episode" if is_episodic(system) else f"{name} rate")
    axis.plot(steps, values, ".-", label="rough, before each update")
    seen = values[np.isfinite(values)]
    if len(seen) and seen.min() > 0 and seen.max() > 30 * seen.min():
        axis.set_yscale("log")
    axis.axhline(sign * training.cost_rate.value, color="black", linestyle="--", label="final policy")
    axis.set_ylim(axis.get_ylim())
    axis.fill_between(steps, lows, highs, alpha=0.2, linewidth=0)
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))
    axis.legend()
    return figure


def draw_particles(system: Any, training: Training) -> Figure:
    """Draw the states of the last update: their values, the final policy's choice, and their weights."""
    particles = {name: tensor.numpy() for name, tensor in (training.particles or {}).items()}
    states, weights = particles["states"], particles["weights"]
    choices, names = _choices(system, training.policy, states)
    plane = _Plane(states, choices, counter_names(system))
    figure = Figure(figsize=(4.6 * (2 + ("values" in particles)), 4), layout="constrained")
    axes = iter(figure.subplots(1, 2 + ("values" in particles), sharey=plane.axes[0] != plane.axes[1]))
    if "values" in particles:
        rewards = pays_rewards(system)
        values = plane.sums((-1 if rewards else 1) * particles["values"]) / plane.sums(np.ones(len(states)))
        figure.colorbar(plane.draw(next(axes), f"Value: {'reward' if rewards else 'cost'} to come", values))

    votes = np.array([plane.sums(1.0 * (choices == choice)) for choice in range(len(names))])
    chosen = np.where(votes.max(0) > 0, np.nan_to_num(votes).argmax(0), np.nan)
    colours = ListedColormap(colormaps["tab10"](np.arange(len(names)) % 10))
    mesh = plane.draw(next(axes), "Policy", chosen, cmap=colours, vmin=-0.5, vmax=len(names) - 0.5)
    figure.colorbar(mesh).set_ticks(range(len(names)), labels=[plain(name) for name in names])

    masses = plane.sums(weights)
    top = np.nanmax(masses)
    shown = masses.clip(top * 10.0**-_DECADES)
    figure.colorbar(
        plane.draw(next(axes), "Particles: share of the steps", shown, norm=LogNorm(), cmap="magma_r")
    )
    if states.shape[1] > 2:
        figure.suptitle("Each cell pools the particles over the other coordinates", fontsize="medium")
    return figure


def _choices(system: Any, policy: torch.nn.Module, states: Floats) -> tuple[np.ndarray, list[str]]:
    """The likeliest action in each state and the names of all; in a network, those of its first decision."""
    outputs, names, model = acceptance(policy, states.T), list(output_names(system)), model_of(system)
    if model is None:
        return outputs.argmax(0), names
    shares = model.choices.shares(states.T, outputs)
    for columns in model.choices.decisions.values():
        return shares[columns].argmax(0), names[columns]
    return 1 * (shares[0] >= 0.5), [f"reject {model.choices.controlled[0]}", names[0]]


class _Plane:
    """A grid over the two coordinates that say most about the choices."""

    def __init__(self, states: Floats, choices: np.ndarray, names: Any) -> None:
        self._names = names
        edges = [_edges(column) for column in states.T]
        cells = np.array(
            [np.digitize(column, edge[1:-1]) for column, edge in zip(states.T, edges, strict=True)]
        )
        ranked = sorted(range(len(cells)), key=lambda axis: _impurity(cells[axis], choices))
        self.axes = sorted(ranked[:2]) if len(ranked) > 1 else [0, 0]
        self._edges = [edges[axis] for axis in self.axes]
        self._cells = cells[self.axes]
        if len(ranked) == 1:
            self._edges[1], self._cells[1] = np.array([0.0, 1.0]), 0

    def sums(self, amounts: Floats) -> Floats:
        """`[up, across]`: the sum of `amounts` `[particle]` in each cell; NaN in an empty one."""
        sums, counts = np.zeros((2, len(self._edges[1]) - 1, len(self._edges[0]) - 1))
        np.add.at(sums, tuple(self._cells[::-1]), amounts)
        np.add.at(counts, tuple(self._cells[::-1]), 1)
        return np.where(counts > 0, sums, np.nan)

    def draw(self, axis: Axes, title: str, cells: Floats, **style: Any) -> Any:
        across, up = (plain(self._names[index]) for index in self.axes)
        axis.set(title=title, xlabel=across, facecolor="0.9")
        for side, edges in zip((axis.xaxis, axis.yaxis), self._edges, strict=True):
            side.set_major_locator(MaxNLocator(6, integer=edges[1] - edges[0] == 1, steps=[1, 2, 5, 10]))
        if self.axes[0] == self.axes[1]:
            axis.set_yticks([])
        elif axis is axis.figure.axes[0]:
            axis.set_ylabel(up)
        return axis.pcolormesh(*self._edges, cells, **style)


def _edges(column: Floats) -> Floats:
    if (column == column.round()).all():
        return np.linspace(
            column.min() - 0.5, column.max() + 0.5, min(int(np.ptp(column)) + 1, _MOST_SIDE) + 1
        )
    return np.histogram_bin_edges(column, _BINS)


def _impurity(cells: np.ndarray, choices: np.ndarray) -> float:
    """Gini's, of the choices within the cells."""
    pairs, places = unique_rows(np.column_stack([cells, choices]).astype(float))
    return -float((np.bincount(places) ** 2 / np.bincount(cells)[pairs[:, 0].astype(int)]).sum())
