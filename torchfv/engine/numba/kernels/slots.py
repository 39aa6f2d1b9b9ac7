"""One event of one particle in a large network, by the method of Gibson and Bruck (2000).

After a move only the rates and tallies that read its counters are computed again, and the next move is drawn
from a tree of partial sums, so an event costs little more in a network of 300 counters than in one of 30.
"""

from typing import NamedTuple

import numpy as np

from torchfv.arrays import Floats, Indices
from torchfv.engine.code.dependencies import END, Dependencies, Scoring
from torchfv.engine.code.program import ONE, ORIGIN, SCORE, Code, Program
from torchfv.engine.numba.kernels.lanes import inlined, kernel, run, run_line, uniform
from torchfv.engine.numba.kernels.moves import check

_NEXT = np.uint64(1)
"""Indices are unsigned, which spares each a test for counting from the end."""


class Slots(NamedTuple):
    """All that is kept up to date for each of some particles."""

    w: Floats  # [slot, row, 1]
    trees: Floats  # [slot, node]
    times: Floats
    """`[slot, 2]`: a time is the sum of two floats, so that a short stay keeps its digits in a long run."""
    settled: Floats
    """`[slot, 2 * tally]`: the time up to which each tally has been added to the sums."""


@kernel
def empty_slots(program: Program, graph: Dependencies, count: int) -> Slots:
    w, settled = np.empty((count, program.height, 1)), np.zeros((count, 2 * len(program.tallies)))
    return Slots(w, np.zeros((count, 2 * graph.leaves)), np.zeros((count, 2)), settled)


@inlined
def occupy(
    program: Program, score: Code, moves: int, starts: Floats, start: int, slots: Slots, slot: int
) -> None:
    """Put a start in a slot, and compute everything afresh."""
    w, tree = slots.w[slot], slots.trees[slot]
    for row in range(len(starts)):
        w[SCORE + row, 0] = starts[row, np.uint64(start)]
    w[ONE, 0], w[ORIGIN, 0] = 1.0, start
    for line in range(len(program.code.ops)):
        run_line(program.code, np.uint64(line), w, 1)
    check(program, w, 1)
    for move in range(moves):
        tree[np.uint64(len(tree) // 2 + move)] = w[np.uint64(program.moves + move), 0]
    plant(tree, moves)
    run(score, w, 1)


@inlined
def plant(tree: Floats, moves: int) -> None:
    """Fill all the partial sums of a tree from its first `moves` leaves."""
    level = len(tree) // 2
    while level > 1:
        level, moves = level // 4, -(-moves // 4)
        for node in range(level, level + moves):
            _add_children(tree, np.uint64(node))


@inlined
def leave(program: Program, sums: Floats, slots: Slots, slot: int) -> None:
    """Add all that a particle has accrued to the `sums`."""
    sums[0, 0] += slots.times[slot, 0] + slots.times[slot, 1]
    for tally in range(len(program.tallies)):
        _settle(program, np.uint32(tally), sums, slots, np.uint32(slot))
    for place in range(slots.settled.shape[1]):
        slots.settled[slot, place] = 0.0
    slots.times[slot, 0] = slots.times[slot, 1] = 0.0


@inlined
def stay(slots: Slots, slot: np.uint32) -> None:
    """Let the mean holding time pass."""
    total = slots.trees[slot, 1]
    elapse(slots, slot, 1 / total if total > 0 else 1.0)


@inlined
def elapse(slots: Slots, slot: np.uint32, hold: float) -> None:
    """Let a time pass."""
    time = slots.times[slot, 0]
    slots.times[slot, 0] = later = time + hold
    taken = later - time
    slots.times[slot, 1] += (time - (later - taken)) + (hold - taken)


@inlined
def pick(
    seed: np.uint64, drawn: int, slots: Slots, turns: Indices, picks: Floats, moves: Indices, n: int
) -> None:
    """Draw `moves` for the first `n` slots in `turns`. All go down a level of their trees together."""
    for turn in range(n):
        picks[turn], moves[turn] = uniform(seed, drawn + turn) * slots.trees[turns[turn], 1], 0
    level = 1
    while 2 * level < slots.trees.shape[1]:
        for turn in range(n):
            rest = picks[turn]
            one, two, three, _ = _children(slots.trees[turns[turn]], np.uint64(level + moves[turn]))
            half, most = one + two, one + two + three
            moves[turn] = 4 * np.int64(moves[turn]) + (rest >= one) + (rest >= half) + (rest >= most)
            picks[turn] = _least_left(_least_left(rest, rest - one), _least_left(rest - half, rest - most))
        level *= 4


@inlined
def make(
    program: Program,
    score: Code,
    graph: Dependencies,
    scored: Scoring,
    move: np.uint64,
    sums: Floats,
    slots: Slots,
    slot: np.uint32,
) -> np.uint64:
    """Make a move, and compute again what it has made stale. Returns the place at which `add_up` goes on."""
    (_, rows, amounts), stale = program.updates, graph.stale.entries
    w, tree = slots.w[slot], slots.trees[slot]
    if tree[np.uint64(graph.leaves) + move] <= 0:  # Rounding may miss every move, once in about 1e16 draws.
        return np.uint64(len(stale) - 1)
    others, at = w[SCORE, 0], np.uint64(graph.stale.firsts[move])
    if len(score.ops):
        others -= _terms(score, scored, move, w)
    while stale[at] != END:
        _settle(program, stale[at], sums, slots, slot)
        at += _NEXT
    at += _NEXT
    while stale[at] != END:
        row, source = np.uint64(rows[stale[at], 0]), np.uint64(rows[stale[at], 1])
        w[row, 0] += amounts[stale[at]] * w[source, 0]
        at += _NEXT
    at += _NEXT
    while stale[at] != END:
        run_line(program.code, np.uint64(stale[at]), w, 1)
        at += _NEXT
    check(program, w, 1)
    at += _NEXT
    while stale[at] != END:
        tree[np.uint64(graph.leaves) + stale[at]] = w[np.uint64(program.moves) + stale[at], 0]
        at += _NEXT
    if len(score.ops) and scored.afresh[move]:
        run(score, w, 1)
    elif len(score.ops):
        w[SCORE, 0] = others + _terms(score, scored, move, w)
    return at + _NEXT


@inlined
def add_up(graph: Dependencies, place: np.uint32, slots: Slots, slot: np.uint32) -> None:
    """Bring the partial sums up to date after `make`."""
    at = np.uint64(place)
    while graph.stale.entries[at] != END:
        _add_children(slots.trees[slot], np.uint64(graph.stale.entries[at]))
        at += _NEXT


@inlined
def _add_children(tree: Floats, node: np.uint64) -> None:
    one, two, three, four = _children(tree, node)
    tree[node] = (one + two) + (three + four)


@inlined
def _children(tree: Floats, node: np.uint64) -> tuple[float, float, float, float]:
    first = node << np.uint64(2)
    return tree[first], tree[first + np.uint64(1)], tree[first + np.uint64(2)], tree[first + np.uint64(3)]


@inlined
def _least_left(first: float, second: float) -> float:
    """The lesser of two floats, with a negative one counting as the greater. Bits compare with no branch."""
    return np.uint64(min(np.float64(first).view(np.uint64), np.float64(second).view(np.uint64))).view(
        np.float64
    )


@inlined
def _terms(score: Code, scored: Scoring, move: np.uint64, w: Floats) -> float:
    """The part of the score that a move changes. It takes the place of the whole."""
    w[SCORE, 0], at = 0.0, np.uint64(scored.terms.firsts[move])
    while scored.terms.entries[at] != END:
        run_line(score, np.uint64(scored.terms.entries[at]), w, 1)
        at += _NEXT
    return w[SCORE, 0]


@inlined
def _settle(program: Program, tally: np.uint32, sums: Floats, slots: Slots, slot: np.uint32) -> None:
    """Add what a tally has accrued since it was last settled."""
    at, time, rest = np.uint64(2 * tally), slots.times[slot, 0], slots.times[slot, 1]
    elapsed = (time - slots.settled[slot, at]) + (rest - slots.settled[slot, at + _NEXT])
    sums[tally + _NEXT, 0] += slots.w[slot, np.uint64(program.tallies[tally]), 0] * elapsed
    slots.settled[slot, at], slots.settled[slot, at + _NEXT] = time, rest
