"""What a stretch of the weighted ensemble saw, and the probabilities and values that follow from it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from torchfv.arrays import Floats, Ints
from torchfv.estimators.exploration import kernels
from torchfv.estimators.exploration.coarse import CoarseChain, excess
from torchfv.estimators.exploration.numbering import Numbering
from torchfv.jit import call
from torchfv.runtime import Runtime

_BACKWARD_EFFORT = 0.5
"""The cost fades as it is passed back, so sweeps always get through."""


class Flows:
    """Sums over steps. A particle's *home* is the least likely of its cells, and flows go from home to home.

    Args:
        columns: how many totals accrue.
        markov: whether a cell holds all that decides the next step. The chain of the flows can then be run
            on to its steady state. Otherwise that chain could be wrong by many orders, since it would take
            the particles that rush ahead for typical ones, and the weights are believed as they are.
    """

    def __init__(self, columns: int, markov: bool, runtime: Runtime) -> None:
        self.markov, self._runtime, self._pairs, self._steps = markov, runtime, Numbering(runtime), 0
        self._masses, self._flows, self._accruals = np.zeros(0), np.zeros(0), np.zeros((0, columns))
        self._stays, self._visits, self._size = np.zeros(0), np.zeros(0), 0

    def homes(self, cells: Ints, masses: Floats) -> Ints:
        """Count the present `masses` of all cells, and pick from each particle's `cells`."""
        self._size, self._masses = len(masses), _grown(self._masses, len(masses))
        self._masses[: len(masses)] += masses
        return call(self._runtime, kernels.lightest, cells, self._masses)

    def unvisited(self, homes: Ints) -> Ints:
        """One particle for each of `homes` from which no step has been counted."""
        self._visits = _grown(self._visits, self._size)
        new = np.flatnonzero(self._visits[homes] == 0)
        return new[np.unique(homes[new], return_index=True)[1]]

    def add(self, homes: Ints, weights: Floats, totals: Floats, arrived: Ints, moved: Floats) -> None:
        """Count a step from `homes` to `arrived`, in which the weights went from `weights` to `moved`."""
        pairs, size, self._steps = self._pairs((homes << 32) + arrived), self._size, self._steps + 1
        self._flows, self._accruals = _grown(self._flows, len(self._pairs)), _grown(self._accruals, size)
        self._stays, self._visits = _grown(self._stays, size), _grown(self._visits, size)
        call(self._runtime, kernels.accrue, self._accruals, homes, weights, totals)
        np.add.at(self._flows, pairs, moved)
        np.add.at(self._stays, homes, weights)
        np.add.at(self._visits, homes, 1.0)

    # The rest is for when the last step has been added. Arrays are `[cell]`.

    @property
    def masses(self) -> Floats:
        """The mean weight in each cell, whether as a home or not."""
        return self._masses[: self._size] / (self._steps + 1)

    @cached_property
    def accruals(self) -> Floats:
        """`[column, cell]`: the sizes of what accrues in a step from each home."""
        return self._accruals[: self._size].T / self._divisor

    @cached_property
    def occupancy(self) -> Floats:
        """The probability of each home."""
        return self._forwards.occupancy if self.markov else self._observed

    @cached_property
    def corrections(self) -> Floats:
        """The factors that bring the weights of the particles in each home to its probability."""
        return np.divide(self.occupancy, self._observed, out=np.ones(self._size), where=self._observed > 0)

    def importance(self, costs: Floats) -> Floats:
        """How much of `costs` lies ahead of each home, beyond what is typical."""
        if self.markov or not costs.any():
            return self._forwards.importance(costs)
        # Pass the cost back along the flows to where it came from, fading over the length of the stretch.
        sources, targets, flows = self._edges
        inflows = np.bincount(targets, flows, self._size)
        back = self._matrix(targets, sources, flows / inflows[targets])
        fading = np.where(inflows > 0, 1 / self._steps, 1.0)
        start = costs * self._observed
        shares = CoarseChain(back, fading, start, self._runtime, _BACKWARD_EFFORT, insist=False).occupancy
        return excess(shares / np.where(self._observed > 0, self._observed, np.inf), self._observed)

    @cached_property
    def _divisor(self) -> Floats:
        return np.where(self._stays[: self._size] > 0, self._stays[: self._size], 1.0)

    @cached_property
    def _observed(self) -> Floats:
        return self._stays[: self._size] / self._stays.sum()

    @cached_property
    def _edges(self) -> tuple[Ints, Ints, Floats]:
        sources, targets, flows = (
            self._pairs.keys >> 32,
            self._pairs.keys % 2**32,
            self._flows[: len(self._pairs)],
        )
        kept = (self._stays[targets] > 0) & (flows > 0)
        return sources[kept], targets[kept], flows[kept]

    def _matrix(self, rows: Ints, columns: Ints, rates: Floats) -> csr_array:
        leaves = rows != columns
        return csr_array((rates[leaves], (rows[leaves], columns[leaves])), shape=(self._size, self._size))

    @cached_property
    def _forwards(self) -> CoarseChain:
        sources, targets, flows = self._edges
        rates = self._matrix(sources, targets, flows / self._divisor[sources])
        # From some homes no way back has been seen. Take it that one more visit would have shown one.
        parts = csgraph.connected_components(rates, connection="strong")[1]
        visits = np.bincount(parts, self._visits[: self._size])[parts]
        leaks = (parts != parts[self._observed.argmax()]) / np.maximum(visits, 1.0)
        return CoarseChain(rates, leaks, self._observed, self._runtime)


def _grown(sums: Floats, size: int) -> Floats:
    """`sums`, with zeros after it if it has fewer than `size` rows."""
    return sums if len(sums) >= size else np.concatenate([sums, np.zeros((size, *sums.shape[1:]))])
