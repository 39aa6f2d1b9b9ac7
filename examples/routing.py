"""A black-box simulator: route each job to one of two finite queues, or reject it.

Each queue also has urgent jobs of its own, which cannot be rerouted. Losing one is rare, and costly.

    python train.py env=custom env._target_=examples.routing.Routing
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch


@dataclass
class Routing:
    """The state is the length of each queue. Actions 0 and 1 name a queue, and action 2 rejects."""

    arrival_rate: float = 0.5
    urgent_rates: Sequence[float] = (0.3, 0.15)
    service_rates: Sequence[float] = (1.0, 0.6)
    capacities: Sequence[int] = (14, 10)
    rejection_cost: float = 1.0
    overflow_cost: float = 200.0
    num_actions = 3

    def initial_state(self) -> torch.Tensor:
        return torch.zeros(2, dtype=torch.float64)

    def step(
        self, states: torch.Tensor, actions: torch.Tensor, generator: torch.Generator
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """One event: 0 is a job to route, 1 and 2 are urgent jobs, 3 and 4 end a service, if there is one."""
        bounds = states.new_tensor([self.arrival_rate, *self.urgent_rates, *self.service_rates]).cumsum(0)
        draws = torch.rand(len(states), generator=generator, dtype=states.dtype, device=states.device)
        events = torch.bucketize(draws * bounds[-1], bounds)[:, None]
        queues = torch.arange(2, device=states.device)

        joins = ((events == 0) & (actions[:, None] == queues)) | (events == 1 + queues)
        overflows = joins & (states >= states.new_tensor(self.capacities))
        leaves = (events == 3 + queues) & (states > 0)
        rejected = (events[:, 0] == 0) & (actions == 2)

        following = states + (joins & ~overflows).to(states) - leaves.to(states)
        costs = self.overflow_cost * overflows.any(1).to(states) + self.rejection_cost * rejected.to(states)
        return following, costs, (1 / bounds[-1]).expand(len(states))

    def score(self, states: torch.Tensor) -> torch.Tensor:
        """How full the fuller queue is."""
        return (states / states.new_tensor(self.capacities)).amax(1)
