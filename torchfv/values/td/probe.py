"""Calls a user's `RareEventSimulator` and checks what it returns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchfv.errors import InputError, check_number
from torchfv.values.td.kernels import Steps

if TYPE_CHECKING:
    from torchfv.arrays import Floats
    from torchfv.model.simulator import RareEventSimulator


class CheckedSimulator:
    """A simulator seen through NumPy arrays, with its random streams."""

    def __init__(self, simulator: RareEventSimulator, rng: np.random.Generator) -> None:
        self.simulator, self.rng, self.generator = simulator, rng, torch.Generator()
        self.discount = check_number("discount", simulator.discount, 0)
        check_number("discount", self.discount, high=1, strict=True)
        self.horizon = 1 / (1 - self.discount)
        self.initial = _array("initial_state", simulator.initial_state(), None)
        if self.initial.ndim != 1 or not self.initial.size:
            raise InputError(f"initial_state: must return shape [coordinate], got {list(self.initial.shape)}")

    def begin(self, count: int) -> Floats:
        """Return `count` initial states."""
        return np.tile(self.initial, (count, 1))

    def reseed(self) -> None:
        """Derive the simulator's stream from the run's, so that a resumed run need not restore it."""
        self.generator.manual_seed(int(self.rng.integers(2**63)))

    def rare_probability(self, states: Floats) -> Floats:
        true = _array("rare_probability", self.simulator.rare_probability(_tensor(states)), (len(states),))
        if true.min() < 0 or true.max() > 1:
            raise InputError(f"rare_probability: must lie in [0, 1], got {true.min():g} to {true.max():g}")
        return true

    def step(self, states: Floats, true: Floats, wanted: Floats | float) -> tuple[Floats, Steps]:
        """Take a step in which a possible rare event has the probability `wanted`, or its own if larger."""
        chance = np.where(true > 0, np.maximum(true, wanted), 0)
        rare = self.rng.random(len(states)) < chance
        weight = np.where(rare, true, 1 - true) / np.where(rare, chance, 1 - chance)
        outcome = self.simulator.step(_tensor(states), _tensor(rare), self.generator)
        if not isinstance(outcome, tuple | list) or len(outcome) != 2:
            raise InputError("step: must return the next states and the rewards")
        rewards = _array("step (rewards)", outcome[1], (len(states),))
        return _array("step (states)", outcome[0], states.shape), Steps(true, rare, weight, rewards)


def _tensor(array: np.ndarray) -> torch.Tensor:
    """A copy, since the simulator may write into it."""
    return torch.from_numpy(array.copy())


def _array(key: str, tensor: Any, shape: tuple[int, ...] | None) -> Floats:
    if not isinstance(tensor, torch.Tensor):
        raise InputError(f"{key}: must return a tensor, got {type(tensor).__name__}")
    array = np.array(tensor.numpy(force=True), dtype=float, order="C")
    if shape is not None and array.shape != shape:
        raise InputError(f"{key}: must return shape {list(shape)}, got {list(array.shape)}")
    if not math.isfinite(array.sum()):
        raise InputError(f"{key}: must return finite numbers")
    return array
