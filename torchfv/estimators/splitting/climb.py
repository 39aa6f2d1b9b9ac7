"""One climb of a ladder: an unbiased estimate of the totals, given chains in steady state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchfv.engine.ledger import COST, TIME, Ledger
from torchfv.engine.seam import Engine
from torchfv.engine.walk import Particles, Trace
from torchfv.envs.table import Floats, Ints
from torchfv.estimators.splitting.plan import Effort, Plan
from torchfv.estimators.splitting.sample import Sample
from torchfv.runtime import Runtime


@dataclass(frozen=True)
class Replica:
    chains: Particles
    seed: int


@dataclass(frozen=True)
class Generation:
    """The starts of a rung, and the share of the climb's costs and hits that descends from each."""

    starts: Particles
    shares: Floats


@dataclass(frozen=True)
class Climb:
    totals: Floats
    """Per step of a plain chain."""
    hits: float
    """The blocks and time in targets among the totals."""
    chains: Floats
    sample: Sample
    lineage: list[Generation]
    """From the base up; only the base, unless the whole was asked for."""
    starved: bool
    unfinished: bool


@dataclass
class _Ascent:
    """A replica on its way up."""

    starts: Particles
    seeds: list[int]
    traces: list[Trace] = field(default_factory=list)
    generations: list[Particles] = field(default_factory=list)
    parents: list[Ints] = field(default_factory=list)


def climb(
    engine: Engine,
    runtime: Runtime,
    plan: Plan,
    effort: Effort,
    replicas: Sequence[Replica],
    keep: int,
    lineage: bool = False,
) -> list[Climb]:
    """Let every replica climb once, keeping about `keep` visits from each rung."""

    def work(batch: Sequence[Replica]) -> list[Climb]:
        ascents = [
            _Ascent(
                replica.chains,
                np.random.default_rng(replica.seed).integers(2**63, size=len(plan.rungs)).tolist(),
            )
            for replica in batch
        ]
        for index, rung in enumerate(plan.rungs):
            alive = [ascent for ascent in ascents if len(ascent.starts)]
            if not alive:
                break
            walks = [effort.walk(rung, ascent.starts, ascent.seeds[index]) for ascent in alive]
            for ascent, trace in zip(alive, engine.walk(plan.band(rung), walks), strict=True):
                ascent.traces.append(trace)
                ascent.generations.append(ascent.starts)
                ascent.starts, parents = next_starts(ascent.starts, trace, rung.ceiling, base=not index)
                ascent.parents.append(parents)
        return [_finish(ascent, engine.ledger, plan, effort, keep, lineage) for ascent in ascents]

    return runtime.share(lambda mine: engine.spread(work, mine), replicas)


def next_starts(starts: Particles, trace: Trace, ceiling: float, base: bool) -> tuple[Particles, Ints]:
    """Every upward crossing of the ceiling, and the index of the start from which each descends.

    A jump that brought a particle to this rung may have crossed the ceiling as well.
    """
    if base or starts.scores.max() < ceiling:
        return trace.exits, trace.exits.origins
    through = np.flatnonzero(starts.scores >= ceiling)
    return Particles.join([trace.exits, starts[through]]), np.concatenate([trace.exits.origins, through])


def _finish(ascent: _Ascent, ledger: Ledger, plan: Plan, effort: Effort, keep: int, lineage: bool) -> Climb:
    traces, base = ascent.traces, ascent.traces[0]
    steps = effort.steps(plan.rungs[0]) * len(base.ends)
    totals = np.sum([trace.totals for trace in traces], axis=0) / steps
    generations = _genealogy(ascent)
    return Climb(
        totals=totals,
        hits=float(totals[ledger.blocked.start :].sum()),
        chains=base.ends.states,
        sample=Sample.of(traces, keep, totals[TIME] * steps, ascent.seeds[0]),
        lineage=generations if lineage else generations[:1],
        starved=len(traces) < len(plan.rungs),
        unfinished=any(len(trace.ends) for trace in traces[1:]),
    )


def _genealogy(ascent: _Ascent) -> list[Generation]:
    """Pass the costs and hits back down the ladder. Each of the two, where it arose, counts for a half."""
    cost = sum(np.abs(trace.costs).sum() for trace in ascent.traces if trace.totals[COST])
    hits = sum(trace.hits.sum() for trace in ascent.traces)
    kinds = max(bool(cost) + bool(hits), 1)
    shares, generations = np.zeros(len(ascent.parents[-1])), []
    # A climb that died out still shows which way was up: credit the last starts instead.
    stranded = ascent.generations[-1] if not (cost or hits) and len(ascent.generations) > 1 else None
    for starts, trace, parents in reversed(
        list(zip(ascent.generations, ascent.traces, ascent.parents, strict=True))
    ):
        shares = np.bincount(parents, shares, len(starts)).astype(float, copy=False)
        if starts is stranded:
            shares = starts.weights / starts.weights.sum()
        elif trace.totals[COST] or trace.hits.any():
            own = np.abs(trace.costs) / (cost or 1.0) + trace.hits / (hits or 1.0)
            shares += np.bincount(trace.visits.origins, own / kinds, len(starts))
        generations.append(Generation(starts, shares))
    return generations[::-1]
