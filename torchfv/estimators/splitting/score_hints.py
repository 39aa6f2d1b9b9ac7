"""Scores read off a network's structure, for the cases in which a pilot along the load is blind."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchfv.engine.score import Score
from torchfv.envs.table import EventTable, Floats

_RARE_ODDS = 0.05
_STIFF = 5.0
_DEEPEST = 70.0

Rarity = Callable[[int, float], tuple[Floats, Floats]]
"""Given a counter and a depth: some of its values, and minus the log probability of each, down to that depth."""


def favour_rare_events(table: EventTable, score: Score, states: Floats) -> Score:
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


def favour_gates(table: EventTable, score: Score, rarity: Rarity) -> Score:
    """Add the rarity of the counters that can drive the load, but only once they are high.

    A full buffer downstream stops a queue from draining; a full group of servers overflows into another; a
    batch is released once it is complete. Short of that point nothing shows that those counters matter.
    """
    if callable(score.load):
        return score
    own = involved = score.load > 0
    while True:
        rise, diverted = table.change @ involved, table.on_block @ involved
        limits = (table.demand[diverted > rise] > 0).any(0)
        reached = involved | (table.usage[limits] > 0).any(0) | (table.change[rise > 0] < -1).any(0)
        if (reached == involved).all():
            break
        involved = reached
    if (involved == own).all():
        return score
    coefficients = score.coefficients.copy()
    for counter in np.flatnonzero(involved & ~own).tolist():
        coefficients[_terms(counter, len(own))] += _quadratic(*rarity(counter, _DEEPEST))
    return replace(score, coefficients=coefficients)


def slow_first(table: EventTable, score: Score, chains: Floats, depth: float, rarity: Rarity) -> Score | None:
    """If the load mixes slow and fast counters, a score that counts the slow ones in full from the start.

    The likeliest way up raises them first. Along the load, fast swings end every excursion before a slow
    counter has moved, so no genealogy would show it. A fast counter counts for its own rarity, and a slow
    one at the slope that its rarity has halfway to `depth`, the log probability of the top.
    """
    if callable(score.load):
        return None
    counters = np.flatnonzero(score.load > 0)
    moves = (table.offered(chains) * table.fits(chains)).mean(1)
    paces = (moves @ table.change[:, counters] ** 2) / np.maximum(chains[counters].var(1), 1e-2)
    if len(counters) < 2 or paces.max() < _STIFF * paces.min():
        return None
    coefficients = np.zeros_like(score.coefficients)
    for counter, pace in zip(counters.tolist(), paces, strict=True):
        values, depths = rarity(counter, depth / 2)
        slope, bend = _quadratic(values, depths)
        if _STIFF * pace <= paces.max():
            slope, bend = slope + 2 * bend * values[-1], 0.0
        coefficients[_terms(counter, len(chains))] = slope, bend
    return replace(score, coefficients=coefficients)


def _terms(counter: int, counters: int) -> list[int]:
    """Where a score keeps the coefficients of a counter and of its square."""
    return [2 + counter, 2 + counters + counter]


def _quadratic(values: Floats, rarity: Floats) -> Floats:
    degree = min(len(values) - 1, 2 if len(values) > 5 else 1)
    return np.r_[np.polynomial.polynomial.polyfit(values, rarity, degree), 0, 0][1:3]
