"""When a finite chain first leaves its states: how likely by a time, and how long it takes on average.

Rates are only ever added and multiplied, so a tiny probability is as accurate as a large one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.special import gammaln, pdtrc, xlogy

from torchfv.arrays import Floats
from torchfv.exact import OutOfRange, TooLarge
from torchfv.exact.budget import check_clock
from torchfv.exact.elimination import Elimination
from torchfv.exact.space import Effort
from torchfv.exact.steady import Graph

POINTS = 64
"""The times, evenly spaced up to the horizon, at which the probabilities are found."""

_ERROR = 1e-7
"""Relative, in the probability of the first exit at the horizon."""
_STEP_OVERHEAD = 3000
"""A step of uniformisation costs as much as this many edges, however few there are."""
_QUICK, _SHARE_OF_EFFORT = 1e8, 0.1
"""In edges times steps: what takes a tenth of a second, and the most as a share of `Effort.operations`."""
_CURVE_ERROR, _CURVE_HALVINGS = 1e-3, 3
"""The earlier points have had fewer steps. They are only drawn, so they get this accuracy or this effort."""
_MOST_HALVINGS = 7
"""Of the implicit step, which makes 8,192 of them."""


@dataclass(frozen=True, eq=False)
class Passage:
    """A chain that starts in state 0 and ends when it leaves `graph`, by one of several exits."""

    graph: Graph
    rates: Floats  # [edge]
    exits: Floats  # [exit, state]
    effort: Effort

    def may_never_end(self) -> bool:
        """Whether some state leads to no exit."""
        size, leaving = self.graph.size, np.flatnonzero(self.exits.any(0))
        backwards = np.r_[self.graph.target, np.full(len(leaving), size)], np.r_[self.graph.source, leaving]
        matrix = csr_array((np.ones(len(backwards[0])), backwards), shape=(size + 1, size + 1))
        return len(csgraph.breadth_first_order(matrix, size, return_predecessors=False)) <= size

    def mean_time(self) -> tuple[float, Floats]:
        """The mean time until the end, and the probability `[exit]` of each exit."""
        self.effort.check(self.graph)
        with np.errstate(all="ignore"):
            elimination = Elimination(self.graph.fronts, self.rates, self.exits.sum(0))
            accrual = np.column_stack([np.ones(self.graph.size), self.exits.T])
            time, *chances = elimination.gathered(accrual)[0]
        if not math.isfinite(time):
            raise OutOfRange("the mean time is above 1e308, where floats cannot hold it")
        return float(time), np.array(chances)

    def by_time(self, horizon: float) -> Floats:
        """`[exit, point]`: the probability of having left by each exit, at `POINTS` times up to `horizon`."""
        leaving = np.bincount(self.graph.source, self.rates, self.graph.size) + self.exits.sum(0)
        pace = 1.02 * float(leaving.max()) or 1.0  # The margin keeps rounding out of the chance of staying.
        work = pace * horizon * (len(self.rates) + _STEP_OVERHEAD)
        if work > _QUICK:
            try:
                return self._extrapolated(horizon)
            except TooLarge:
                if work > _SHARE_OF_EFFORT * self.effort.operations:
                    raise
        return self._uniformised(horizon, pace, leaving)

    def _uniformised(self, horizon: float, pace: float, leaving: Floats) -> Floats:
        """Jensen's method (1953): steps of a chain in discrete time, whose number is Poisson."""
        graph, mean = self.graph, pace * horizon
        moves = csr_array((self.rates / pace, (graph.target, graph.source)), shape=(graph.size,) * 2)
        stays, exits = 1 - leaving / pace, self.exits / pace
        masses, left = np.eye(1, graph.size)[0], [np.zeros(len(exits))]

        def chances(means: Floats) -> Floats:
            steps, ended = np.arange(len(left)), np.array(left).cumsum(0)
            return np.array([np.exp(xlogy(steps, m) - m - gammaln(steps + 1)) @ ended for m in means]).T

        while len(left) < mean or pdtrc(len(left) - 1, mean) > _ERROR**2 * chances(np.array([mean]))[0, 0]:
            for _ in range(POINTS + len(left) // 50):
                check_clock()
                left.append(exits @ masses)
                masses = stays * masses + moves @ masses
        return chances(mean * np.arange(1, POINTS + 1) / POINTS)

    def _extrapolated(self, horizon: float) -> Floats:
        """Implicit Euler steps, whose length need not shrink with the rates, and Richardson's extrapolation.

        The error of the logarithms is a series in the step, so each halving of it removes one more term.
        """
        self.effort.check(self.graph)
        last: list[Floats] = []
        for halvings in range(_MOST_HALVINGS + 1):
            row = [np.log(np.maximum(self._implicit(horizon, 2**halvings), np.finfo(float).tiny))]
            for order, earlier in enumerate(last, 1):
                row.append(row[-1] + (row[-1] - earlier) / (2**order - 1))
            gaps = np.abs(row[-1][0] - last[-1][0]) if last else np.ones(1)
            if gaps[-1] <= _ERROR and (gaps.max() <= _CURVE_ERROR or halvings >= _CURVE_HALVINGS):
                chances = np.exp(np.minimum.accumulate(np.minimum(row[-1], 0)[:, ::-1], axis=1)[:, ::-1])
                return np.where(chances > 1e-300, chances, 0.0)
            last = row
        raise TooLarge("the horizon holds too many events, and the probability turns too sharply, to solve")

    def _implicit(self, horizon: float, steps_a_point: int) -> Floats:
        """`[exit, point]`, were the horizon a sum of exponential times, one for each step."""
        ticking = POINTS * steps_a_point / horizon
        elimination = Elimination(self.graph.fronts, self.rates, self.exits.sum(0) + ticking)
        masses, left = np.eye(1, self.graph.size)[0], []
        for _ in range(POINTS * steps_a_point):
            check_clock()
            times = elimination.occupation(masses)
            masses = ticking * times
            left.append(self.exits @ times)
        return np.array(left).cumsum(0)[steps_a_point - 1 :: steps_a_point].T
