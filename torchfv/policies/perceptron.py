"""The form in which a built-in neural policy runs inside the compiled backend."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from torchfv.arrays import Floats
from torchfv.features.bases import Logs, Scaled
from torchfv.features.basis import Basis
from torchfv.model.expressions import expression as ex
from torchfv.policies.greedy import Greedy, module_of
from torchfv.policies.parametric import INPUT_GAIN, MLP
from torchfv.policies.rule import AffineRule


@dataclass(frozen=True)
class NeuralRule:
    """An affine rule on some features, to whose z a perceptron of the same features is added.

    Attributes:
        features: expressions of the counters.
        affine: the rule, with a weight for each feature.
        layers: the weights `[output, input]` and the biases of each. All but the last end in SiLU.
    """

    features: list[ex.Expression]
    affine: AffineRule
    layers: list[tuple[Floats, Floats]]


def neural_rule(policy: nn.Module, counters: int, columns: int) -> NeuralRule | None:
    """`policy` as a rule, if it is certainly an `MLP` of this shape on known features, or the greedy form."""
    module = module_of(policy)
    if type(policy) not in (MLP, Greedy) or type(module) is not MLP or module.offsets is not None:
        return None
    linear = [layer for layer in module.layers if type(layer) is nn.Linear]
    if (
        (module.shape.inputs, module.shape.outputs) != (counters, columns)
        or type(module.basis) not in (Scaled, Logs)
        or [type(layer) for layer in module.layers] != [nn.Linear, nn.SiLU] * (len(linear) - 1) + [nn.Linear]
    ):
        return None
    layers = [
        (_array(layer.weight), np.zeros(layer.out_features) if layer.bias is None else _array(layer.bias))
        for layer in linear
    ]
    layers[0] = INPUT_GAIN * layers[0][0], layers[0][1]
    affine = AffineRule(
        _array(module.weight), _array(module.bias), "logistic" if policy is module else "step"
    )
    return NeuralRule(_features(module.basis), affine, layers)


def _features(basis: Basis) -> list[ex.Expression]:
    scaled, logs = [], []
    for index, (lower, upper) in enumerate(zip(basis.lower.tolist(), basis.upper.tolist(), strict=True)):
        offset, span = ex.counter(index) - lower, upper - lower or 1.0
        size = ex.apply("log", 1 + ex.apply("abs", offset)) * (1 / math.log1p(span))
        scaled.append(offset * (1 / span))
        logs.append(ex.where(ex.compare("<", offset, 0), -size, size) - 0.5)
    return scaled + logs if isinstance(basis, Logs) else scaled


def _array(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().double().numpy()
