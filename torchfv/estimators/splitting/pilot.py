"""Finds a score and levels for one way. Nothing that a pilot sees enters the final estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchfv.engine.score import Score
from torchfv.engine.seam import Engine
from torchfv.engine.walk import Particles
from torchfv.envs.network import Network
from torchfv.envs.table import EventTable, Floats
from torchfv.estimators.splitting.burn_in import Settled, scatter
from torchfv.estimators.splitting.climb import Climb, Replica, climb
from torchfv.estimators.splitting.plan import Effort, Plan
from torchfv.estimators.splitting.score_fit import fit_score
from torchfv.estimators.splitting.survey import Survey, survey
from torchfv.estimators.splitting.ways import Way
from torchfv.estimators.summary import COST_RATE, Figures
from torchfv.runtime import Runtime

import os

DEBUG = os.environ.get("FVDEBUG")
EVENTS = 30_000
_REPLICAS = 16
_MOST_FITS = 10
_RARE_ODDS = 0.05


@dataclass(frozen=True)
class _Trial:
    survey: Survey
    climbs: list[Climb]
    values: Floats
    """`[replica]`: the geometric mean of the way's figures."""

    @property
    def logs(self) -> Floats:
        return np.log(np.maximum(self.values, 1e-4 * self.values.max() + 1e-300))

    @property
    def merit(self) -> float:
        """Every score gives the same mean, but a poor one gives a wider spread and a lower typical value."""
        return float(self.logs.mean() - self.logs.std())


def first_survey(
    engine: Engine, runtime: Runtime, way: Way, settled: Settled, events: float, guard: bool
) -> Survey:
    """Survey along the way's load and then, if `guard`, also along any directions too rare to show up."""
    effort = pilot_effort(engine, settled, events, settled.chains.shape[1])
    found = survey(engine, runtime, way, way.score, settled.chains, effort)
    if not guard or not isinstance(engine.system, Network) or len(engine.initial) == 1:
        return found
    spread = way.score(settled.chains).std()
    scaled = Score(way.score.load, way.score.coefficients * (found.slope or 1 / (spread or 1.0)))
    states = np.hstack([settled.chains, scatter(engine.system.table, settled.chains, runtime.rng)])
    guarded = _favour_rare_events(engine.system.table, scaled, states)
    if guarded is scaled:
        return found
    second = survey(engine, runtime, way, guarded, settled.chains, effort)
    return second if ((second.figures != 0) >= (found.figures != 0)).all() else found


def pilot_effort(engine: Engine, settled: Settled, events: float, chains: int) -> Effort:
    return Effort(events, max(math.ceil(2 * events / chains), settled.steps // 4), engine.patience)


def refine(engine: Engine, runtime: Runtime, start: Survey, settled: Settled) -> Plan:
    """Fit and try scores while they improve, and return the plan of the best."""
    way, known = start.plan.way, start.figures
    if len(engine.initial) == 1 or len(start.plan.rungs) < 3 or not known.any() or runtime.exhausted:
        return start.plan
    watched = [figure for figure in (COST_RATE, *way.figures) if known[figure]]
    best = latest = _try(engine, runtime, start, settled, watched)
    stale = 0
    for attempt in range(_MOST_FITS):
        spread = best.logs.std()
        if DEBUG:
            print(
                "   ",
                way.name,
                attempt,
                len(latest.survey.plan.rungs),
                f"mean {latest.values.mean():.3g} merit {latest.merit:.2f} sd {latest.logs.std():.2f} ev {runtime.events:.2g} t {runtime.seconds:.2f}",
                latest.survey.plan.score.coefficients.round(3)[:14],
            )
        if stale >= (1 if spread < 0.5 else 3) or runtime.exhausted:
            break
        score = fit_score(latest.survey.plan.score, latest.climbs, latest.values, attempt > 0, runtime.rng)
        if score is None:
            break
        effort = pilot_effort(engine, settled, 2 * EVENTS, settled.chains.shape[1])
        latest = _try(
            engine,
            runtime,
            survey(engine, runtime, way, score, settled.chains, effort, known),
            settled,
            watched,
        )
        stale = 0 if latest.merit > best.merit + 0.15 or not attempt else stale + 1
        best = max(best, latest, key=lambda trial: trial.merit)
        if latest.merit < best.merit - 5:
            latest = best
    return best.survey.plan


def _try(engine: Engine, runtime: Runtime, found: Survey, settled: Settled, watched: list[int]) -> _Trial:
    groups = np.array_split(settled.chains, _REPLICAS, axis=1)
    replicas = [
        Replica(Particles.at(g), seed) for g, seed in zip(groups, runtime.seeds(_REPLICAS), strict=True)
    ]
    effort = pilot_effort(engine, settled, EVENTS, groups[0].shape[1])
    climbs = climb(engine, runtime, found.plan, effort, replicas, keep=1, lineage=True)
    figures = np.abs([Figures.of(engine.ledger, one.totals[None]).values[watched] for one in climbs])
    return _Trial(found, climbs, (figures ** (1 / len(watched))).prod(1))


def _favour_rare_events(table: EventTable, score: Score, states: Floats) -> Score:
    """Raise the score, in units of log probability, by the log odds against each event that is soon undone.

    A failure of probability 1e-9 never shows in a pilot, yet may cause most of the cost. Once it raises the
    score, the ladder follows it, and the fit learns how much it matters.
    """
    rates = table.offered(states) * table.fits(states)
    for event in np.argsort(-rates.mean(1)):
        change, enabled = table.change[event], rates[event] > 0
        if not enabled.any() or not change.any():
            continue
        direction = change.clip(0) if (change > 0).any() else change
        before = states[:, enabled]
        after = before + change[:, None]
        undoing = table.offered(after)[table.change @ direction < 0].sum(0)
        alike = rates[table.change @ direction > 0][:, enabled].sum(0)
        odds = np.median(alike / np.maximum(undoing, 1e-30 * alike))
        shortfall = -math.log(odds) - np.median(score(after) - score(before))
        if odds < _RARE_ODDS and shortfall > 1:
            score = score.plus(shortfall * direction / (direction @ change))
    return score
