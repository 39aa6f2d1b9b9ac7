"""The names of a system's parts, for figures and tables."""

from typing import Any

import numpy as np

from torchfv.arrays import Floats
from torchfv.model.network import model_of
from torchfv.model.simulator import action_count, initial_states, observe


def counter_names(system: Any) -> list[str]:
    """What each coordinate that a policy sees is called."""
    if model := model_of(system):
        return list(model.counter_names)
    width = observe(system, initial_states(system, 1)).shape[1]
    return list(getattr(system, "coordinate_names", None) or (f"x{index}" for index in range(width)))


def coordinates(system: Any, observations: Floats) -> tuple[list[str], Floats]:
    """The names and the values `[..., coordinate]` to draw. A cell of a grid gives its column and row."""
    if not (sides := getattr(system, "observed_grid", None)):
        return counter_names(system), observations
    cells = np.unravel_index(np.nan_to_num(observations[..., 0]).astype(int), tuple(sides.values()))
    order = [1, 0, *range(2, len(sides))]
    return [list(sides)[k] for k in order], np.stack(cells, -1)[..., order] + 0 * observations


def output_names(system: Any) -> list[str]:
    """What each column of a policy's output stands for."""
    if model := model_of(system):
        controlled = model.choices.controlled
        return [*(f"accept {name}" for name in controlled), *model.choices.names[len(controlled) :]]
    numbered = (f"action {index}" for index in range(action_count(system)))
    return list(getattr(system, "action_names", None) or numbered)


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")
