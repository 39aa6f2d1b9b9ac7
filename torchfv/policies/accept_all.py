"""The policy that never rejects."""

from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import num_inputs, num_outputs, table_of


class AcceptAll(nn.Module):
    """Accepts every event that fits. On a black box it always takes action 0."""

    def __init__(self, system: Any) -> None:
        super().__init__()
        self.inputs, self.outputs = num_inputs(system), num_outputs(system)
        self.exclusive = table_of(system) is None

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        chosen = states.new_ones(len(states), self.outputs)
        if self.exclusive:
            chosen[:, 1:] = 0
        return chosen

    def affine_rule(self) -> AffineRule | None:
        if self.exclusive:
            return None
        return AffineRule(np.zeros((self.outputs, self.inputs)), np.ones(self.outputs), "step")
