"""Runs coupled pairs until they meet, splitting those that climb towards the rare states.

A decision in a common state matters through an excursion that perhaps one pair in a million makes. So a pair
is split as it climbs, into copies that share its weight, and copies that fall back play Russian roulette
for their weight again. Both leave the expected gap as it was.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torchfv.arrays import Floats, Ints
from torchfv.critics.rarity import Rarity
from torchfv.engine.interface import Engine
from torchfv.particles.population import offspring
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
        roots, weights, gaps = np.arange(size), np.ones(size), np.zeros(size)
        start = heights = np.maximum(self.rarity(left), self.rarity(right)) if self.rarity else weights
        stride, steepest, age, work = 2 if self.rarity else 1024, _RISE / 16, 0, 0
        while len(roots) and (steps := self._allowed(stride, age, work, size)):
            gap = self.engine.couple(left, right, int(rng.integers(2**63)), steps, actions)
            np.add.at(gaps, roots, weights * (gap.cost - self.cost_rate * gap.time))
            age, work, actions = age + steps, work + steps * len(roots), None
            kept = np.flatnonzero(~gap.met)
            left, right = gap.left.take(kept, 1), gap.right.take(kept, 1)
            roots, weights = roots[kept], weights[kept]
            if self.rarity and len(kept):
                before, heights = heights[kept], np.maximum(self.rarity(left), self.rarity(right))
                steepest = max(steepest, (heights - before).max() / steps)
                # Old pairs are few, and a short stride of a few pairs is all overhead.
                stride = max(round(_RISE / steepest), age // 16, 1)
                copies = _copies(weights, heights - start[roots], 4 * size + 1024)
                split, parents = offspring(torch.from_numpy(weights), torch.from_numpy(copies), rng)
                kept, weights = parents.numpy(), split.numpy()
                left, right = left.take(kept, 1), right.take(kept, 1)
                roots, heights = roots[kept], heights[kept]
        return gaps, np.bincount(roots, weights, size).astype(float)

    def _allowed(self, stride: int, age: int, work: int, size: int) -> int:
        """The steps to take next; zero to stop."""
        patience = self.engine.patience
        if self.runtime.exhausted or (self.max_steps is None and work > 64 * patience + _MEAN_STEPS * size):
            return 0
        return min(stride, (self.max_steps or patience) - age)


def _copies(weights: Floats, climbs: Floats, room: int) -> Floats:
    """What each pair is due, given how far its rarity has risen. About `room` copies go on at most."""
    copies = np.minimum(weights * np.exp(climbs.clip(0, 600)), _MOST_COPIES)
    copies[(copies < _WINDOW) & (copies > 1 / _WINDOW)] = 1
    if (total := copies.sum()) > room:
        return np.minimum(copies, 1 + copies * max(room - len(weights), 0) / total)
    return copies
