"""The forward pass of a neural policy, in single precision, on a block of lanes at a time."""

import math

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.code.program import UNITS, Perceptron
from torchfv.engine.numba.kernels.lanes import strict
from torchfv.engine.numba.kernels.vectors import WIDTH, weigh_inputs

_ONE, _LIMIT, _LOG_2, _LOG2_E = map(np.float32, (1, 80, math.log(2), 1 / math.log(2)))
_ROUNDER = np.float32(1.5 * 2**23)
_SERIES = tuple(np.float32(1 / math.factorial(power)) for power in range(6, -1, -1))


@strict
def forward(perceptron: Perceptron, outputs: int, w: Floats, n: int) -> None:
    """Fill the rows from `outputs` with the last layer. A block's activations stay in the fastest cache."""
    sizes, weights, _, inputs, columns, scratch = perceptron
    units = w[scratch:].reshape(-1).view(np.float32)
    for first in range(0, n, WIDTH):
        source, target, place = 0, len(units) // (2 * WIDTH) * WIDTH, 0
        for row in range(sizes[0]):
            for i in range(WIDTH):
                units[np.uint64(WIDTH * row + i)] = w[np.uint64(inputs + row), np.uint64(first + i)]
        for layer in range(1, len(sizes)):
            for unit in range(0, sizes[layer], UNITS):
                weigh_inputs(weights, place, units, source, target + WIDTH * unit, sizes[layer - 1])
                place += UNITS * (1 + sizes[layer - 1])
            for i in range(target, target + WIDTH * sizes[layer] * (layer + 1 < len(sizes))):
                units[np.uint64(i)] = _silu(units[np.uint64(i)])
            source, target = target, source
        for row in range(columns):
            for i in range(WIDTH):
                w[np.uint64(outputs + row), np.uint64(first + i)] = units[np.uint64(source + WIDTH * row + i)]


@strict
def _silu(x: np.float32) -> np.float32:
    exponent = _LIMIT if x < -_LIMIT else -_LIMIT if x > _LIMIT else -x
    rounded = exponent * _LOG2_E + _ROUNDER
    rest, total = exponent - (rounded - _ROUNDER) * _LOG_2, np.float32(0)
    for coefficient in _SERIES:
        total = total * rest + coefficient
    return x / (_ONE + total * np.int32((np.float32(rounded).view(np.int32) + 127) << 23).view(np.float32))
