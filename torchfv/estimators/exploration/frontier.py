"""The scout for a network in which the counters that matter take few values together.

Each combination of those counters is then a cell. Since they decide all rates that change them, one particle
in a cell shows all its flows, and only the frontier needs particles.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_array

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.estimators.exploration.coarse import CoarseChain
from torchfv.estimators.exploration.findings import Findings, floor, last_event
from torchfv.estimators.goals import Goals
from torchfv.estimators.structure import highest_prices, moves
from torchfv.particles.partition import Partition
from torchfv.runtime import Runtime

_MARGIN = 1e-9
"""Cells this much rarer than the cost could matter only in a mode that lasts too long to be simulated."""
_FIRST_CELLS, _MOST_CELLS = 64, 200_000
"""Fewer are not worth a solve. More would take longer to solve than the ensemble takes to search."""
_WIDEST_FRONTIER = 8000
"""That of three free counters at the most cells. More counters pass it early, and little time is lost."""
_MOST_ENTRIES = 2e7
"""Moves times counters times cells in one push, which bounds its memory."""
_CELLS_PER_PUSH = 32
"""A push costs as much as this many cells, however narrow the frontier."""
_FAR_CELLS = 16_000
"""Opened beyond those that matter, to look for a second regime: 500 levels of a queue, in 0.1 s."""
_SOLVED, _SWEPT = 1.02, 1.5
"""The factors by which the scout's totals may be too high."""


def push_frontier(
    engine: Engine, runtime: Runtime, goals: Goals, counters: list[int], chains: Floats
) -> Findings | None:
    """Push outwards from `chains` until what lies beyond is negligible; None if the cells are too many."""
    scout = _Frontier(engine, runtime, goals, counters, chains)
    if not scout.reach(len(goals.leading)):
        return None
    scout.reach(len(goals.columns))
    found = scout.findings()
    return replace(found, trap=scout.trap())


class _Frontier:
    """Cells are numbered as they are met. Those that a particle has been stepped from are `_open`."""

    def __init__(
        self,
        engine: Engine,
        runtime: Runtime,
        goals: Goals,
        counters: list[int],
        chains: Floats,
    ) -> None:
        self._engine, self._runtime, self._goals, self._counters = engine, runtime, goals, counters
        self._last_event, self._work = last_event(runtime), 0
        self._widest = min(_WIDEST_FRONTIER, _MOST_ENTRIES / (len(chains) * max(moves(engine), 1)))
        self._numbers = Partition()
        self._states = [chains[:, :0]]
        self._start = np.bincount(self._meet(chains)[0]).astype(float)
        self._open: list[Ints] = []
        self._accruals: list[Floats] = []
        self._flows: list[tuple[Ints, Ints, Floats]] = []
        self._beyond = self._start
        """`[cell]`: about the probability of each cell that is not open yet, and zero for the others."""
        self._highest_prices = highest_prices(engine, goals.columns)
        self._totals, self._peaks = np.zeros((2, len(goals.columns)))

    def reach(self, columns: int) -> bool:
        """Open cells, as many again at each turn, until the first `columns` goals are all found."""
        while len(frontier := np.flatnonzero(self._beyond > self._floor(columns))):
            if not self._affordable(frontier):
                return False
            frontier = self._push_until(frontier, max(2 * self._work, _FIRST_CELLS * _CELLS_PER_PUSH))
            if len(frontier) > 4 * self._widest and not self._totals.any():
                return False
            self._solve(rough=True)
            if self._rough and self._beyond.max() <= self._floor(columns):  # Make sure before stopping.
                self._solve(rough=False)
        return True

    def _floor(self, columns: int) -> float:
        return floor(self._totals[:columns], np.maximum(self._peaks, self._highest_prices)[:columns], _MARGIN)

    def _affordable(self, frontier: Ints) -> bool:
        self._runtime.check()
        room = min(self._widest, _MOST_CELLS - self._work, self._last_event - self._runtime.events)
        return len(frontier) <= room

    def _meet(self, states: Floats) -> tuple[Ints, Ints]:
        """Return the cell of each state, and the cells among those that are new."""
        known = len(self._numbers)
        cells = self._numbers(torch.from_numpy(states[self._counters].T)).numpy()
        fresh = np.flatnonzero(cells >= known)
        new, firsts = np.unique(cells[fresh], return_index=True)
        self._states.append(states[:, fresh[firsts]])
        return cells, new

    def _push_until(self, frontier: Ints, work: int) -> Ints:
        """Push outwards until so much `work` is done in all, and return the frontier that is left."""
        self._states = [np.hstack(self._states)]
        states = self._states[0][:, frontier]
        while len(frontier) and self._work < work and self._affordable(frontier):
            frontier, states = self._push(frontier, states)
        return frontier

    def _push(self, frontier: Ints, states: Floats) -> tuple[Ints, Floats]:
        branches = self._engine.branch(states)
        assert branches is not None
        cells, new = self._meet(branches.states)
        sources, stays = frontier[branches.sources], branches.totals[TIME]
        leaves = cells != sources
        self._flows.append(
            (sources[leaves], cells[leaves], (branches.chances / stays[branches.sources])[leaves])
        )
        self._open.append(frontier)
        self._accruals.append(branches.totals[self._goals.columns] / stays)
        self._work += max(len(frontier), _CELLS_PER_PUSH)
        return new, self._states[-1]

    def _solve(self, rough: bool) -> None:
        cells, size = np.concatenate(self._open), len(self._numbers)
        sources, targets, rates = map(np.concatenate, zip(*self._flows, strict=True))
        flows = csr_array((rates, (sources, targets)), shape=(size, size))[cells]
        closed = np.ones(size)
        closed[cells] = 0
        start = np.pad(self._start, (0, size - len(self._start)))[cells]
        self._chain = CoarseChain(flows[:, cells], flows @ closed, start, self._runtime, rough)
        self._rough = rough and not self._chain.factorised
        occupancy, accruals = self._chain.occupancy, np.abs(np.hstack(self._accruals))
        self._beyond = (occupancy / np.maximum(flows.sum(1), 1e-300)) @ flows * closed
        self._totals, self._peaks = accruals @ occupancy, accruals.max(1)

    def findings(self) -> Findings:
        if self._rough:
            self._solve(rough=False)
        chain, states = self._chain, np.hstack(self._states)[:, np.concatenate(self._open)]
        found = Findings.of(
            self._engine, chain, states, np.hstack(self._accruals), np.ones(len(states)), self._runtime.rng
        )
        return replace(
            found,
            least=found.least / (_SOLVED if chain.factorised else _SWEPT),
            exhaustive=chain.factorised,
            empty=[column for column in self._goals.required if not found.totals[column]],
        )

    def trap(self) -> Floats | None:
        """A state with no way back to speak of. A tail may rise again, so a small search goes further."""
        trap, cells = self._chain.trap(), np.concatenate(self._open)
        frontier = np.setdiff1d(np.arange(len(self._numbers)), cells)
        if trap is None and len(frontier) and self._work < _FAR_CELLS:
            with suppress(InputError), np.errstate(all="ignore"):  # Far out, a network need not make sense.
                self._push_until(frontier, self._work + _FAR_CELLS)
                self._solve(rough=True)
                trap, cells = self._chain.trap(), np.concatenate(self._open)
        return None if trap is None else np.hstack(self._states)[:, cells[trap]]
