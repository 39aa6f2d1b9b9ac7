"""The compiled loop behind `Engine.couple`."""

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.engine.code.program import GAP, HOLD, LOAD, ORIGIN, PICK, SCORE, SCRATCH, STATE, Program
from torchfv.engine.columns import COST
from torchfv.engine.numba.kernels.lanes import LANES, inner, kernel, uniform, workspace
from torchfv.engine.numba.kernels.moves import find_rates, fire

# Rows of the left copies' matrix that coupling has no other use for.
_AGE, _APART = LOAD, SCORE


@kernel
def couple(program: Program, left: Floats, right: Floats, seed: int, max_steps: int, alarm: Bools) -> tuple:
    """Return each pair's difference in cost, whether it met, where its copies end, and the events.

    A pair shares one clock, on which each move ticks at the larger of its two rates. Once
    `alarm` is set, every pair stops after its next step.
    """
    counters, size = left.shape
    x, y = workspace(program.height), workspace(program.height)
    gaps, met = np.zeros(size), np.zeros(size, np.bool_)
    n, started, drawn = 0, 0, 0
    while n or started < size:
        while n < LANES and started < size:
            for counter in range(counters):
                x[STATE + counter, n], y[STATE + counter, n] = left[counter, started], right[counter, started]
            x[ORIGIN, n], x[GAP, n], x[_AGE, n] = started, 0.0, 0.0
            n, started = n + 1, started + 1
        _advance(program, np.uint64(seed), drawn, x, y, n)
        drawn += n
        for i in range(n - 1, -1, -1):
            if (x[_APART, i] == 0) | (x[_AGE, i] >= max_steps) | alarm[0]:
                pair = int(x[ORIGIN, i])
                gaps[pair], met[pair] = x[GAP, i], x[_APART, i] == 0
                for counter in range(counters):
                    left[counter, pair], right[counter, pair] = x[STATE + counter, i], y[STATE + counter, i]
                n -= 1
                x[GAP, i], x[_AGE, i] = x[GAP, n], x[_AGE, n]
                for row in range(ORIGIN, STATE + counters):
                    x[row, i], y[row, i] = x[row, n], y[row, n]
    return gaps, met, left, right, 2 * drawn


@inner
def _advance(program: Program, seed: np.uint64, drawn: int, x: Floats, y: Floats, n: int) -> None:
    find_rates(program, x, n)
    find_rates(program, y, n)
    moves = range(program.moves, program.moves + len(program.updates.firsts) - 1)
    for i in range(n):
        x[HOLD, i] = x[_APART, i] = 0.0
    for rate in moves:
        for i in range(n):
            x[HOLD, i] += max(x[rate, i], y[rate, i])
    for i in range(n):
        total = x[HOLD, i]
        x[PICK, i] = y[PICK, i] = uniform(seed, drawn + i) * total
        x[HOLD, i] = 1 / (total if total > 0 else 1.0)
        x[_AGE, i] += 1
    for tally in range(len(program.tallies)):
        row, price = program.tallies[tally], program.to_columns[COST, 1 + tally]
        for i in range(n if price else 0):
            x[GAP, i] += price * (x[row, i] - y[row, i]) * x[HOLD, i]
    for rate in moves:
        for i in range(n):
            x[SCRATCH, i] = y[SCRATCH, i] = max(x[rate, i], y[rate, i])
        fire(program.updates, rate - program.moves, rate, SCRATCH, x, n)
        fire(program.updates, rate - program.moves, rate, SCRATCH, y, n)
    for row in range(STATE, STATE + program.counters):
        for i in range(n):
            x[_APART, i] += abs(x[row, i] - y[row, i])
