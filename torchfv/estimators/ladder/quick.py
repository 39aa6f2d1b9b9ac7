"""One small climb, or one stretch of plain chains, for a step of learning."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score
from torchfv.engine.walk import Particles
from torchfv.estimators.burn_in import Settled, settle
from torchfv.estimators.exploration import Findings
from torchfv.estimators.goals import Goals
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.quick import MEMORY, guided_sample
from torchfv.estimators.ladder.climb import climb
from torchfv.estimators.ladder.levels import Levels
from torchfv.estimators.ladder.pilot import Pilot
from torchfv.estimators.ladder.plan import Effort, Plan
from torchfv.estimators.preparation import explore
from torchfv.estimators.report import rough, unfinished
from torchfv.particles.sample import Sample
from torchfv.results import Estimate
from torchfv.runtime import BudgetSpent, Runtime, State
from torchfv.threads import one_thread

_EVENTS, _GROUPS = 20_000, 4
"""A rung's flow is then known to a few percent, which is all that a gradient's direction needs."""
_SCOUTING = 0.5
"""The most time for the scout, as a share of that for the climbs between its searches."""
_SCOUT_COST = 10
"""One of its events takes about this many of a climb's."""
_STEPS_PER_CHAIN = 1000
"""Long enough for a chain to follow a changed policy, short enough to fill the lanes."""
_MOST_PLAIN_SAMPLES = 2**14
"""More states would slow the critic and add nothing to the gradient's direction."""


@one_thread()
def ladder_sample(
    engine: Engine, runtime: Runtime, memory: State, guidance: Guidance, max_burn_in: int | None
) -> Estimate:
    """The chains go on from the last call, and so does the score; the levels are placed afresh."""
    if MEMORY in memory:
        return guided_sample(engine, runtime, memory, guidance, max_burn_in)
    before = (memory["chains"], memory["window"]) if "chains" in memory else None
    settled = settle(engine, runtime, max_burn_in or engine.patience // 8, before)
    memory.update(chains=settled.chains, window=settled.steps)
    groups = settled.deal(_GROUPS, settled.chains.shape[1] // _GROUPS, runtime.rng)
    try:
        if settled.warning:
            return _climb_once(
                engine, runtime, Plan(), Effort.on(engine, 2 * _EVENTS), groups, settled.warning
            )[0]
        levels = _levels(engine, runtime, settled, memory, guidance)
        if levels is None:
            return guided_sample(engine, runtime, memory, guidance, max_burn_in, settled)
        effort, prices = Effort.on(engine, _EVENTS, 512), Goals.of(engine).prices(levels.totals)
        return _climb_once(engine, runtime, levels.plan, effort, groups, None, prices)[0]
    except BudgetSpent:
        return unfinished(engine, runtime, settled, settled.totals)


def plain_sample(engine: Engine, runtime: Runtime, memory: State, events: int) -> Estimate:
    """The chains go on from the last call, with no burn-in."""
    chains = math.ceil(events / _STEPS_PER_CHAIN)
    replicas = min(chains, _GROUPS)
    if not memory:
        memory["chains"] = np.array_split(
            np.repeat(engine.initial[:, None], chains, axis=1), replicas, axis=1
        )
    effort = Effort.on(engine, events / replicas, min(events, _MOST_PLAIN_SAMPLES))
    try:
        estimate, memory["chains"] = _climb_once(engine, runtime, Plan(), effort, memory["chains"])
    except BudgetSpent:
        return unfinished(engine, runtime, None, np.zeros(engine.columns.size))
    return estimate


def _levels(
    engine: Engine, runtime: Runtime, settled: Settled, memory: State, guidance: Guidance
) -> Levels | None:
    """Keep the last score while it still leads to the cost, unless the scout is due to go out again.

    The result is None if the scout cannot solve the system, and guided particles are to take over.
    """
    if runtime.events < memory.get("due", 0):
        pilot = Pilot(engine, runtime, settled, Findings(**memory["findings"]))
        levels = pilot.levels(Score.from_state(memory["score"], guidance.function), _EVENTS)
        if not ((levels.totals == 0) & (pilot.findings.totals != 0))[pilot.goals.required].any():
            return levels
    before = runtime.events
    if (findings := explore(engine, runtime, settled, guidance)) is None:
        return None
    pilot = Pilot(engine, runtime, settled, findings)
    memory["due"] = runtime.events + _SCOUT_COST * (runtime.events - before) / _SCOUTING
    memory["findings"] = {key: value for key, value in vars(findings).items() if key != "table"}
    levels = pilot.levels(pilot.score(guidance), _EVENTS)
    assert levels.plan.score is not None
    memory["score"] = levels.plan.score.state()
    return levels


def _climb_once(
    engine: Engine,
    runtime: Runtime,
    plan: Plan,
    effort: Effort,
    groups: Sequence[Floats] | Floats,
    warning: str | None = None,
    prices: Floats | None = None,
) -> tuple[Estimate, list[Floats]]:
    """Climb from each group of chains; return the estimate and the chains as they end."""
    prices = np.zeros(engine.columns.size) if prices is None else prices
    replicas = [Particles.at(chains) for chains in groups]
    climbs = climb(engine, runtime, plan, effort, replicas, prices, keep=2 * effort.least_samples)
    totals, counters = np.array([one.totals for one in climbs]), len(engine.initial)
    sample = Sample.pool([(one.sample, one.totals[TIME]) for one in climbs], counters, runtime.rng)
    return rough(engine, totals, sample.buffer(counters), warning), [one.chains for one in climbs]
