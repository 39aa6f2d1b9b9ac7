"""The threshold policy of Mastropietro et al. (2023), eq. 8."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import check_theta


class Threshold(nn.Module):
    """Accepts a controlled event with probability clip(theta + 1 - x, 0, 1), x being the counter it raises.

    A whole theta blocks from size theta + 1 on. There the gradient is the one from the left.

    Args:
        system: the network.
        theta: one number for every controlled event, or a list with one for each.
    """

    def __init__(self, system: Any, theta: float | Sequence[float]) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(check_theta(system, theta), dtype=torch.float64))
        self.inputs = len(system.table.counters)
        self.reads: list[int] = system.table.own_counter[system.table.controlled].tolist()

    @property
    def thresholds(self) -> list[int]:
        """The blocking sizes, round(theta) + 1."""
        return [round(theta) + 1 for theta in self.theta.tolist()]

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        ramp = self.theta - (states[:, self.reads] - 1)
        return torch.where(ramp > 1, 1.0, torch.where(ramp > 0, ramp, 0.0)).to(states.dtype)

    def affine_rule(self) -> AffineRule:
        weight = np.zeros((len(self.reads), self.inputs))
        weight[np.arange(len(self.reads)), self.reads] = -1
        return AffineRule(weight, self.theta.detach().cpu().double().numpy() + 1, "ramp")
