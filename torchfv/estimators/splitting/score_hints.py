"""Scores read off a network's local rates, for the cases in which a pilot along the load is blind."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchfv.engine.score import Score
from torchfv.envs.table import EventTable, Floats

_RARE_ODDS = 0.05
_STIFF = 5.0
_FARTHEST = 400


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


def slow_first(table: EventTable, score: Score, chains: Floats, depth: float) -> Score | None:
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
    for counter, pace in zip(counters, paces, strict=True):
        values, rarity = _rarity(table, chains[:, :32], int(counter), depth / 2)
        fitted = np.polynomial.polynomial.polyfit(values, rarity, min(len(values) - 1, 2))
        if _STIFF * pace <= paces.max():
            fitted = np.array([0, rarity[-1] - rarity[-2]])
        coefficients[[2 + counter, 2 + len(chains) + counter]] = np.r_[fitted, 0, 0][1:3]
    return replace(score, coefficients=coefficients)


def _rarity(table: EventTable, chains: Floats, counter: int, depth: float) -> tuple[Floats, Floats]:
    """Minus the log probability of one counter's values, were it a birth-and-death chain on its own."""
    values = np.floor(chains[counter].mean()) + np.arange(_FARTHEST)
    states = np.tile(chains, len(values))
    states[counter] = np.repeat(values, chains.shape[1])
    rates = table.offered(states).reshape(len(table.events), len(values), -1).mean(2)
    up, down = (np.maximum((sign * table.change[:, counter]).clip(0) @ rates, 1e-30) for sign in (1, -1))
    rarity = np.r_[0, np.cumsum(np.log(down[1:] / up[:-1]))]
    within = (table.usage[:, counter, None] * values <= table.capacity[:, None]).all(0) & (rarity <= depth)
    size = max(int(np.argmin(np.r_[within, False])), 2)
    return values[:size], rarity[:size]
