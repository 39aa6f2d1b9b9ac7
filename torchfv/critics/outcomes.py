"""All that one step can bring in each of some states: what value functions are fitted to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchfv.engine.interface import Engine
from torchfv.model.model import Model
from torchfv.model.simulator import is_episodic, observe, untimed
from torchfv.policies.call import acceptance, action_chances
from torchfv.policies.continuous import likeness
from torchfv.policies.shape import Shape

Value = Callable[[Tensor], Tensor]
"""A value function, from observations `[batch, observation]` to `[batch]`."""


@dataclass(frozen=True)
class Outcomes:
    """A branch is one of a simulator's actions, sampled once, or one of a network's moves.

    Attributes:
        states: `[row, observation]`.
        next_states: `[row, branch, observation]`.
        costs, durations: `[row, branch]`.
        ends: `[row, branch]`, whether the step ends an episode.
        chances: `[row, branch]`, the probability of each branch under the policy.
    """

    states: Tensor
    next_states: Tensor
    costs: Tensor
    durations: Tensor
    ends: Tensor
    chances: Tensor

    @classmethod
    def of_simulator(
        cls, engine: Engine, seed: int, states: Tensor, candidates: Tensor | None = None
    ) -> Outcomes:
        """Take every action from each of `states`, on common random numbers and clear of the time limit.

        Of continuous actions it takes the `candidates` `[row, branch, action]`.
        """
        simulator: Any = engine.system
        states, steps = untimed(simulator, states), []
        if candidates is None:
            chances = action_chances(simulator, engine.policy, states)
            candidates = torch.arange(chances.shape[1]).repeat(len(states), 1)
        else:
            with torch.no_grad():
                chances = likeness(engine.policy, Shape.of(simulator), observe(simulator, states), candidates)
        for actions in candidates.unbind(1):
            step = engine.step(states, seed, actions.clone())
            steps.append((observe(simulator, step.states), step.costs, step.durations))
        following, costs, durations = (torch.stack(parts, 1) for parts in zip(*steps, strict=True))
        ends = (durations > 0) & is_episodic(simulator)
        return cls(observe(simulator, states), following, costs, durations, ends, chances)

    @classmethod
    def of_network(cls, model: Model, policy: nn.Module, states: Tensor) -> Outcomes:
        """Every move of the jump chain from each of `states`. A state that nothing leaves jumps to itself."""
        columns = states.numpy().T
        outputs = acceptance(policy, columns, len(model.choices)) if len(model.choices) else None
        rates = torch.from_numpy(model.rates(columns, outputs).T)
        rows, moves = rates.nonzero(as_tuple=True)
        following = states[:, None].repeat(1, rates.shape[1], 1)
        following[rows, moves] = torch.from_numpy(model.after(columns[:, rows.numpy()], moves.numpy()).T)
        rates[~rates.any(1), 0] = 1
        durations = (1 / rates.sum(1, keepdim=True)).expand_as(rates)
        costs = torch.from_numpy(model.costs(columns, outputs))[:, None] * durations
        return cls(
            states, following, costs, durations, torch.zeros_like(rates, dtype=torch.bool), rates * durations
        )

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Tensor | slice) -> Outcomes:
        return Outcomes(**{name: tensor[rows] for name, tensor in vars(self).items()})

    def mean(self, amounts: Tensor) -> Tensor:
        """`[row]`: the policy's mean of `amounts` `[row, branch]`."""
        return (self.chances * amounts).sum(1)

    def action_values(self, value: Value, cost_rate: float, discount: float) -> Tensor:
        """`[row, branch]`: the cost of the step beyond `cost_rate`, plus the value of where it leads."""
        following = value(self.next_states.flatten(0, 1)).view_as(self.costs).to(self.costs)
        return self.costs - cost_rate * self.durations + discount * following.masked_fill(self.ends, 0)
