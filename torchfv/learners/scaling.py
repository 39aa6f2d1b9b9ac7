"""Lets a user's module learn from observations of any scale, though it takes them as they are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchfv.errors import InputError
from torchfv.policies.box import default_box
from torchfv.policies.call import call

_PROBES = 64
_SATURATED = 30.0
"""A first layer whose outputs are this large was not set up for such inputs, and would pass no gradient."""


class InputLayers:
    """The trainable linear layers of `policy` that get the observations of `system` unchanged.

    One that is saturated is rescaled at once, so that it starts as it would on standardised observations.
    """

    def __init__(self, system: Any, policy: nn.Module) -> None:
        lower, upper, _ = map(torch.tensor, default_box(system, explore=True))
        self._centre, self._spread = (lower + upper) / 2, ((upper - lower) / 4).where(upper > lower, 1.0)
        shares = torch.rand(
            _PROBES, len(lower), generator=torch.Generator().manual_seed(0), dtype=lower.dtype
        )
        self._layers = _fed_directly(policy, probes := lower.lerp(upper, shares))
        for layer in self._layers:
            if layer(probes.to(layer.weight)).square().mean() > _SATURATED**2:
                self._to_raw(layer)

    @contextmanager
    def standardised(self) -> Iterator[None]:
        """Meanwhile the layers compute the same from standardised inputs, on which an optimiser does well."""
        with ExitStack() as stack:
            for layer in self._layers:
                centre, spread = self._scales(layer)
                if layer.bias is not None:
                    layer.bias.data += layer.weight.data @ centre
                layer.weight.data *= spread
                stack.callback(self._to_raw, layer)
                stack.enter_context(layer.register_forward_pre_hook(self._standardise))
            yield

    def _standardise(self, layer: Any, inputs: tuple[Tensor, ...]) -> Tensor:
        centre, spread = self._scales(layer)
        return (inputs[0] - centre) / spread

    def _to_raw(self, layer: nn.Linear) -> None:
        centre, spread = self._scales(layer)
        layer.weight.data /= spread
        if layer.bias is not None:
            layer.bias.data -= layer.weight.data @ centre

    def _scales(self, layer: nn.Linear) -> tuple[Tensor, Tensor]:
        return self._centre.to(layer.weight) * (layer.bias is not None), self._spread.to(layer.weight)


@torch.no_grad()
def _fed_directly(policy: nn.Module, probes: Tensor) -> list[nn.Linear]:
    fed: dict[nn.Linear, bool] = {}

    def note(layer: Any, inputs: tuple[Tensor, ...]) -> None:
        fed[layer] = (
            fed.get(layer, True) and len(inputs) == 1 and torch.equal(inputs[0], probes.to(inputs[0]))
        )

    with ExitStack() as stack:
        for layer in policy.modules():
            if type(layer) is nn.Linear and all(one.requires_grad for one in layer.parameters()):
                stack.enter_context(layer.register_forward_pre_hook(note))
        # A module that takes only whole numbers looks them up, and needs no scale.
        with suppress(InputError):
            call(policy, probes)
    return [layer for layer, directly in fed.items() if directly]
