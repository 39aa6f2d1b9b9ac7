"""One climb of a ladder: an unbiased estimate of the totals, given chains in steady state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.engine.walk import Particles, Trace
from torchfv.estimators.ladder.plan import Effort, Plan
from torchfv.particles.sample import Sample
from torchfv.runtime import BudgetSpent, Runtime


@dataclass(frozen=True)
class Climb:
    """Totals and flows are per step of a plain chain. Rungs above one that died out have zeros."""

    by_rung: Floats
    """`[rung, column]`: the totals."""
    flows: Floats
    """`[rung]`: the weight that enters each."""
    events: Floats
    """`[rung]`."""
    chains: Floats
    sample: Sample
    shares: Floats
    """`[chain]`: the share of the climb's value that descends from each plain chain."""
    unfinished: bool

    @property
    def totals(self) -> Floats:
        return self.by_rung.sum(0)


@dataclass(frozen=True)
class _Stage:
    """What is kept of a rung once it has run: little, since a replica holds all its rungs at once."""

    size: int
    sources: Ints
    values: Floats
    """Of the sampled visits that have any: the starts from which they descend, and their values."""
    children: NDArray[np.int32]
    """For each start of the next rung, the start of this one from which it descends."""


class _Ascent:
    """A replica on its way up."""

    def __init__(self, chains: Particles, seed: int, rungs: int, columns: int, keep: int) -> None:
        self.starts, self.keep = chains, keep
        self.seeds: list[int] = np.random.default_rng(seed).integers(2**63, size=rungs).tolist()
        self.by_rung, self.flows, self.events = np.zeros((rungs, columns)), np.zeros(rungs), np.zeros(rungs)
        self.stages: list[_Stage] = []
        self.kept: list[Sample] = []
        self.ends: list[Particles] = []

    def take(self, trace: Trace, ceiling: float) -> None:
        level, starts = len(self.stages), self.starts
        self.starts, children = next_starts(starts, trace, ceiling, base=not level)
        valued = trace.values != 0
        values = _merged(trace.visits.origins[valued], np.abs(trace.values[valued]), len(starts))
        self.stages.append(_Stage(len(starts), *values, children))
        self.by_rung[level] = trace.totals
        self.flows[level] = starts.weights.sum()
        self.events[level] = trace.events
        self.kept.append(trace.sample(self.keep, self.seeds[level]))
        self.ends.append(trace.ends)

    def finish(self, steps: int) -> Climb:
        """`steps` are those of all the plain chains together."""
        return Climb(
            by_rung=self.by_rung / steps,
            flows=np.r_[1.0, self.flows[1:] / steps],
            events=self.events,
            chains=self.ends[0].states,
            sample=Sample.join(self.kept).per_unit_time(self.by_rung[:, TIME].sum()),
            shares=self._shares(),
            unfinished=any(len(ends) for ends in self.ends[1:]),
        )

    def _shares(self) -> Floats:
        """Pass the values back down the ladder to the chains."""
        total = sum(stage.values.sum() for stage in self.stages)
        sources, values = np.zeros(0, np.int64), np.zeros(0)
        for stage in reversed(self.stages):
            sources = np.concatenate([stage.children[sources], stage.sources])
            sources, values = _merged(sources, np.concatenate([values, stage.values / total]), stage.size)
        return np.bincount(sources, values, self.stages[0].size).astype(float)


def climb(
    engine: Engine,
    runtime: Runtime,
    plan: Plan,
    effort: Effort,
    replicas: Sequence[Particles],
    prices: Floats | None,
    keep: int,
) -> list[Climb]:
    """Let every replica climb once. Raises `BudgetSpent` if the time runs out.

    Args:
        replicas: the plain chains of each.
        prices: `[column]`, by which the totals add up to the value whose ancestors are traced.
        keep: about how many visits to keep from each rung.
    """
    bands = [plan.band(rung, prices) for rung in plan.rungs]

    def work(batch: Sequence[tuple[Particles, int]]) -> list[Climb]:
        ascents = [_Ascent(*replica, len(bands), engine.columns.size, keep) for replica in batch]
        for level, rung in enumerate(plan.rungs):
            alive = [ascent for ascent in ascents if len(ascent.starts)]
            if not alive or (level and runtime.alarm[0]):
                break
            walks = [effort.walk(rung, ascent.starts, ascent.seeds[level]) for ascent in alive]
            for ascent, trace in zip(alive, engine.walk(bands[level], walks), strict=True):
                ascent.take(trace, rung.ceiling)
        steps = [effort.walk(plan.rungs[0], chains, 0).steps * len(chains) for chains, _ in batch]
        return list(map(_Ascent.finish, ascents, steps))

    items = list(zip(replicas, runtime.seeds(len(replicas)), strict=True))
    each = effort.events * plan.size / len(plan.rungs)
    climbs = runtime.share(lambda mine: engine.spread(work, mine, each * len(mine)), items)
    if runtime.seconds_left <= 0:
        raise BudgetSpent
    return climbs


def next_starts(
    starts: Particles, trace: Trace, ceiling: float, base: bool
) -> tuple[Particles, NDArray[np.int32]]:
    """Every upward crossing of the ceiling, and the index of the start from which each descends.

    A jump that brought a particle to this rung may have crossed the ceiling as well.
    """
    origins = trace.exits.rows[1].astype(np.int32)
    if base or starts.scores.max() < ceiling:
        return trace.exits, origins
    through = np.flatnonzero(starts.scores >= ceiling)
    return Particles.join([trace.exits, starts[through]]), np.append(origins, through).astype(np.int32)


def _merged(sources: Ints, values: Floats, starts: int) -> tuple[Ints, Floats]:
    """The same values by source, in no more entries than there are `starts`."""
    if len(sources) <= starts:
        return sources, values
    return np.arange(starts), np.bincount(sources, values, starts).astype(float)
