"""One small round of climbs, for a step of learning."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

from torchfv.engine.seam import Engine
from torchfv.engine.walk import Particles
from torchfv.envs.table import Floats
from torchfv.estimators.splitting.climb import Replica, climb
from torchfv.estimators.splitting.plan import Effort, Plan
from torchfv.estimators.splitting.tally import Tally, report
from torchfv.estimators.summary import Figures
from torchfv.results import Estimate
from torchfv.runtime import Runtime


def quick_tally(
    engine: Engine, runtime: Runtime, plan: Plan, effort: Effort, groups: Sequence[Floats]
) -> tuple[Tally, list[Floats]]:
    """Climb once from each group of chains; return the tally and the chains as they end."""
    replicas = [
        Replica(Particles.at(g), seed) for g, seed in zip(groups, runtime.seeds(len(groups)), strict=True)
    ]
    climbs = climb(engine, runtime, plan, effort, replicas, keep=2 * effort.least_samples)
    tally = Tally.empty(plan, len(groups), engine)
    tally.add(climbs, effort.events, runtime.rng)
    return tally, [one.chains for one in climbs]


def quick_report(engine: Engine, runtime: Runtime, tallies: Sequence[Tally], warning: str | None) -> Estimate:
    figures = functools.reduce(operator.add, (Figures.of(engine.ledger, tally.totals) for tally in tallies))
    return report(engine, tallies, figures.intervals(), False, [warning] if warning else [], runtime.rng)
