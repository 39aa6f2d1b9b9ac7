"""The compiled loop behind `Engine.walk` for plain chains, which have no score."""

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.engine.code.program import ORIGIN, PICK, SCORE, TOTAL, Code, Program
from torchfv.engine.numba.kernels.fused import advance, pad
from torchfv.engine.numba.kernels.lanes import LANES, copy, inner, kernel, uniform, workspace
from torchfv.engine.numba.kernels.moves import find_rates, fire_all, mark_stay, tally_stay
from torchfv.engine.numba.kernels.sampling import WalkJob, halve, record, resized
from torchfv.engine.numba.kernels.vectors import WIDTH


@kernel
def walk(program: Program, job: WalkJob, starts: Floats, alarm: Bools, score: Code) -> tuple:
    """As `kernels.array_rqmc.walk`. Visits are sampled at a fixed stride, and there are no exits."""
    (carried, size), seed = starts.shape, np.uint64(job.seed)
    w, order = workspace(program.height), np.arange(len(program.updates.firsts) - 1)
    sums = np.zeros((1 + len(program.tallies), WIDTH))
    sample, ends = np.empty((carried + 1, job.samples + LANES)), np.empty((carried, size))
    rows, draws, flags = w[SCORE : SCORE + carried], w[PICK], np.empty(0, np.bool_)
    stride = 1 / min(job.sampling, 1.0) if job.samples and job.sampling else 1e300
    kept, events, due = 0, 0, uniform(seed, -1) * stride
    for first in range(0, size, LANES):
        n, steps = min(LANES, size - first), job.steps
        copy(starts, 0, first, w, SCORE, 0, carried, n)
        pad(rows, n)
        for i in range(n):
            w[ORIGIN, i] = first + i
        while steps and not alarm[0]:
            while due < n:
                record(w, SCORE, int(due), stride, sample, kept)
                kept, due = kept + 1, due + stride
            while kept > job.samples:
                coin = uniform(seed, -2 - events - kept)
                kept, due, stride = halve(sample, kept, coin), due + stride * (int(4 * coin) % 2), 2 * stride
            _draw(seed, events, w, n)
            if advance(job, program.code, score, rows, n, draws, 1.0, sums, flags) < n:
                find_rates(program, w, n)
                tally_stay(program.tallies, np.inf, 1.0, sums, w, n)
                mark_stay(program, w, n)
                _scale(w, n)
                fire_all(program.updates, program.moves, order, w, n)
            events, steps, due = events + n, steps - 1, due - n
        copy(w, SCORE, 0, ends, 0, first, carried, n)
    return sums, resized(sample, kept, kept), np.empty((carried + 1, 0)), 0, ends, events, float(events)


@inner
def _draw(seed: np.uint64, drawn: int, w: Floats, n: int) -> None:
    for i in range(n):
        w[PICK, i] = uniform(seed, drawn + i)


@inner
def _scale(w: Floats, n: int) -> None:
    for i in range(n):
        w[PICK, i] *= w[TOTAL, i]
