"""Compiled looks at the next jump from given states: all that could be made, or one drawn at random."""

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.engine.code.program import (
    GAP,
    HOLD,
    PICK,
    SCORE,
    STATE,
    TOTAL,
    Code,
    Program,
    Updates,
)
from torchfv.engine.numba.kernels.lanes import LANES, copy, inner, kernel, run, uniform, workspace
from torchfv.engine.numba.kernels.moves import find_rates, fire_all, mark_stay
from torchfv.engine.numba.kernels.sampling import record, resized


@kernel
def expand(
    program: Program,
    score: Code,
    ceiling: float,
    unlikely: float,
    visits: Floats,
    exits: Floats,
    found: int,
    scale: float,
    prices: Floats,
    moves: Ints,
) -> tuple:
    """Return the weight, time and value of each visit, the `exits` with room to spare, and their number.

    They are those `found`, and then the jumps from the visits that reach `ceiling` by one of `moves`, with a
    chance below `unlikely`. Visits and exits are packed particles with their weights as a last row; `scale`
    multiplies those. The value is the sum of the tallies at their `prices`. The visits' marks are brought to
    the end of their stays.
    """
    carried, size = len(visits) - 1, visits.shape[1]
    w, after, worth = workspace(program.height), workspace(SCORE + carried), np.zeros((3, size))
    for place in range(found):
        exits[carried, place] *= scale
    for first in range(0, size, LANES):
        n = min(LANES, size - first)
        copy(visits, 0, first, w, SCORE, 0, carried, n)
        find_rates(program, w, n)
        mark_stay(program, w, n)
        copy(
            w,
            STATE + program.counters,
            0,
            visits,
            carried - len(program.drifts),
            first,
            len(program.drifts),
            n,
        )
        for i in range(n):
            at = np.uint64(first + i)
            worth[0, at] = scale * visits[carried, at]
            worth[1, at] = w[HOLD, i] = worth[0, at] / (w[TOTAL, i] if w[TOTAL, i] > 0 else 1.0)
        for tally in range(len(program.tallies)):
            row, price = program.tallies[tally], prices[tally]
            for i in range(n if price else 0):
                worth[2, np.uint64(first + i)] += price * w[row, i] * w[HOLD, i]
        if ceiling == np.inf:
            continue
        copy(w, SCORE, 0, after, SCORE, 0, carried, n)
        for move in moves:
            if found + n > exits.shape[1]:
                exits = resized(exits, found, 2 * found + n)
            if _weigh(program.moves + move, unlikely, w, n):
                _try(program.updates, move, score, w, after, n)
                found = _collect(ceiling, exits, found, w, after, n)
                _undo(program.updates, move, w, after, n)
    return worth, exits, found


@inner
def _weigh(rate: int, unlikely: float, w: Floats, n: int) -> int:
    """Put in GAP the flow along a move from each lane where it is unlikely, and count those lanes."""
    lanes = 0
    for i in range(n):
        w[GAP, i] = flow = w[rate, i] * w[HOLD, i] if w[rate, i] < unlikely * w[TOTAL, i] else 0.0
        lanes += flow > 0
    return lanes


@inner
def _try(updates: Updates, move: int, score: Code, w: Floats, after: Floats, n: int) -> None:
    """Make a move in every lane of `after`, a copy of the particles in `w`, and score where it leads."""
    for entry in range(updates.firsts[move], updates.firsts[move + 1]):
        row, source = np.uint64(updates.rows[entry, 0]), np.uint64(updates.rows[entry, 1])
        for i in range(n):
            after[row, i] += updates.amounts[entry] * w[source, i]
    run(score, after, n)


@inner
def _undo(updates: Updates, move: int, w: Floats, after: Floats, n: int) -> None:
    """Make `after` a copy again."""
    for entry in range(updates.firsts[move], updates.firsts[move + 1]):
        copy(w, updates.rows[entry, 0], 0, after, updates.rows[entry, 0], 0, 1, n)


@inner
def _collect(ceiling: float, exits: Floats, found: int, w: Floats, after: Floats, n: int) -> int:
    for i in range(n):
        if (after[SCORE, i] >= ceiling) & (w[GAP, i] > 0):
            record(after, SCORE, i, w[GAP, i], exits, found)
            found += 1
    return found


@kernel
def step(program: Program, states: Floats, seed: int) -> tuple[Floats, Floats]:
    """Return the states after one jump, and the time and the tallies' integrals before it."""
    counters, size = states.shape
    w = workspace(program.height)
    after, sums = np.empty((counters, size)), np.empty((1 + len(program.tallies), size))
    order = np.arange(len(program.updates.firsts) - 1)
    for first in range(0, size, LANES):
        n = min(LANES, size - first)
        copy(states, 0, first, w, STATE, 0, counters, n)
        find_rates(program, w, n)
        for i in range(n):
            w[PICK, i] = uniform(np.uint64(seed), first + i) * w[TOTAL, i]
            sums[0, np.uint64(first + i)] = w[HOLD, i] = 1 / (w[TOTAL, i] if w[TOTAL, i] > 0 else 1.0)
        for tally in range(len(program.tallies)):
            for i in range(n):
                sums[1 + tally, np.uint64(first + i)] = w[program.tallies[tally], i] * w[HOLD, i]
        fire_all(program.updates, program.moves, order, w, n)
        copy(w, STATE, 0, after, 0, first, counters, n)
    return after, sums
