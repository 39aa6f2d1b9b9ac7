"""The compiled loop behind `Engine.walk` along a score: array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008).

A crowd of particles takes each step together. They are ranked by score, and the ranks pick their draws from a
golden-ratio series with a fresh random shift. Each draw is uniform and independent of the past, so every
expectation is unchanged, while the share of like particles that moves up hardly varies.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfv.arrays import Bools, Floats, Indices, Ints
from torchfv.engine.kernels.fused import advance, pad
from torchfv.engine.kernels.lanes import LANES, aligned, copy, inlined, inner, kernel, run, uniform, workspace
from torchfv.engine.kernels.moves import find_rates, fire_all, mark_stay, tally_stay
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
_STRAGGLERS, _LIGHTEST = 4, 0.25
"""A thin crowd is unevenly spread, and its long excursions matter most. So when one in this many is left,
each is split in two, down to this weight. More splitting costs more events than it saves."""
_TOTAL, _LEFT, _PICKED = range(3)


class _Notes(NamedTuple):
    """Room to work in: a flag for each lane, a list of lanes, and numbers for those of one block."""

    flags: Bools
    lanes: Indices
    numbers: Floats


@kernel
def walk(
    program: Program,
    job: Job,
    starts: Floats,
    alarm: Bools,
    score: Code,
    weights: Floats,
    order: Ints,
    most: int,
) -> tuple:
    """Return the integrals of time and the tallies, visits, exits, their number, ends, events and steps.

    All are for starts of weight one. The sampled visits and the drawn exits have their weights as one more
    row. The steps are the events, weighted. Another thread may set `alarm`, which ends the walk where it is.

    Args:
        order: that in which a draw picks among the moves.
        most: the largest crowd of excursions.
    """
    carried, seed = len(starts), np.uint64(job.seed)
    n = min(job.excursions, most) if job.excursions else len(weights)
    w, crowd = workspace(program.height), aligned(carried, n)
    queue = draw_starts(starts, weights, program.counters, job.excursions, uniform(seed, -1))
    notes = _Notes(np.zeros(n + FLAGS, np.bool_), np.arange(n).astype(np.uint32), np.empty((3, LANES)))
    _start(starts, queue if job.excursions else notes.lanes, 0, crowd, notes.lanes, n)
    pad(crowd, n)
    for first in range(0, 0 if job.excursions else n, LANES):
        copy(crowd, 0, first, w, SCORE, 0, carried, min(LANES, n - first))
        run(score, w, min(LANES, n - first))
        copy(w, SCORE, 0, crowd, 0, first, 1, min(LANES, n - first))
    draws, counts, ranks = np.zeros(n + WIDTH), np.empty(MOST_BINS, np.uint32), np.empty((2, n), np.uint32)
    sums = np.zeros((1 + len(program.tallies), WIDTH))
    sample, exits = np.empty((carried + 1, job.samples + n)), np.empty((carried + 1, len(queue) // 2 + 2 * n))
    kept, found, events, started, patience = 0, 0, 0, n, job.steps
    sampling, weight, steps = job.sampling if job.samples else 0.0, 1.0, 0.0
    while n and patience and not alarm[0]:
        if found + n > exits.shape[1]:
            exits = resized(exits, found, 2 * found + n)
        rank(crowd, program.counters, n, draws, counts, ranks)
        _draw(ranks, uniform(seed, events), draws, n)
        kept = _keep_visits(job, sampling, weight, draws, notes, sample, kept, crowd, n)
        done = advance(job, program.code, score, crowd, n, draws, weight, sums, notes.flags)
        for first in range(done, n, LANES):
            lanes = min(LANES, n - first)
            copy(crowd, 0, first, w, SCORE, 0, carried, lanes)
            find_rates(program, w, lanes)
            tally_stay(program.tallies, job.ceiling, weight, sums, w, lanes)
            mark_stay(program, w, lanes)
            _pick(draws, first, notes, w, lanes)
            fire_all(program.updates, program.moves, order, w, lanes)
            run(score, w, lanes)
            _flag_exits(job, program.moves, order, crowd, first, draws, notes, w, lanes)
            copy(w, SCORE, 0, crowd, 0, first, carried, lanes)
        found = _keep_exits(weight, notes, exits, found, crowd, n)
        events, steps, patience = events + n, steps + weight * n, patience - 1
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
def _flagged(notes: _Notes, first: int, n: int) -> int:
    """List those of `n` lanes from `first` whose flags are up, counted from there, and say how many."""
    listed = 0
    for lane in range(0, n, FLAGS):
        bits = pack_flags(notes.flags, first + lane) & (~np.uint64(0) >> np.uint64(max(lane + FLAGS - n, 0)))
        while bits:
            notes.lanes[np.uint64(listed)] = lane + lowest_bit(bits)
            listed, bits = listed + 1, bits & (bits - np.uint64(1))
    return listed


@inner
def _draw(ranks: Indices, shift: float, draws: Floats, n: int) -> None:
    for i in range(n):
        turns = shift + np.int32(ranks[0, i]) * _GOLDEN
        draws[i] = turns - np.floor(turns)


@inner
def _keep_visits(
    job: Job,
    sampling: float,
    weight: float,
    draws: Floats,
    notes: _Notes,
    sample: Floats,
    kept: int,
    crowd: Floats,
    n: int,
) -> int:
    """The draws that pick the moves pick the sample too, so it is as evenly spread."""
    for i in range(n):
        notes.flags[i] = draws[i] < visit_chance(job, sampling, crowd[0, i])
    listed = _flagged(notes, 0, n)
    record_lanes(crowd, notes.lanes, listed, sample, kept)
    for place in range(kept, kept + listed):
        sample[len(crowd), place] = weight / visit_chance(job, sampling, sample[0, place])
    return kept + listed


@inner
def _pick(draws: Floats, first: int, notes: _Notes, w: Floats, n: int) -> None:
    """The total rates are noted, since the score will take their row."""
    for i in range(n):
        notes.numbers[_TOTAL, i] = w[TOTAL, i]
    for i in range(n):
        w[PICK, i] = draws[np.uint64(first + i)] * notes.numbers[_TOTAL, i]


@inner
def _flag_exits(
    job: Job,
    rates: int,
    order: Ints,
    crowd: Floats,
    first: int,
    draws: Floats,
    notes: _Notes,
    w: Floats,
    n: int,
) -> None:
    """Flag the lanes that have just crossed the ceiling by a likely move. `crowd` has them as they were."""
    flags, lanes, numbers = notes
    for i in range(n):
        at = np.uint64(first + i)
        flags[at] = (crowd[0, at] < job.ceiling) & (w[SCORE, i] >= job.ceiling)
    crossed = _flagged(notes, first, n)
    for entry in range(crossed):
        numbers[_LEFT, entry] = draws[first + lanes[entry]] * numbers[_TOTAL, lanes[entry]]
    for move in order:
        for entry in range(crossed):
            rate, left = w[np.uint64(rates + move), lanes[entry]], numbers[_LEFT, entry]
            numbers[_PICKED, entry] = rate if left >= 0 else numbers[_PICKED, entry]
            numbers[_LEFT, entry] = left - rate
    for entry in range(crossed):
        flags[first + lanes[entry]] = numbers[_PICKED, entry] >= job.unlikely * numbers[_TOTAL, lanes[entry]]


@inner
def _keep_exits(weight: float, notes: _Notes, exits: Floats, found: int, crowd: Floats, n: int) -> int:
    listed = _flagged(notes, 0, n)
    record_lanes(crowd, notes.lanes, listed, exits, found)
    for entry in range(listed):
        exits[len(crowd), np.uint64(found + entry)] = weight
    return found + listed


@inner
def _restart(
    floor: float, starts: Floats, queue: Indices, started: int, notes: _Notes, crowd: Floats, n: int
) -> tuple[int, int]:
    """Start new excursions in the places of those that fell below the floor, or else close up the crowd.

    Returns its size, and how many excursions have started.
    """
    for i in range(n):
        notes.flags[i] = crowd[0, i] < floor
    fallen = _flagged(notes, 0, n)
    fresh = min(fallen, len(queue) - started)
    _start(starts, queue, started, crowd, notes.lanes, fresh)
    for row in range(len(crowd)):
        for gone in range(fallen - fresh):
            crowd[row, notes.lanes[np.uint64(fallen - 1 - gone)]] = crowd[row, np.uint64(n - 1 - gone)]
    return n - (fallen - fresh), started + fresh
