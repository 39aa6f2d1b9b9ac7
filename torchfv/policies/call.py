"""Calls any module as a policy, and checks what it returns."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Distribution

from torchfv.arrays import Floats
from torchfv.errors import InputError
from torchfv.model.simulator import action_mask, is_masked, observe

CHUNK = 2**14
"""States passed to a module at once, which bounds the memory of its hidden layers."""

SLACK = 1e-5
"""Rounding error allowed in a probability."""

_CURE = "; if these are logits, end the module with Softmax(-1) for actions, or Sigmoid() for events"


@contextmanager
def evaluating(module: nn.Module) -> Iterator[nn.Module]:
    """Put `module` in evaluation mode, and afterwards each of its parts back as it was."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        yield module.eval()
    finally:
        for part, training in modes:
            if part.training != training:
                part.train(training)


def cast_for(policy: nn.Module, states: torch.Tensor) -> torch.Tensor:
    """Return `states` in the dtype and on the device of the module's own tensors, if it has any."""
    tensors = itertools.chain(policy.parameters(), policy.buffers())
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), states)
    return states.to(like.device, like.dtype)


def call(policy: nn.Module, states: torch.Tensor) -> Any:
    """What `policy` returns in `states` `[batch, counter]`, which are cast to its own dtype and device.

    A module that fails on floats, as an `Embedding` does, gets them as int64, and one as `[batch]`.
    """
    inputs = cast_for(policy, states)
    try:
        return policy(inputs)
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        if (states == states.round()).all():
            for whole in (states.long().squeeze(1), states.long()):
                with suppress(RuntimeError, IndexError, TypeError, ValueError):
                    return policy(whole.to(inputs.device))
        if isinstance(error, InputError):
            raise
        cause = str(error).partition("\n")[0]
        raise InputError(f"policy: failed on states of shape {list(states.shape)}: {cause}") from error


def probabilities(policy: nn.Module, states: torch.Tensor, width: int | None = None) -> torch.Tensor:
    """Return `policy(states)` as float64 `[batch, width]` on the device of `states`, keeping its graph."""
    output = call(policy, states)
    if isinstance(output, Distribution):
        output = getattr(getattr(output, "base_dist", output), "probs", output)
    check_shape(output, len(states), width)
    output = output.to(states.device, torch.float64)
    if output.numel():
        low, high = (float(bound) for bound in torch.aminmax(output.detach()))
        if not (low >= -SLACK and high <= 1 + SLACK):
            raise InputError(f"policy: must return probabilities in [0, 1], got {low:g} to {high:g}{_CURE}")
        if low < 0 or high > 1:
            output = output.clamp(0, 1)
    return output


def acceptance(policy: nn.Module, states: Floats, width: int | None = None) -> Floats:
    """Return the probabilities `[controlled event, particle]` at `states` `[counter, particle]`."""
    if width == 0:
        return np.zeros((0, states.shape[1]))
    rows = torch.from_numpy(np.array(states.T, dtype=np.float64, order="C"))
    with torch.no_grad():
        parts = [probabilities(policy, part, width) for part in rows.split(CHUNK)]
    return np.ascontiguousarray(torch.cat(parts).numpy().T)


@torch.no_grad()
def action_chances(simulator: Any, policy: nn.Module, states: torch.Tensor) -> torch.Tensor:
    """`[batch, action]`: the policy's probabilities in a simulator's `states`."""
    chances = probabilities(policy, observe(simulator, states), simulator.num_actions)
    check_sums(chances.sum(1))
    return within_mask(simulator, states, chances)


def within_mask(simulator: Any, states: torch.Tensor, chances: torch.Tensor) -> torch.Tensor:
    """Scale the `chances` of the allowed actions up to one. If they have none, they share evenly."""
    if not is_masked(simulator):
        return chances
    mask = action_mask(simulator, states)
    kept = (chances * mask).where((chances * mask).any(1, keepdim=True), mask.to(chances))
    return kept / kept.sum(1, keepdim=True)


def check_sums(sums: torch.Tensor) -> None:
    """Refuse probabilities of actions whose `sums` are further from one than rounding explains."""
    if not ((sums - 1).abs() < 1e-4).all():
        raise InputError(f"policy: the probabilities of a simulator's actions must sum to one{_CURE}")


def check_shape(output: object, batch: int, width: int | None) -> None:
    """Refuse what is no tensor `[batch, width]`."""
    if not isinstance(output, torch.Tensor):
        raise InputError(
            f"policy: must return a tensor, or a distribution of the actions; got {type(output).__name__}"
        )
    if output.ndim != 2 or len(output) != batch or width not in (None, output.shape[1]):
        raise InputError(
            f"policy: must return one column per controlled event or action, "
            f"[{batch}, {'n' if width is None else width}] here, got {list(output.shape)}"
        )
