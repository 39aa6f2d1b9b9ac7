"""The compiled loop behind `Engine.walk` along a score: array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008).

A batch of particles takes each step together. They are ranked by score, and the ranks pick their draws from a
golden-ratio series with a fresh random shift. Each draw is uniform and independent of the past, so every
expectation is unchanged, while the share of like particles that moves up hardly varies.

That does nothing for a move so slow that the whole batch seldom makes it in a step. So the slow moves down
the score are timed by a clock for each particle: one uniform number, used up a little at each step until it
rings. The clocks of the excursions are evenly spread, and so are the times that they stay in a stiff band.
"""

from typing import NamedTuple

import numpy as np

from torchfv.arrays import Bools, Floats, Indices, Ints
from torchfv.engine.code.program import ORIGIN, PICK, SCORE, STATE, TOTAL, Code, Program
from torchfv.engine.numba.kernels.fused import advance, pad
from torchfv.engine.numba.kernels.lanes import (
    LANES,
    aligned,
    copy,
    inlined,
    inner,
    kernel,
    run,
    uniform,
    workspace,
)
from torchfv.engine.numba.kernels.moves import find_rates, fire_all, mark_stay, tally_stay
from torchfv.engine.numba.kernels.sampling import (
    COUNTS,
    WalkJob,
    draw_starts,
    halve,
    rank,
    record_lanes,
    resized,
    series,
    visit_chance,
)
from torchfv.engine.numba.kernels.vectors import FLAGS, WIDTH, lowest_bit, pack_flags

_STRAGGLERS, _LIGHTEST = 4, 0.25
"""A thin batch is unevenly spread, and its long excursions matter most. So when one in this many is left,
each is split in two, down to this weight. More splitting costs more events than it saves."""
_QUIET = 64
"""A batch with clocks that has gone so many steps with no fall and no exit only waits for them. It is not
worth sorting then, nor splitting later, since the copies would share their clocks."""
_TOTAL, _LEFT, _PICKED = range(3)


class _Notes(NamedTuple):
    """Room to work in: a flag for each lane, a list of lanes, and numbers for those of one block."""

    flags: Bools
    lanes: Indices
    numbers: Floats


@kernel
def walk(
    program: Program,
    job: WalkJob,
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
        most: the largest batch of excursions.
    """
    carried, seed = len(starts), np.uint64(job.seed)
    n = min(job.excursions, most) if job.excursions else len(weights)
    w, timed = workspace(program.height), aligned(carried + 1, n)
    batch, clocks, clock_shift = timed[:carried], timed[carried], uniform(~seed, 0)
    queue = draw_starts(starts, weights, program.counters, job.excursions, uniform(seed, -1))
    notes = _Notes(np.zeros(n + FLAGS, np.bool_), np.arange(n).astype(np.uint32), np.empty((3, LANES)))
    _start(starts, queue if job.excursions else notes.lanes, 0, batch, notes.lanes, n)
    _wind(clock_shift, 0, clocks, notes.lanes, n)
    pad(timed, n)
    for first in range(0, 0 if job.excursions else n, LANES):
        copy(batch, 0, first, w, SCORE, 0, carried, min(LANES, n - first))
        run(score, w, min(LANES, n - first))
        copy(w, SCORE, 0, batch, 0, first, 1, min(LANES, n - first))
    draws, counts, ranks = np.zeros(n + WIDTH), np.empty(COUNTS, np.uint32), np.empty((2, n), np.uint32)
    sums = np.zeros((1 + len(program.tallies), WIDTH))
    sample, exits = np.empty((carried + 1, job.samples + n)), np.empty((carried + 1, len(queue) // 2 + 2 * n))
    kept, found, events, quiet, started, patience = 0, 0, 0, 0, n, job.steps
    sampling, weight, lightest, steps = job.sampling if job.samples else 0.0, 1.0, _LIGHTEST, 0.0
    while n and patience and not alarm[0]:
        if found + n > exits.shape[1]:
            exits = resized(exits, found, 2 * found + n)
        changes = n, started, found
        if quiet < _QUIET or not job.clocked:
            rank(batch, program.counters, n, draws, counts, ranks)
        else:
            lightest = weight
        _draw(job, sampling, uniform(seed, events), ranks, draws, notes.flags, batch, n)
        kept = _keep_visits(job, sampling, weight, notes, sample, kept, batch, n)
        done = advance(job, program.code, score, batch, n, draws, weight, sums, notes.flags)
        for first in range(done, n, LANES):
            lanes = min(LANES, n - first)
            copy(batch, 0, first, w, SCORE, 0, carried, lanes)
            find_rates(program, w, lanes)
            tally_stay(program.tallies, job.ceiling, weight, sums, w, lanes)
            mark_stay(program, w, lanes)
            if job.clocked:
                _run_clocks(job, program.moves, order, clocks[first:], draws[first:], w, lanes)
            _pick(draws, first, notes, w, lanes)
            fire_all(program.updates, program.moves, order, w, lanes)
            run(score, w, lanes)
            _flag_exits(job, program.moves, order, batch, first, draws, notes, w, lanes)
            copy(w, SCORE, 0, batch, 0, first, carried, lanes)
        found = _keep_exits(weight, notes, exits, found, batch, n)
        events, steps, patience = events + n, steps + weight * n, patience - 1
        while kept > job.samples:
            kept, sampling = halve(sample, kept, uniform(seed, -2 - events - kept)), sampling / 2
        if job.excursions:
            n, fresh = _restart(job.floor, starts, queue, started, notes, timed, n)
            _wind(clock_shift, started, clocks, notes.lanes, fresh if job.clocked else 0)
            started, patience = started + fresh, job.steps if fresh else patience
            if 2 * n <= most and _STRAGGLERS * n <= job.excursions and weight > lightest:
                copy(timed, 0, 0, timed, 0, n, carried + 1, n)
                n, weight = 2 * n, weight / 2
        quiet = quiet + 1 if changes == (n, started, found) else 0
    return sums, resized(sample, kept, kept), exits, found, batch[:, :n], events, steps


@inlined
def _start(starts: Floats, queue: Indices, first: int, batch: Floats, lanes: Indices, count: int) -> None:
    """Put `count` starts, from the `first` in the queue, in some `lanes` of the batch."""
    # Two rows at a time share the loads of their places.
    for entry in range(count):
        lane, start = lanes[entry], queue[np.uint64(first + entry)]
        batch[0, lane], batch[ORIGIN - SCORE, lane] = starts[0, start], start
    for row in range(STATE - SCORE, len(starts), 2):
        other = min(row + 1, len(starts) - 1)
        for entry in range(count):
            lane, start = lanes[entry], queue[np.uint64(first + entry)]
            batch[row, lane], batch[other, lane] = starts[row, start], starts[other, start]


@inlined
def _wind(shift: float, first: int, clocks: Floats, lanes: Indices, count: int) -> None:
    """Set the clocks of the same."""
    for entry in range(count):
        clocks[lanes[entry]] = series(shift, first + entry)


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
def _draw(
    job: WalkJob,
    sampling: float,
    shift: float,
    ranks: Indices,
    draws: Floats,
    flags: Bools,
    batch: Floats,
    n: int,
) -> None:
    """The draws that pick the moves also flag the visits to keep, so the sample is as evenly spread."""
    for i in range(n):
        draws[i] = draw = series(shift, np.int32(ranks[0, i]))
        flags[i] = draw < visit_chance(job, sampling, batch[0, i])


@inner
def _keep_visits(
    job: WalkJob,
    sampling: float,
    weight: float,
    notes: _Notes,
    sample: Floats,
    kept: int,
    batch: Floats,
    n: int,
) -> int:
    listed = _flagged(notes, 0, n)
    record_lanes(batch, notes.lanes, listed, sample, kept)
    for place in range(kept, kept + listed):
        sample[len(batch), place] = weight / visit_chance(job, sampling, sample[0, place])
    return kept + listed


@inner
def _run_clocks(
    job: WalkJob, rates: int, order: Ints, clocks: Floats, draws: Floats, w: Floats, n: int
) -> None:
    """A clock that rings picks the move, and the draw winds it again. Else the draw picks among the others.

    Clocks stand still above the ceiling, and where their moves are likely.
    """
    for i in range(n):
        slow = 0.0
        for place in range(job.clocked):
            slow += w[rates + order[place], i]
        if w[SCORE, i] < job.ceiling and slow < job.unlikely * w[TOTAL, i]:
            chance, clock, draw = slow / w[TOTAL, i], clocks[i], draws[i]
            draws[i] = clock if clock < chance else chance + draw * (1 - chance)
            clocks[i] = draw if clock < chance else (clock - chance) / (1 - chance)


@inner
def _pick(draws: Floats, first: int, notes: _Notes, w: Floats, n: int) -> None:
    """The total rates are noted, since the score will take their row."""
    for i in range(n):
        notes.numbers[_TOTAL, i] = w[TOTAL, i]
    for i in range(n):
        w[PICK, i] = draws[np.uint64(first + i)] * notes.numbers[_TOTAL, i]


@inner
def _flag_exits(
    job: WalkJob,
    rates: int,
    order: Ints,
    batch: Floats,
    first: int,
    draws: Floats,
    notes: _Notes,
    w: Floats,
    n: int,
) -> None:
    """Flag the lanes that have just crossed the ceiling by a likely move. `batch` has them as they were."""
    flags, lanes, numbers = notes
    for i in range(n):
        at = np.uint64(first + i)
        flags[at] = (batch[0, at] < job.ceiling) & (w[SCORE, i] >= job.ceiling)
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
def _keep_exits(weight: float, notes: _Notes, exits: Floats, found: int, batch: Floats, n: int) -> int:
    listed = _flagged(notes, 0, n)
    record_lanes(batch, notes.lanes, listed, exits, found)
    for entry in range(listed):
        exits[len(batch), np.uint64(found + entry)] = weight
    return found + listed


@inner
def _restart(
    floor: float, starts: Floats, queue: Indices, started: int, notes: _Notes, batch: Floats, n: int
) -> tuple[int, int]:
    """Start new excursions in the places of those that fell below the floor, or else close up the batch.

    Returns its size, and how many have started. Their lanes come first in the `notes`.
    """
    for i in range(n):
        notes.flags[i] = batch[0, i] < floor
    fallen = _flagged(notes, 0, n)
    fresh = min(fallen, len(queue) - started)
    _start(starts, queue, started, batch, notes.lanes, fresh)
    for row in range(len(batch)):
        for gone in range(fallen - fresh):
            batch[row, notes.lanes[np.uint64(fallen - 1 - gone)]] = batch[row, np.uint64(n - 1 - gone)]
    return n - (fallen - fresh), fresh
