"""The cells of the weighted ensemble: bins of one axis, or of several together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array

from torchfv.arrays import Bools, Floats
from torchfv.engine.score import LoadFunction, call_load

_BINS_PER_DEVIATION = 16
"""Bins are as narrow as a step, unless that would put more than this many in a standard deviation."""
_MOST_SUMMED = 32
"""The sum of more counters is mostly noise, and gets no axis."""


@dataclass(frozen=True)
class Grid:
    """An axis is a weighted sum of the counters and a user's score, in units of bins.

    A projection is a set of axes. It cuts the states into cells, so each state lies in one cell of each.
    """

    axes: Floats  # [axis, counter + 1]
    projections: Bools  # [projection, axis]
    score: LoadFunction | None

    @classmethod
    def around(
        cls,
        loads: list[Floats],
        counters: list[int],
        score: LoadFunction | None,
        before: Floats,
        after: Floats,
    ) -> Grid:
        """One projection for each axis, with bins that suit the typical steps from `before` to `after`."""
        units = np.eye(len(before) + 1)
        inside = np.isin(np.arange(len(before)), counters)
        total = [1.0 * inside] * (len(counters) <= _MOST_SUMMED)
        sums = [load for load in (*loads, *total) if np.count_nonzero(load) > 1 and not load[~inside].any()]
        distinct = {(load / load[load != 0][0] + 0.0).tobytes(): np.append(load, 0) for load in sums}
        axes = np.array([*[units[-1]] * (score is not None), *distinct.values(), *units[counters]])
        grid = cls(axes, np.eye(len(axes), dtype=bool), score)
        widths = [_width(*pair) for pair in zip(grid.positions(before), grid.positions(after), strict=True)]
        return replace(grid, axes=axes / np.array(widths)[:, None])

    def joint(self, counters: int) -> Grid:
        """A single projection on the last axes, which are the `counters`."""
        return Grid(self.axes[-counters:], np.ones((1, counters), bool), None)

    def positions(self, states: Floats) -> Floats:
        """`[axis, particle]`."""
        positions = self._weights @ states
        if self.score is not None:
            positions += self.axes[:, -1:] * call_load(self.score, torch.from_numpy(states)).numpy()
        return positions

    @cached_property
    def _weights(self) -> csr_array:
        return csr_array(self.axes[:, :-1])


def _width(before: Floats, after: Floats) -> float:
    coarse, steps = float(before.std()) / _BINS_PER_DEVIATION, np.abs(after - before)
    if not (before % 1).any() and not (after % 1).any():
        return 2.0 ** np.floor(np.log2(max(coarse, 1.0)))  # a power of two divides without rounding
    return max(coarse, float(np.median(steps[steps > 0])) if steps.any() else 0.0) or 1.0
