"""The compiled loop behind `Engine.walk`."""

from typing import NamedTuple

import numpy as np

from torchfv.engine.kernels.lanes import LANES, copy, fire, kernel, run, uniform, workspace
from torchfv.engine.program import CREDIT, HOLD, ORIGIN, PICK, SCORE, SCRATCH, STATE, TOTAL, Code, Program
from torchfv.engine.walk import BACKGROUND
from torchfv.envs.table import Floats

_FAR = 1e300


class Job(NamedTuple):
    """The numbers in a `Band` and a `Walk`."""

    floor: float
    ceiling: float
    edge: float
    steps: int
    excursions: int
    samples: int
    sampling: float
    seed: int


@kernel
def walk(program: Program, score: Code, job: Job, starts: Floats, weights: Floats) -> tuple:
    """Return the integrals of time and the tallies, the sampled visits, the ends and the number of events.

    All are for particles of weight one. The visits have one more row: the steps that each stands for.
    """
    carried, seed = len(starts), np.uint64(job.seed)
    w = workspace(program.height)
    sums = np.zeros(1 + len(program.tallies))
    sample = np.empty((carried + 1, job.samples + LANES))
    pool = _pool(starts, weights, job, uniform(seed, -1))
    ends = np.empty((carried, LANES if job.excursions else len(weights)))
    kept, ended, events, drawn, sampling = 0, 0, 0, 0, job.sampling if job.samples else 0.0
    for first in range(0, ends.shape[1], LANES):
        n = min(LANES, job.excursions if job.excursions else len(weights) - first)
        waiting, patience = max(job.excursions - n, 0), job.steps
        for i in range(n):
            w[CREDIT, i] = uniform(seed, drawn + i)
        drawn += n
        if job.excursions:
            copy(pool, 0, _offset(pool, uniform(seed, -2)), w, SCORE, 0, carried, n)
        else:
            copy(starts, 0, first, w, SCORE, 0, carried, n)
            for i in range(n):
                w[ORIGIN, i] = first + i
            run(score, program.lookup, w, n)
        while n and patience:
            run(program.code, program.lookup, w, n)
            due = _hold(program, job, sampling, seed, drawn, sums, w, n)
            if program.marks:
                _mark(program, w, n, False)
            if due:
                kept = _record(sample, kept, w, n)
                while kept > job.samples:
                    kept, sampling = _halve(sample, kept, uniform(seed, -3 - drawn - kept)), sampling / 2
            if program.marks:
                _mark(program, w, n, True)
            for move in range(len(program.changes)):
                fire(program.changes, move, program.moves + move, program.moves + move, w, n)
            run(score, program.lookup, w, n)
            events, drawn, patience = events + n, drawn + n + 1, patience - 1
            if job.excursions:
                n, started = _restart(pool, uniform(seed, drawn - 1), job.floor, waiting, w, n)
                if started:
                    waiting, patience = waiting - started, job.steps
        copy(w, SCORE, 0, ends, 0, ended, carried, n)
        ended += n
    return sums, sample[:, :kept], ends[:, :ended], events


@kernel
def _pool(starts: Floats, weights: Floats, job: Job, shift: float) -> Floats:
    """Resample the starts to equal weights, in random order, and repeat the head so that slices can wrap."""
    if not job.excursions:
        return np.empty((0, 0))
    size = max(min(job.excursions, 2 * len(weights)), LANES)
    total = 0.0
    for weight in weights:
        total += weight
    chosen = np.empty(size + LANES, np.uint64)
    index, reached, seed = 0, weights[0], ~np.uint64(job.seed)
    for slot in range(size):
        while reached < (slot + shift) * (total / size) and index + 1 < len(weights):
            index += 1
            reached += weights[index]
        other = int(uniform(seed, slot) * (slot + 1))
        chosen[slot] = chosen[other]
        chosen[other] = index
    for slot in range(LANES):
        chosen[size + slot] = chosen[slot]
    pool = np.empty((len(starts), size + LANES))
    for row in range(len(starts)):
        for slot in range(size + LANES):
            pool[row, slot] = chosen[slot] if row == ORIGIN - SCORE else starts[row, chosen[slot]]
    return pool


@kernel
def _offset(pool: Floats, chance: float) -> int:
    return int(chance * (pool.shape[1] - LANES))


@kernel
def _hold(
    program: Program, job: Job, sampling: float, seed: np.uint64, drawn: int, sums: Floats, w: Floats, n: int
) -> int:
    """Tally the stay in the present state, draw PICK, and return how many lanes are due to be sampled.

    Each lane earns its chance of being sampled, left in SCRATCH, as credit, and is sampled on reaching one.
    """
    ceiling, time, due = job.ceiling, 0.0, 0
    foot, steepness = (ceiling - job.edge, 1 / job.edge) if job.edge else (-1.0, 0.0)
    least = BACKGROUND if job.edge else 1.0
    for i in range(n):
        w[PICK, i] = uniform(seed, drawn + i) * w[TOTAL, i]
    for i in range(n):
        total, score = w[TOTAL, i], w[SCORE, i]
        inside = 1.0 if score < ceiling else 0.0
        hold = inside / (total if total > 0 else 1.0)
        w[HOLD, i] = hold
        time += hold
        near = max((score - foot) * steepness, 0.0)
        chance = inside * min(sampling * (least + (near * near) * (near * near)), 1.0)
        credit = w[CREDIT, i] + chance
        w[SCRATCH, i], w[CREDIT, i] = chance, credit
        due += credit >= 1
    sums[0] += time
    for tally in range(len(program.tallies)):
        row, integral = np.uint64(program.tallies[tally]), 0.0
        for i in range(n):
            integral += w[row, i] * w[HOLD, i]
        sums[1 + tally] += integral
    return due


@kernel
def _mark(program: Program, w: Floats, n: int, fired: bool) -> None:
    """Add to the marks the derivative of the log holding time or, if `fired`, of the log rate picked."""
    for i in range(n):
        w[HOLD, i] = w[PICK, i]
    for move in range(len(program.changes)):
        rate, mark = program.moves + move, STATE + program.changes.shape[1] + program.move_events[move]
        if fired:
            for i in range(n):
                w[mark, i] += (w[HOLD, i] >= 0) & (w[HOLD, i] < w[rate, i])
                w[HOLD, i] -= w[rate, i]
        else:
            for i in range(n):
                w[mark, i] -= w[rate, i] / max(w[TOTAL, i], 1 / _FAR)


@kernel
def _record(sample: Floats, kept: int, w: Floats, n: int) -> int:
    carried = len(sample) - 1
    for block in range(0, n, 8):
        most = 0.0
        for i in range(8):
            most = max(most, w[CREDIT, np.uint64(block + i)])
        if most >= 1:
            for i in range(block, min(block + 8, n)):
                if w[CREDIT, np.uint64(i)] >= 1:
                    w[CREDIT, i] -= 1
                    for row in range(carried):
                        sample[row, kept] = w[SCORE + row, i]
                    sample[carried, kept] = 1 / w[SCRATCH, i]
                    kept += 1
    return kept


@kernel
def _halve(sample: Floats, kept: int, coin: float) -> int:
    """Keep every other visit, at twice the weight."""
    first = int(2 * coin)
    left = (kept - first + 1) // 2
    for row in range(len(sample)):
        for i in range(left):
            sample[row, i] = sample[row, first + 2 * i] * (2 if row == len(sample) - 1 else 1)
    return left


@kernel
def _restart(pool: Floats, chance: float, floor: float, waiting: int, w: Floats, n: int) -> tuple[int, int]:
    """Start new excursions in the lanes that fell below the floor, or close them once none is waiting.

    Lanes read one slice of the pool at a random offset, so each gets a uniform draw without a gather.
    Returns the number of open lanes and of excursions started.
    """
    fallen, offset = 0, _offset(pool, chance)
    for i in range(n):
        fallen += w[SCORE, i] < floor
    if fallen == 0:
        return n, 0
    if fallen <= waiting:
        for row in range(1, len(pool)):
            for i in range(n):
                old, new = w[SCORE + row, i], pool[row, np.uint64(offset + i)]
                w[SCORE + row, i] = new if w[SCORE, i] < floor else old
        for i in range(n):
            old, new = w[SCORE, i], pool[0, np.uint64(offset + i)]
            w[SCORE, i] = new if old < floor else old
        return n, fallen
    started = 0
    for i in range(n - 1, -1, -1):
        if w[SCORE, i] < floor:
            if started < waiting:
                started += 1
                for row in range(len(pool)):
                    w[SCORE + row, i] = pool[row, offset + i]
            else:
                n -= 1
                w[CREDIT, i] = w[CREDIT, n]
                for row in range(len(pool)):
                    w[SCORE + row, i] = w[SCORE + row, n]
    return n, started
