"""`Engine.walk` for a large network whose moves each touch a small part of it.

Particles run one at a time. After a move only the rates and tallies that read its counters are computed
again, and the next move is drawn from a tree of partial sums, so an event costs little more in a network of
300 counters than in one of 30 (Gibson and Bruck, 2000).
"""

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.engine.dependencies import Dependencies, Scoring
from torchfv.engine.kernels.lanes import inlined, kernel, run, run_line, uniform
from torchfv.engine.kernels.moves import check
from torchfv.engine.kernels.sampling import Job, draw_starts, halve, record, resized, visit_chance
from torchfv.engine.program import ONE, ORIGIN, SCORE, Code, Program

_VALUE, _SINCE, _SINCE_REST = range(3)
"""A tally's present value, and the time at which it took it. A time is the sum of two floats, so that a
short stay keeps its digits beside a long run."""
_MOST_LOST = 2**22
"""The events in excursions that are given up, after which the rest are not waited for: under a second."""
_NEXT = np.uint64(1)
"""Indices are unsigned, which spares each a test for counting from the end."""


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
    carried, seed, moves = len(starts), np.uint64(job.seed), len(scored.afresh)
    w = np.ones((program.height, 1))
    sums, open_tallies = np.zeros((1 + len(program.tallies), 1)), np.zeros((len(program.tallies), 3))
    tree = np.zeros(2 * graph.leaves)
    sample, exits = np.empty((carried + 1, job.samples + 1)), np.empty((carried + 1, 64))
    queue = draw_starts(starts, weights, program.counters, job.excursions, uniform(seed, -1))
    ends = np.empty((carried + 1, 1 if job.excursions else len(weights)))
    kept, found, ended, events = 0, 0, 0, 0
    sampling, due = job.sampling if job.samples else 0.0, uniform(seed, -2)
    for particle in range(job.excursions or len(weights)):
        start = np.int64(queue[particle]) if job.excursions else particle
        for row in range(carried):
            w[SCORE + row, 0] = starts[row, np.uint64(start)]
        w[ORIGIN, 0] = start
        _begin(program, moves, tree, open_tallies, w)
        run(score, w, 1)
        clock, rest, patience = 0.0, 0.0, job.steps
        while patience and not alarm[0]:
            total, height = tree[1], w[SCORE, 0]
            if height < job.ceiling:
                hold = 1 / total if total > 0 else 1.0
                later = clock + hold
                taken = later - clock
                clock, rest = later, rest + ((clock - (later - taken)) + (hold - taken))
                chance = visit_chance(job, sampling, height)
                due -= chance
                if due < 0:
                    record(w, SCORE, 0, 1 / chance, sample, kept)
                    kept, due = kept + 1, due + 1
                    if kept > job.samples:
                        kept, sampling = halve(sample, kept, uniform(seed, -3 - events)), sampling / 2
            leaf = _pick(tree, uniform(seed, events) * total)
            if tree[leaf] > 0:  # Rounding may miss every move, once in about 1e16 draws.
                move, likely = leaf - np.uint64(graph.leaves), tree[leaf] >= job.unlikely * total
                others = height - _terms(score, scored, move, w)
                _make(program, graph, move, tree, w)
                for entry in range(graph.tallies.firsts[move], graph.tallies.firsts[move + _NEXT]):
                    _settle(program, graph.tallies.entries[entry], clock, rest, open_tallies, sums, w)
                if scored.afresh[move]:
                    run(score, w, 1)
                else:
                    w[SCORE, 0] = others + _terms(score, scored, move, w)
                if likely and height < job.ceiling <= w[SCORE, 0]:
                    if found == exits.shape[1]:
                        exits = resized(exits, found, 2 * found)
                    record(w, SCORE, 0, 1.0, exits, found)
                    found += 1
            events, patience = events + 1, patience - 1
            if job.excursions and w[SCORE, 0] < job.floor:
                break
        sums[0, 0] += clock + rest
        for tally in range(len(program.tallies)):
            _settle(program, tally, clock, rest, open_tallies, sums, w)
        if not job.excursions or w[SCORE, 0] >= job.floor:
            record(w, SCORE, 0, 1.0, ends, 0 if job.excursions else particle)
            ended += 1
            if job.excursions and (alarm[0] or ended * job.steps > _MOST_LOST):
                break
    return sums, resized(sample, kept, kept), exits, found, ends[:carried, :ended], events, float(events)


@inlined
def _begin(program: Program, moves: int, tree: Floats, open_tallies: Floats, w: Floats) -> None:
    """Compute everything afresh."""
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


@inlined
def _add_up(tree: Floats, node: np.uint64) -> None:
    one, two, three, four = _children(tree, node)
    tree[node] = (one + two) + (three + four)


@inlined
def _children(tree: Floats, node: np.uint64) -> tuple[float, float, float, float]:
    first = node << np.uint64(2)
    return tree[first], tree[first + np.uint64(1)], tree[first + np.uint64(2)], tree[first + np.uint64(3)]


@inlined
def _pick(tree: Floats, pick: float) -> np.uint64:
    """The leaf that `pick` falls in."""
    node, leaves = np.uint64(1), np.uint64(len(tree) // 2)
    while node < leaves:
        one, two, three, _ = _children(tree, node)
        half = one + two
        node = (node << np.uint64(2)) + np.uint64((pick >= one) + (pick >= half) + (pick >= half + three))
        pick = _least_left(_least_left(pick, pick - one), _least_left(pick - half, pick - (half + three)))
    return node


@inlined
def _least_left(first: float, second: float) -> float:
    """The lesser of two floats, with a negative one counting as the greater. Bits compare with no branch."""
    return np.uint64(min(np.float64(first).view(np.uint64), np.float64(second).view(np.uint64))).view(
        np.float64
    )


@inlined
def _make(program: Program, graph: Dependencies, move: np.uint64, tree: Floats, w: Floats) -> None:
    """Make a move, and compute again what it has made stale."""
    firsts, rows, amounts = program.updates
    for entry in range(np.uint64(firsts[move]), np.uint64(firsts[move + _NEXT])):
        w[np.uint64(rows[entry, 0]), 0] += amounts[entry] * w[np.uint64(rows[entry, 1]), 0]
    for entry in range(graph.lines.firsts[move], graph.lines.firsts[move + _NEXT]):
        run_line(program.code, graph.lines.entries[entry], w, 1)
    if program.fault != ONE:
        check(program, w, 1)
    for entry in range(graph.moves.firsts[move], graph.moves.firsts[move + _NEXT]):
        stale = graph.moves.entries[entry]
        tree[np.uint64(graph.leaves) + stale] = w[np.uint64(program.moves) + stale, 0]
    for entry in range(graph.nodes.firsts[move], graph.nodes.firsts[move + _NEXT]):
        _add_up(tree, graph.nodes.entries[entry])


@inlined
def _terms(score: Code, scored: Scoring, move: np.uint64, w: Floats) -> float:
    """The part of the score that a move changes. It takes the place of the whole."""
    w[SCORE, 0] = 0.0
    for entry in range(scored.terms.firsts[move], scored.terms.firsts[move + _NEXT]):
        run_line(score, scored.terms.entries[entry], w, 1)
    return w[SCORE, 0]


@inlined
def _settle(
    program: Program, tally: int, clock: float, rest: float, open_tallies: Floats, sums: Floats, w: Floats
) -> None:
    """Add what a tally has accrued since it last changed, and note its new value."""
    at = np.uint64(tally)
    elapsed = (clock - open_tallies[at, _SINCE]) + (rest - open_tallies[at, _SINCE_REST])
    sums[at + np.uint64(1), 0] += open_tallies[at, _VALUE] * elapsed
    open_tallies[at, _VALUE] = w[np.uint64(program.tallies[at]), 0]
    open_tallies[at, _SINCE], open_tallies[at, _SINCE_REST] = clock, rest
