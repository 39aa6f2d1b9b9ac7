"""The preferences of any policy, on the scale of log odds."""

import torch
from torch import Tensor, nn

from torchfv.policies.call import probabilities
from torchfv.policies.parametric import Linear
from torchfv.policies.shape import Shape

_LEAST, _LEAST_REST = 1e-30, 1e-9
"""Floors on a probability and on one minus it, which keep the logarithms and their gradients finite."""


def logits(policy: nn.Module, shape: Shape, states: Tensor) -> Tensor:
    """`[batch, column]`: the log odds of accepting an event, or an unnormalised log probability.

    A module that returns only probabilities loses those that round to 0 or 1; the built-in ones do not.
    """
    if isinstance(policy, Linear):
        return policy.logits(states).to(states)
    chances = probabilities(policy, states, shape.outputs)
    accepting = chances[:, : shape.controlled]
    odds = (accepting + _LEAST).log() - (1 - accepting).clamp(min=_LEAST_REST).log()
    return torch.cat([odds, (chances[:, shape.controlled :] + _LEAST).log()], 1)
