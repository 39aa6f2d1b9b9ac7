"""Chooses the score, the levels and the effort by trial climbs. Nothing that they see enters the estimate."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score
from torchfv.engine.walk import Particles
from torchfv.estimators.burn_in import CHAINS, Settled
from torchfv.estimators.exploration import Findings
from torchfv.estimators.goals import Goals
from torchfv.estimators.ladder.balance import balanced
from torchfv.estimators.ladder.climb import climb
from torchfv.estimators.ladder.guidance import Guidance
from torchfv.estimators.ladder.levels import Levels, place_levels
from torchfv.estimators.ladder.plan import Effort, Plan
from torchfv.estimators.ladder.score_fit import MANY_COUNTERS, fit_score
from torchfv.estimators.ladder.trial import Trial, better
from torchfv.estimators.structure import influences, moves
from torchfv.runtime import Runtime

_REPLICAS = 16
"""Their spread is then known to a fifth, which tells a good score from a poor one."""
_EVENTS = {True: 30_000, False: 8000}
"""On each rung of each replica, where events are fast and where not. With fewer, most time goes to Python."""
_EVENTS_A_MOVE = 100
"""In a large network few events bear on the score, and a trial needs some of each."""
_TRIAL_SHARE, _PILOT_SHARE = 0.1, 0.4
"""Of the events that are left: the most for one trial, and for all after the first."""
_FIT_EVENTS = 2**10
"""The most events for fitting a score, as a multiple of the backend's patience: some ten seconds."""
_MOST_FITS = 12
"""Fits that still help stop doing so well before this."""
_WORTH_A_FIT = 5.0
"""Replicas whose logarithms spread by less than this many times `rel_error` need at most eight trials' events
to reach it, which is less than fitting takes."""
_SOUND_SPREAD, _MEASURABLE_SPREAD = 0.4, 0.9
"""Rounds are large enough for this spread, at which replicas are only mildly skewed. A trial with more than
the second says little of the variance, and is made again at a larger size."""
_FIRST_SPREAD = 1.4
"""16 replicas whose spread is this many times `rel_error` reach it with a fifth to spare."""
_PLAIN_VARIANCE = 2e4
"""Plain chains with no more relative variance an event reach 5% in fewer events than a pilot takes."""
_PLAIN_SPEED = 2.0
"""Plain chains make about this many events in the time of one on a ladder."""


class Pilot:
    """Plans a ladder from what the scout has found."""

    def __init__(
        self, engine: Engine, runtime: Runtime, settled: Settled, findings: Findings, rel_error: float
    ) -> None:
        self._rel_error, self._good = rel_error, min(_WORTH_A_FIT * rel_error, _MEASURABLE_SPREAD)
        self.engine, self.runtime, self.settled, self.findings = engine, runtime, settled, findings
        self.goals, self._totals = Goals.of(engine), findings.totals
        self._last_event = runtime.events + _PILOT_SHARE * runtime.events_left
        # Among many counters, tables and fits are mostly noise unless they are clearly better than a load.
        self._thrift = int(len(engine.initial) > MANY_COUNTERS)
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

    def plan(self, guidance: Guidance, retry: bool) -> tuple[Plan, float]:
        """The best plan that was found, and the least `Effort.events` for a round. It may be `plain`."""
        plain = self._plain_variance()
        if plain <= _PLAIN_VARIANCE:
            return self.plain()
        scores = self._scores(guidance, retry)
        levels = self.levels(scores[0], self._events)
        if plain == math.inf and len(scores) == 1 and self._needs_no_trial(levels.plan):
            return levels.plan, self._events
        best = self._best(levels, scores, guidance.fit)
        while _MEASURABLE_SPREAD < best.spread < math.inf and self._affords(best, 4):
            plan = balanced(best.levels.plan, best.effort, best.climbs, self.goals)[0]
            best = self._try(replace(best.levels, plan=plan), 4 * best.effort.events)
        plan, gain = balanced(best.levels.plan, best.effort, best.climbs, self.goals)
        if plain < _PLAIN_SPEED * gain * best.variance or len(plan.rungs) == 1:
            return self.plain()
        # The first round may be as small as a third of the trial, if that should be precise enough.
        spread = min(_SOUND_SPREAD, _FIRST_SPREAD * self._rel_error)
        return plan, best.effort.events * float(np.clip(gain * (best.spread / spread) ** 2, 1 / 3, 2))

    def levels(self, score: Score, events: float) -> Levels:
        events = min(events, max(self.runtime.events_left / 500, 1000))
        found = place_levels(self.engine, self.runtime, score, self.settled, self.findings, events)
        self._totals = np.where(self._totals == 0, found.totals, self._totals)
        return found

    def first_levels(self, guidance: Guidance, events: float) -> Levels:
        """Without a trial: along the user's score, unless that falls far short of what the scout found."""
        scores = self._scores(guidance, retry=False)[: 1 + (guidance.load is not None)]
        levels = self.levels(scores[-1], events)
        lacking = (np.abs(levels.totals) < self.findings.least / 10)[self.goals.required].any()
        return self.levels(scores[0], events) if lacking and len(scores) > 1 else levels

    def fitted(self, levels: Levels) -> Levels:
        """The levels of a score that is fitted to climbs of `levels`."""
        return self._fit(self._try(levels, self._events)).levels

    def _scores(self, guidance: Guidance, retry: bool) -> list[Score]:
        """The scout's score and then the user's, or else the scout's load, as far as each may be used."""
        counters, tables = len(self.engine.initial), self.findings.tables
        calls = guidance.function is not None and any(table.axes[:, -1].any() for table in tables)
        load = guidance.function if calls and guidance.function else np.zeros(counters)
        scores = [Score.plain(load, counters, tables)] * guidance.explores
        plain = self.findings.load if guidance.load is None else guidance.load
        return scores if plain is None or retry else [*scores, Score.plain(plain, counters)]

    def _plain_variance(self) -> float:
        """That of a trial of plain chains, if the burn-in has seen all that the scout found."""
        totals, expected = np.abs(self.settled.totals), np.abs(self.findings.totals)
        missed = (totals < expected * totals[TIME] / 10).any() or not totals[self.goals.required].all()
        if missed or self.findings.scarcest * _PLAIN_VARIANCE * 10 < 1:
            return math.inf
        self._totals = np.where(self._totals == 0, totals / (totals[TIME] or 1.0), self._totals)
        return self._try(Levels(Plan(), totals, np.ones(1)), self.plain()[1]).variance

    def _needs_no_trial(self, plan: Plan) -> bool:
        """The first round serves instead if no score is better, and precise replicas will be sound."""
        sound = _FIRST_SPREAD * self._rel_error <= _SOUND_SPREAD
        return sound and self.findings.exhaustive and len(plan.rungs) > 1

    def _best(self, levels: Levels, scores: list[Score], fit: bool) -> Trial:
        """Try `scores`, the first on `levels`. Fit from the better one and, if that stays poor, the other."""
        first = self._try(levels, self._events)
        final = not fit or (self.findings.exhaustive and bool(scores[0].tables))
        if len(scores) == 1 or (first.spread < self._good and len(scores[0].tables) == 1):
            return first if final else self._fit(first)
        second = self._try(self.levels(scores[1], self._events), self._events)
        best = better(first, second, first, -self._thrift)
        if final and best is first:
            return best
        fitted, other = self._fit(best), second if best is first else first
        if fitted.spread < _MEASURABLE_SPREAD or not other.values.any():
            return fitted
        return better(fitted, self._fit(other), first)

    def _affords(self, trial: Trial, times: float) -> bool:
        events = times * sum(one.events.sum() for one in trial.climbs)
        most = min(self._last_event - self.runtime.events, _TRIAL_SHARE * self.runtime.events_left)
        return events < min(most, _FIT_EVENTS * self.engine.patience)

    def _fit(self, first: Trial) -> Trial:
        """Fit and try scores while they improve, and return the trial of the best."""
        if len(influences(self.engine, self._watched)) <= 1 or len(first.levels.plan.rungs) < 3:
            return first
        last_event = self.runtime.events + _FIT_EVENTS * self.engine.patience
        latest, best, stale, events = first, first, 0, first.effort.events
        for fits in range(_MOST_FITS):
            if best.spread < self._good or self.runtime.events > last_event or not self._affords(best, 1):
                break
            if stale >= (1 if best.spread < 0.5 else 2):
                if best.spread < 1 or not self._affords(best, 4):
                    break
                events, stale = 4 * events, 0  # too few lineages survive to learn from
                best = latest = self._try(best.levels, events)
            tried = latest.levels.plan.score
            assert tried is not None
            score = fit_score(
                self.engine, self._watched, tried, latest.climbs, latest.values, fits > 0, self.runtime.rng
            )
            if score is None:
                break
            latest = self._try(self.levels(score, events), events)
            stale = 0 if latest.merit > best.merit + 0.15 or not fits else stale + 1
            best = better(best, latest, first, self._thrift)
            if latest.merit < best.merit - 5:
                latest = best
        return best

    def _try(self, levels: Levels, events: float) -> Trial:
        engine, runtime = self.engine, self.runtime
        events = min(events, max(_TRIAL_SHARE * runtime.events_left, 1) / (_REPLICAS * levels.plan.size))
        effort = Effort.on(engine, events)
        replicas = [
            Particles.at(chains)
            for chains in self.settled.deal(_REPLICAS, 4 * CHAINS // _REPLICAS, runtime.rng)
        ]
        climbs = climb(engine, runtime, levels.plan, effort, replicas, self.prices, keep=1, lineage=True)
        totals = np.array([one.totals for one in climbs])
        return Trial(
            levels, effort, climbs, np.abs(totals[:, self._watched]) / np.maximum(totals[:, [TIME]], 1e-300)
        )
