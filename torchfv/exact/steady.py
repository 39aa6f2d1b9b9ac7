"""The steady state of a finite chain in continuous time, and the values of its states."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from torchfv.arrays import Bools, Floats, Ints
from torchfv.errors import InputError
from torchfv.exact import OutOfRange
from torchfv.exact.budget import call, check_clock
from torchfv.exact.dissection import Front, dissect
from torchfv.exact.elimination import Elimination
from torchfv.jit import jit
from torchfv.model.search import closed_classes

_ROOT_SHARE = 1e-4
"""The root must be at least this likely, next to the likeliest state."""


@dataclass(frozen=True, eq=False)
class Graph:
    """The states of a chain that starts in state 0, and the edges that it may take."""

    states: Floats  # [coordinate, state] they only guide the order of elimination
    source: Ints  # [edge]
    target: Ints  # [edge]

    @property
    def size(self) -> int:
        return self.states.shape[1]

    @cached_property
    def fronts(self) -> list[Front]:
        return dissect(self.states, self.source, self.target)


class SteadyState:
    """The long-run behaviour of a chain, found from the excursions away from one likely state, the root.

    Args:
        graph: the states and the edges.
        rates: `[edge]`, of which some may be zero.
        costs: `[state]`, per unit time.
    """

    def __init__(self, graph: Graph, rates: Floats, costs: Floats) -> None:
        self.graph, self._rates, self._costs = graph, rates, costs
        live = rates > 0
        matrix = csr_array((rates[live], (graph.source[live], graph.target[live])), (graph.size,) * 2)
        recurrent = _recurrent_state(matrix)
        self._returns = _reachable(matrix.T, recurrent)
        self.probabilities = self._settle(matrix, recurrent)
        self.cost_rate = float(self.probabilities @ costs)

    @cached_property
    def values(self) -> Floats:
        """`[state]`: the extra cost of starting there and not at the root; NaN if it never leads there."""
        return self._until_root[0] - self._until_root[1]

    @cached_property
    def value_sizes(self) -> Floats:
        """`[state]`: the size of the terms of `values`, which its rounding errors are proportional to."""
        return np.abs(self._until_root).sum(0)

    def scores(self, slopes: Iterable[Floats]) -> Floats:
        """`[state, parameter]`: d log probability / d parameter, given for each d rates / d it `[edge]`."""
        source, target, size = self.graph.source, self.graph.target, self.graph.size
        flows = (self.probabilities[source] * slope for slope in slopes)
        gains = [np.bincount(target, flow, size) - np.bincount(source, flow, size) for flow in flows]
        surplus = np.array(gains, dtype=float).reshape(-1, size).T.copy()
        surplus[self._root] = 0
        shift, mass = self._elimination.occupation(surplus), self.probabilities[:, None]
        return np.divide(shift, mass, out=np.zeros_like(shift), where=mass > 0) - shift.sum(0)

    @cached_property
    def _until_root(self) -> Floats:
        """`[2, state]`: the cost until the root is reached, and what that time costs on average."""
        accrual = np.column_stack([self._costs, np.full(len(self._costs), self.cost_rate)])
        accrual[self._root] = 0
        return np.where(self._returns, self._elimination.gathered(accrual).T, np.nan)

    def _settle(self, graph: csr_array, root: int) -> Floats:
        """Pick the root and return the probabilities. Seen from an unlikely root they could overflow."""
        for steps in (4, 100, 2500):  # for each state; a longer walk is needed only if the last overflowed
            arrays = graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data
            check_clock()
            root = call(_most_visited, *arrays, root, min(steps * (graph.shape[0] + 500), 3 * 10**7))
            mass = self._masses(root)
            if np.isfinite(mass).all():
                if mass.max() * _ROOT_SHARE > 1:
                    mass = self._masses(int(mass.argmax()))
                return mass / mass.sum()
        raise OutOfRange("the probabilities span over 300 decades, which floats cannot hold")

    def _masses(self, root: int) -> Floats:
        """Eliminate the chain stopped at `root`, and return each probability over the root's."""
        source, target, size = self.graph.source, self.graph.target, self.graph.size
        moving = self._returns & (np.arange(size) != root)
        rates = self._rates * moving[source]
        exits = np.bincount(source, rates * ~moving[target], size) + ~moving
        inflow = np.bincount(target, self._rates * (source == root), size)
        with np.errstate(all="ignore"):
            self._root = root
            self._elimination = Elimination(self.graph.fronts, rates * moving[target], exits.astype(float))
            mass = self._elimination.occupation(inflow.astype(float))
        mass[root] = 1.0
        return mass


def _reachable(graph: csr_array, start: int) -> Bools:
    reached = np.zeros(graph.shape[0], dtype=bool)
    reached[csgraph.breadth_first_order(graph, start, return_predecessors=False)] = True
    return reached


def _recurrent_state(graph: csr_array) -> int:
    """A state of the one closed set that state 0 leads to."""
    sources, targets = graph.nonzero()
    traps = closed_classes(sources, targets, graph.shape[0])
    if len(traps) > 1:
        traps = traps[_reachable(graph, 0)[traps]]
    if len(traps) > 1:
        raise InputError(
            f"policy: under it the chain gets stuck in one of {len(traps)} separate sets of states, "
            "so it has no one steady state"
        )
    return int(traps[0])


@jit()
def _most_visited(starts: Ints, targets: Ints, rates: Floats, state: int, steps: int) -> int:
    """Where a run of the chain spends the most time in its second half."""
    times, stream = np.zeros(len(starts) - 1), 1
    for step in range(steps):
        total = 0.0
        for edge in range(starts[state], starts[state + 1]):
            total += rates[edge]
        if total == 0:
            return state
        times[state] += (2 * step >= steps) / total
        stream = stream * 48271 % 2147483647
        edge, left = starts[state], total * stream / 2147483647
        while left > rates[edge] and edge + 1 < starts[state + 1]:
            left -= rates[edge]
            edge += 1
        state = targets[edge]
    return int(times.argmax())
