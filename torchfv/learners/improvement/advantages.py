"""What the critic has said about each decision over recent updates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchfv.arrays import Floats, unique_rows
from torchfv.critics import Decisions
from torchfv.resampling import thin

MAX_ROWS = 2**15
"""It bounds the time of a fit, which passes over all the rows a hundred times."""


@dataclass(frozen=True)
class AdvantageTable:
    """Weighted sums of Q differences, one row a decision.

    The two signs are kept apart, so that a fitted policy stays unsure where the critic contradicts itself.
    """

    keys: Floats
    """`[row, counter + 2]`: the state, the choice, and the column it is compared with (0 for a rejection)."""
    favour: Floats
    """`[row]`: the sum of the differences that favoured the choice, as a positive number."""
    oppose: Floats
    """`[row]`: the sum of those that opposed it."""

    @classmethod
    def empty(cls, counters: int) -> AdvantageTable:
        return cls(np.zeros((0, counters + 2)), np.zeros(0), np.zeros(0))

    @classmethod
    def of(cls, observations: Tensor, decisions: Decisions, differences: Floats) -> AdvantageTable:
        keys = np.column_stack(
            [observations.numpy(), decisions.choices.numpy(), decisions.against.numpy().clip(0)]
        )
        sums = differences * decisions.samples.numpy()
        return cls(keys, np.maximum(-sums, 0), np.maximum(sums, 0))

    def __len__(self) -> int:
        return len(self.keys)

    def from_column(self, first: int) -> AdvantageTable:
        """The rows whose choice is the policy's column `first` or a later one."""
        kept = self.keys[:, -2] >= first
        return AdvantageTable(self.keys[kept], self.favour[kept], self.oppose[kept])

    def joined(self, newer: AdvantageTable, decay: float, rng: np.random.Generator) -> AdvantageTable:
        """Fade these rows by `decay`, and add the `newer` ones."""
        keys, rows = unique_rows(np.vstack([self.keys, newer.keys]))
        favour, oppose = np.zeros((2, len(keys)))
        np.add.at(favour, rows, np.concatenate([decay * self.favour, newer.favour]))
        np.add.at(oppose, rows, np.concatenate([decay * self.oppose, newer.oppose]))
        return AdvantageTable(keys, favour, oppose)._thinned(rng)

    def _thinned(self, rng: np.random.Generator) -> AdvantageTable:
        """Drop the empty rows, and keep at most `MAX_ROWS` so that every sum stays right on average."""
        size = self.favour + self.oppose
        kept, chances = thin(size, MAX_ROWS, rng) if len(self) > MAX_ROWS else (size > 0, 1.0)
        return AdvantageTable(self.keys[kept], self.favour[kept] / chances, self.oppose[kept] / chances)
