"""Chooses the levels and the effort by trial climbs. Nothing that they see enters the estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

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
from torchfv.estimators.ladder.climb import Climb, climb
from torchfv.estimators.ladder.levels import Levels, place_levels
from torchfv.estimators.ladder.plan import Effort, Plan
from torchfv.estimators.structure import moves
from torchfv.runtime import Runtime

_REPLICAS = 16
"""Their spread is then known to a fifth."""
_EVENTS = {True: 30_000, False: 8000}
"""On each rung of each replica, where events are fast and where not. With fewer, most time goes to Python."""
_EVENTS_A_MOVE = 100
"""In a large network few events bear on the score, and a trial needs some of each."""
_TRIAL_SHARE, _PILOT_SHARE = 0.1, 0.4
"""Of the events that are left: the most for one trial, and for all after the first."""
_TRIAL_EVENTS = 2**10
"""The most events for one trial, as a multiple of the backend's patience: some ten seconds."""
_SOUND_SPREAD, _MEASURABLE_SPREAD = 0.4, 0.9
"""Rounds are large enough for this spread, at which replicas are only mildly skewed. A trial with more than
the second says little of the variance, and is made again at a larger size."""
_FIRST_SPREAD = 1.4
"""16 replicas whose spread is this many times `rel_error` reach it with a fifth to spare."""
_PLAIN_VARIANCE = 2e4
"""Plain chains with no more relative variance an event reach 5% in fewer events than a pilot takes."""
_PLAIN_SPEED = 2.0
"""Plain chains make about this many events in the time of one on a ladder."""


@dataclass(frozen=True)
class _Trial:
    """One climb by each of a few replicas."""

    plan: Plan
    effort: Effort
    climbs: list[Climb]
    amounts: Floats
    """`[replica, goal]`: the sizes of the totals that matter, per unit time."""

    @property
    def spread(self) -> float:
        """Of the logarithms. A replica that died out counts as far below the lowest that did not."""
        values = (self.amounts ** (1 / max(self.amounts.shape[1], 1))).prod(1)
        if not values.any():
            return math.inf
        return float(np.log(np.maximum(values, 1e-3 * values[values > 0].min())).std())

    @property
    def variance(self) -> float:
        """The relative variance of the least precise total, were it to come from a single event."""
        if not self.amounts.all():
            return math.inf
        events = float(np.mean([one.events.sum() for one in self.climbs]))
        return events * float((self.amounts / self.amounts.mean(0)).var(0, ddof=1).max(initial=0))


class Pilot:
    """Plans a ladder from what the scout has found."""

    def __init__(self, engine: Engine, runtime: Runtime, settled: Settled, findings: Findings) -> None:
        self.engine, self.runtime, self.settled, self.findings = engine, runtime, settled, findings
        self.goals, self._totals = Goals.of(engine), findings.totals
        self._last_event = runtime.events + _PILOT_SHARE * runtime.events_left
        self._events = max(_EVENTS[engine.fast], _EVENTS_A_MOVE * moves(engine))

    @property
    def _watched(self) -> list[int]:
        return [column for column in self.goals.leading if self._totals[column]]

    @property
    def prices(self) -> Floats:
        """`[column]`: what makes each of the totals that matter worth one."""
        return Goals(self._watched, []).prices(self._totals)

    def plain(self) -> tuple[Plan, float]:
        """Plain chains, and the events of a replica's first round: some dozens of correlation times."""
        return Plan(), max(4 * self._events, 4 * self.settled.steps)

    def plan(self, guidance: Guidance, rel_error: float) -> tuple[Plan, float]:
        """The ladder, or `plain` if that does better, and the least `Effort.events` for a round."""
        plain = self._plain_variance()
        if plain <= _PLAIN_VARIANCE:
            return self.plain()
        plan, spread = self.levels(self.score(guidance), self._events).plan, _FIRST_SPREAD * rel_error
        solved = guidance.explores and self.findings.exhaustive and len(plan.rungs) > 1
        if plain == math.inf and solved and spread <= _SOUND_SPREAD:  # The first round serves as the trial.
            return plan, self._events
        trial = self._try(plan, self._events)
        plan, gain = balanced(plan, trial.effort, trial.climbs, self.goals)
        while _MEASURABLE_SPREAD < trial.spread < math.inf and self._affords(trial, 4):
            trial = self._try(plan, 4 * trial.effort.events)
            plan, gain = balanced(plan, trial.effort, trial.climbs, self.goals)
        if plain < _PLAIN_SPEED * gain * trial.variance or len(plan.rungs) == 1:
            return self.plain()
        # The first round may be as small as a third of the trial, if that should be precise enough.
        needed = gain * (trial.spread / min(_SOUND_SPREAD, spread)) ** 2
        return plan, trial.effort.events * float(np.clip(needed, 1 / 3, 2))

    def score(self, guidance: Guidance) -> Score:
        """The scout's, unless the user's is to be used as it is."""
        if guidance.load is None or guidance.fit:
            return Score(np.zeros(len(self.engine.initial)), self.findings.tables)
        return Score(guidance.load)

    def levels(self, score: Score, events: float) -> Levels:
        events = min(events, max(self.runtime.events_left / 500, 1000))
        found = place_levels(self.engine, self.runtime, score, self.settled, self.findings, events)
        self._totals = np.where(self._totals == 0, found.totals, self._totals)
        return found

    def _plain_variance(self) -> float:
        """That of a trial of plain chains, if the burn-in has seen all that the scout found."""
        totals, expected = np.abs(self.settled.totals), np.abs(self.findings.totals)
        missed = (totals < expected * totals[TIME] / 10).any() or not totals[self.goals.required].all()
        if missed or self.findings.scarcest * _PLAIN_VARIANCE * 10 < 1:
            return math.inf
        self._totals = np.where(self._totals == 0, totals / (totals[TIME] or 1.0), self._totals)
        return self._try(Plan(), self.plain()[1]).variance

    def _affords(self, trial: _Trial, times: float) -> bool:
        events = times * sum(one.events.sum() for one in trial.climbs)
        most = min(self._last_event - self.runtime.events, _TRIAL_SHARE * self.runtime.events_left)
        return events < min(most, _TRIAL_EVENTS * self.engine.patience)

    def _try(self, plan: Plan, events: float) -> _Trial:
        engine, runtime = self.engine, self.runtime
        events = min(events, max(_TRIAL_SHARE * runtime.events_left, 1) / (_REPLICAS * plan.size))
        effort = Effort.on(engine, events)
        replicas = [
            Particles.at(chains)
            for chains in self.settled.deal(_REPLICAS, 4 * CHAINS // _REPLICAS, runtime.rng)
        ]
        climbs = climb(engine, runtime, plan, effort, replicas, self.prices, keep=1)
        totals = np.array([one.totals for one in climbs])
        return _Trial(
            plan, effort, climbs, np.abs(totals[:, self._watched]) / np.maximum(totals[:, [TIME]], 1e-300)
        )
