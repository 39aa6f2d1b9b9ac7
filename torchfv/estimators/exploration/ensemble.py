"""The scout for any system: a weighted ensemble (Huber and Kim 1996) on several projections at once.

After each step, particles are split and thinned by weight so that a few stay in every cell that has any.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.engine.score import LoadFunction
from torchfv.engine.walk import Band, Particles, Walk
from torchfv.estimators import structure
from torchfv.estimators.exploration import kernels
from torchfv.estimators.exploration.epoch import Epoch
from torchfv.estimators.exploration.findings import (
    Findings,
    floor,
    rarest,
    signs,
)
from torchfv.estimators.exploration.flows import Flows
from torchfv.estimators.exploration.grid import Grid
from torchfv.estimators.exploration.numbering import Numbering
from torchfv.estimators.goals import RAREST, Goals
from torchfv.jit import call
from torchfv.runtime import Runtime

_FORCED = 0.1
"""The odds on the unlikely jumps: a cell sees one every few steps, and the other weights barely change."""
_PER_CELL, _FEW_PARTICLES, _MOST_PARTICLES = 4, 4096, 2**15
"""Four particles keep a cell alive. A step of few particles is no quicker, so then each cell gets more."""
_MARGIN, _UNPRICED_MARGIN = 1e-6, 1e-15
"""Cells this much rarer than a total are left alone. A black box may have a far higher cost than any seen."""
_FIRST_STEPS, _SNAPSHOTS = 64, 12
"""The shortest epoch, and the steps of each whose particles are kept: some fifty a cell, for its mean."""
_SNAPSHOT_ROWS = 300
"""The most counters in all those steps together, which keeps them to some tens of megabytes."""
_WORK = 6e8
"""Particle steps times projections, within which the epochs of a search must fit: about ten seconds."""
_OVERTIME = 6.0
"""A cheap cost is found long before a costlier one that is slow to build up. So while an axis that the totals
read is still rising, the search of single axes may take this many times its work."""
_STEP_OVERHEAD, _PARTICLE_OVERHEAD, _JUMP_COST = 10_000, 3, {True: 1, False: 15}
"""What a step, a particle's step and a fast or slow jump cost besides, in the same units."""
_RISEN, _STILL_RISING = 20.0, 0.01
"""A search goes on while over this share of the cells get that many times the weight of the epoch before.
Up to as many again count as noise, if as many fall."""
_MOVES_PER_STEP, _COUNTERS_PER_JUMP = (0.3, 2.0), 4
"""Particles take as many jumps to a step as change the busiest axis between these many times. Within that,
they take one for this many counters, since the cells of a wide network take long to find."""
_PART = 2**17
"""The counters of all the particles that one thread takes through a step's jumps: some milliseconds' work."""


class _Crowded(Exception):
    """The cells of the whole state are too many to hold particles in each."""


def search_cells(
    engine: Engine, runtime: Runtime, goals: Goals, chains: Floats, last_event: float
) -> Findings | None:
    """Search a black box on cells of its whole state; None if those are too many."""
    counters, grid, jumps = _layout(engine, runtime, goals, chains, None)
    ensemble = _Ensemble(engine, runtime, goals, chains, jumps, last_event)
    try:
        return ensemble.search(grid.joint(len(counters)), _WORK, markov=True).findings(counters, runtime)
    except _Crowded:
        return None


def search_axes(
    engine: Engine,
    runtime: Runtime,
    goals: Goals,
    chains: Floats,
    score: LoadFunction | None,
    last_event: float,
) -> Findings:
    """Climb each axis alone. That finds a cost which has one cause, and may fall short of others."""
    counters, grid, jumps = _layout(engine, runtime, goals, chains, score)
    ensemble, watched = (
        _Ensemble(engine, runtime, goals, chains, jumps, last_event),
        _watched(engine, goals, grid),
    )
    epoch = ensemble.search(grid, _WORK if len(counters) == 1 else _WORK / 2, watched=watched)
    return replace(epoch.findings(counters, runtime), unexplored=_chief_counter(grid, epoch.rising * watched))


def _layout(
    engine: Engine, runtime: Runtime, goals: Goals, chains: Floats, score: LoadFunction | None
) -> tuple[list[int], Grid, float]:
    """The counters that matter, their cells, and the jumps to a step."""
    counters = structure.influences(engine, goals.columns)
    after = engine.step(chains, runtime.seeds(1)[0]).states
    grid = Grid.around(structure.loads(engine), counters, score, chains, after)
    busiest = max((grid.positions(chains) != grid.positions(after)).mean(1).max(), 0.005)
    jumps = np.clip(len(counters) / _COUNTERS_PER_JUMP, *np.divide(_MOVES_PER_STEP, busiest))
    return counters, grid, float(jumps)


def _watched(engine: Engine, goals: Goals, grid: Grid) -> Bools:
    """`[axis]`: whether it is a sum of counters that the required totals read. A black box may read any."""
    unread = np.arange(grid.axes.shape[1]) == len(engine.initial)
    if structure.moves(engine):
        unread[:-1] = ~structure.reads(engine, goals.required).any(0)
    return np.count_nonzero(grid.axes[:, unread], axis=1) == 0


def _chief_counter(grid: Grid, masses: Floats) -> int | None:
    """A counter of the plainest of the axes that have `masses`, and then of the heaviest."""
    axis = np.lexsort([-masses, np.count_nonzero(grid.axes, axis=1), masses == 0])[0]
    return int(np.abs(grid.axes[axis]).argmax()) if masses[axis] else None


class _Ensemble:
    def __init__(
        self, engine: Engine, runtime: Runtime, goals: Goals, chains: Floats, jumps: float, last_event: float
    ) -> None:
        self._engine, self._runtime, self._goals, self._last_event = engine, runtime, goals, last_event
        self._states, self._weights = chains, np.full(chains.shape[1], 1 / chains.shape[1])
        self._jumps, self._floor, self._columns = max(int(jumps), 1), RAREST, [*goals.columns, TIME]
        self._stakes = structure.stakes(engine, goals.columns)
        unpriced = (np.array(goals.columns) == COST) & (not structure.moves(engine))
        self._margins = np.where(unpriced, _UNPRICED_MARGIN, _MARGIN)

    def search(self, grid: Grid, work: float, markov: bool = False, watched: Bools | bool = False) -> Epoch:
        """Run epochs of doubling length until the weights have stopped rising, and return the last.

        The `watched` projections may get overtime.
        """
        runtime, numbers, steps = self._runtime, Numbering(self._runtime), _FIRST_STEPS
        totals, masses, least_work = np.zeros(self._engine.columns.size), np.zeros(0), work - _OVERTIME * work
        while True:
            before = runtime.events
            epoch = self._epoch(grid, numbers, Flows(len(self._columns), markov, runtime), steps, totals)
            events, width = runtime.events - before, len(grid.projections) + len(self._states) / 2
            cost = (
                events / self._jumps * (width + _PARTICLE_OVERHEAD) + events * _JUMP_COST[self._engine.fast]
            )
            cost += steps * _STEP_OVERHEAD
            now = epoch.flows.occupancy if markov else epoch.flows.masses
            masses = np.pad(masses, (0, len(now) - len(masses)))
            # The chain needs no time to raise a weight, so with it only new cells count.
            kept = now > 100 * self._floor
            risen = (masses == 0 if markov else now > _RISEN * masses)[kept].mean()
            noise = min((masses > _RISEN * now)[kept].mean(), _STILL_RISING) * (not markov)
            steady = epoch.totals <= _RISEN / 4 * totals
            settled = steady[self._goals.sought].all() and risen - noise <= _STILL_RISING
            work, totals, masses = work - cost, epoch.totals, now
            done = settled or work < 2 * cost
            overtime = (epoch.rising * watched).any() and work - cost > least_work
            if (done and not overtime) or runtime.events >= self._last_event:
                return epoch
            steps *= 1 if done else 2
            del epoch  # Its particles would double the memory of the next.

    def _epoch(self, grid: Grid, numbers: Numbering, flows: Flows, steps: int, earlier: Floats) -> Epoch:
        runtime = self._runtime

        def place() -> tuple[Ints, Floats, Ints]:
            cells = numbers(call(runtime, kernels.hashes, grid.positions(self._states), grid.projections))
            masses = np.zeros(len(numbers))
            call(runtime, kernels.add, masses, cells, self._weights)
            return cells, masses, flows.homes(cells, masses)

        # At random steps, since a fixed stride could see only one phase of a periodic chain.
        count = int(np.clip(_SNAPSHOT_ROWS // len(self._states), 2, _SNAPSHOTS))
        due, snapshots = {0, *runtime.rng.choice(steps, count, replace=False).tolist()}, []
        lowest, highest = np.zeros((2, len(self._columns)))
        cells, masses, homes = place()
        known = len(numbers)
        for step in range(steps):
            runtime.check()
            known = len(numbers) if step == steps // 2 else known  # Later cells are new.
            homes = homes[self._resample(cells, masses, flows.markov)]
            weights, accrued = self._weights, self._step()
            lowest, highest = np.minimum(lowest, accrued.min(1)), np.maximum(highest, accrued.max(1))
            cells, masses, arrived = place()
            flows.add(homes, weights, accrued, arrived, self._weights)
            homes, spent = arrived, runtime.events >= self._last_event
            kept = slice(None) if step in due else flows.unvisited(homes)
            snapshots.append(
                (self._states[:, kept], self._weights[kept], cells[:, kept].astype(np.int32), homes[kept])
            )
            if spent:
                break
        means, (totals, sign) = flows.accruals @ flows.occupancy, np.zeros((2, self._engine.columns.size))
        totals[self._goals.columns], sign[self._columns] = (
            means[:-1] / (means[-1] or 1.0),
            signs(lowest, highest),
        )
        peaks = np.maximum(np.maximum(highest, -lowest)[:-1], self._stakes * means[-1])
        first = slice(len(self._goals.sought))
        self._floor = floor(means[first], peaks[first], self._margins[first])
        # Slow modes would take long to get their weight, which the chain has at once (Bhatt et al. 2010).
        self._weights = self._weights * flows.corrections[homes]
        states, weights, cells, homes = map(np.hstack, zip(*snapshots, strict=True))
        snapshots.clear()
        kept = np.flatnonzero((flows.occupancy[homes] > 0) & (weights > 0))
        weights = (weights / np.bincount(homes, weights)[homes] * flows.occupancy[homes])[kept]
        required = means[: len(self._goals.required)]
        rising = flows.masses * (flows.masses > rarest(required, peaks[: len(required)]))
        rising[:known] = 0.0
        return Epoch(
            grid,
            self._goals,
            flows,
            totals,
            sign,
            earlier,
            states[:, kept],
            weights,
            cells[:, kept],
            homes[kept],
            rising[cells].max(1),
        )

    def _resample(self, cells: Ints, masses: Floats, whole: bool) -> Ints:
        """Give each particle a share of the weight of its lightest cell, and return the parents."""
        runtime = self._runtime
        lightest = call(runtime, kernels.lightest, cells, masses)
        targets = np.maximum(masses[lightest], self._floor)
        needed = float((self._weights / targets).sum())
        if 2 * needed > _MOST_PARTICLES:  # Even two to a cell would be too many, so give up the rarest.
            if whole:
                raise _Crowded
            self._floor = float(np.quantile(targets, 0.05))
            targets = np.maximum(targets, self._floor)
        targets /= np.clip(_PER_CELL, min(_FEW_PARTICLES / needed, 64), max(_MOST_PARTICLES / needed, 2))
        phases = runtime.rng.random(len(masses))
        parents = np.repeat(
            np.arange(len(targets)), call(runtime, kernels.split, lightest, self._weights / targets, phases)
        )
        self._states, self._weights = self._states.take(parents, axis=1), targets[parents]
        return parents

    def _step(self) -> Floats:
        """Move the particles, and return what they accrue in the first jump, `[column, particle]`."""
        step = self._engine.step(self._states, self._runtime.seeds(1)[0], _FORCED, self._columns)
        self._states, self._weights = step.states, self._weights * step.weights
        if self._jumps > 1:
            more = math.ceil(self._jumps * (0.5 + self._runtime.rng.random()))
            parts = np.array_split(step.states, -(-step.states.size // _PART), axis=1)
            pairs = zip(parts, self._runtime.seeds(len(parts)), strict=True)
            walks = [Walk(Particles.at(part), seed, more) for part, seed in pairs]
            traces = self._engine.spread(partial(self._engine.walk, Band()), walks, events=0)
            self._states = np.hstack([trace.ends.states for trace in traces])
        return step.totals
