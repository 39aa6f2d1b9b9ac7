"""The policy that never rejects."""

from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import Shape


class AcceptAll(nn.Module):
    """Accepts every event that fits. On a black box it always takes action 0."""

    def __init__(self, system: Any) -> None:
        super().__init__()
        self.shape = Shape.of(system)

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        chosen = states.new_ones(len(states), self.shape.outputs)
        if self.shape.exclusive:
            chosen[:, 1:] = 0
        return chosen

    def affine_rule(self) -> AffineRule | None:
        if self.shape.exclusive:
            return None
        outputs = self.shape.outputs
        return AffineRule(np.zeros((outputs, self.shape.inputs)), np.ones(outputs), "step")

    def arguments(self) -> dict[str, Any]:
        """Plain data from which the constructor builds this policy again."""
        return {}
