"""The policy gradient, as the gradient of a surrogate loss on the buffer.

The loss is the sum over states x and choices a of flow(x, a) dQ(x, a) pi(a | x), in which only pi depends on
the parameters (Mastropietro et al. 2023, eq. 6).
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Floats
from torchfv.critics import Critic
from torchfv.critics.coupling import Coupling
from torchfv.engine.interface import Engine
from torchfv.learners.decision_points import DecisionPoints, ask, draw, normalised
from torchfv.losses import policy_gradient_loss
from torchfv.policies.call import probabilities
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State

_GROWTH = 4
"""Each new try halves the error, and the tries that are thrown away add only a third to the work."""


@dataclass(frozen=True)
class Sampling:
    """How many samples each of the policy's outputs gets: from `least` up to `most`, until `rel_error`."""

    least: int
    most: int
    rel_error: float


@dataclass(frozen=True)
class Gradient:
    """The gradient of a cost, one tensor a parameter."""

    tensors: list[Tensor]
    unmet: float = 0.0
    """The share of the critic's samples that were cut short."""
    rel_error: float = 0.0
    """The half-width of the critic's 95% interval over the size of the gradient."""

    @property
    def norm(self) -> float:
        values = torch.cat([tensor.flatten().double() for tensor in self.tensors]).cpu().numpy()
        return float(np.hypot.reduce(values, initial=0))


class Surrogate:
    """The loss of `engine.policy` on one buffer, with `flows[choice, particle]` as its weights."""

    def __init__(self, engine: Engine, estimate: Estimate, points: DecisionPoints, flows: Floats) -> None:
        self._engine, self._estimate, self._points, self._flows = engine, estimate, points, flows
        self._parameters = [tensor for tensor in engine.policy.parameters() if tensor.requires_grad]
        self._chances = probabilities(engine.policy, points.observations, len(flows)).T

    def gradient(self, critic: Critic, runtime: Runtime, memory: State, effort: Sampling) -> Gradient:
        """Price the decisions that the parameters can change, and differentiate."""
        if not self._chances.requires_grad:
            return Gradient([torch.zeros_like(tensor) for tensor in self._parameters])
        leverage = self._flows * self._response(runtime.rng)
        shares = 0.75 * normalised(np.abs(leverage)) + 0.25 * normalised(1.0 * (leverage != 0))
        prices, errors = np.zeros(shares.shape), np.zeros(shares.shape)
        vague, samples, unmet = shares.sum(1) > 0, effort.least, 0.0
        slopes = widths = np.zeros(len(shares))
        while vague.any():
            drawn = draw(self._points, samples * shares * vague[:, None], 2, runtime.rng)
            values, noise, found = ask(critic, self._engine, runtime, self._estimate, drawn.decisions, memory)
            prices[vague] = errors[vague] = 0
            prices[drawn.place] = values / drawn.chances
            errors[drawn.place] = np.hypot(noise, values * np.sqrt(1 - drawn.chances)) / drawn.chances
            slopes, widths = (leverage * prices).sum(1), 1.96 * np.hypot.reduce(leverage * errors, axis=1)
            vague &= widths > effort.rel_error * np.abs(slopes)
            samples, unmet = samples * _GROWTH, found.unmet
            if samples > effort.most or unmet > 0.01 or runtime.exhausted:
                break
        size = np.hypot.reduce(slopes, initial=0)
        rel_error = float(np.hypot.reduce(widths, initial=0) / size) if size else 0.0
        return Gradient(self._differentiate(self._flows * prices), unmet, rel_error)

    def _response(self, rng: np.random.Generator) -> Floats:
        """`[choice, particle]`: how each probability moves along a random direction of the parameters."""
        stand_in = torch.zeros_like(self._chances, requires_grad=True)
        slopes = _gradients((stand_in * self._chances).sum(), self._parameters, create_graph=True)
        moves = [torch.from_numpy(rng.standard_normal(slope.shape)) for slope in slopes]
        along = sum((slope * move.to(slope)).sum().cpu() for slope, move in zip(slopes, moves, strict=True))
        if not isinstance(along, Tensor) or not along.requires_grad:
            return np.zeros(self._flows.shape)
        return _gradients(along, [stand_in])[0].numpy()

    def _differentiate(self, weights: Floats) -> list[Tensor]:
        scale = float(np.abs(weights).max(initial=0)) or 1.0  # Keeps 1e-40 within a float32 module's range.
        loss = policy_gradient_loss(
            self._chances, torch.from_numpy(weights / scale), torch.ones_like(self._chances)
        )
        return [slope.double() * scale * weights.size for slope in _gradients(loss, self._parameters)]


def cost_gradient(engine: Engine, runtime: Runtime, estimate: Estimate, rel_error: float) -> list[Tensor]:
    """Return d cost rate / d each of `engine.policy.parameters()`, by coupling, to about `rel_error`."""
    parameters = list(engine.policy.parameters())
    if not len(estimate.buffer):
        return [torch.full_like(tensor, torch.nan) for tensor in parameters]
    effort = Sampling(2**16, 2**24, rel_error / 2) if engine.fast else Sampling(2**14, 2**20, rel_error / 2)
    points = DecisionPoints.of(engine, estimate.buffer, runtime.rng)
    with torch.enable_grad():
        gradient = Surrogate(engine, estimate, points, points.flows).gradient(Coupling(), runtime, {}, effort)
    if gradient.unmet > 1e-3:
        warnings.warn(
            f"{gradient.unmet:.1%} of the coupled pairs never met: the gradient is biased", stacklevel=2
        )
    elif gradient.rel_error > 2 * rel_error:
        warnings.warn(f"the policy's gradient is known only to about {gradient.rel_error:.0%}", stacklevel=2)
    slopes = iter(gradient.tensors)
    return [
        next(slopes).to(tensor) if tensor.requires_grad else torch.zeros_like(tensor) for tensor in parameters
    ]


def _gradients(output: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> Sequence[Tensor]:
    return torch.autograd.grad(
        output, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
