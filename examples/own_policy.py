"""A policy of your own: any module from states to probabilities.

python train.py env=loss_network policy=custom policy._target_=examples.own_policy.GatedPolicy
"""

import torch
from torch import nn


class GatedPolicy(nn.Module):
    """One gated hidden layer. torchfv passes `inputs` and `outputs`; other arguments are config keys."""

    def __init__(self, inputs: int, outputs: int, width: int = 16, scale: float = 10.0) -> None:
        super().__init__()
        self.scale = scale
        self.layers = nn.Sequential(nn.Linear(inputs, 2 * width), nn.GLU(), nn.Linear(width, outputs))

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        """Map states `[batch, counter]` to acceptance probabilities `[batch, controlled event]`."""
        return self.layers(states / self.scale).sigmoid()
