"""`Engine.walk` for a large network whose moves each touch a small part of it.

Each particle runs by itself. After a move only the rates and tallies that read its counters are computed
again, and the next move is drawn from a tree of partial sums, so an event costs little more in a network of
300 counters than in one of 30 (Gibson and Bruck, 2000). Each part of an event waits for the last, so a few
particles take turns, and the processor works on one while it waits for another.
"""

from typing import NamedTuple

import numpy as np

from torchfv.arrays import Bools, Floats, Indices, Ints
from torchfv.engine.dependencies import END, Dependencies, Scoring
from torchfv.engine.kernels.lanes import inlined, kernel, run, run_line, uniform
from torchfv.engine.kernels.moves import check
from torchfv.engine.kernels.sampling import Job, draw_starts, halve, record, resized, visit_chance
from torchfv.engine.program import ORIGIN, SCORE, Code, Program

_VALUE, _SINCE, _SINCE_REST = range(3)
"""A tally's present value, and the time at which it took it. A time is the sum of two floats, so that a
short stay keeps its digits beside a long run."""
_MOST_LOST = 2**22
"""The events in excursions that are given up, after which the rest are not waited for: under a second."""
_TURNS = 4
"""The particles that take turns. More would push each other out of the cache."""
_NEXT = np.uint64(1)
"""Indices are unsigned, which spares each a test for counting from the end."""


class _Seats(NamedTuple):
    """What each of the particles that take turns has to itself."""

    w: Floats  # [seat, row, 1]
    trees: Floats
    open_tallies: Floats
    clocks: Floats
    """`[seat, 2]`: the time so far."""
    picks: Floats
    nodes: Indices
    """Of the turn at hand: how far down its tree each has come, and later the place of its stale nodes."""
    deadlines: Ints
    """`[seat]`: the turn after which it stops."""
    taken: Indices
    """The seats, with those in use first."""


@kernel
def walk(
    program: Program,
    job: Job,
    starts: Floats,
    alarm: Bools,
    score: Code,
    weights: Floats,
    graph: Dependencies,
    scored: Scoring,
) -> tuple:
    """As `kernels.crowd.walk`, given the program's `graph` and how its moves are `scored`."""
    carried, seed, size = len(starts), np.uint64(job.seed), job.excursions or len(weights)
    seats = _Seats(
        np.ones((_TURNS, program.height, 1)),
        np.zeros((_TURNS, 2 * graph.leaves)),
        np.zeros((_TURNS, len(program.tallies), 3)),
        np.zeros((_TURNS, 2)),
        np.zeros(_TURNS),
        np.zeros(_TURNS, np.uint32),
        np.zeros(_TURNS, np.int64),
        np.arange(_TURNS).astype(np.uint32),
    )
    sums = np.zeros((1 + len(program.tallies), 1))
    sample, exits = np.empty((carried + 1, job.samples + _TURNS)), np.empty((carried + 1, 64))
    queue = draw_starts(starts, weights, program.counters, job.excursions, uniform(seed, -1))
    ends = np.empty((carried + 1, 1 if job.excursions else size))
    kept, found, ended, events, started, turns, n = 0, 0, 0, 0, 0, 0, 0
    sampling, due = job.sampling if job.samples else 0.0, uniform(seed, -2)
    while n or started < size:
        while n < _TURNS and started < size:
            start, seat = np.int64(queue[started]) if job.excursions else started, seats.taken[n]
            _seat(program, score, len(scored.afresh), starts, start, seats, seat)
            seats.deadlines[seat], n, started = turns + job.steps, n + 1, started + 1
        while not (alarm[0] or _any_over(job, seats, n, turns)):
            if found + n > exits.shape[1]:
                exits = resized(exits, found, 2 * found)
            kept, due = _stay(job, sampling, due, sample, kept, seats, n)
            while kept > job.samples:
                kept, sampling = halve(sample, kept, uniform(seed, -3 - events - kept)), sampling / 2
            _pick(seed, events, seats, n)
            found = _move(program, job, score, graph, scored, sums, exits, found, seats, n)
            events, turns = events + n, turns + 1
        for place in range(n - 1, -1, -1):
            seat = seats.taken[place]
            if alarm[0] or _over(job, seats, seat, turns):
                w, n = seats.w[seat], n - 1
                seats.taken[place], seats.taken[n] = seats.taken[n], seat
                _unseat(program, sums, seats, seat)
                if not job.excursions or w[SCORE, 0] >= job.floor:
                    record(w, SCORE, 0, 1.0, ends, 0 if job.excursions else int(w[ORIGIN, 0]))
                    ended += 1
        if job.excursions and ended and (alarm[0] or ended * job.steps > _MOST_LOST):
            started = size
    return sums, resized(sample, kept, kept), exits, found, ends[:carried, :ended], events, float(events)


@inlined
def _over(job: Job, seats: _Seats, seat: np.uint32, turns: int) -> bool:
    return (turns >= seats.deadlines[seat]) | ((job.excursions > 0) & (seats.w[seat, SCORE, 0] < job.floor))


@inlined
def _any_over(job: Job, seats: _Seats, n: int, turns: int) -> bool:
    over = False
    for place in range(n):
        over |= _over(job, seats, seats.taken[place], turns)
    return over


@inlined
def _stay(
    job: Job, sampling: float, due: float, sample: Floats, kept: int, seats: _Seats, n: int
) -> tuple[int, float]:
    """Let the clocks run through the present stays, and keep a visit whenever one is `due`."""
    for place in range(n):
        seat = seats.taken[place]
        total, height, clock = seats.trees[seat, 1], seats.w[seat, SCORE, 0], seats.clocks[seat, 0]
        if height < job.ceiling:
            hold = 1 / total if total > 0 else 1.0
            seats.clocks[seat, 0] = later = clock + hold
            taken = later - clock
            seats.clocks[seat, 1] += (clock - (later - taken)) + (hold - taken)
            chance = visit_chance(job, sampling, height)
            due -= chance
            if due < 0:
                record(seats.w[seat], SCORE, 0, 1 / chance, sample, kept)
                kept, due = kept + 1, due + 1
    return kept, due


@inlined
def _move(
    program: Program,
    job: Job,
    score: Code,
    graph: Dependencies,
    scored: Scoring,
    sums: Floats,
    exits: Floats,
    found: int,
    seats: _Seats,
    n: int,
) -> int:
    """Move each particle, and return the number of `exits` so far."""
    leaves, stale = np.uint64(graph.leaves), graph.stale.entries
    for place in range(n):
        seat, move = seats.taken[place], np.uint64(seats.nodes[place]) - leaves
        w, tree = seats.w[seat], seats.trees[seat]
        if tree[leaves + move] <= 0:  # Rounding may miss every move, once in about 1e16 draws.
            seats.nodes[place] = len(stale) - 1
            continue
        height, likely = w[SCORE, 0], tree[leaves + move] >= job.unlikely * tree[1]
        others = height - _terms(score, scored, move, w)
        at = _make(program, graph, move, tree, w)
        while stale[at] != END:
            _settle(program, stale[at], sums, seats, seat)
            at += _NEXT
        seats.nodes[place] = at + _NEXT
        if scored.afresh[move]:
            run(score, w, 1)
        else:
            w[SCORE, 0] = others + _terms(score, scored, move, w)
        if likely and height < job.ceiling <= w[SCORE, 0]:
            record(w, SCORE, 0, 1.0, exits, found)
            found += 1
    for place in range(n):
        tree, at = seats.trees[seats.taken[place]], np.uint64(seats.nodes[place])
        while stale[at] != END:
            _add_up(tree, np.uint64(stale[at]))
            at += _NEXT
    return found


@inlined
def _seat(
    program: Program, score: Code, moves: int, starts: Floats, start: int, seats: _Seats, seat: np.uint32
) -> None:
    """Put a start in a seat, and compute everything afresh."""
    w, tree, open_tallies = seats.w[seat], seats.trees[seat], seats.open_tallies[seat]
    for row in range(len(starts)):
        w[SCORE + row, 0] = starts[row, np.uint64(start)]
    w[ORIGIN, 0], seats.clocks[seat, 0], seats.clocks[seat, 1] = start, 0.0, 0.0
    for line in range(len(program.code.ops)):
        run_line(program.code, line, w, 1)
    check(program, w, 1)
    level = len(tree) // 2
    for move in range(moves):
        tree[level + move] = w[program.moves + move, 0]
    while level > 1:
        level //= 4
        for node in range(level, 2 * level):
            _add_up(tree, np.uint64(node))
    for tally in range(len(program.tallies)):
        open_tallies[tally, _VALUE] = w[program.tallies[tally], 0]
        open_tallies[tally, _SINCE] = open_tallies[tally, _SINCE_REST] = 0.0
    run(score, w, 1)


@inlined
def _unseat(program: Program, sums: Floats, seats: _Seats, seat: np.uint32) -> None:
    sums[0, 0] += seats.clocks[seat, 0] + seats.clocks[seat, 1]
    for tally in range(len(program.tallies)):
        _settle(program, tally, sums, seats, seat)


@inlined
def _add_up(tree: Floats, node: np.uint64) -> None:
    one, two, three, four = _children(tree, node)
    tree[node] = (one + two) + (three + four)


@inlined
def _children(tree: Floats, node: np.uint64) -> tuple[float, float, float, float]:
    first = node << np.uint64(2)
    return tree[first], tree[first + np.uint64(1)], tree[first + np.uint64(2)], tree[first + np.uint64(3)]


@inlined
def _pick(seed: np.uint64, drawn: int, seats: _Seats, n: int) -> None:
    """Draw a leaf of each tree. All go down a level together."""
    for place in range(n):
        seats.picks[place] = uniform(seed, drawn + place) * seats.trees[seats.taken[place], 1]
        seats.nodes[place] = 1
    level = 1
    while 2 * level < seats.trees.shape[1]:
        for place in range(n):
            node, pick = np.uint64(seats.nodes[place]), seats.picks[place]
            one, two, three, _ = _children(seats.trees[seats.taken[place]], node)
            half, most = one + two, one + two + three
            seats.nodes[place] = 4 * np.int64(node) + (pick >= one) + (pick >= half) + (pick >= most)
            seats.picks[place] = _least_left(
                _least_left(pick, pick - one), _least_left(pick - half, pick - most)
            )
        level *= 4


@inlined
def _least_left(first: float, second: float) -> float:
    """The lesser of two floats, with a negative one counting as the greater. Bits compare with no branch."""
    return np.uint64(min(np.float64(first).view(np.uint64), np.float64(second).view(np.uint64))).view(
        np.float64
    )


@inlined
def _make(program: Program, graph: Dependencies, move: np.uint64, tree: Floats, w: Floats) -> np.uint64:
    """Make a move and compute its stale rates again. Returns the place of its next list."""
    (_, rows, amounts), stale, at = program.updates, graph.stale.entries, np.uint64(graph.stale.firsts[move])
    while stale[at] != END:
        row, source = np.uint64(rows[stale[at], 0]), np.uint64(rows[stale[at], 1])
        w[row, 0] += amounts[stale[at]] * w[source, 0]
        at += _NEXT
    at += _NEXT
    while stale[at] != END:
        run_line(program.code, stale[at], w, 1)
        at += _NEXT
    check(program, w, 1)
    at += _NEXT
    while stale[at] != END:
        tree[np.uint64(graph.leaves) + stale[at]] = w[np.uint64(program.moves) + stale[at], 0]
        at += _NEXT
    return at + _NEXT


@inlined
def _terms(score: Code, scored: Scoring, move: np.uint64, w: Floats) -> float:
    """The part of the score that a move changes. It takes the place of the whole."""
    w[SCORE, 0], at = 0.0, np.uint64(scored.terms.firsts[move])
    while scored.terms.entries[at] != END:
        run_line(score, scored.terms.entries[at], w, 1)
        at += _NEXT
    return w[SCORE, 0]


@inlined
def _settle(program: Program, tally: int, sums: Floats, seats: _Seats, seat: np.uint32) -> None:
    """Add what a tally has accrued since it last changed, and note its new value."""
    at, w, open_tallies = np.uint64(tally), seats.w[seat], seats.open_tallies[seat]
    clock, rest = seats.clocks[seat, 0], seats.clocks[seat, 1]
    elapsed = (clock - open_tallies[at, _SINCE]) + (rest - open_tallies[at, _SINCE_REST])
    sums[at + np.uint64(1), 0] += open_tallies[at, _VALUE] * elapsed
    open_tallies[at, _VALUE] = w[np.uint64(program.tallies[at]), 0]
    open_tallies[at, _SINCE], open_tallies[at, _SINCE_REST] = clock, rest
