"""A value function and its gradient."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfv.app.reporting.figures.ticks import whole_ticks
from torchfv.values import Evaluation

MAX_PARAMETERS = 6


def draw_values(evaluation: Evaluation) -> Figure:
    """Draw the values, and the gradient if there is one, with their 95% intervals."""
    panels: dict[str, tuple] = {"value": (evaluation.values, evaluation.low, evaluation.high)}
    if evaluation.gradient is not None:
        panels["gradient"] = (evaluation.gradient, evaluation.gradient_low, evaluation.gradient_high)
    states = np.array(evaluation.states)
    numbers = states if states.ndim == 1 else np.arange(len(states))
    figure = Figure(figsize=(1.5 + 4.5 * len(panels), 4), layout="constrained")
    for axis, (name, layers) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        _draw_bands(axis, numbers, np.array(layers, dtype=float).reshape(3, len(numbers), -1))
        axis.set(xlabel="state", title=f"{name}, with its 95% interval")
    return figure


def _draw_bands(axis: Axes, states: np.ndarray, layers: np.ndarray) -> None:
    """`layers` is `[value or low or high, state, parameter]`."""
    for parameter in range(min(layers.shape[2], MAX_PARAMETERS)):
        value, low, high = layers[:, :, parameter]
        (dots,) = axis.plot(states, value, ".", label=f"parameter {parameter}")
        axis.vlines(states, low, high, color=dots.get_color(), alpha=0.5)
    if layers.shape[2] > 1:
        axis.legend(fontsize="small")
    axis.xaxis.set_major_locator(whole_ticks(least=1))
    axis.grid(alpha=0.3)
