"""One small climb, or one stretch of plain chains, for a step of learning."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.blas import one_blas_thread
from torchfv.engine.interface import Engine
from torchfv.engine.walk import Particles
from torchfv.estimators.burn_in import Settled, settle
from torchfv.estimators.exploration import Findings, explore
from torchfv.estimators.figures import Figures, summarise
from torchfv.estimators.goals import Goals
from torchfv.estimators.ladder.climb import climb
from torchfv.estimators.ladder.guidance import Guidance
from torchfv.estimators.ladder.levels import Levels
from torchfv.estimators.ladder.pilot import Pilot
from torchfv.estimators.ladder.plan import Effort, Plan, score_from, score_state
from torchfv.estimators.ladder.tally import Tally
from torchfv.estimators.unfinished import unfinished
from torchfv.results import Estimate
from torchfv.runtime import BudgetSpent, Runtime, State

_EVENTS, _REPLICAS = 20_000, 4
"""A rung's flow is then known to a few percent, which is all that a gradient's direction needs."""
_REL_ERROR = 0.05
"""A score is fitted as far as an estimate of this precision would need."""
_SCOUTING = 0.5
"""The most time for the scout, as a share of that for the climbs between its searches."""
_SCOUT_COST = 10
"""One of its events takes about this many of a climb's."""
_POOR_ANCESTORS, _CLIMBS_BETWEEN_FITS = 8, 20
"""A fit costs as much as tens of climbs, so it is made seldom, for a score that has served poorly."""
_STEPS_PER_CHAIN = 1000
"""Long enough for a chain to follow a changed policy, short enough to fill the lanes."""
_MOST_PLAIN_SAMPLES = 2**14
"""More states would slow the critic and add nothing to the gradient's direction."""


@one_blas_thread()
def ladder_sample(
    engine: Engine, runtime: Runtime, memory: State, guidance: Guidance, max_burn_in: int | None
) -> Estimate:
    """The chains go on from the last call, and so does the score; the levels are placed afresh."""
    before = (memory["chains"], memory["window"]) if "chains" in memory else None
    settled = settle(engine, runtime, max_burn_in or engine.patience // 8, before)
    memory.update(chains=settled.chains, window=settled.steps)
    groups = settled.deal(_REPLICAS, settled.chains.shape[1] // _REPLICAS, runtime.rng)
    try:
        if settled.warning:
            return _climb_once(
                engine, runtime, Plan(), Effort.on(engine, 2 * _EVENTS), groups, [settled.warning]
            )[0]
        levels = _levels(engine, runtime, settled, memory, guidance)
        effort, prices = Effort.on(engine, _EVENTS, 512), Goals.of(engine).prices(levels.totals)
        estimate, tally, _ = _climb_once(engine, runtime, levels.plan, effort, groups, [], prices)
    except BudgetSpent:
        return unfinished(engine, runtime, settled, settled.totals)
    memory["poor"] = len(levels.plan.rungs) > 1 and 0 < tally.ancestors < _POOR_ANCESTORS
    return estimate


def plain_sample(engine: Engine, runtime: Runtime, memory: State, events: int) -> Estimate:
    """The chains go on from the last call, with no burn-in."""
    chains = math.ceil(events / _STEPS_PER_CHAIN)
    replicas = min(chains, _REPLICAS)
    if not memory:
        memory["chains"] = np.array_split(
            np.repeat(engine.initial[:, None], chains, axis=1), replicas, axis=1
        )
    effort = Effort.on(engine, events / replicas, min(events, _MOST_PLAIN_SAMPLES))
    try:
        estimate, _, memory["chains"] = _climb_once(engine, runtime, Plan(), effort, memory["chains"], [])
    except BudgetSpent:
        return unfinished(engine, runtime, None, np.zeros(engine.columns.size))
    return estimate


def _levels(engine: Engine, runtime: Runtime, settled: Settled, memory: State, guidance: Guidance) -> Levels:
    """Keep the last score while it still leads to the cost, unless the scout is due to go out again."""
    levels = None
    if runtime.events < memory.get("due", 0):
        pilot = Pilot(engine, runtime, settled, Findings(**memory["findings"], tables=()), _REL_ERROR)
        levels = pilot.levels(score_from(memory["score"], guidance.function), _EVENTS)
        if ((levels.totals == 0) & (pilot.findings.totals != 0))[pilot.goals.required].any():
            levels = None
    if levels is None:
        before = runtime.events
        findings = explore(engine, runtime, settled.chains, guidance.function)
        pilot = Pilot(engine, runtime, settled, findings, _REL_ERROR)
        memory["due"] = runtime.events + _SCOUT_COST * (runtime.events - before) / _SCOUTING
        memory["findings"] = {key: value for key, value in vars(findings).items() if key != "tables"}
        levels = pilot.first_levels(guidance, _EVENTS)
    memory["wait"] = memory.get("wait", 0) - 1
    if guidance.fit and memory.get("poor") and memory["wait"] <= 0 and not pilot.findings.exhaustive:
        levels, memory["wait"] = pilot.fitted(levels), _CLIMBS_BETWEEN_FITS
    assert levels.plan.score is not None
    memory["score"] = score_state(levels.plan.score)
    return levels


def _climb_once(
    engine: Engine,
    runtime: Runtime,
    plan: Plan,
    effort: Effort,
    groups: Sequence[Floats] | Floats,
    warnings: list[str],
    prices: Floats | None = None,
) -> tuple[Estimate, Tally, list[Floats]]:
    """Climb from each group of chains; return the estimate, its tally and the chains as they end."""
    prices = np.zeros(engine.columns.size) if prices is None else prices
    replicas = [Particles.at(chains) for chains in groups]
    climbs = climb(engine, runtime, plan, effort, replicas, prices, keep=2 * effort.least_samples)
    tally = Tally(np.zeros((len(groups), engine.columns.size)))
    tally.add(climbs, effort.events, prices, runtime.rng)
    assert tally.sample is not None
    intervals, buffer = (
        Figures.of(engine.columns, tally.totals).intervals(),
        tally.sample.buffer(len(engine.initial)),
    )
    return (
        summarise(engine.columns, intervals, buffer, False, warnings),
        tally,
        [one.chains for one in climbs],
    )
