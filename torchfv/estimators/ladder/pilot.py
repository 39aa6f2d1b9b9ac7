"""Chooses between a ladder and plain chains. Nothing that its trials see enters the estimate.

1. If the burn-in has seen all that the scout found, try plain chains. If their variance is small, use them.
2. Place the levels of a ladder.
3. If there was a trial of plain chains, try the ladder too, and use whichever has the less variance.
"""

from __future__ import annotations

import math

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score
from torchfv.engine.walk import Particles
from torchfv.estimators.burn_in import CHAINS, Settled
from torchfv.estimators.exploration import Findings
from torchfv.estimators.goals import Goals
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.ladder.balance import balanced
from torchfv.estimators.ladder.climb import climb
from torchfv.estimators.ladder.levels import Levels, place_levels
from torchfv.estimators.ladder.plan import Effort, Plan
from torchfv.estimators.rounds import REPLICAS
from torchfv.estimators.structure import moves
from torchfv.runtime import Runtime

_EVENTS = {True: 30_000, False: 8000}
"""On each rung of each replica, where events are fast and where not. With fewer, most time goes to Python."""
_EVENTS_A_MOVE = 100
"""In a large network few events bear on the score, and a round needs some of each."""
_TRIAL_SHARE = 0.1
"""Of the events that are left, the most for one trial."""
_PLAIN_VARIANCE = 2e4
"""Plain chains with no more relative variance an event reach 5% in fewer events than a pilot takes."""
_PLAIN_SPEED = 2.0
"""Plain chains make about this many events in the time of one on a ladder: see `benchmarks.speed`."""


class Pilot:
    """Plans a ladder from what the scout has found."""

    def __init__(self, engine: Engine, runtime: Runtime, settled: Settled, findings: Findings) -> None:
        self.engine, self.runtime, self.settled, self.findings = engine, runtime, settled, findings
        self.goals, self._totals = Goals.of(engine), findings.totals
        self._events = max(_EVENTS[engine.fast], _EVENTS_A_MOVE * moves(engine))

    @property
    def prices(self) -> Floats:
        """`[column]`: what makes each of the totals that matter worth one."""
        return Goals(self.goals.leading, []).prices(self._totals)

    def plain(self) -> tuple[Plan, float]:
        """Plain chains, and the events of a replica's first round: some dozens of correlation times."""
        return Plan(), max(4 * self._events, 4 * self.settled.steps)

    def plan(self, guidance: Guidance) -> tuple[Plan, float]:
        """The ladder, or `plain` if that does better, and the least `Effort.events` for a round."""
        plain = self._try(*self.plain())[1] if self._seen_plainly() else math.inf
        if plain <= _PLAIN_VARIANCE:
            return self.plain()
        plan, variance = self.levels(self.score(guidance), self._events).plan, 0.0
        if plain < math.inf:
            plan, variance = self._try(plan, self._events)
        return (
            self.plain() if plain < _PLAIN_SPEED * variance or len(plan.rungs) == 1 else (plan, self._events)
        )

    def score(self, guidance: Guidance) -> Score:
        """The scout's, unless the user's is to be used as it is."""
        load = self.findings.table if guidance.explores else guidance.load
        return Score(np.zeros(len(self.engine.initial)) if load is None else load)

    def levels(self, score: Score, events: float) -> Levels:
        events = min(events, max(self.runtime.events_left / 500, 1000))
        found = place_levels(self.engine, self.runtime, score, self.settled, self.findings, events)
        self._totals = np.where(self._totals == 0, found.totals, self._totals)
        return found

    def _seen_plainly(self) -> bool:
        """Whether the burn-in has seen a tenth or more of each total, and none is too rare to hope for."""
        totals, expected = np.abs(self.settled.totals), np.abs(self.findings.totals)
        missed = (totals < expected * totals[TIME] / 10).any() or not totals[self.goals.required].all()
        return not missed and self.findings.scarcest * _PLAIN_VARIANCE * 10 >= 1

    def _try(self, plan: Plan, events: float) -> tuple[Plan, float]:
        """Climb once. Return `plan` balanced, and its relative variance in the worst total for one event."""
        engine, runtime = self.engine, self.runtime
        effort = Effort.on(
            engine, min(events, max(_TRIAL_SHARE * runtime.events_left, 1) / (REPLICAS * plan.size))
        )
        groups = self.settled.deal(REPLICAS, 4 * CHAINS // REPLICAS, runtime.rng)
        climbs = climb(engine, runtime, plan, effort, list(map(Particles.at, groups)), self.prices, keep=1)
        totals = np.array([one.totals for one in climbs])
        amounts = np.abs(totals[:, self.prices > 0]) / np.maximum(totals[:, [TIME]], 1e-300)
        plan, gain = balanced(plan, effort, climbs, self.goals)
        if not amounts.all():
            return plan, math.inf
        events = float(np.mean([one.events.sum() for one in climbs]))
        return plan, gain * events * float((amounts / amounts.mean(0)).var(0, ddof=1).max(initial=0))
