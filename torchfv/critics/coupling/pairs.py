"""Runs coupled pairs until they meet, splitting those that climb towards the rare states.

A decision in a common state matters through an excursion that perhaps one pair in a million makes. So a pair
is split as it climbs, into copies that share its weight, and copies that fall back play Russian roulette
for their weight again. Both leave the expected gap as it was.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Floats, Ints
from torchfv.critics.rarity import Rarity
from torchfv.engine.interface import Engine
from torchfv.particles.population import Population, sums
from torchfv.runtime import Runtime

_RISE = 3.0
"""Pairs are looked at so often that the rarity of the quickest rises by about this much in between."""
_WINDOW = 3.0
"""A weight is left alone while it is within this factor of what the pair's rarity asks for."""
_MOST_COPIES = 256
"""Of one pair at one look, so that a jump in rarity cannot fill the batch with a single family."""
_MEAN_STEPS = 1024
"""Large batches stop at this many steps a pair on average: theirs may never meet, as in an unstable queue."""


@dataclass(frozen=True)
class _Pairs(Population):
    """The `states` are those of the left copies."""

    right: Tensor
    roots: Tensor
    """The pair that each descends from."""
    rarities: Tensor


@dataclass(frozen=True)
class Coupler:
    """Measures what the left copy of each pair costs beyond the right one."""

    engine: Engine
    runtime: Runtime
    cost_rate: float
    max_steps: int | None
    rarity: Rarity | None
    """None runs each pair as it is."""

    def run(
        self, left: Floats, right: Floats, actions: tuple[Ints, Ints] | None, seed: int
    ) -> tuple[Floats, Floats]:
        """Return each pair's gap, and the share of its weight that was stopped before meeting.

        The copies start from `left` and `right`, `[counter, pair]`, and on a black box with `actions`.
        """
        rng, size = np.random.default_rng(seed), left.shape[1]
        gaps, start = np.zeros(size), self._rarities(left, right)
        pairs = _Pairs(
            torch.from_numpy(left.T),
            torch.ones_like(start),
            torch.from_numpy(right.T),
            torch.arange(size),
            start,
        )
        stride, steepest, age, work = 2 if self.rarity else 1024, _RISE / 16, 0, 0
        while steps := self._allowed(stride, age, work, size):
            left, right, seed = pairs.states.numpy().T, pairs.right.numpy().T, int(rng.integers(2**63))
            gap = self.engine.couple(left, right, seed, steps, actions)
            np.add.at(
                gaps, pairs.roots.numpy(), pairs.weights.numpy() * (gap.cost - self.cost_rate * gap.time)
            )
            age, work, actions = age + steps, work + steps * len(gap.met), None
            if gap.met.all():
                return gaps, np.zeros(size)
            pairs = replace(pairs, states=torch.from_numpy(gap.left.T), right=torch.from_numpy(gap.right.T))
            apart = torch.from_numpy(~gap.met)
            rarities = self._rarities(gap.left, gap.right)
            steepest = max(steepest, float(((rarities - pairs.rarities) * apart).max()) / steps)
            # Old pairs are few, and a short stride of a few pairs is all overhead.
            stride = max(round(_RISE / steepest), age // 16, 1) if self.rarity else stride
            copies = _copies(pairs.weights * apart, rarities - start[pairs.roots], 4 * size + 1024)
            pairs = replace(pairs, rarities=rarities).resample(copies, rng)[0]
        return gaps, sums(pairs.roots, pairs.weights, size).numpy()

    def _rarities(self, left: Floats, right: Floats) -> Tensor:
        if self.rarity is None:
            return torch.zeros(left.shape[1], dtype=torch.float64)
        return torch.from_numpy(np.maximum(self.rarity(left), self.rarity(right)))

    def _allowed(self, stride: int, age: int, work: int, size: int) -> int:
        """The steps to take next; zero to stop."""
        patience = self.engine.patience
        if self.runtime.exhausted or (self.max_steps is None and work > 64 * patience + _MEAN_STEPS * size):
            return 0
        return min(stride, (self.max_steps or patience) - age)


def _copies(weights: Tensor, climbs: Tensor, room: int) -> Tensor:
    """What each pair is due, given how far its rarity has risen. About `room` copies go on at most."""
    copies = (weights * climbs.clamp(0, 600).exp()).clamp_(max=_MOST_COPIES)
    copies.masked_fill_((copies < _WINDOW) & (copies > 1 / _WINDOW), 1)
    if (total := float(copies.sum())) > room:
        return copies.minimum(1 + copies * max(room - int(weights.count_nonzero()), 0) / total)
    return copies
