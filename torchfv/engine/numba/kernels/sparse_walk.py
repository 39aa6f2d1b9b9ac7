"""`Engine.walk` for a large network whose moves each touch a small part of it.

Few of its moves bear on the score. So each particle of a batch runs by itself until it makes one of those
*steering* moves, and the batch is then ranked as in `kernels.array_rqmc`. A particle's own draws say when it
steers, and the batch's evenly spread draws say which way.
"""

import numpy as np

from torchfv.arrays import Bools, Floats, Indices, Ints
from torchfv.engine.code.dependencies import Dependencies, Scoring
from torchfv.engine.code.program import ORIGIN, SCORE, STATE, Code, Program
from torchfv.engine.numba.kernels.lanes import inlined, kernel, uniform
from torchfv.engine.numba.kernels.sampling import (
    COUNTS,
    WalkJob,
    draw_starts,
    halve,
    rank,
    record,
    resized,
    series,
    visit_chance,
)
from torchfv.engine.numba.kernels.slots import Slots, add_up, empty_slots, leave, make, occupy, pick, stay

_MOST_LOST = 2**22
"""The rest are not waited for once this many events have gone to excursions that were given up, or have
passed beyond their own limit with none ending: under a second."""
_TURNS = 4
"""Particles run this many at a time, so that the processor works on one while it waits for another. More
would push each other out of the cache."""
_BATCH_NUMBERS, _UNRANKED = 2**18, 32
"""In all the slots of a batch: more cost more in the cache than they save in variance. And the slots where
nothing steers, which need only keep the turns full."""
_STEERED = -1.0


@kernel
def walk(
    program: Program,
    job: WalkJob,
    starts: Floats,
    alarm: Bools,
    score: Code,
    weights: Floats,
    graph: Dependencies,
    scored: Scoring,
    steering: Ints,
) -> tuple:
    """As `kernels.array_rqmc.walk`, given the program's `graph`, and how its moves are `scored` and steer."""
    carried, seed, size = len(starts), np.uint64(job.seed), job.excursions or len(weights)
    fitting = _BATCH_NUMBERS // (program.height + 2 * graph.leaves + 2 * len(program.tallies))
    most = min(size, max(fitting if len(steering) else 0, _UNRANKED))
    slots, batch = empty_slots(program, graph, most), np.arange(most)
    steers = np.zeros(graph.leaves, np.bool_)
    for move in steering:
        steers[move] = True
    heights, draws, left = np.zeros((STATE - SCORE + 1, most)), np.empty(most), np.empty(most, np.int64)
    counts, ranks = np.empty(COUNTS, np.uint32), np.empty((2, most), np.uint32)
    turns, moves, picks = np.empty(_TURNS, np.uint32), np.empty(_TURNS, np.uint32), np.empty(_TURNS)
    sums = np.zeros((1 + len(program.tallies), 1))
    sample, exits = np.empty((carried + 1, job.samples + _TURNS)), np.empty((carried + 1, 64))
    queue = draw_starts(starts, weights, program.counters, job.excursions, uniform(seed, -1))
    ends = np.empty((carried + 1, 1 if job.excursions else size))
    floor = job.floor if job.excursions else -np.inf
    last = patience = _MOST_LOST + _TURNS * job.steps if job.excursions else 2**62
    kept, found, ended, events, started, n = 0, 0, 0, 0, 0, 0
    sampling, due = job.sampling if job.samples else 0.0, uniform(seed, -2)
    while n or started < size:
        while n < most and started < size:
            start = np.int64(queue[started]) if job.excursions else started
            occupy(program, score, len(scored.afresh), starts, start, slots, batch[n])
            left[batch[n]], n, started = job.steps, n + 1, started + 1
        for place in range(n):
            heights[0, place] = slots.w[batch[place], SCORE, 0]
        rank(heights, 1, n, draws, counts, ranks)
        for place in range(n):
            draws[batch[place]] = series(uniform(~seed, events), np.int32(ranks[0, place]))
        called, running = 0, 0
        while (running or called < n) and events < last and not alarm[0]:
            while running < _TURNS and called < n:
                turns[running] = batch[called]
                running, called = running + (left[batch[called]] > 0), called + 1
            if found + running > exits.shape[1]:
                exits = resized(exits, found, 2 * found)
            kept, due = _stay(job, sampling, due, sample, kept, slots, turns, running)
            while kept > job.samples:
                kept, sampling = halve(sample, kept, uniform(seed, -3 - events - kept)), sampling / 2
            pick(seed, events, slots, turns, picks, moves, running)
            for turn in range(running):
                slot, move = turns[turn], np.uint64(moves[turn])
                if steers[move]:
                    move, draws[slot] = _steer(steering, draws[slot], graph.leaves, slots, slot), _STEERED
                height, rate = slots.w[slot, SCORE, 0], slots.trees[slot, np.uint64(graph.leaves) + move]
                moves[turn] = make(program, score, graph, scored, move, sums, slots, slot)
                likely = rate >= job.unlikely * slots.trees[slot, 1]  # The total is still that of before.
                if likely and height < job.ceiling <= slots.w[slot, SCORE, 0]:
                    record(slots.w[slot], SCORE, 0, 1.0, exits, found)
                    found += 1
            events, before, running = events + running, running, 0
            for turn in range(before):
                slot = turns[turn]
                add_up(graph, moves[turn], slots, slot)
                left[slot] -= 1
                if slots.w[slot, SCORE, 0] < floor:
                    left[slot], last = 0, events + patience
                turns[running], running = slot, running + ((left[slot] > 0) & (draws[slot] != _STEERED))
        stopped = alarm[0] or events >= last
        for place in range(n - 1, -1, -1):
            slot = batch[place]
            if stopped or not left[slot]:
                w, n = slots.w[slot], n - 1
                batch[place], batch[n] = batch[n], slot
                leave(program, sums, slots, slot)
                if w[SCORE, 0] >= floor:
                    record(w, SCORE, 0, 1.0, ends, 0 if job.excursions else int(w[ORIGIN, 0]))
                    ended += 1
        if job.excursions and ended and (stopped or ended * job.steps > _MOST_LOST):
            break
    return sums, resized(sample, kept, kept), exits, found, ends[:carried, :ended], events, float(events)


@inlined
def _stay(
    job: WalkJob, sampling: float, due: float, sample: Floats, kept: int, slots: Slots, turns: Indices, n: int
) -> tuple[int, float]:
    """Let the present stays pass, and keep a visit whenever one is `due`."""
    for turn in range(n):
        w = slots.w[turns[turn]]
        if w[SCORE, 0] < job.ceiling:
            stay(slots, turns[turn])
            chance = visit_chance(job, sampling, w[SCORE, 0])
            due -= chance
            if due < 0:
                record(w, SCORE, 0, 1 / chance, sample, kept)
                kept, due = kept + 1, due + 1
    return kept, due


@inlined
def _steer(steering: Ints, draw: float, leaves: int, slots: Slots, slot: np.uint32) -> np.uint64:
    """Pick among the steering moves by their rates."""
    total = 0.0
    for move in steering:
        total += slots.trees[slot, leaves + move]
    rest = draw * total
    for move in steering:
        rest -= slots.trees[slot, leaves + move]
        if rest < 0:
            return np.uint64(move)
    return np.uint64(steering[-1])
