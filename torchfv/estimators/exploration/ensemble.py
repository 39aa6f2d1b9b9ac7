"""The scout for a simulator with few whole-numbered states: a weighted ensemble (Huber and Kim 1996).

1. Before each step, regroup the particles so that a few are in every cell that is not negligible.
2. After an epoch of steps, solve the chain of the flows that they made.
3. Give each cell its probability under that chain, which a slow mode would take long to get (Bhatt et al.
   2010), and run an epoch twice as long, until one meets next to no new cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import COST
from torchfv.engine.interface import Engine
from torchfv.engine.score import Table
from torchfv.estimators.exploration.coarse import CoarseChain
from torchfv.estimators.exploration.findings import TOO_HIGH, Findings, floor, last_event
from torchfv.estimators.goals import RAREST
from torchfv.particles.partition import Partition
from torchfv.particles.population import Population
from torchfv.runtime import Runtime

_PER_CELL, _FEW_PARTICLES, _MOST_PARTICLES = 4, 4096, 2**15
"""Four particles keep a cell alive. A step of few particles is no quicker, so then each cell gets more."""
_CELLS_A_DEVIATION = 16
"""Cells are single states, unless that would put more than this many in a standard deviation."""
_MARGIN = 1e-15
"""Cells this much rarer than the cost are left alone. A simulator may have a far higher cost unseen."""
_FIRST_STEPS, _MOST_EVENTS = 64, 3e7
"""The shortest epoch, and all of them together: about ten seconds."""
_NEW = 0.01
"""The search goes on while an epoch adds more than this share to the cells that matter."""
_MOVING = 0.3
"""A step takes as many jumps as bring this share of the particles to another cell."""
_MOST_FILLED_AXES = 3
"""Many axes are mostly flags, of which few combinations exist, so a neighbour is seldom a state at all."""


def search_cells(engine: Engine, runtime: Runtime, chains: Floats) -> Findings | None:
    """Search from the typical `chains` `[counter, chain]`; None if the cells are too many."""
    ensemble, steps, earlier = _Ensemble(engine, runtime, chains), _FIRST_STEPS, np.zeros(engine.columns.size)
    last = min(last_event(runtime), runtime.events + _MOST_EVENTS)
    while True:
        known, before = len(ensemble.partition), runtime.events
        if not ensemble.run_epoch(steps, last):
            return None
        found = ensemble.findings()
        new = np.mean(ensemble.cells[ensemble.chain.occupancy > 100 * ensemble.floor] >= known)
        steady = new <= _NEW and abs(found.totals[COST]) <= TOO_HIGH * earlier[COST]
        if steady or runtime.events + 2 * (runtime.events - before) > last:
            return replace(found, least=np.minimum(found.least, earlier) / TOO_HIGH)
        steps, earlier = 2 * steps, np.abs(found.totals)


@dataclass(frozen=True)
class _Placed(Population):
    cells: Tensor


class _Ensemble:
    """After an epoch, it has the `cells` from which steps were taken, and their `chain`."""

    def __init__(self, engine: Engine, runtime: Runtime, chains: Floats) -> None:
        self._engine, self._runtime, self.floor = engine, runtime, RAREST
        self._widths = 2.0 ** np.floor(np.log2(np.maximum(chains.std(1) / _CELLS_A_DEVIATION, 1.0)))
        self.partition, self._states = Partition(torch.from_numpy(self._widths)), [chains[:, :0]]
        start = Population.at(torch.from_numpy(chains.T))
        self._population = _Placed(start.states, start.weights, self._place(start.states))
        moved = (
            self._place(engine.step(self._population.states, runtime.seeds(1)[0]).states)
            != self._population.cells
        )
        self._jumps = max(int(_MOVING / max(float(moved.double().mean()), 0.005)), 1)

    def run_epoch(self, steps: int, last: float) -> bool:
        """Take `steps` steps, or go on to the event `last`. Say whether the cells were few enough."""
        flows, sums = csr_array((0, 0)), np.zeros((4, 0))
        for _ in range(steps):
            self._runtime.check()
            if not self._regroup():
                return False
            sources, weights = self._population.cells.numpy(), self._population.weights.numpy()
            costs, times = self._step()
            size = len(self.partition)
            flows.resize(size, size)
            flows += csr_array((weights, (sources, self._population.cells.numpy())), (size, size))
            parts = None, weights, weights * costs, weights * times
            sums = np.pad(sums, ((0, 0), (0, size - sums.shape[1])))
            sums += [np.bincount(sources, part, size) for part in parts]
            if self._runtime.events >= last:
                break
        self._solve(flows, *sums)
        return True

    def findings(self) -> Findings:
        states = np.hstack(self._states)[:, self.cells]
        found = Findings.of(
            self._engine, self.chain, states, self._costs[None], self._widths, self._runtime.rng
        )
        return replace(found, table=found.table and _filled(found.table))

    def _place(self, states: Tensor) -> Tensor:
        """The cell of each of `states`. The first state that is met in a cell stands for it."""
        known, cells = len(self.partition), self.partition(states)
        fresh = np.flatnonzero(cells.numpy() >= known)
        self._states.append(states.numpy()[fresh[np.unique(cells.numpy()[fresh], return_index=True)[1]]].T)
        return cells

    def _regroup(self) -> bool:
        shares = (self._population.masses(self._population.cells) / self.floor).clamp_(max=1)
        if 2 * (needed := float(shares.sum())) > _MOST_PARTICLES:
            return False
        each = np.clip(_PER_CELL, min(_FEW_PARTICLES / needed, 64), _MOST_PARTICLES / needed)
        self._population = self._population.regroup(
            self._population.cells, float(each) * shares, self._runtime.rng
        )
        return True

    def _step(self) -> tuple[Floats, Floats]:
        """Move the particles, and return the costs and the times of their first jumps."""
        first = step = self._engine.step(self._population.states, self._runtime.seeds(1)[0])
        for seed in self._runtime.seeds(math.ceil((self._jumps - 1) * (0.5 + self._runtime.rng.random()))):
            step = self._engine.step(step.states, seed)
        self._population = replace(self._population, states=step.states, cells=self._place(step.states))
        return first.costs.numpy(), first.durations.numpy()

    def _solve(self, flows: csr_array, visits: Floats, masses: Floats, costs: Floats, times: Floats) -> None:
        self.cells: Ints = np.flatnonzero(masses)
        cells, observed = self.cells, masses[self.cells] / masses.sum()
        rates = csr_array(flows[cells][:, cells] / masses[cells, None])
        rates.setdiag(0)
        rates.eliminate_zeros()
        # From some cells no way back has been seen. Take it that one more visit would have shown one.
        parts = csgraph.connected_components(rates, connection="strong")[1]
        leaks = (parts != parts[observed.argmax()]) / np.bincount(parts, visits[cells])[parts]
        self.chain = CoarseChain(rates, leaks, observed, self._runtime)
        occupancy = self.chain.occupancy
        self._costs = costs[cells] / masses[cells] / (occupancy @ (times[cells] / masses[cells]) or 1.0)
        sizes = np.abs(self._costs)[None]
        self.floor, corrections = floor(sizes @ occupancy, sizes.max(1), _MARGIN), np.ones(len(masses))
        corrections[cells] = occupancy / observed
        weights = self._population.weights * torch.from_numpy(corrections)[self._population.cells]
        self._population = replace(self._population, weights=weights)


def _filled(known: Table) -> Table:
    """Give cells next to visited ones their neighbours' mean. A hole would drop particles off the ladder."""
    if len(known.cells) > _MOST_FILLED_AXES:
        return known
    steps = np.eye(len(known.cells), dtype=np.int64)
    around = np.hstack([known.cells, *(known.cells + step[:, None] for step in (*steps, *-steps))])
    around = around.clip(known.cells.min(1)[:, None], known.cells.max(1)[:, None])
    cells, places = np.unique(around, axis=1, return_inverse=True)
    values = np.bincount(places, np.tile(known.values, 2 * len(steps) + 1)) / np.bincount(places)
    values[places[: len(known.values)]] = known.values
    return replace(known, cells=cells, values=values)
