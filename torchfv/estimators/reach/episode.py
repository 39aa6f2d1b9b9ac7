"""One episode of an episodic task, as a simulator whose time counts the steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfv.model.simulator import initial_states, last_step, observe, time_limit

_NEVER = 1e15
"""The time of a step that ends the episode, which is then beyond any horizon."""


class Episode:
    """It costs 1 where `holds`. Without that, it does where a task terminates or a simulator costs.

    The initial state is only one of the starts, so a particle first ends that episode, in no time. A last
    coordinate is 1 until it has.
    """

    def __init__(self, simulator: Any, holds: Callable[[Tensor], Tensor] | None) -> None:
        self._simulator, self._holds, self._limit = simulator, holds, time_limit(simulator)
        for name in ("num_actions", "action_bounds", "noise_size", "copy_refusal"):
            if hasattr(simulator, name):
                setattr(self, name, getattr(simulator, name))
        for name in ("score", "action_mask"):
            if callable(own := getattr(simulator, name, None)):
                setattr(self, name, lambda states, own=own: own(states[:, :-1]))

    def initial_state(self) -> Tensor:
        return torch.nn.functional.pad(initial_states(self._simulator, 1)[0], (0, 1), value=1.0)

    def observe(self, states: Tensor) -> Tensor:
        return observe(self._simulator, states[:, :-1])

    def step(self, states: Tensor, actions: Tensor, source: torch.Generator | Tensor) -> tuple[Tensor, ...]:
        own, begun = states[:, :-1].clone(), states[:, -1] == 0
        if self._limit:
            own[~begun, -1] = self._limit - 1
        after, _, times, last, failed = last_step(self._simulator, own, actions, source)
        ended = times > 0
        after = torch.where((ended & begun)[:, None], last, after)
        inside = begun | ended
        hit = self._holds(after).bool() & inside if self._holds else failed & begun
        time = begun.to(states).masked_fill(begun & ended & ~hit, _NEVER)
        return torch.cat([after, (~inside).to(after)[:, None]], 1), hit.to(time), time
