"""Linear and neural policies on features of the state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from torchfv.arrays import Floats
from torchfv.errors import InputError, check_integer
from torchfv.features.factory import BasisSpec, make_basis
from torchfv.model.gymnasium_task import as_system
from torchfv.model.network import Network
from torchfv.policies.box import default_box
from torchfv.policies.call import cast_for
from torchfv.policies.rule import AffineRule
from torchfv.policies.shape import Shape

INPUT_GAIN = 8.0
"""Stretches features of unit range, so that a fresh hidden layer already bends within a few states."""

WITH_INDICATORS = "scaled+one_hot"
"""The scaled counters and an indicator for each state, which is looked up instead of being multiplied out."""

MAX_INDICATORS = 2**16
"""Each has a weight that only visits to its own state can train, so more would stay unlearned."""

Box = tuple[ArrayLike, ArrayLike]


class Linear(nn.Module):
    """Logits that are affine in the features. It starts undecided, with all weights zero.

    Args:
        system: the network or simulator.
        features: a basis of `torchfv.features`, its name, or a function of the states. "auto" stands for
            "scaled+one_hot" if the system is small, since the best policy need not be a half-space, and
            for "scaled" otherwise.
        box: the lower and upper corner of the states that the features cover; by default a network's
            limits or a simulator's `bounds`, and otherwise a stretch beyond the start.
    """

    def __init__(self, system: Any, features: BasisSpec = "auto", box: Box | None = None) -> None:
        super().__init__()
        system = as_system(system)
        self.shape = Shape.of(system).with_choice()
        lower, upper, listed = _cover(system, box, self.shape)
        sides = np.rint(upper - lower) + 1
        if features == "auto":
            features = WITH_INDICATORS if listed and math.prod(sides.tolist()) <= MAX_INDICATORS else "scaled"
        self.basis = make_basis("scaled" if features == WITH_INDICATORS else features, lower, upper)
        self.weight = _zeros(self.shape.outputs, self.basis.size)
        self.bias = _zeros(self.shape.outputs)
        self.offsets = _offsets(sides, self.shape.outputs) if features == WITH_INDICATORS else None

    def logits(self, states: torch.Tensor) -> torch.Tensor:
        """The log odds of accepting each event, or the unnormalised log probabilities of the actions.

        For continuous actions they are those, with the bounds at -1 and 1.
        """
        states = cast_for(self, states)
        if states.ndim != 2 or states.shape[1] != self.shape.inputs:
            raise InputError(f"policy: takes states [batch, {self.shape.inputs}], got {list(states.shape)}")
        logits = self._head(self.basis(states))
        if self.offsets is None:
            return logits
        cells = (states.clamp(self.basis.lower, self.basis.upper) - self.basis.lower).round().long()
        return logits + self.offsets[cells.unbind(1)]

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        logits = self.logits(states)
        if self.shape.bounds:
            lower, upper = logits.new_tensor(self.shape.bounds)
            return lower.lerp(upper, (logits.clamp(-1, 1) + 1) / 2).to(torch.result_type(states, 1.0))
        choices = [logits[:, group].softmax(1) for group in self.shape.groups]
        chances = torch.cat([logits[:, : self.shape.controlled].sigmoid(), *choices], 1)
        return chances.to(torch.result_type(states, 1.0))

    def affine_rule(self) -> AffineRule | None:
        affine = self.basis.affine()
        if affine is None or self.offsets is not None or self.shape.exclusive:
            return None
        weight, bias = (tensor.detach().cpu().double().numpy() for tensor in (self.weight, self.bias))
        return AffineRule(weight @ affine[0], weight @ affine[1] + bias, "logistic")

    def arguments(self) -> dict[str, Any]:
        """Plain data from which the constructor builds this policy again."""
        features = self.basis.spec() if self.offsets is None else WITH_INDICATORS
        return {"features": features, "box": [self.basis.lower.tolist(), self.basis.upper.tolist()]}

    def _head(self, features: torch.Tensor) -> torch.Tensor:
        return nn.functional.linear(features, self.weight, self.bias)


class MLP(Linear):
    """A linear policy plus a multilayer perceptron on the same features. It too starts undecided.

    Args:
        system, features, box: as for `Linear`.
        hidden: the widths of the hidden layers.
        seed: fixes their initial weights.
    """

    def __init__(
        self,
        system: Any,
        features: BasisSpec = "scaled",
        box: Box | None = None,
        hidden: Sequence[int] = (64, 64),
        seed: int = 0,
    ) -> None:
        super().__init__(system, features, box)
        if isinstance(hidden, str) or not isinstance(hidden, Sequence) or not hidden:
            raise InputError(f"policy.hidden: must be a list of widths, such as [64, 64], got {hidden!r:.60}")
        self.hidden = [check_integer("policy.hidden", width, 1, 2**14) for width in hidden]
        self.layers = nn.Sequential()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(check_integer("seed", seed, 0) % 2**63)
            for inputs, outputs in zip([self.basis.size, *self.hidden], self.hidden, strict=False):
                self.layers.extend([nn.Linear(inputs, outputs), nn.SiLU()])
            self.layers.append(nn.Linear(self.hidden[-1], self.shape.outputs, bias=False))
            if self.shape.exclusive:  # A network's states gather in the lower corner; a simulator's need not.
                _spread_bends(self.layers[0])
        nn.init.zeros_(self.layers[-1].get_parameter("weight"))
        self.float()

    def affine_rule(self) -> None:
        return None

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"hidden": self.hidden}

    def _head(self, features: torch.Tensor) -> torch.Tensor:
        return super()._head(features) + self.layers(INPUT_GAIN * features)


@torch.no_grad()
def _spread_bends(layer: Any) -> None:
    """Let each unit of the first layer bend at a random point of the box, and not all near its corner."""
    layer.weight *= 2
    layer.bias -= (layer.weight * INPUT_GAIN * torch.rand_like(layer.weight)).sum(1)


def _zeros(*sizes: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(sizes, dtype=torch.float64))


def _offsets(sides: Floats, outputs: int) -> nn.Parameter:
    if math.prod(sides.tolist()) > MAX_INDICATORS:
        raise InputError(f"features: {WITH_INDICATORS} serves at most {MAX_INDICATORS:,} states; use scaled")
    return _zeros(*sides.astype(int).tolist(), outputs)


def _cover(system: Any, box: Any, shape: Shape) -> tuple[Floats, Floats, bool]:
    """The corners of the box, and whether its whole-numbered points can stand for all the states."""
    if box is None:
        return default_box(system)
    try:
        lower, upper = np.array(box, dtype=float).reshape(2, shape.inputs)
    except (TypeError, ValueError):
        raise InputError(
            f"policy.box: must be a lower and an upper corner of {shape.inputs} numbers each, got {box!r:.60}"
        ) from None
    return lower, upper, not isinstance(system, Network) or default_box(system)[2]
