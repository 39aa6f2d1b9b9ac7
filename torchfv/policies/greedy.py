"""The deterministic form of a policy."""

import dataclasses

import torch
from torch import nn

from torchfv.policies.call import probabilities
from torchfv.policies.parametric import Linear
from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import Shape


class Greedy(nn.Module):
    """Accepts where `module` would at least half of the time; on a black box, takes its likeliest action.

    Where costs are rare, even one rejection in a million in a common state would outweigh them.
    """

    def __init__(self, module: nn.Module, shape: Shape) -> None:
        super().__init__()
        self.module = module
        self.shape = shape

    @torch.no_grad()
    def forward(self, states: torch.Tensor) -> torch.Tensor:
        if isinstance(self.module, Linear):
            scores = self.module.logits(states).to(states.device)
        else:
            scores = probabilities(self.module, states, self.shape.outputs)
            scores = scores if self.shape.exclusive else scores - 0.5
        dtype = torch.result_type(states, 1.0)
        if self.shape.exclusive:
            return torch.zeros_like(scores, dtype=dtype).scatter_(1, scores.max(1, keepdim=True).indices, 1.0)
        return (scores >= 0).to(dtype)

    def affine_rule(self) -> AffineRule | None:
        offer = getattr(self.module, "affine_rule", None)
        rule = offer() if offer else None
        if rule is None:
            return None
        return dataclasses.replace(rule, bias=rule.bias - (0.5 if rule.link == "ramp" else 0), link="step")
