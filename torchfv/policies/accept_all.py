"""The policy that never rejects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.model.network import Network
from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import Shape


class AcceptAll(nn.Module):
    """Accepts every event that fits, and shares each decision evenly among the options that do something.

    On a simulator it always takes action 0, or the continuous one that is nearest to 0.

    Args:
        system: the network or simulator.
        columns: what it returns in every state; only a stored policy, which has no system, needs them.
    """

    def __init__(self, system: Any, columns: Sequence[float] | None = None) -> None:
        super().__init__()
        self.shape = shape = Shape.of(system)
        if columns is None and isinstance(system, Network):
            columns = system.model.choices.default.tolist()
        if columns is None and shape.bounds:
            columns = np.clip(0, shape.bounds[0], shape.bounds[1]).tolist()
        first_only = [float(column == 0 or not shape.exclusive) for column in range(shape.outputs)]
        self.columns = first_only if columns is None else list(columns)

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        return states.new_tensor(self.columns).repeat(len(states), 1)

    def affine_rule(self) -> AffineRule | None:
        if self.shape.exclusive:
            return None
        return AffineRule(np.zeros((self.shape.outputs, self.shape.inputs)), np.array(self.columns), "ramp")

    def arguments(self) -> dict[str, Any]:
        """Plain data from which the constructor builds this policy again."""
        return {"columns": self.columns}
