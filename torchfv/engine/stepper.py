"""Steps a simulator with actions that the caller picks, as learning needs to."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfv.errors import InputError
from torchfv.model.simulator import Simulator, checked_step, observe
from torchfv.policies.call import probabilities
from torchfv.runtime import Runtime


def check_sums(sums: Tensor) -> None:
    """Refuse probabilities of actions whose `sums` are further from one than rounding explains."""
    if not ((sums - 1).abs() < 1e-4).all():
        raise InputError("policy: the probabilities of a simulator's actions must sum to one")


class Stepper:
    """Takes and returns tensors on the CPU, runs on the runtime's device, and counts the events."""

    def __init__(self, simulator: Any, policy: nn.Module, runtime: Runtime) -> None:
        self.simulator: Simulator = simulator
        self._policy, self._runtime = policy, runtime
        (seed,) = runtime.seeds(1)
        self.generator = torch.Generator(runtime.device).manual_seed(seed)

    @torch.no_grad()
    def chances(self, states: Tensor) -> Tensor:
        """`[batch, action]`: the policy's probabilities in `states`."""
        chances = probabilities(self._policy, observe(self.simulator, states), self.simulator.num_actions)
        check_sums(chances.sum(1))
        return chances

    def draw(self, chances: Tensor) -> Tensor:
        """`[batch]`: an action for each row of `chances`."""
        bounds = chances.cumsum(1)
        marks = torch.from_numpy(self._runtime.rng.random((len(chances), 1))) * bounds[:, -1:]
        return torch.searchsorted(bounds, marks, right=True)[:, 0]

    @torch.no_grad()
    def step(self, states: Tensor, actions: Tensor) -> list[Tensor]:
        """The next states, the costs and the durations."""
        device = self.generator.device
        self._runtime.spend(len(states))
        outcome = checked_step(self.simulator, states.to(device), actions.to(device), self.generator)
        return [part.cpu() for part in outcome]
