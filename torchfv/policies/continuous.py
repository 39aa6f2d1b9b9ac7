"""Calls any module as a policy for continuous actions. It returns those, or a distribution of them."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal, TransformedDistribution

from torchfv.errors import InputError
from torchfv.policies.call import call, check_shape
from torchfv.policies.parametric import Linear
from torchfv.policies.shape import Shape


def sampled(policy: nn.Module, shape: Shape, states: Tensor, seed: int) -> Tensor:
    """`[batch, action]`: what the policy does in `states`, clipped to the bounds."""
    output = call(policy, states)
    if isinstance(output, Distribution):
        with torch.random.fork_rng(devices=[] if states.is_cpu else [states.device]):
            (torch.default_generator.manual_seed if states.is_cpu else torch.manual_seed)(seed)
            output = output.sample()
    return clipped(_checked(output, shape, states), shape)


def centres(policy: nn.Module, shape: Shape, states: Tensor) -> Tensor:
    """`[batch, action]`: the policy's action without noise, unclipped, with the bounds at -1 and 1."""
    if isinstance(policy, Linear):
        return policy.logits(states).to(states)
    lower, upper = states.new_tensor(shape.bounds)
    return 2 * (_checked(_centre(call(policy, states)), shape, states) - lower) / (upper - lower) - 1


def greedy_actions(policy: nn.Module, shape: Shape, states: Tensor) -> Tensor:
    """`[batch, action]`: the `centres` within the bounds, on the simulator's scale."""
    return unscaled(centres(policy, shape, states).clamp(-1, 1), shape)


def unscaled(actions: Tensor, shape: Shape) -> Tensor:
    """From the scale of `centres` to the simulator's."""
    lower, upper = actions.new_tensor(shape.bounds)
    return lower + (actions + 1) / 2 * (upper - lower)


def clipped(actions: Tensor, shape: Shape) -> Tensor:
    """The nearest `actions` within the bounds."""
    return actions.clamp(*actions.new_tensor(shape.bounds))


class Exploring(nn.Module):
    """The centre of `module`, with normal noise of the deviation `spread` on the scale of `centres`."""

    def __init__(self, module: nn.Module, shape: Shape, spread: float) -> None:
        super().__init__()
        self.module, self.shape, self.spread = module, shape, spread

    def forward(self, states: Tensor) -> Normal:
        centre = centres(self.module, self.shape, states.double()).clamp(-1, 1)
        action = unscaled(centre, self.shape)
        return Normal(action, unscaled(centre + self.spread, self.shape) - action, validate_args=False)


def likeness(policy: nn.Module, shape: Shape, states: Tensor, actions: Tensor) -> Tensor:
    """`[batch, candidate]`: chances of `actions` `[batch, candidate, action]`, highest near the centre."""
    if actions.shape[1] == 1:
        return torch.ones_like(actions[..., 0])
    gaps = actions - greedy_actions(policy, shape, states)[:, None]
    return (-(gaps.square() / actions.var(1, keepdim=True).clamp(min=1e-100)).sum(2) / 2).softmax(1)


def _centre(output: object) -> object:
    """A squashed normal has no mean in closed form, and its usual greedy form is the squashed mean."""
    if isinstance(output, Independent):
        return _centre(output.base_dist)
    if isinstance(output, TransformedDistribution):
        centre = _centre(output.base_dist)
        for transform in output.transforms:
            centre = transform(centre)
        return centre
    return output.mean if isinstance(output, Distribution) else output


def _checked(output: object, shape: Shape, states: Tensor) -> Tensor:
    if isinstance(output, Tensor) and output.ndim == 1:
        output = output[:, None]
    check_shape(output, len(states), shape.outputs)
    assert isinstance(output, Tensor)
    if output.isnan().any():
        raise InputError("policy: returned an action that is not a number")
    return output.to(states)
