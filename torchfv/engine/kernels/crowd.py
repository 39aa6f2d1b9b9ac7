"""The compiled loop behind `Engine.walk` along a score: array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008).

A crowd of particles takes each step together. They are ranked by score, and the ranks pick their draws from a
golden-ratio series with a fresh random shift. Each draw is uniform and independent of the past, so every
expectation is unchanged, while the share of like particles that moves up hardly varies.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfv.arrays import Bools, Floats, Indices, Ints
from torchfv.engine.kernels.lanes import LANES, copy, inlined, inner, kernel, run, uniform, workspace
from torchfv.engine.kernels.moves import find_rates, fire_all, mark_stay, tally_stay, try_move, undo_move
from torchfv.engine.kernels.sampling import (
    MOST_BINS,
    Job,
    draw_starts,
    halve,
    rank,
    record_lanes,
    resized,
    visit_chance,
)
from torchfv.engine.kernels.vectors import FLAGS, WIDTH, lowest_bit, pack_flags
from torchfv.engine.program import ORIGIN, PICK, SCORE, TOTAL, Code, Program

_GOLDEN = (math.sqrt(5) - 1) / 2
_PROBES = 32
"""Starts from which each move is tried, to learn whether it leads up or down."""
_STRAGGLERS, _LIGHTEST = 4, 0.25
"""A thin crowd is unevenly spread, and its long excursions matter most. So when one in this many is left,
each is split in two, down to this weight. More splitting costs more events than it saves."""
_DRAW, _TOTAL, _LEFT, _PICKED = range(4)


class _Notes(NamedTuple):
    """What is known of the lanes of a block, and outlasts the score's use of their matrix."""

    numbers: Floats
    flags: Bools
    lanes: Indices


@kernel
def walk(
    program: Program,
    job: Job,
    starts: Floats,
    alarm: Bools,
    score: Code,
    weights: Floats,
    scored: Ints,
    most: int,
) -> tuple:
    """Return the integrals of time and the tallies, visits, exits, their number, ends, events and steps.

    All are for starts of weight one. The sampled visits and the drawn exits have their weights as one more
    row. The steps are the events, weighted. Another thread may set `alarm`, which ends the walk where it is.

    Args:
        scored: the moves that can change the score.
        most: the largest crowd of excursions.
    """
    carried, seed = len(starts), np.uint64(job.seed)
    n = min(job.excursions, most) if job.excursions else len(weights)
    w, crowd = workspace(program.height), np.empty((carried, n))
    queue = draw_starts(starts, weights, program.counters, job.excursions, uniform(seed, -1))
    notes = _Notes(np.empty((4, LANES)), np.zeros(n + FLAGS, np.bool_), np.arange(n).astype(np.uint32))
    _start(starts, queue if job.excursions else notes.lanes, 0, crowd, notes.lanes, n)
    for first in range(0, 0 if job.excursions else n, LANES):
        copy(crowd, 0, first, w, SCORE, 0, carried, min(LANES, n - first))
        run(score, w, min(LANES, n - first))
        copy(w, SCORE, 0, crowd, 0, first, 1, min(LANES, n - first))
    order = _downwards_first(program, score, scored, starts, w)
    keys, counts, ranks = np.empty(n), np.empty(MOST_BINS, np.uint32), np.empty((2, n), np.uint32)
    sums = np.zeros((1 + len(program.tallies), WIDTH))
    sample, exits = np.empty((carried + 1, job.samples + n)), np.empty((carried + 1, len(queue) // 2 + 2 * n))
    kept, found, events, started, patience = 0, 0, 0, n, job.steps
    sampling, weight, steps = job.sampling if job.samples else 0.0, 1.0, 0.0
    while n and patience and not alarm[0]:
        if found + n > exits.shape[1]:
            exits = resized(exits, found, 2 * found + n)
        rank(crowd, program.counters, n, keys, counts, ranks)
        shift, old_visits, old_exits = uniform(seed, events), kept, found
        for first in range(0, n, LANES):
            lanes = min(LANES, n - first)
            copy(crowd, 0, first, w, SCORE, 0, carried, lanes)
            find_rates(program, w, lanes)
            tally_stay(program.tallies, job.ceiling, weight, sums, w, lanes)
            mark_stay(program, w, lanes)
            _draw(ranks, first, shift, notes, w, lanes)
            kept = _keep_visits(job, sampling, notes, sample, kept, w, lanes)
            fire_all(program.updates, program.moves, order, w, lanes)
            run(score, w, lanes)
            found = _keep_exits(job, program.moves, order, crowd, first, notes, exits, found, w, lanes)
            copy(w, SCORE, 0, crowd, 0, first, carried, lanes)
        events, steps, patience = events + n, steps + weight * n, patience - 1
        for place in range(old_visits, kept):
            sample[carried, place] = weight / visit_chance(job, sampling, sample[0, place])
        for place in range(old_exits, found):
            exits[carried, place] = weight
        while kept > job.samples:
            kept, sampling = halve(sample, kept, uniform(seed, -2 - events - kept)), sampling / 2
        if job.excursions:
            before = started
            n, started = _restart(job.floor, starts, queue, started, notes, crowd, n)
            patience = job.steps if started > before else patience
            if 2 * n <= most and _STRAGGLERS * n <= job.excursions and weight > _LIGHTEST:
                copy(crowd, 0, 0, crowd, 0, n, carried, n)
                n, weight = 2 * n, weight / 2
    return sums, resized(sample, kept, kept), exits, found, crowd[:, :n], events, steps


@kernel
def _downwards_first(program: Program, score: Code, scored: Ints, starts: Floats, w: Floats) -> Ints:
    """The moves in order of what they add to the score. Like draws then take like particles the same way."""
    n, rises = min(_PROBES, starts.shape[1]), np.zeros(len(program.updates.firsts) - 1)
    after = workspace(SCORE + len(starts))
    for lane in range(n):
        copy(starts, 0, lane * starts.shape[1] // n, w, SCORE, lane, len(starts), 1)
    run(score, w, n)
    find_rates(program, w, n)
    copy(w, SCORE, 0, after, SCORE, 0, len(starts), n)
    for move in scored:
        try_move(program.updates, move, score, w, after, n)
        rise, flow = 0.0, 1e-300
        for i in range(n):
            rate = w[program.moves + move, i]
            rise, flow = rise + rate * (after[SCORE, i] - w[SCORE, i]) if rate else rise, flow + rate
        rises[move] = rise / flow
        undo_move(program.updates, move, w, after, n)
    order = np.arange(len(rises))
    for move in range(len(rises)):  # An insertion sort: Numba takes seconds to compile its own.
        place = move
        while place and rises[order[place - 1]] > rises[move]:
            order[place], place = order[place - 1], place - 1
        order[place] = move
    return order


@inlined
def _start(starts: Floats, queue: Indices, first: int, crowd: Floats, lanes: Indices, count: int) -> None:
    """Put `count` starts, from the `first` in the queue, in some `lanes` of the crowd."""
    for row in range(len(starts)):
        if row == ORIGIN - SCORE:
            for entry in range(count):
                crowd[row, lanes[entry]] = queue[np.uint64(first + entry)]
        else:
            for entry in range(count):
                crowd[row, lanes[entry]] = starts[row, queue[np.uint64(first + entry)]]


@inlined
def _flagged(notes: _Notes, n: int) -> int:
    """List the lanes whose flags are up, and count them."""
    listed = 0
    for first in range(0, n, FLAGS):
        bits = pack_flags(notes.flags, first) & (~np.uint64(0) >> np.uint64(max(first + FLAGS - n, 0)))
        while bits:
            notes.lanes[np.uint64(listed)] = first + lowest_bit(bits)
            listed, bits = listed + 1, bits & (bits - np.uint64(1))
    return listed


@inner
def _draw(ranks: Indices, first: int, shift: float, notes: _Notes, w: Floats, n: int) -> None:
    numbers = notes.numbers
    for i in range(n):
        turns = shift + np.int32(ranks[0, np.uint64(first + i)]) * _GOLDEN
        numbers[_DRAW, i] = turns - np.floor(turns)
    for i in range(n):
        numbers[_TOTAL, i] = w[TOTAL, i]
    for i in range(n):
        w[PICK, i] = numbers[_DRAW, i] * numbers[_TOTAL, i]


@inner
def _keep_visits(
    job: Job, sampling: float, notes: _Notes, sample: Floats, kept: int, w: Floats, n: int
) -> int:
    """The draws that pick the moves pick the sample too, so it is as evenly spread."""
    for i in range(n):
        notes.flags[i] = notes.numbers[_DRAW, i] < visit_chance(job, sampling, w[SCORE, i])
    listed = _flagged(notes, n)
    record_lanes(w, notes.lanes, listed, sample, kept)
    return kept + listed


@inner
def _keep_exits(
    job: Job,
    rates: int,
    order: Ints,
    crowd: Floats,
    first: int,
    notes: _Notes,
    exits: Floats,
    found: int,
    w: Floats,
    n: int,
) -> int:
    """List the lanes that have just crossed the ceiling by a likely move. `crowd` has them as they were."""
    for i in range(n):
        notes.flags[i] = (crowd[0, np.uint64(first + i)] < job.ceiling) & (w[SCORE, i] >= job.ceiling)
    crossed, likely, (numbers, _, lanes) = _flagged(notes, n), 0, notes
    for entry in range(crossed):
        numbers[_LEFT, entry] = numbers[_DRAW, lanes[entry]] * numbers[_TOTAL, lanes[entry]]
    for move in order:
        for entry in range(crossed):
            rate, left = w[np.uint64(rates + move), lanes[entry]], numbers[_LEFT, entry]
            numbers[_PICKED, entry] = rate if left >= 0 else numbers[_PICKED, entry]
            numbers[_LEFT, entry] = left - rate
    for entry in range(crossed):
        lanes[np.uint64(likely)] = lane = lanes[entry]
        likely += numbers[_PICKED, entry] >= job.unlikely * numbers[_TOTAL, lane]
    record_lanes(w, lanes, likely, exits, found)
    return found + likely


@inner
def _restart(
    floor: float, starts: Floats, queue: Indices, started: int, notes: _Notes, crowd: Floats, n: int
) -> tuple[int, int]:
    """Start new excursions in the places of those that fell below the floor, or else close up the crowd.

    Returns its size, and how many excursions have started.
    """
    for i in range(n):
        notes.flags[i] = crowd[0, i] < floor
    fallen = _flagged(notes, n)
    fresh = min(fallen, len(queue) - started)
    _start(starts, queue, started, crowd, notes.lanes, fresh)
    for row in range(len(crowd)):
        for gone in range(fallen - fresh):
            crowd[row, notes.lanes[np.uint64(fallen - 1 - gone)]] = crowd[row, np.uint64(n - 1 - gone)]
    return n - (fallen - fresh), started + fresh
