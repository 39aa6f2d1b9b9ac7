"""Chooses the levels of a ladder by climbing it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score
from torchfv.engine.walk import BACKGROUND, Particles, Trace, Walk
from torchfv.estimators.burn_in import CHAINS, Settled
from torchfv.estimators.exploration import Findings
from torchfv.estimators.goals import RAREST, Goals
from torchfv.estimators.ladder.climb import next_starts
from torchfv.estimators.ladder.plan import Effort, Plan, Rung
from torchfv.resampling import resample
from torchfv.runtime import Runtime

RATIO = 0.12
"""The share of a rung's steps above its ceiling. Theory gives about e^-2, and time is flat around that."""
_STIFF, _STIFF_RATIO, _STIFF_MEMORIES = 10, 0.4, 2
"""A rung is stiff if its excursions wait and do not wander: their squared length is so many burn-in windows.
Only the wait for the way down is evenly spread, so each slow jump up should leave the rung. It then has so
little variance that it needs fewer than `_FEWEST_MEMORIES`."""
_MOST_RUNGS = 1000
"""More than it takes to reach the rarest probability."""
_OVERSHOOT = 1e-12
"""A score that has not led to a total this far below its probability does not lead to it."""
_LONG, _MOST_SLOW_BOOST = 12, 16
"""A few excursions underrate a mean length above this, so such a rung is taken to be as slow as the burn-in.
Beyond that factor, the pilot's trials are the better guide."""
_MOST_WIDTHS, _LEAST_LISTED = 100, 0.05
"""The first keeps a power in range. A sample of a twentieth of the full size takes no time to speak of."""
_WIDE_GAPS = 0.3
"""A gap between scores that is ten times as wide is worth missing `RATIO` by a factor of two. In a stiff
system the narrow ones are crossed by fast jumps that lead nowhere, and hide the slow ones that matter."""
_LANDMARKS = 8
"""Of each rung. A move that is possible in none of them is too seldom made for its place to matter."""
_SLOW_WINDOW = 2**15
"""With such a burn-in the levels take long enough for rough landmarks, and the code they give, to pay."""
_WINDOW_PARTS = 6
"""Excursions are given up after this part of a burn-in window, which is about one correlation time."""
_FEWEST_EXITS, _MOST_BOOST = 30, 256
"""A black box's rung gets more events, up to this factor, until it shows that many exits."""
_FEWEST_EXCURSIONS, _FEWEST_MEMORIES = 75, 8
"""A slow rung gets more events, until it has this many excursions and that many times the steps for which it
remembers. An excursion of mean length L wanders, so the long ones that matter take about L^2 steps."""


@dataclass(frozen=True)
class Levels:
    """A plan, and what the climb that placed its levels saw."""

    plan: Plan
    totals: Floats
    """`[column]`: rough values per unit time."""


def place_levels(
    engine: Engine, runtime: Runtime, score: Score, settled: Settled, findings: Findings, events: float
) -> Levels:
    """Add rungs, with `events` on each, until the costly states that the scout found are behind.

    If it found none for some required total, go on until that is seen or nothing lies higher.
    """
    required = Goals.of(engine).required
    summit = score(findings.costly).max() if findings.costly.size else -math.inf
    sighted = findings.totals[required].all()
    rarest = max(_OVERSHOOT * findings.rarest * sighted, RAREST)
    effort = replace(Effort.on(engine, events), patience=settled.steps // _WINDOW_PARTS)
    starts = Particles.at(settled.deal(1, CHAINS, runtime.rng)[0])
    if settled.steps >= _SLOW_WINDOW:
        score = replace(score, landmarks=np.hstack([starts.states[:, : 8 * _LANDMARKS], findings.costly]))
    plan, rung = Plan(score), Rung(boost=2 * max(1.0, _slow_boost(settled.steps, events)))
    rungs: list[Rung] = []
    landmarks = []
    totals = np.zeros((0, engine.columns.size))
    while True:
        rung, trace = _try_rung(engine, runtime, plan, rung, starts, effort, summit if sighted else math.inf)
        runtime.check()
        rungs.append(rung)
        landmarks.append(starts.states[:, resample(starts.weights, _LANDMARKS, runtime.rng)])
        totals = np.vstack([totals, trace.totals])
        starts, _ = next_starts(starts, trace, rung.ceiling, base=len(rungs) == 1)
        flow = starts.weights.sum() / (events * rungs[0].boost)
        behind = rung.ceiling > summit and totals[:, required].any(0).all()
        if behind or flow < rarest or len(rungs) == _MOST_RUNGS:
            break
        length = rung.length if len(rungs) > 1 else _LONG * trace.splitting
        rung = _measured(Rung(floor=rung.ceiling), length, trace, effort)
    rungs[-1] = rungs[-1]._replace(ceiling=math.inf, edge=0.0, density=1.0, listed=_LEAST_LISTED)
    if len(rungs) > 1 and _is_stiff(
        rungs[1].length, effort
    ):  # A shorter base would hardly move from its starts.
        rungs[0] = rungs[0]._replace(boost=max(rungs[0].boost, rungs[1].boost))
    totals /= totals[:, TIME].sum() or 1.0
    return Levels(Plan(replace(score, landmarks=np.hstack(landmarks)), tuple(rungs)), totals.sum(0))


def _try_rung(
    engine: Engine, runtime: Runtime, plan: Plan, rung: Rung, starts: Particles, effort: Effort, summit: float
) -> tuple[Rung, Trace]:
    """Run without a ceiling, place one, and run again to find the exits."""

    def run(rung: Rung, effort: Effort) -> Trace:
        # Waiting for the last few excursions would take most of the time, and move no level.
        patience = min(max(effort.patience, math.ceil(10 * rung.length)), engine.patience)
        walk = replace(effort, patience=patience).walk(rung, starts, runtime.seeds(1)[0])
        return engine.walk(replace(plan.band(rung), score=plan.score), [walk])[0]

    brief = replace(effort, events=effort.events / 2, least_samples=1024)
    first = run(rung, brief)
    if rung.floor > -math.inf:
        length = first.events / brief.walk(rung, starts, 0).excursions
        rung = _measured(Rung(floor=rung.floor), length, first, effort)  # It began with the last one's boost.
        if len(first.visits) < 256:
            first = run(rung, brief)
    ratio = _STIFF_RATIO if _is_stiff(rung.length, effort) else RATIO
    rung = _place_ceiling(rung, first.visits if len(first.visits) else starts, ratio)
    trace = run(rung, effort)
    # A black box shows only the exits that it happens to make.
    # Starts that are above the ceiling already go on to the next rung whatever happens here.
    above = (
        starts.weights[starts.scores >= rung.ceiling].sum() / starts.weights.sum() * (rung.floor > -math.inf)
    )
    while engine.model is None and len(trace.exits) < _FEWEST_EXITS:
        enough = above * trace.events / rung.length >= _FEWEST_EXITS
        if enough or rung.boost >= _MOST_BOOST or rung.ceiling > summit or runtime.exhausted:
            break
        rung = rung._replace(boost=4 * rung.boost)
        trace = run(rung, effort)
    if not len(trace.exits) and len(first.visits):  # by bad luck, or at the top?
        trace = replace(trace, exits=_exits_of(engine, runtime, plan, rung, first.visits), drawn=0)
    if rung.floor > -math.inf:
        rung = _measured(rung, trace.events / effort.walk(rung, starts, 0).excursions, trace, effort)
    return rung._replace(listed=_listed(rung, trace)), trace


def _listed(rung: Rung, trace: Trace) -> float:
    """An exit counts for more the further it lands above the ceiling, as a rung's width is worth `RATIO`."""
    widths = np.minimum((trace.exits.scores - rung.ceiling) / rung.edge, _MOST_WIDTHS)
    worth = trace.exits.weights / RATIO**widths
    return max(float(worth[trace.drawn :].sum() / worth.sum()), _LEAST_LISTED) if worth.any() else 1.0


def _measured(rung: Rung, length: float, trace: Trace, effort: Effort) -> Rung:
    steps = length / trace.splitting
    memory = min(steps**2, _WINDOW_PARTS * effort.patience)
    memories = _STIFF_MEMORIES if _is_stiff(length, effort) else _FEWEST_MEMORIES
    events = max(_FEWEST_EXCURSIONS * length, memories * memory)
    slow = _slow_boost(_WINDOW_PARTS * effort.patience, effort.events) if steps > _LONG else 0.0
    return rung._replace(length=max(length, 1.0), boost=max(rung.boost, events / effort.events, slow))


def _is_stiff(length: float, effort: Effort) -> bool:
    return length > _STIFF * _LONG and length**2 > _STIFF * _WINDOW_PARTS * effort.patience


def _slow_boost(window: int, events: float) -> float:
    return min(_FEWEST_MEMORIES * window / events, _MOST_SLOW_BOOST)


def _exits_of(engine: Engine, runtime: Runtime, plan: Plan, rung: Rung, visits: Particles) -> Particles:
    """The exits that one step from each of the visits makes."""
    walk = Walk(visits, runtime.seeds(1)[0], steps=1, samples=len(visits))
    exits = engine.walk(replace(plan.band(rung), edge=0.0), [walk])[0].exits
    return replace(exits, weights=exits.weights * visits.weights[exits.origins])


def _place_ceiling(rung: Rung, visits: Particles, ratio: float) -> Rung:
    """Put the ceiling in a gap between scores, where rounding cannot move a state across it."""
    order = np.argsort(visits.scores)
    scores, weights = visits.scores[order], visits.weights[order] / visits.weights.sum()
    below = np.cumsum(weights)
    margin = 1e-9 * max(np.abs(scores).max(), 1.0)
    gaps = np.flatnonzero(np.diff(scores) > margin)
    wanted = gaps[below[gaps] >= 1 - 1.5 * ratio]
    if len(wanted):
        misfit = np.abs(np.log(np.maximum(1 - below[wanted], 1e-9) / ratio))
        last = wanted[np.argmin(misfit - _WIDE_GAPS * np.log(scores[wanted + 1] - scores[wanted]))]
        ceiling = (scores[last] + scores[last + 1]) / 2
    else:
        last, ceiling = len(scores) - 1, scores[-1] + margin
    foot = (
        rung.floor
        if rung.floor > -math.inf
        else 2 * scores[np.searchsorted(below, below[last] / 2)] - ceiling
    )
    edge = ceiling - foot
    near = np.maximum((scores[: last + 1] - ceiling) / edge + 1, 0)
    density = weights[: last + 1] @ (BACKGROUND + near**4)
    return rung._replace(ceiling=float(ceiling), edge=float(edge), density=float(density))
