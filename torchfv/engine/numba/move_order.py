"""What a network's moves do to a score, as far as the compiled walks need it to spread their draws evenly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchfv.arrays import Ints
from torchfv.engine.score import Score
from torchfv.model.model import Model

_GRADES = 3
"""Of a rise and of a fall. With few, the order and its code seldom change from one score to the next."""
_SLOW = 1e-3
"""The chance of a move below which a batch of the usual size does not make it at every step."""
_MOST_STEERING, _LEAST_SWAY = 16, 0.01
"""Each steering move is looked at whenever one of them is made, so it must add this share of the variance."""


class MoveOrder(NamedTuple):
    """Only the variance of a walk depends on it."""

    moves: Ints
    """From the greatest fall to the greatest rise, so that like draws lead the same way."""
    clocked: int
    """How many come first as slow falls: moves down that are slow at most landmarks."""
    steering: Ints
    """The few that make up most of the score's variance, in the same order."""


def move_order(model: Model, score: Score | None) -> MoveOrder:
    """Try each move at the landmarks of `score`."""
    size = len(model.moves)
    if score is None or score.landmarks is None:
        return MoveOrder(np.arange(size), 0, np.arange(0))
    rates = model.rates(score.landmarks, np.array(1.0))
    moves, starts = np.nonzero(rates)
    before, chances = score.landmarks[:, starts], rates[moves, starts] / rates.sum(0)[starts]
    rises = score(model.after(before, moves)) - score(before)
    counts = np.maximum(np.bincount(moves, minlength=size), 1)
    means, sways = np.bincount(moves, rises, size) / counts, np.bincount(moves, chances * rises**2, size)
    grades = np.round(_GRADES * means / (np.abs(means).max(initial=0) or 1.0))
    falls = (grades < 0) & (2 * np.bincount(moves, chances > _SLOW, size) < counts)
    order = np.lexsort([grades, ~falls])
    first = np.argsort(-sways, kind="stable")[:_MOST_STEERING]
    steers = np.isin(order, first[sways[first] > _LEAST_SWAY * sways.sum()])
    return MoveOrder(order, int(falls.sum()), order[steers])
