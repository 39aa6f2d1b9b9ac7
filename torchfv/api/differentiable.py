"""Attaches gradients to an estimated cost."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.api.arguments import new_runtime
from torchfv.engine.factory import make_engine
from torchfv.errors import InputError
from torchfv.model.network import Network
from torchfv.model.simulator import Simulator, action_bounds
from torchfv.policies.call import evaluating
from torchfv.results import Estimate
from torchfv.runtime import Runtime


class _LazyGradient(torch.autograd.Function):
    """A value whose gradient is simulated only if somebody asks for it."""

    @staticmethod
    def forward(
        ctx: Any, value: float, gradient: Callable[[], Sequence[torch.Tensor]], *inputs: torch.Tensor
    ) -> torch.Tensor:
        ctx.gradient = gradient
        ctx.save_for_backward(*inputs)  # so that autograd notices if they are changed in place meanwhile
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, *outer: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with torch.enable_grad():
            parts = ctx.gradient()
        return (
            None,
            None,
            *(
                (outer[0].to(part) * part).to(like).reshape(like.shape)
                for part, like in zip(parts, inputs, strict=True)
            ),
        )


def differentiable_cost(
    system: Network | Simulator, policy: nn.Module, result: Estimate, rel_error: float, runtime: Runtime
) -> torch.Tensor:
    """The cost rate as a function of the policy's parameters and of the network's tensors.

    The policy's gradient is simulated by `backward()`, which has the budgets of `runtime` to itself.
    """
    tensors = system.tensors if isinstance(system, Network) else {}
    parameters = list(policy.parameters())
    seed = int(copy.deepcopy(runtime.rng).integers(2**63))

    def gradient() -> list[torch.Tensor]:
        if not np.isfinite(result.cost_rate.value):
            raise InputError("backward: the run has no estimate of the cost, so it has no gradient")
        if action_bounds(system) is not None:
            raise InputError("backward: needs discrete actions; torchfv.train learns continuous ones")
        if tensors and not result.sensitivities:
            raise InputError(
                "estimator: gradients in rates need a finished run of estimator=ladder, guided, mc or exact"
            )
        parts = [torch.zeros_like(parameter) for parameter in parameters]
        if any(parameter.requires_grad for parameter in parameters):
            from torchfv.learners.surrogate import cost_gradient  # an estimate alone has no need of critics

            fresh = _like(runtime, seed)
            with evaluating(policy):
                parts = list(cost_gradient(make_engine(system, policy, fresh), fresh, result, rel_error))
        slopes = [result.sensitivities["cost_rate"][name].value for name in tensors]
        return [*parts, *torch.tensor(slopes, dtype=torch.float64)]

    return _LazyGradient.apply(result.cost_rate.value, gradient, *parameters, *tensors.values())


def _like(runtime: Runtime, seed: int) -> Runtime:
    """A fresh runtime with the same settings and budgets."""
    seconds, events = (None if np.isinf(most) else most for most in (runtime.max_seconds, runtime.max_events))
    return new_runtime(seed, runtime.backend, runtime.device, runtime.threads, seconds, events)
