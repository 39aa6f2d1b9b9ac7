"""The threshold policy of Mastropietro et al. (2023), eq. 8."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import Shape, check_theta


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
        self.shape = Shape.of(system)

    @property
    def thresholds(self) -> list[int]:
        """The blocking sizes, round(theta) + 1."""
        return [round(theta) + 1 for theta in self.theta.tolist()]

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        ramp = self.theta - (states[:, self.shape.reads] - 1)
        chance = torch.where(ramp > 1, 1.0, torch.where(ramp > 0, ramp, 0.0))
        return chance.to(torch.result_type(states, 1.0))

    def affine_rule(self) -> AffineRule:
        weight = np.zeros((self.shape.outputs, self.shape.inputs))
        weight[np.arange(self.shape.outputs), self.shape.reads] = -1
        return AffineRule(weight, self.theta.detach().cpu().double().numpy() + 1, "ramp")

    def arguments(self) -> dict[str, Any]:
        """Plain data from which the constructor builds this policy again."""
        return {"theta": self.theta.tolist()}
