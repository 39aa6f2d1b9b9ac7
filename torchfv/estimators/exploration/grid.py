"""The cells of the weighted ensemble: bins of one axis, or of several together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.score import LoadFunction, call_load

_BINS_PER_DEVIATION = 16
"""Bins are as narrow as a step, unless that would put more than this many in a standard deviation."""
_MOST_PAIRS = 32
"""Every projection adds to the cost of each of the scout's steps and of each use of the score."""
_MOST_CELLS = 16_000
"""Of all pairs together. About half are too rare to keep, and the rest can hold four particles each."""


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
        total = [1.0 * inside] * (len(counters) <= _MOST_PAIRS)  # That of many is mostly noise.
        sums = [load for load in (*loads, *total) if np.count_nonzero(load) > 1 and not load[~inside].any()]
        distinct = {(load / load[load != 0][0] + 0.0).tobytes(): np.append(load, 0) for load in sums}
        axes = np.array([*[units[-1]] * (score is not None), *distinct.values(), *units[counters]])
        grid = cls(axes, np.eye(len(axes), dtype=bool), score)
        widths = [_width(*pair) for pair in zip(grid.positions(before), grid.positions(after), strict=True)]
        return replace(grid, axes=axes / np.array(widths)[:, None])

    def joint(self, counters: int) -> Grid:
        """A single projection on the last axes, which are the `counters`."""
        return Grid(self.axes[-counters:], np.ones((1, counters), bool), None)

    def paired(self, anchors: list[int], bins: Ints, activity: Floats) -> Grid:
        """Pair each of the axes `anchors` with as many of the others as there is room for.

        Where the axes' `bins` would make too many cells, the pairs get wider bins of the anchor. Among
        many axes there is room for few pairs, and only those of most `activity` keep a projection too.
        """
        many = len(bins) > _MOST_PAIRS
        most = _MOST_PAIRS // 8 if many else _MOST_PAIRS
        pairs: list[tuple[int, int]] = []
        for count, anchor in enumerate(anchors):
            # Counters are listed by how directly they act, so neighbours tend to act on each other.
            others = sorted(range(len(bins)), key=lambda axis: abs(axis - anchor))[1:]
            others = [axis for axis in others if (axis, anchor) not in pairs]
            pairs += [(anchor, axis) for axis in others[: (most - len(pairs)) // (len(anchors) - count)]]
        wider = 2 ** math.ceil(math.log2(max(sum(bins[a] * bins[b] for a, b in pairs) / _MOST_CELLS, 1)))
        axes = self.axes
        if wider > 1:
            axes = np.vstack([axes, axes[anchors] / wider])
            pairs = [(len(bins) + anchors.index(anchor), axis) for anchor, axis in pairs]
        alone = np.eye(len(axes), dtype=bool)
        paired = np.array([alone[first] | alone[second] for first, second in pairs])
        active = np.isin(np.arange(len(bins)), np.argsort(-activity, kind="stable")[:most])
        single = ~paired.any(0) & np.pad(active | (not many), (0, len(axes) - len(bins)))
        single |= np.isin(np.arange(len(axes)), anchors * (wider > 1))
        return Grid(axes, np.vstack([paired, alone[single]]), self.score)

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
