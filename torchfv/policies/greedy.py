"""The deterministic form of a policy."""

import copy
import dataclasses
from typing import Any

import torch
from torch import nn

from torchfv.policies.continuous import greedy_actions
from torchfv.policies.logits import logits
from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import Shape

_LEAST_SHARE = 1e-300
"""That of the worst option, near the end of the floats. The other options are spaced evenly in its log."""


class Greedy(nn.Module):
    """Accepts where `module` would at least half of the time, and takes its likeliest action or option.

    Of continuous actions it takes the centre.

    Where costs are rare, even one rejection in a million in a common state would outweigh them.

    Args:
        module: the policy whose random choices are to be left out.
        shape: its columns.
    """

    def __init__(self, module: nn.Module, shape: Shape) -> None:
        super().__init__()
        self.module = module
        self.shape = shape

    @torch.no_grad()
    def forward(self, states: torch.Tensor) -> torch.Tensor:
        if self.shape.bounds:
            return greedy_actions(self.module, self.shape, states.double()).to(torch.result_type(states, 1.0))
        ranked = bool(self.shape.options) or self.shape.masked
        scores = logits(self.module, self.shape, states.double())
        chosen = (scores >= 0).double()
        for group in self.shape.groups:
            if not ranked:
                chosen = torch.zeros_like(chosen).scatter_(1, scores.max(1, keepdim=True).indices, 1.0)
            else:
                chosen[:, group] = _ranked(scores[:, group])
        return chosen if ranked else chosen.to(torch.result_type(states, 1.0))

    def affine_rule(self) -> AffineRule | None:
        offer = getattr(self.module, "affine_rule", None)
        rule = offer() if offer else None
        if rule is None:
            return None
        return dataclasses.replace(rule, bias=rule.bias - (0.5 if rule.link == "ramp" else 0), link="step")


def module_of(policy: nn.Module) -> nn.Module:
    """The module that holds the weights of a policy, greedy or not."""
    return policy.module if isinstance(policy, Greedy) else policy


def frozen(policy: nn.Module) -> dict[str, Any]:
    """A copy of a policy's weights, and whether it is greedy, as plain data."""
    weights = copy.deepcopy(dict(module_of(policy).state_dict()))
    return {"weights": weights, "greedy": isinstance(policy, Greedy)}


def thawed(module: nn.Module, shape: Shape, saved: dict[str, Any]) -> nn.Module:
    """The policy that `frozen` saved, with its weights loaded into `module`."""
    module.load_state_dict(saved["weights"])
    return (Greedy(module, shape) if saved["greedy"] else module).eval()


def _ranked(scores: torch.Tensor) -> torch.Tensor:
    """Each option gets a vanishing share of the one above it, so that the best open one wins."""
    ranks = scores.argsort(dim=1, descending=True, stable=True).argsort(1)
    return _LEAST_SHARE ** (ranks.to(scores) / max(scores.shape[1] - 1, 1))
