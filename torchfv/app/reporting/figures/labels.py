"""The names of a system's parts, for figures and tables."""

from typing import Any

from torchfv.model.network import model_of
from torchfv.model.simulator import initial_states, observe


def counter_names(system: Any) -> list[str]:
    """What each coordinate that a policy sees is called."""
    if model := model_of(system):
        return list(model.counter_names)
    width = observe(system, initial_states(system, 1)).shape[1]
    return list(getattr(system, "coordinate_names", None) or (f"x{index}" for index in range(width)))


def output_names(system: Any) -> list[str]:
    """What each column of a policy's output is the probability of."""
    if model := model_of(system):
        controlled = model.choices.controlled
        return [*(f"accept {name}" for name in controlled), *model.choices.names[len(controlled) :]]
    numbered = (f"action {index}" for index in range(system.num_actions))
    return list(getattr(system, "action_names", None) or numbered)


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")
